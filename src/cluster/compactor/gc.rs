//! Garbage collection in etcd and the object store: old generations (snapshots), the log entries and batches that are
//! merged into the current one, old checkpoints, and dropped indexes. It also keeps each index's journal up to date:
//! the checkpoints in the store from which etcd can be recovered.
//!
//! Each rule removes only objects that can never come back into use. So it is safe even for a compactor that is no
//! longer elected and acts on what it read long ago. Clocks only delay a removal.

use std::collections::HashSet;
use std::time::Instant;

use crate::cluster::metadata::records::{PENDING_GC, State, UPLOADING, entry_key, unix_time};
use crate::cluster::metadata::write_ids::WRITE_ID_TTL;
use crate::cluster::node::Cluster;
use crate::cluster::node::journal::{DROP_MARKER, Progress};
use crate::cluster::objects::{Prefix, object_name};
use crate::error::Result;

/// The progress of garbage collection and journaling for one incarnation (an index between two recoveries of etcd).
#[derive(Default)]
pub(super) struct IndexGc {
    /// The generation that was current at the last collection, and when to collect again if obsolete checkpoints were
    /// too young to remove.
    collected: Option<(u64, Option<Instant>)>,
    /// The last state that this node has journaled.
    checkpointed: Option<Progress>,
}

impl IndexGc {
    /// Collects garbage if a new generation has become current. Otherwise it writes a checkpoint of any change, since
    /// coordinators do not journal a new generation, or a write whose coordinator died after the commit.
    pub(super) async fn run(&mut self, cluster: &Cluster, name: &str, state: &State) -> Result<()> {
        let generation = state.current.generation.number;
        let is_due = |(collected, again): (u64, Option<Instant>)| {
            collected != generation || again.is_some_and(|at| at < Instant::now())
        };
        if self.collected.is_none_or(is_due) {
            let is_complete = collect_index(cluster, name, &state.incarnation()).await?;
            self.collected = Some((generation, (!is_complete).then(|| Instant::now() + WRITE_ID_TTL)));
        } else if self.checkpointed != Some(Progress::of(state)) {
            cluster.check_against_journal(name, state).await?;
            cluster.checkpoint(name, state, self.checkpointed.map_or(0, |progress| progress.sequence)).await?;
        }
        self.checkpointed = Some(Progress::of(state));
        Ok(())
    }
}

/// Removes the log entries that the current generation includes, and the objects that only older generations need.
/// Returns false if obsolete checkpoints remain: each is kept for [`WRITE_ID_TTL`], so that a recovery can restore the
/// ids of its writes.
async fn collect_index(cluster: &Cluster, name: &str, incarnation: &str) -> Result<bool> {
    let (state, _) = cluster.view.read_index(name).await?;
    if state.incarnation() != incarnation {
        return Ok(true);
    }
    // The journal must refer to this generation before the objects of the previous one are removed.
    cluster.check_against_journal(name, &state).await?;
    cluster.checkpoint(name, &state, 0).await?;

    let (uid, merged) = (&state.uid, state.current.generation.merged.sequence);
    let entries = cluster.log_entries(uid, merged + 1..u64::MAX).await?;
    let mut needed: HashSet<String> = entries.into_iter().map(|entry| entry.batch).collect();
    for generation in state.layouts().map(|layout| &layout.generation).chain([&state.latest]) {
        needed.insert(generation.manifest.clone());
        needed.extend(cluster.snapshot_metadata(uid, generation).await?.manifest.files().map(object_name));
    }
    // The entries just read are this index's only if etcd has not been rolled back since `state` was read.
    if cluster.view.read_index(name).await?.0.incarnation() != incarnation {
        return Ok(true);
    }
    let [first, kept] = [0, merged + 1].map(|sequence| entry_key(uid, sequence));
    cluster.etcd.transaction().remove_range(&first..&kept).commit().await?;
    // A future generation reuses files only from the latest one. A batch whose number is below `merged` can no longer
    // be committed. So such objects are garbage unless they are needed now. A batch that was encoded again is named
    // `BATCH.CRC`, and is kept as long as its original.
    let next = state.latest.number + 1;
    for (prefix, below) in [(Prefix::Files, next), (Prefix::Manifests, next), (Prefix::Batches, merged)] {
        let mut names = cluster.objects.names(uid, prefix).await?;
        names.retain(|name| {
            let number = name.split('-').next().and_then(|number| number.parse::<u64>().ok());
            number.is_some_and(|number| number < below) && !needed.contains(name.split('.').next().unwrap_or_default())
        });
        cluster.objects.remove(uid, prefix, names).await?;
    }
    collect_journal(cluster, &state).await
}

/// Removes the checkpoints from before the current generation, once they are [`WRITE_ID_TTL`] old. Returns whether none
/// of them remains.
async fn collect_journal(cluster: &Cluster, state: &State) -> Result<bool> {
    let current = &state.current.generation;
    let first_needed =
        Progress { sequence: current.merged.sequence, generation: current.number, ..Progress::of(state) };
    let mut obsolete = cluster.objects.list(&state.uid, Prefix::Journal).await?;
    obsolete.retain(|object| Progress::from_name(&object.name).is_some_and(|progress| progress < first_needed));
    let expired = obsolete.extract_if(.., |object| object.modified + WRITE_ID_TTL.as_secs() < unix_time());
    let expired = expired.map(|object| object.name).collect();
    cluster.objects.remove(&state.uid, Prefix::Journal, expired).await.map(|()| obsolete.is_empty())
}

/// Removes the objects and logs of dropped indexes and abandoned uploads, and leaves a drop marker for each. Only
/// unique ids with an expired [`PENDING_GC`] key are touched. Objects that etcd does not know of may be another
/// cluster's, or the only copy after etcd was lost.
pub(super) async fn collect_dropped(cluster: &Cluster) -> Result<()> {
    let etcd = &cluster.etcd;
    for item in etcd.list(PENDING_GC).await?.0 {
        // Changing the key fences an upload that is still running, whose commit requires the old value.
        let claim = etcd.transaction().if_as_read(&item).put(&item.key, &0, None);
        if item.parse::<u64>()? > unix_time() || !claim.commit().await? {
            continue;
        }
        let uid = &item.key[PENDING_GC.len()..];
        let (uploading, mut cleanup) = (format!("{UPLOADING}{uid}"), etcd.transaction().remove(&item.key));
        cluster.view.refresh().await?;
        // A delayed copy of the transaction that began an upload can put the key back after the index was made.
        if cluster.view.indexes().values().all(|state| state.uid != uid) {
            let journal = cluster.objects.names(uid, Prefix::Journal).await?;
            let was_created = !journal.is_empty() && !journal.iter().any(|name| name == DROP_MARKER);
            // An index's `uploading` key is removed before its journal is written, so finding both proves a rollback.
            if was_created && etcd.get(&uploading).await?.value.is_some() {
                cluster.view.report_rollback("etcd's revision went back to the middle of an index's upload".into());
                return cluster.view.check_no_rollback();
            }
            cluster.write_drop_marker(uid).await?;
            for prefix in Prefix::ALL {
                let mut names = cluster.objects.names(uid, prefix).await?;
                names.retain(|name| name != DROP_MARKER);
                cluster.objects.remove(uid, prefix, names).await?;
            }
            let [first, end] = [0, u64::MAX].map(|sequence| entry_key(uid, sequence));
            cleanup = cleanup.remove_range(&first..&end);
        }
        cleanup.remove(&uploading).commit().await?;
    }
    Ok(())
}
