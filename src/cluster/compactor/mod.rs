//! The elected compactor: it places slices on shard nodes, compacts each index, and collects garbage.

pub(super) mod compaction;
mod gc;
mod leader;

pub(crate) use leader::start_compactor;
