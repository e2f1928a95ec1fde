//! What a user can choose about a build.

use std::sync::Arc;

use crate::error::{Result, refuse};
use crate::monitor::{Interrupt, Progress};
use crate::quantize::{Effort, MAX_ENTRIES};
use crate::vectors::{Metric, named_enum};

/// The most lists an index may have.
pub(super) const MAX_LISTS: usize = 1 << 24;
const LEAST_MEMORY: u64 = 32 << 20;

named_enum!(
    /// The compact codes that prune a scan before exact distances are computed.
    #[derive(Default)]
    Codes, "codes", {
        /// The engine's choice, which is `Pq4`.
        #[default]
        Auto = "auto",
        /// No codes: every probed vector is measured.
        None = "none",
        /// Two 4-bit subspaces a byte, looked up in registers.
        Pq4 = "pq4",
        /// One 8-bit subspace a byte, as in the InSituANN paper.
        Pq8 = "pq8",
    }
);

/// How to build an index. The defaults need no knowledge of IVF.
#[derive(Clone)]
#[must_use]
pub struct BuildOptions {
    pub(crate) metric: Option<Metric>,
    pub(crate) lists: Option<usize>,
    pub(crate) lists_per_vector: Option<usize>,
    pub(crate) codes: Codes,
    pub(crate) code_bytes: Option<usize>,
    pub(crate) effort: Effort,
    pub(crate) memory: u64,
    pub(crate) seed: u64,
    pub(crate) overwrite: bool,
    pub(crate) threads: Option<usize>,
    pub(crate) interrupt: Option<Interrupt>,
    pub(crate) progress: Option<Progress>,
}

impl Default for BuildOptions {
    fn default() -> Self {
        Self {
            metric: None,
            lists: None,
            lists_per_vector: None,
            codes: Codes::Auto,
            code_bytes: None,
            effort: Effort::Fast,
            memory: 4 << 30,
            seed: 0,
            overwrite: false,
            threads: None,
            interrupt: None,
            progress: None,
        }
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
        Self { lists_per_vector: Some(lists), ..self }
    }

    /// The kind of codes.
    pub fn codes(self, codes: Codes) -> Self {
        Self { codes, ..self }
    }

    /// Bytes in each code, at most one a dimension.
    pub fn code_bytes(self, bytes: usize) -> Self {
        Self { code_bytes: Some(bytes), ..self }
    }

    /// How hard to work at placing each vector.
    pub fn effort(self, effort: Effort) -> Self {
        Self { effort, ..self }
    }

    /// The most memory, in bytes, that the build allocates, however large its input. The default is 4 GiB.
    pub fn memory(self, bytes: u64) -> Self {
        Self { memory: bytes, ..self }
    }

    /// The seed. The same input, options and seed give the same files on the same CPU tier.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Whether to replace an index that is already there, once the new one is whole.
    pub fn overwrite(self, overwrite: bool) -> Self {
        Self { overwrite, ..self }
    }

    /// Threads to build with, and then to search with. The default is all that the process may use.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// Asked about 20 times a second on the calling thread; true abandons the build.
    pub fn interrupt(self, interrupt: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { interrupt: Some(Arc::new(interrupt)), ..self }
    }

    pub(super) fn check(&self) -> Result<()> {
        if let Some(lists) = self.lists.filter(|lists| !(1..=MAX_LISTS).contains(lists)) {
            refuse!("lists is {lists}; it must be from 1 to the limit of {MAX_LISTS}");
        }
        if let Some(lists) = self.lists_per_vector.filter(|lists| !(1..=MAX_ENTRIES).contains(lists)) {
            refuse!("lists per vector is {lists}; it must be from 1 to {MAX_ENTRIES}");
        }
        if self.codes == Codes::None && (self.code_bytes.is_some() || self.lists_per_vector > Some(1)) {
            refuse!("code bytes and several lists per vector need codes, but codes is none");
        }
        if self.memory < LEAST_MEMORY {
            refuse!("the memory limit is {} bytes; a build needs at least {}MiB", self.memory, LEAST_MEMORY >> 20);
        }
        Ok(())
    }
}
