//! Creates, publishes and drops indexes.
//!
//! Each operation changes both etcd and the object store, and may be interrupted between the two. An index's objects
//! lie under its uid (unique id), and a [`PENDING_GC`] key in etcd has the compactor remove them after a failed upload
//! or a drop. Each operation ends by updating the index's journal, the backup in the store from which etcd can be
//! recovered: with a first checkpoint, or with a drop marker.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::build::{self, BuildOptions};
use crate::cluster::compactor::compaction::next_snapshot;
use crate::cluster::metadata::etcd::Item;
use crate::cluster::metadata::records::{DROPPED, PENDING_GC, Position, State, UPLOADING, unix_time};
use crate::cluster::metadata::view::conflict_backoff;
use crate::cluster::node::Cluster;
use crate::cluster::placement::place;
use crate::error::{At, Code, Result, fail, refuse};
use crate::monitor::Monitor;
use crate::quantize::Space;
use crate::record::RecordSchema;
use crate::rpc::{check_name, unique_id};
use crate::store::{Follower, Snapshot, verify_segments};
use crate::{Device, Vectors};

/// How long an upload may take before its objects are garbage collected.
const UPLOAD_TIMEOUT_SECS: u64 = 7 * 86_400;
/// How long running writes and compactions get to notice a drop, before the index's objects are removed.
const DROP_GRACE_PERIOD_SECS: u64 = 10;
const MAX_REPLICAS: usize = 16;

/// Uploads `snapshot` as a new index, and assigns it to the shard nodes. Returns false if the name is taken.
async fn add(cluster: &Cluster, name: &str, snapshot: &Snapshot, replicas: usize) -> Result<bool> {
    let (uid, etcd, view) = (unique_id(), &cluster.etcd, &cluster.view);
    let (gc_key, uploading) = (format!("{PENDING_GC}{uid}"), format!("{UPLOADING}{uid}"));
    let deadline = unix_time() + UPLOAD_TIMEOUT_SECS;
    etcd.transaction().put(&gc_key, &deadline, None).put(&uploading, &(), None).commit().await?;
    let latest = cluster.upload(&uid, snapshot, &[], Position::default()).await?;
    view.refresh().await?;
    let sizes = snapshot.metadata().sizes();
    let state = State {
        current: place(latest.clone(), &sizes, view.active_shards(), replicas, None, State::placement_seed(&uid)),
        uid,
        space: snapshot.manifest.space,
        replicas,
        head: Position::default(),
        recent: Vec::new(),
        latest,
        next: None,
        compact_to: 0,
        journaled: 0,
        recoveries: 0,
        correction: None,
    };
    let mut backoff = conflict_backoff();
    loop {
        let transaction = (etcd.transaction().if_as_read(&finish_drop(cluster, name).await?))
            .if_equals(&gc_key, &deadline)
            .or_read(&gc_key)
            .remove(&gc_key)
            .remove(&uploading);
        let Err(read) = view.commit(name, None, Some(state.clone()), transaction).await? else { break };
        match view.index(name) {
            // An etcd failover sent the transaction twice, and the other copy was applied.
            Ok((now, _)) if now.uid == state.uid => break,
            // Another index took the name first, so this upload can be collected at once.
            Ok(_) => return etcd.transaction().put(&gc_key, &0, None).commit().await.map(|_| false),
            // The name is still free and the upload's key is intact, so another condition failed. Try again.
            Err(_) if read.iter().any(|item| item.parse().ok() == Some(deadline)) => backoff.wait().await,
            Err(_) => fail!(Code::Unavailable, "etcd no longer knows of the upload of {name:?}; try again"),
        }
    }
    match cluster.checkpoint(name, &state, 0).await {
        Ok(_) => Ok(true),
        Err(error) => fail!(Code::OutcomeUnknown, "it is unknown whether the index was made: {error}"),
    }
}

/// Writes the drop marker of the last dropped index of this name, in case that drop was interrupted. Otherwise the
/// store could have two live indexes of one name. Returns the name's [`DROPPED`] key.
async fn finish_drop(cluster: &Cluster, name: &str) -> Result<Item> {
    let dropped = cluster.etcd.get(&format!("{DROPPED}{name}")).await?;
    if dropped.value.is_some() {
        cluster.write_drop_marker(&dropped.parse::<String>()?).await?;
    }
    Ok(dropped)
}

async fn is_taken(cluster: &Cluster, name: &str) -> Result<bool> {
    match cluster.view.read_index(name).await {
        Err(error) if error.code() == Code::NotFound => Ok(false),
        outcome => outcome.map(|_| true),
    }
}

