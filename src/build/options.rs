//! What a user can choose about a build.

use std::sync::Arc;

use crate::error::{Result, refuse};
use crate::gpu::Device;
use crate::monitor::{Interrupt, Progress};
use crate::quantize::{Codes, Effort, MAX_ENTRIES};
use crate::store::Recipe;
use crate::vectors::Metric;

/// The most lists an index may have.
pub(super) const MAX_LISTS: usize = 1 << 24;
const LEAST_MEMORY: u64 = 32 << 20;

/// How to build an index. The defaults need no knowledge of IVF.
#[derive(Clone)]
#[must_use]
pub struct BuildOptions {
    pub(crate) metric: Option<Metric>,
    pub(crate) lists: Option<usize>,
    pub(crate) recipe: Recipe,
    /// `None` where the caller has no such choice.
    pub(crate) overwrite: Option<bool>,
    pub(crate) threads: Option<usize>,
    pub(crate) device: Device,
    pub(crate) interrupt: Option<Interrupt>,
    pub(crate) progress: Option<Progress>,
}

impl Default for BuildOptions {
    fn default() -> Self {
        Self::following(Recipe::default())
    }
}

impl BuildOptions {
    /// The metric. The default is the one an ann-benchmarks file names, and otherwise `L2`.
    pub fn metric(self, metric: Metric) -> Self {
        Self { metric: Some(metric), ..self }
    }

    /// The number of lists. Data with too few distinct vectors gets fewer.
    pub fn lists(self, lists: usize) -> Self {
        Self { lists: Some(lists), ..self }
    }

    /// How many lists, 1 to 4, hold a code for each vector. More take more space and need fewer probes.
    pub fn lists_per_vector(self, lists: usize) -> Self {
        Self { recipe: Recipe { lists_per_vector: Some(lists), ..self.recipe }, ..self }
    }

    /// The kind of codes.
    pub fn codes(self, codes: Codes) -> Self {
        Self { recipe: Recipe { codes, ..self.recipe }, ..self }
    }

    /// Bytes in each code, at most one a dimension.
    pub fn code_bytes(self, bytes: usize) -> Self {
        Self { recipe: Recipe { code_bytes: Some(bytes), ..self.recipe }, ..self }
    }

    /// How hard to work at placing each vector.
    pub fn effort(self, effort: Effort) -> Self {
        Self { recipe: Recipe { effort, ..self.recipe }, ..self }
    }

    /// The most memory, in bytes, that the build allocates, however large its input. The default is 4 GiB.
    /// It also bounds each later compaction, and half of it the writes that wait for one.
    pub fn memory(self, bytes: u64) -> Self {
        Self { recipe: Recipe { memory: bytes, ..self.recipe }, ..self }
    }

    /// The seed. The same input, options and seed give the same files on the same CPU tier and device.
    pub fn seed(self, seed: u64) -> Self {
        Self { recipe: Recipe { seed, ..self.recipe }, ..self }
    }

    /// Whether to replace an index that is already there, once the new one is whole.
    pub fn overwrite(self, overwrite: bool) -> Self {
        Self { overwrite: Some(overwrite), ..self }
    }

    /// Threads to build with, and then to search with. The default is all that the process may use.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// Where to assign vectors, and then to route and prune.
    pub fn device(self, device: Device) -> Self {
        Self { device, ..self }
    }

    /// Asked about 20 times a second on the calling thread; true abandons the build.
    pub fn interrupt(self, interrupt: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { interrupt: Some(Arc::new(interrupt)), ..self }
    }

    pub(crate) fn following(recipe: Recipe) -> Self {
        Self {
            metric: None,
            lists: None,
            recipe,
            overwrite: Some(false),
            threads: None,
            device: Device::Auto,
            interrupt: None,
            progress: None,
        }
    }

    /// What later trainings keep of these options, if this one has `rows`.
    pub(super) fn recipe(&self, rows: u64) -> Recipe {
        let asked = self.lists.filter(|_| rows > 0).map(|lists| lists as f64 / (rows as f64).sqrt());
        Recipe { lists_per_root: asked.or(self.recipe.lists_per_root), ..self.recipe }
    }

    pub(super) fn check(&self) -> Result<()> {
        let Recipe { lists_per_vector, codes, code_bytes, memory, .. } = self.recipe;
        if let Some(lists) = self.lists.filter(|lists| !(1..=MAX_LISTS).contains(lists)) {
            refuse!("lists is {lists}; it must be from 1 to the limit of {MAX_LISTS}");
        }
        if let Some(lists) = lists_per_vector.filter(|lists| !(1..=MAX_ENTRIES).contains(lists)) {
            refuse!("lists per vector is {lists}; it must be from 1 to {MAX_ENTRIES}");
        }
        if codes == Codes::None && (code_bytes.is_some() || lists_per_vector > Some(1)) {
            refuse!("code bytes and several lists per vector need codes, but codes is none");
        }
        if memory < LEAST_MEMORY {
            refuse!("the memory limit is {memory} bytes; a build needs at least {}MiB", LEAST_MEMORY >> 20);
        }
        Ok(())
    }
}
