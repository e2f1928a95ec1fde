//! The options for opening an index in a folder.

use std::path::Path;
use std::sync::Arc;

use crate::error::Result;
use crate::gpu::Device;
use crate::monitor::{Interrupt, Progress};
use crate::store::Follower;
use crate::store::cache::Cache;

/// How to open an index.
#[derive(Clone, Default)]
#[must_use]
pub struct OpenOptions {
    pub(crate) threads: Option<usize>,
    pub(crate) read_only: bool,
    pub(crate) audit: bool,
    pub(crate) cache: Option<Arc<Cache>>,
    pub(crate) device: Device,
    pub(crate) interrupt: Option<Interrupt>,
    pub(crate) progress: Option<Progress>,
}

impl OpenOptions {
    /// Threads to search with. The default is all that the process may use. Indexes that are opened with the same
    /// number share their threads.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// Where to route and prune.
    pub fn device(self, device: Device) -> Self {
        Self { device, ..self }
    }

    /// Whether to refuse writes, and touch nothing in the folder. Any handle may search beside a writer.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Whether to check the recall of a sample of this handle's searches in the background, as a server does, with at most
    /// 2% of one thread. If they fall short of their targets, searches are widened. The correction is kept in the
    /// folder unless the handle is read-only, and [`Info`](crate::Info) shows it.
    pub fn audit(self, audit: bool) -> Self {
        Self { audit, ..self }
    }

    /// Searches from disk within `bytes` of memory. The routing table stays in memory, the rest of the budget caches
    /// what searches read, and anything else is read on demand. The default is to map the files into memory.
    ///
    /// Indexes that are opened with these options, or with clones of them, share the one budget.
    pub fn cache(self, bytes: u64) -> Self {
        Self { cache: Some(Cache::new(bytes)), ..self }
    }

    /// Polled about 20 times a second on the calling thread during any long call. Returning true cancels the call.
    pub fn interrupt(self, interrupt: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { interrupt: Some(Arc::new(interrupt)), ..self }
    }

    /// Reads the index in the folder `path`.
    pub(crate) fn follow(&self, path: &Path) -> Result<Follower> {
        Follower::open_with(path, self.cache.clone())
    }
}