/// Creates an empty index. Returns false if the name is taken.
pub(crate) async fn create(
    cluster: &Cluster,
    name: &str,
    (space, records): (Space, RecordSchema),
    replicas: usize,
) -> Result<bool> {
    if is_taken(cluster, name).await? {
        return Ok(false);
    }
    let empty = cluster.compute(move || {
        let folder = tempfile::tempdir().at(&std::env::temp_dir())?;
        let (no_vectors, options) = (
            Vectors::from_bytes(Vec::new(), space.dtype, space.dim)?,
            BuildOptions { records, ..BuildOptions::default().metric(space.metric).device(Device::Cpu) },
        );
        build::build(folder.path(), &no_vectors.into(), &options, &Arc::default())?;
        Ok(Follower::open(folder.path())?.version)
    });
    add(cluster, name, &empty.await?.snapshot, replicas).await
}

/// Uploads the local index in `folder`, after merging its writes and repartitioning it for the current shard nodes in
/// `scratch`. Waits for the shards to load it, and returns whether they all did.
pub(crate) async fn publish(
    cluster: &Cluster,
    folder: &Path,
    name: &str,
    replicas: usize,
    scratch: &Path,
    monitor: Arc<Monitor>,
) -> Result<bool> {
    check_name(name)?;
    if !(1..=MAX_REPLICAS).contains(&replicas) {
        refuse!("replicas is {replicas}; it must be from 1 to {MAX_REPLICAS}");
    }
    let taken = || {
        fail!(
            Code::AlreadyExists,
            "the cluster already has an index named {name:?}; drop it first, or pick another name"
        )
    };
    if is_taken(cluster, name).await? {
        return taken();
    }
    cluster.view.refresh().await?;
    let scratch = tempfile::Builder::new().prefix(".publishing").tempdir_in(scratch).at(scratch)?;
    let (folder, into, nodes, progress) =
        (folder.to_owned(), scratch.path().to_owned(), cluster.view.active_shards().len(), monitor.clone());
    let prepare = move || {
        let version = Follower::open(&folder)?.version;
        verify_segments(&version.snapshot, |_| true, &progress)?;
        let mut snapshot = next_snapshot(&version, (nodes, replicas), &into, &progress)?
            .unwrap_or_else(|| Snapshot::clone(&version.snapshot));
        // Format 1 lacks these two fields, and a coordinator has no rows from which to derive the encoding.
        snapshot.manifest.has_log = true;
        snapshot.manifest.training.encoding =
            snapshot.manifest.training.encoding.or_else(|| Some(build::Encoder::from_snapshot(&snapshot).encoding()));
        Ok(snapshot)
    };
    let snapshot = cluster.compute(prepare).await?;
    monitor.report("uploading", 0, None)?;
    if !add(cluster, name, &snapshot, replicas).await? {
        return taken();
    }
    drop((snapshot, scratch));
    monitor.report("waiting for shards", 0, None)?;
    // Loading may take any time. Give up only after 10 s in which the awaited node is gone or failing, or etcd is down.
    let mut healthy_at = Instant::now();
    loop {
        let ((state, _), nodes) = (cluster.view.index(name)?, cluster.view.nodes());
        let slices = || state.current.slices.iter().map(|slice| (slice, state.slice_name(&state.current, slice)));
        let mut waiting = slices().flat_map(|(slice, slice_name)| {
            let assigned = slice.nodes.iter().map(|node| nodes.get(node));
            assigned.filter(move |node| node.is_none_or(|node| !node.slices.contains_key(&slice_name)))
        });
        match waiting.next() {
            None => return Ok(!state.current.members.is_empty()),
            Some(Some(node)) if node.last_error.is_none() && cluster.view.is_connected() => healthy_at = Instant::now(),
            Some(_) if healthy_at.elapsed() > Duration::from_secs(10) => return Ok(false),
            Some(_) => {}
        }
        cluster.view.changed(Duration::from_millis(250)).await;
    }
}

/// Drops an index. The compactor then removes its objects and its log.
pub(crate) async fn remove(cluster: &Cluster, name: &str) -> Result<()> {
    let (view, mut backoff) = (&cluster.view, conflict_backoff());
    let uid = match view.read_index(name).await {
        Ok((state, _)) => state.uid.clone(),
        // This may repeat a drop that failed before its drop marker was written.
        Err(error) if error.code() == Code::NotFound => return finish_drop(cluster, name).await.and(Err(error)),
        Err(error) => return Err(error),
    };
    let removal = async {
        while let Some((_, revision)) = view.index(name).ok().filter(|known| known.0.uid == uid) {
            let transaction = (cluster.etcd.transaction().put(&format!("{DROPPED}{name}"), &uid, None))
                .put(&format!("{PENDING_GC}{uid}"), &(unix_time() + DROP_GRACE_PERIOD_SECS), None)
                .remove(&format!("{UPLOADING}{uid}"));
            if view.commit(name, Some(revision), None, transaction).await?.is_err() {
                backoff.wait().await;
            }
        }
        cluster.write_drop_marker(&uid).await
    };
    removal.await.or_else(|error| fail!(Code::OutcomeUnknown, "it is unknown whether the index was dropped: {error}"))
}
