//! `insitu cluster recover`: refills an empty or rolled-back etcd from the object store.
//!
//! Each index has a [journal](crate::cluster::node::journal) there: checkpoints of its state and of its log of writes.
//! Recovery restores both to etcd, removes the indexes that the store marks as dropped, and ends by writing a new
//! epoch, which makes running nodes discard their cache of etcd.
//!
//! Each index is changed only if its key is still as it was read, and every step can be repeated. So an interrupted
//! recovery is finished by running it again.

mod compare;
mod stored;

use std::collections::HashSet;
use std::time::{Duration, Instant};

use self::compare::EtcdContents;
use self::stored::{StoreContents, StoredIndex};
use crate::cluster::metadata::etcd::{Etcd, Item};
use crate::cluster::metadata::records::{
    DROPPED, EPOCH, Entry, INDEXES, LEADER, NODES, Node, PENDING_GC, State, UPLOADING, applied_write_key, entry_key,
};
use crate::cluster::metadata::write_ids::WriteIdLeases;
use crate::cluster::node::Cluster;
use crate::cluster::node::journal::Checkpoint;
use crate::cluster::objects::{Objects, Prefix, encode_object};
use crate::cluster::options::ClusterOptions;
use crate::cluster::placement::place;
use crate::error::{Code, Result, fail, refuse};
use crate::rpc::unique_id;
use crate::runtime::Backoff;
use crate::store::SnapshotMetadata;

/// Log entries in one transaction. Each takes up to two operations, and etcd allows 128 by default.
const ENTRIES_PER_TRANSACTION: usize = 50;
/// How many times recovery is tried, if nodes keep changing etcd while it runs.
const MAX_ATTEMPTS: usize = 6;
/// How long to wait for a running node to report a rollback, when etcd and the store agree.
const ROLLBACK_REPORT_TIMEOUT: Duration = Duration::from_secs(3);

/// What a recovery did.
#[derive(Default)]
pub(crate) struct Report {
    pub(crate) changed: bool,
    /// Each index that etcd now has, with the number of writes in its log.
    pub(crate) recovered: Vec<(String, u64)>,
    /// The indexes that were removed from etcd, since they had been dropped.
    pub(crate) dropped: Vec<String>,
}

pub(crate) async fn recover(options: &ClusterOptions) -> Result<Report> {
    let (etcd, objects) = (Etcd::connect(&options.etcd)?, Objects::open_existing(&options.store)?);
    let (mut report, mut backoff) =
        (Report::default(), Backoff::new(ROLLBACK_REPORT_TIMEOUT / 30, ROLLBACK_REPORT_TIMEOUT));
    for _ in 0..MAX_ATTEMPTS {
        if try_recover(&etcd, &objects, &mut report).await? {
            return Ok(report);
        }
        backoff.wait().await;
    }
    fail!(
        Code::Unavailable,
        "etcd keeps changing, so the cluster is taking writes; stop its coordinators and try again"
    )
}

