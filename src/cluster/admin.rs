//! Makes, publishes and drops indexes.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use super::Cluster;
use super::compaction::next_snapshot;
use super::placement::place;
use super::records::{DOOMED, INDEXES, Position, State};
use crate::build::{self, BuildOptions};
use crate::error::{At, Code, Result, fail, refuse};
use crate::monitor::Monitor;
use crate::quantize::Space;
use crate::rpc::{check_name, unique_id};
use crate::store::{Follower, Outline, Snapshot, verify_segments};
use crate::{Device, Vectors};

/// Seconds that an upload may take before what it left is swept.
const LONGEST_UPLOAD: u64 = 7 * 86_400;
const MOST_REPLICAS: usize = 16;

pub(super) fn unix_time() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

/// Uploads `snapshot` as a new index, and places it. False if the name is taken.
async fn add(cluster: &Cluster, name: &str, snapshot: &Snapshot, replicas: usize) -> Result<bool> {
    let (uid, etcd) = (unique_id(), &cluster.etcd);
    let (doomed, time) = (format!("{DOOMED}{uid}"), unix_time() + LONGEST_UPLOAD);
    etcd.transaction().put(&doomed, &time, None).commit().await?;
    let latest = cluster.upload(&uid, snapshot, &[], Position::default()).await?;
    cluster.view.refresh().await?;
    let seed = crc32c::crc32c(uid.as_bytes()) as usize;
    let current = place(latest.clone(), &Outline::of(snapshot).sizes(), cluster.view.members(), replicas, None, seed);
    let (space, head) = (snapshot.manifest.space, Position::default());
    let state = State { uid, space, replicas, head, recent: Vec::new(), latest, current, next: None, compact_to: 0 };
    let added =
        cluster.view.commit(name, None, state, etcd.transaction().if_holds(&doomed, &time).remove(&doomed)).await?;
    if !added {
        etcd.transaction().put(&doomed, &0, None).commit().await?;
    }
    Ok(added)
}

async fn is_taken(cluster: &Cluster, name: &str) -> Result<bool> {
    Ok(cluster.etcd.get(&format!("{INDEXES}{name}")).await?.value.is_some())
}

/// Makes an empty index. False if the name is taken.
pub(crate) async fn create(cluster: &Cluster, name: &str, space: Space, replicas: usize) -> Result<bool> {
    if is_taken(cluster, name).await? {
        return Ok(false);
    }
    let empty = cluster.beside(move || {
        let folder = tempfile::tempdir().at(&std::env::temp_dir())?;
        let (none, options) = (
            Vectors::from_bytes(Vec::new(), space.dtype, space.dim)?,
            BuildOptions::default().metric(space.metric).device(Device::Cpu),
        );
        build::build(folder.path(), &none.into(), &options, &Arc::default())?;
        Ok(Follower::open(folder.path())?.version)
    });
    add(cluster, name, &empty.await?.snapshot, replicas).await
}

/// Uploads the index in `folder` as it is now, cut to suit the shards there are. Gives whether they now serve it.
pub(crate) async fn publish(
    cluster: &Cluster,
    folder: &Path,
    name: &str,
    replicas: usize,
    scratch: &Path,
    monitor: Arc<Monitor>,
) -> Result<bool> {
    check_name(name)?;
    if !(1..=MOST_REPLICAS).contains(&replicas) {
        refuse!("replicas is {replicas}; it must be from 1 to {MOST_REPLICAS}");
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
    let (folder, into, nodes, watcher) =
        (folder.to_owned(), scratch.path().to_owned(), cluster.view.members().len(), monitor.clone());
    let prepare = move || {
        let version = Follower::open(&folder)?.version;
        verify_segments(&version.snapshot, |_| true, &watcher)?;
        let mut snapshot = next_snapshot(&version, (nodes, replicas), &into, &watcher)?
            .unwrap_or_else(|| Snapshot::clone(&version.snapshot));
        // Format 1 lacks these, and a coordinator has no rows to work the second out from.
        snapshot.manifest.logged = true;
        snapshot.manifest.training.encoding =
            snapshot.manifest.training.encoding.or_else(|| Some(build::Encoder::resume(&snapshot).encoding()));
        Ok(snapshot)
    };
    let snapshot = cluster.beside(prepare).await?;
    monitor.report("uploading", 0, None)?;
    if !add(cluster, name, &snapshot, replicas).await? {
        return taken();
    }
    drop((snapshot, scratch));
    monitor.report("waiting for shards", 0, None)?;
    let mut hopeful = Instant::now();
    loop {
        let ((state, _), nodes) = (cluster.view.index(name)?, cluster.view.nodes());
        let slices = || state.current.slices.iter().map(|slice| (slice, state.current.name_of(&state.uid, slice)));
        let mut waiting = slices().flat_map(|(slice, held)| {
            slice
                .nodes
                .iter()
                .map(|node| nodes.get(node))
                .filter(move |node| node.is_none_or(|node| !node.slices.contains_key(&held)))
        });
        match waiting.next() {
            None => return Ok(!state.current.members.is_empty()),
            Some(Some(node)) if node.trouble.is_none() && cluster.view.is_connected() => hopeful = Instant::now(),
            Some(_) if hopeful.elapsed() > Duration::from_secs(10) => return Ok(false),
            Some(_) => {}
        }
        cluster.view.changed(Duration::from_millis(250)).await;
    }
}

/// Drops an index. The compactor then removes its objects and its log.
pub(crate) async fn remove(cluster: &Cluster, name: &str) -> Result<()> {
    let key = format!("{INDEXES}{name}");
    loop {
        let (state, revision) = cluster.view.fresh(name).await?;
        // Writes and compactions that are under way get a while to notice.
        let doom = cluster.etcd.transaction().if_unchanged(&key, revision).remove(&key).put(
            &format!("{DOOMED}{}", state.uid),
            &(unix_time() + 10),
            None,
        );
        match doom.commit().await {
            Ok(None) => {}
            Ok(Some(_)) => break,
            Err(error) => fail!(Code::OutcomeUnknown, "it is unknown whether the index was dropped: {error}"),
        }
    }
    // This only brings the view up to date.
    let _ = cluster.view.fresh(name).await;
    Ok(())
}
