//! The context that the steps of a build or compaction share while they write a snapshot (an index's immutable files).

use std::sync::Arc;

use crate::gpu::Gpu;
use crate::monitor::Monitor;
use crate::store::Directory;
use crate::vectors::Vectors;

/// Where a snapshot is written, and what it is calibrated on.
#[derive(Clone, Copy)]
pub(super) struct Destination<'a> {
    pub(super) directory: &'a Directory,
    /// The number of the new snapshot, which is part of its file names.
    pub(super) generation: u64,
    /// The user's own queries, to calibrate on instead of held-out rows.
    pub(super) queries: Option<&'a Vectors<'a>>,
    /// The sorted ids of a sample of recently written rows. They are kept out of training, and used to calibrate.
    pub(super) recent: &'a [u64],
    pub(super) gpu: Option<&'a Arc<Gpu>>,
    pub(super) monitor: &'a Arc<Monitor>,
}