/// One attempt at recovery. Returns false if an index changed in etcd after it was read.
async fn try_recover(etcd: &Etcd, objects: &Objects, report: &mut Report) -> Result<bool> {
    // etcd is read first, so that in a healthy cluster the journals have caught up with all but the writes in flight.
    let in_etcd = EtcdContents::read(etcd).await?;
    let mut stored = StoreContents::read(objects, &etcd.cluster, objects.uids().await?).await?;
    in_etcd.check_not_ahead_of(&stored)?;
    check_store(&stored, &etcd.cluster)?;
    let dropped: Vec<_> =
        in_etcd.indexes.iter().filter(|(_, (state, _))| stored.dropped.contains(&state.uid)).collect();
    let is_in_sync = dropped.is_empty() && stored.indexes.iter().all(|index| in_etcd.is_up_to_date(index));
    if is_in_sync && !report.changed && !any_node_waits(etcd).await? {
        return Ok(true);
    }

    // Indexes that look behind go first. If the cluster is in fact healthy and taking writes, such an index has changed
    // since it was read, which ends this attempt before any other index is touched.
    stored.indexes.sort_by_key(|index| in_etcd.is_up_to_date(index));
    let names = names_for(&stored, &in_etcd);
    let mut contents = Vec::new();
    for index in &stored.indexes {
        contents.push(index.load(objects).await?);
    }
    for (name, (state, item)) in &dropped {
        let removal =
            etcd.transaction().if_as_read(item).remove(&item.key).put(&format!("{DROPPED}{name}"), &state.uid, None);
        if !removal.put(&format!("{PENDING_GC}{}", state.uid), &0, None).commit().await? {
            return Ok(false);
        }
        report.changed = true;
        report.dropped.push(name.to_string());
    }
    report.recovered.clear();
    for ((index, name), (entries, metadata)) in stored.indexes.iter().zip(names).zip(contents) {
        let existing = in_etcd.indexes.get(&name).filter(|(state, _)| state.uid == index.state.uid);
        let state = recovered_state(index, existing.map(|known| &known.0), &metadata);
        let checkpoint = Checkpoint { cluster: etcd.cluster.clone(), name, state, entries };
        if !restore(etcd, &checkpoint, existing).await? {
            return Ok(false);
        }
        report.changed = true;
        // Only this checkpoint has the ids of writes that are already merged into a snapshot. The suffix keeps the
        // nodes' own checkpoints from overwriting it.
        let object = format!("{}-recovered", checkpoint.object());
        objects.put(&checkpoint.state.uid, Prefix::Journal, &object, encode_object(&checkpoint)).await?;
        report.recovered.push((checkpoint.name, checkpoint.state.head.sequence));
    }
    // The compactor removes whatever is left of dropped indexes.
    for uid in &stored.dropped {
        if !objects.names(uid, Prefix::Files).await?.is_empty() {
            etcd.transaction().put(&format!("{PENDING_GC}{uid}"), &0, None).commit().await?;
        }
    }
    etcd.transaction().remove(LEADER).put(EPOCH, &unique_id(), None).commit().await?;
    report.changed = true;
    report.recovered.sort();
    Ok(true)
}

/// Refuses a store that shows no sign of this cluster, since that is more likely a wrong URL than an empty cluster.
fn check_store(stored: &StoreContents, cluster: &str) -> Result<()> {
    let unjournaled = format!(
        "the store has {} uploads without a journal, which are unfinished or were last served by an earlier release",
        stored.unjournaled
    );
    if stored.indexes.is_empty() && stored.dropped.is_empty() {
        if !stored.other_clusters.is_empty() {
            refuse!(
                "the store has no index of the cluster {cluster:?}; --cluster may be one of {:?}",
                stored.other_clusters
            );
        } else if stored.unjournaled > 0 {
            refuse!("nothing can be recovered: {unjournaled}");
        }
        refuse!("the store has no index; check --store, and if the cluster never had one, restart its nodes instead");
    }
    if stored.unjournaled > 0 {
        tracing::warn!("{unjournaled}; they are left as they are");
    }
    Ok(())
}

/// Whether a running node reports that it waits for a recovery. It may have seen a write that neither etcd nor the
/// store has now, and only a new epoch lets it resume.
async fn any_node_waits(etcd: &Etcd) -> Result<bool> {
    let began = Instant::now();
    loop {
        let nodes = etcd.list(NODES).await?.0;
        let any_node_waits = nodes.iter().any(|node| node.parse().is_ok_and(|node: Node| node.awaits_recovery));
        if any_node_waits || began.elapsed() > ROLLBACK_REPORT_TIMEOUT {
            return Ok(any_node_waits);
        }
        tokio::time::sleep(ROLLBACK_REPORT_TIMEOUT / 10).await;
    }
}

/// The name under which to recover each of `stored.indexes`. Two share a name only if one was created while etcd lacked
/// the other. The one that etcd has, or else the one changed last, keeps the name. The other gets the start of its
/// unique id as a suffix.
fn names_for(stored: &StoreContents, in_etcd: &EtcdContents) -> Vec<String> {
    let name_in_etcd = |index: &StoredIndex| in_etcd.find(&index.state.uid).map(|(name, _)| name.clone());
    let mut taken: HashSet<_> = stored.indexes.iter().filter_map(name_in_etcd).collect();
    let name = |index: &StoredIndex| match name_in_etcd(index) {
        Some(name) => name,
        None if taken.insert(index.name.clone()) => index.name.clone(),
        None => {
            let name = format!("{}-{}", &index.name[..index.name.floor_char_boundary(190)], &index.state.uid[..8]);
            tracing::warn!("a newer index is named {:?} too, so the older one is recovered as {name:?}", index.name);
            name
        }
    };
    stored.indexes.iter().map(name).collect()
}

