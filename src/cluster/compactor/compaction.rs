//! One compaction of one index, by the elected compactor.
//!
//! The compactor keeps a replica of the whole index. It applies the log of writes to it, merges them into a new
//! snapshot, uploads that, and commits it to etcd as the index's latest generation. Shard nodes load it after that.

use std::path::Path;
use std::sync::Arc;

use crate::build;
use crate::cluster::metadata::records::{Leader, Position, State};
use crate::cluster::node::Cluster;
use crate::cluster::node::cache::Cache;
use crate::cluster::node::replica::Replica;
use crate::cluster::placement::repartition_target;
use crate::error::{At, Result};
use crate::monitor::{Monitor, StopOnDrop};
use crate::store::{Snapshot, Version};

/// The lowest row threshold in [`build::needs_compaction`]. Below it, the compactor need not download the index to
/// decide.
const MIN_UNMERGED_ROWS: u64 = 512;

/// Merges the writes of `version` into a new snapshot in `folder`, and repartitions its segments if they do not suit
/// this many shard nodes and replicas. Returns `None` if neither is needed.
pub(crate) fn next_snapshot(
    version: &Version,
    (nodes, replicas): (usize, usize),
    folder: &Path,
    monitor: &Arc<Monitor>,
) -> Result<Option<Snapshot>> {
    let merged =
        version.has_anything_to_compact().then(|| build::compact(version, None, folder, monitor)).transpose()?;
    let snapshot = merged.as_ref().unwrap_or(&version.snapshot);
    match repartition_target(&snapshot.metadata(), (nodes, replicas)) {
        Some(parts) => build::repartition(snapshot, parts, folder, monitor).map(Some),
        None => Ok(merged),
    }
}

/// Whether [`compact`] is worth calling, judging from the state in etcd alone: the unmerged writes have enough rows or
/// 8 MiB, or a client has asked.
pub(super) fn may_be_due(state: &State) -> bool {
    let merged = state.latest.merged;
    state.head.rows - merged.rows >= MIN_UNMERGED_ROWS
        || state.head.bytes - merged.bytes >= 8 << 20
        || state.compact_to > merged.sequence
}

/// Makes and commits the generation after `state.latest`, if a compaction is due or `force` is set. `cached` keeps the
/// replica of the whole index between calls.
pub(super) async fn compact(
    cluster: &Cluster,
    cache: &Cache,
    leader: &Leader,
    (name, state): (&str, &State),
    force: bool,
    cached: &mut Option<Arc<Replica>>,
) -> Result<()> {
    let uid = &state.uid;
    let replica = match cached.clone().filter(|cached| cached.generation == state.latest) {
        Some(replica) => replica,
        None => cached.insert(Arc::new(Replica::load(cluster, cache, uid, &state.latest, None).await?)).clone(),
    };
    replica.catch_up(cluster, state.head.sequence, &state.recent).await?;
    let (version, head): (_, Position) = (replica.at(state.head.sequence, false)?, state.head);
    let merged = state.latest.merged;
    let is_log_large = head.bytes - merged.bytes >= version.snapshot.manifest.training.build_params.memory / 4;
    if !(force || is_log_large || state.compact_to > merged.sequence || build::needs_compaction(&version)) {
        return Ok(());
    }
    // Each compaction gets its own scratch folder, since a cancelled one may still be writing files of the same names.
    let (folder, cancel) = (cache.folder(uid), StopOnDrop::default());
    let scratch = Arc::new(tempfile::tempdir_in(&folder).at(&folder)?);
    let (shape, into, monitor, from) =
        ((cluster.view.active_shards().len(), state.replicas), scratch.clone(), cancel.0.clone(), version.clone());
    let job = move || next_snapshot(&from, shape, into.path(), &monitor);
    let made = cluster.workers.pools.run_compaction(version.stored_bytes(), job).await?;
    let mut snapshot = made.unwrap_or_else(|| Snapshot::clone(&version.snapshot));
    snapshot.manifest.generation = snapshot.manifest.generation.max(state.latest.number + 1);

    let existing: Vec<_> = version.snapshot.manifest.files().cloned().collect();
    let generation = cluster.upload(uid, &snapshot, &existing, head).await?;
    // Commits only if no other generation has become the latest meanwhile.
    let publish = |now: &mut State| {
        now.latest == state.latest && std::mem::replace(&mut now.latest, generation.clone()) != generation
    };
    // If etcd was restored from a backup, this generation lacks writes that the journal (etcd's copy in the object
    // store) has, and must not be committed.
    cluster.check_against_journal(name, state).await?;
    cluster.view.update((name, &state.incarnation()), Some(leader), publish).await?;
    if cluster.view.index(name).is_ok_and(|now| now.0.latest == generation) {
        tracing::info!("published generation {} of {name:?}, with {} vectors", generation.number, snapshot.rows);
        for file in snapshot.manifest.files().filter(|file| !existing.contains(file)) {
            std::fs::rename(scratch.path().join(&file.name), folder.join(&file.name)).at(&folder)?;
        }
        *cached = Some(Arc::new(Replica::load(cluster, cache, uid, &generation, None).await?));
    }
    cache.evict_from(uid)
}
