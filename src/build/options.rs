//! The options of a build, and their validation.

use std::sync::Arc;

use crate::attributes::IndexedAttributes;
use crate::error::{Result, refuse};
use crate::gpu::Device;
use crate::monitor::{Interrupt, Progress};
use crate::quantize::{Codes, Effort, MAX_ENTRIES};
use crate::record::{FieldSpec, IdType, RecordSchema};
use crate::store::BuildParams;
use crate::vectors::Metric;

/// The most lists an index may have.
pub(super) const MAX_LISTS: usize = 1 << 24;
const MIN_MEMORY_BYTES: u64 = 32 << 20;

/// How to build an index. The defaults need no knowledge of IVF.
#[derive(Clone)]
#[must_use]
pub struct BuildOptions {
    pub(crate) metric: Option<Metric>,
    pub(crate) lists: Option<usize>,
    /// The options that are stored in the index, so that retraining can repeat them.
    pub(crate) build_params: BuildParams,
    pub(crate) records: RecordSchema,
    /// `None` is like `Some(false)`, for a front end that has no overwrite option to suggest to its user.
    pub(crate) overwrite: Option<bool>,
    pub(crate) threads: Option<usize>,
    pub(crate) device: Device,
    pub(crate) interrupt: Option<Interrupt>,
    pub(crate) progress: Option<Progress>,
}

impl Default for BuildOptions {
    fn default() -> Self {
        Self::from_params(BuildParams::default())
    }
}

impl BuildOptions {
    /// The metric. The default is the one an ann-benchmarks file names, and otherwise `L2`.
    pub fn metric(self, metric: Metric) -> Self {
        Self { metric: Some(metric), ..self }
    }

    /// The type of the ids. A build whose source has ids takes their type, so this matters for an empty index.
    pub fn id_type(mut self, id_type: IdType) -> Self {
        self.records.id_type = id_type;
        self
    }

    /// Which attributes get an inverted index. The default is all. Filters give the same results whatever is chosen.
    pub fn indexed(mut self, indexed: IndexedAttributes) -> Self {
        self.records.indexed = indexed;
        self
    }

    /// Declares a dense, sparse or text field.
    pub fn field(mut self, name: impl Into<String>, spec: FieldSpec) -> Self {
        self.records.fields.insert(name.into(), spec);
        self
    }

    /// The number of IVF lists (Faiss's `nlist`). Data with too few distinct vectors gets fewer.
    pub fn lists(self, lists: usize) -> Self {
        Self { lists: Some(lists), ..self }
    }

    /// How many lists, 1 to 4, hold a code for each vector. More take more space and need fewer probes.
    pub fn lists_per_vector(self, lists: usize) -> Self {
        Self { build_params: BuildParams { lists_per_vector: Some(lists), ..self.build_params }, ..self }
    }

    /// The kind of product quantization (PQ) codes, if any.
    pub fn codes(self, codes: Codes) -> Self {
        Self { build_params: BuildParams { codes, ..self.build_params }, ..self }
    }

    /// Bytes in each PQ code, at most one for each dimension.
    pub fn code_bytes(self, bytes: usize) -> Self {
        Self { build_params: BuildParams { code_bytes: Some(bytes), ..self.build_params }, ..self }
    }

    /// How much work goes into training centroids and assigning vectors to them.
    pub fn effort(self, effort: Effort) -> Self {
        Self { build_params: BuildParams { effort, ..self.build_params }, ..self }
    }

    /// The most memory, in bytes, that the build allocates, however large its input. The default is 4 GiB. The limit
    /// also applies to each later compaction, and writes block when uncompacted data reaches half of it.
    pub fn memory(self, bytes: u64) -> Self {
        Self { build_params: BuildParams { memory: bytes, ..self.build_params }, ..self }
    }

    /// The seed. The same input, options and seed give the same files on the same instruction set and device.
    pub fn seed(self, seed: u64) -> Self {
        Self { build_params: BuildParams { seed, ..self.build_params }, ..self }
    }

    /// Whether to replace an existing index at the path, once the new one is complete.
    pub fn overwrite(self, overwrite: bool) -> Self {
        Self { overwrite: Some(overwrite), ..self }
    }

    /// Threads to build with, and then to search with. The default is all that the process may use.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// Where to assign vectors to lists during the build, and afterwards to route queries and scan codes.
    pub fn device(self, device: Device) -> Self {
        Self { device, ..self }
    }

    /// A callback that is polled about 20 times a second on the calling thread. Returning true cancels the build.
    pub fn interrupt(self, interrupt: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { interrupt: Some(Arc::new(interrupt)), ..self }
    }

    pub(crate) fn from_params(build_params: BuildParams) -> Self {
        Self {
            metric: None,
            lists: None,
            build_params,
            records: RecordSchema::default(),
            overwrite: Some(false),
            threads: None,
            device: Device::Auto,
            interrupt: None,
            progress: None,
        }
    }

    /// The parameters to store for retraining, after a build of `rows` rows. An explicit number of lists is stored as
    /// lists / sqrt(rows), so that it scales with the index.
    pub(super) fn stored_params(&self, rows: u64) -> BuildParams {
        let asked = self.lists.filter(|_| rows > 0).map(|lists| lists as f64 / (rows as f64).sqrt());
        BuildParams { lists_per_root: asked.or(self.build_params.lists_per_root), ..self.build_params }
    }

    pub(super) fn check(&self) -> Result<()> {
        let BuildParams { lists_per_vector, codes, code_bytes, memory, .. } = self.build_params;
        if let Some(lists) = self.lists.filter(|lists| !(1..=MAX_LISTS).contains(lists)) {
            refuse!("lists is {lists}; it must be from 1 to the limit of {MAX_LISTS}");
        }
        if let Some(lists) = lists_per_vector.filter(|lists| !(1..=MAX_ENTRIES).contains(lists)) {
            refuse!("lists per vector is {lists}; it must be from 1 to {MAX_ENTRIES}");
        }
        if codes == Codes::None && (code_bytes.is_some() || lists_per_vector > Some(1)) {
            refuse!("code bytes and several lists per vector need codes, but codes is none");
        }
        if memory < MIN_MEMORY_BYTES {
            refuse!("the memory limit is {memory} bytes; a build needs at least {}MiB", MIN_MEMORY_BYTES >> 20);
        }
        self.records.check()
    }
}