/// The state to restore: the journal's, with one more recovery counted, and with its latest generation (snapshot)
/// placed on the shard nodes that last served the index. `existing` is the state in etcd.
fn recovered_state(index: &StoredIndex, existing: Option<&State>, metadata: &SnapshotMetadata) -> State {
    let state @ State { latest, current, .. } = &index.state;
    let (members, seed) = (current.members.clone(), State::placement_seed(&state.uid));
    State {
        current: place(latest.clone(), &metadata.sizes(), members, state.replicas, Some(current), seed),
        next: None,
        journaled: 0,
        recoveries: existing.map_or(0, |state| state.recoveries).max(state.recoveries) + 1,
        ..state.clone()
    }
}

/// Writes one index into etcd: its log and its write ids, and then its state. Returns false if its key is no longer as
/// in `existing`.
async fn restore(etcd: &Etcd, checkpoint: &Checkpoint, existing: Option<&(State, Item)>) -> Result<bool> {
    let Checkpoint { name, state: state @ State { uid, .. }, entries, .. } = checkpoint;
    let (key, mut leases) = (format!("{INDEXES}{name}"), WriteIdLeases::default());
    let unchanged = || match existing {
        Some((_, item)) => etcd.transaction().if_as_read(item),
        None => etcd.transaction().if_absent(&key),
    };
    // etcd may remember the ids of writes that were never acknowledged and do not come back: those that an earlier
    // recovery left out, and those that a coordinator committed before it noticed the rollback.
    let is_replaced = |old: &Entry| entries.iter().any(|new| new.sequence == old.sequence && new.batch != old.batch);
    if existing.is_some_and(|(old, _)| old.recoveries + 1 < state.recoveries || old.recent.iter().any(is_replaced)) {
        let [first, end] = ["", "\u{10ffff}"].map(|id| applied_write_key(uid, id));
        unchanged().remove_range(&first..&end).commit().await?;
    }
    for entries in entries.chunks(ENTRIES_PER_TRANSACTION) {
        let mut transaction = unchanged();
        for entry @ Entry { sequence, applied_write, .. } in entries {
            if *sequence > state.latest.merged.sequence {
                transaction = transaction.put(&entry_key(uid, *sequence), entry, None);
            }
            // A caller can use one id again after it has expired, and a transaction takes each key once.
            let is_last =
                |id: &String| !entries.iter().any(|later| later.sequence > *sequence && later.has_write_id(id));
            if let Some((id, deleted)) = applied_write.as_ref().filter(|(id, _)| is_last(id)) {
                transaction = transaction.put(&applied_write_key(uid, id), deleted, Some(leases.next(etcd).await?));
            }
        }
        if !transaction.commit().await? {
            return Ok(false);
        }
    }
    let [beyond, end] = [state.head.sequence + 1, u64::MAX].map(|sequence| entry_key(uid, sequence));
    let cleared = unchanged().remove_range(&beyond..&end).remove(&format!("{PENDING_GC}{uid}"));
    cleared.remove(&format!("{UPLOADING}{uid}")).put(&key, state, None).commit().await
}

/// Logs each index of this cluster that the store has and etcd lacks, as when nodes are started on an empty etcd.
pub(super) async fn warn_of_lost_indexes(cluster: &Cluster) -> Result<()> {
    let mut uids = cluster.objects.uids().await?;
    let known = cluster.view.indexes();
    uids.retain(|uid| known.values().all(|state| state.uid != *uid));
    let stored = StoreContents::read(&cluster.objects, &cluster.etcd.cluster, uids).await?;
    if !stored.indexes.is_empty() {
        let in_etcd = EtcdContents::read(&cluster.etcd).await?;
        let is_lost = |uid: &String| in_etcd.find(uid).is_none() && !in_etcd.dropped.contains(uid);
        for index in stored.indexes.iter().filter(|index| is_lost(&index.state.uid)) {
            tracing::warn!(
                "the store has an index {:?} that etcd lacks; `insitu cluster recover` brings it back",
                index.name
            );
        }
    }
    Ok(())
}
