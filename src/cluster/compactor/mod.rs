//! The elected compactor: it places slices on shard nodes, directs each index's compactions, and collects garbage.

mod compaction;
mod gc;
mod leader;
mod shards;
mod term;

pub(crate) use leader::start_compactor;
