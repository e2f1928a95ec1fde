//! One compaction of one index, by the elected compactor.
//!
//! The compactor holds none of the index's rows. It fixes a position in the log, and has the shard nodes merge the writes up
//! to there and upload the new files (see [`crate::build::sharded`]). It then commits those to etcd as the index's latest
//! generation. Until that commit nothing has changed, so a compaction that fails at any point is simply started again.

use std::sync::Arc;

use super::shards::ShardCalls;
use super::term::Term;
use crate::build::sharded::Compaction;
use crate::cluster::metadata::records::State;
use crate::error::Result;
use crate::monitor::StopOnDrop;
use crate::runtime::blocking;
use crate::store::Manifest;

/// The lowest row threshold in [`crate::build::needs_compaction`]. Below it, the compactor need not ask the shards.
const MIN_UNMERGED_ROWS: u64 = 512;

/// Whether [`compact`] is worth calling, judging from the state in etcd alone: the unmerged writes have enough rows or
/// 8 MiB, or a client has asked.
pub(super) fn may_be_due(state: &State) -> bool {
    let merged = state.latest.merged;
    state.head.rows - merged.rows >= MIN_UNMERGED_ROWS
        || state.head.bytes - merged.bytes >= 8 << 20
        || state.compact_to > merged.sequence
}

/// Makes and commits the generation after `state.latest`, if a compaction is due or `force` is set. That generation must be
/// the current layout's, and `manifest` is its manifest.
pub(super) async fn compact(
    term: &Term,
    (name, state): (&str, &State),
    manifest: &Manifest,
    force: bool,
) -> Result<()> {
    let (Term { cluster, cache, peers, leader }, cancel) = (term, StopOnDrop::default());
    let shards =
        Arc::new(ShardCalls::new(cluster.clone(), (peers.clone(), cache.clone()), (name, state), cancel.0.clone()));
    let (calls, old) = (shards.clone(), manifest.clone());
    let compaction = blocking(move || Compaction::prepare(&*calls, &old)).await?;
    let (head, merged) = (state.head, state.latest.merged);
    let is_log_large = head.bytes - merged.bytes >= manifest.training.build_params.memory / 4;
    if !(force || is_log_large || state.compact_to > merged.sequence || compaction.is_due()) {
        return Ok(());
    }
    let is_local = shards.is_local();
    if is_local {
        tracing::warn!("compacting all of {name:?} on this node, since the shards need --cluster-key or --peer-ca");
    }
    let (scratch, monitor) = (cache.scratch(&state.uid)?, cancel.0.clone());
    let bytes = manifest.files().map(|file| file.bytes).sum::<u64>() + head.bytes - merged.bytes;
    let job = move || compaction.run(&*shards, scratch.path(), &monitor);
    // Steps that run here wait for their turn among this node's compactions, so their driver must not hold one.
    let metadata = if is_local { blocking(job).await } else { cluster.workers.pools.run_compaction(bytes, job).await }?;

    let generation = cluster.upload_metadata(&state.uid, &metadata, head).await?;
    // Commits only if no other generation has become the latest meanwhile.
    let publish = |now: &mut State| {
        now.latest == state.latest && std::mem::replace(&mut now.latest, generation.clone()) != generation
    };
    // If etcd was restored from a backup, this generation lacks writes that the journal (etcd's copy in the object
    // store) has, and must not be committed.
    cluster.check_against_journal(name, state).await?;
    cluster.view.update((name, &state.incarnation()), Some(leader), publish).await?;
    if cluster.view.index(name).is_ok_and(|now| now.0.latest == generation) {
        let rows: u64 = metadata.live_rows_by_list().values().sum();
        tracing::info!("published generation {} of {name:?}, with {rows} vectors", generation.number);
    }
    Ok(())
}
