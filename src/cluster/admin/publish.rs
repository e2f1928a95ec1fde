//! Publishes an existing index to a cluster: from a local folder, or from the bucket that a distributed build left it in.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::indexes::{Contents, add, is_taken};
use crate::build;
use crate::build::distributed::{Location, stored_metadata};
use crate::cluster::node::Cluster;
use crate::cluster::objects::Bucket;
use crate::cluster::placement::repartition_target;
use crate::error::{At, Code, Result, fail, folder_of, refuse};
use crate::monitor::Monitor;
use crate::rpc::check_name;
use crate::runtime::blocking;
use crate::store::{BuildParams, Follower, Snapshot, Version, verify_segments};

const MAX_REPLICAS: usize = 16;

/// Copies the index at `source`, a folder or a store's URL, to the cluster. Waits for the shards to load it, and returns
/// whether they all did. A folder's index is prepared in `scratch`, or else beside it.
pub(crate) async fn publish(
    cluster: &Cluster,
    source: &Path,
    name: &str,
    replicas: usize,
    scratch: Option<&Path>,
    monitor: Arc<Monitor>,
) -> Result<bool> {
    check_name(name)?;
    if !(1..=MAX_REPLICAS).contains(&replicas) {
        refuse!("replicas is {replicas}; it must be from 1 to {MAX_REPLICAS}");
    }
    let is_added = !is_taken(cluster, name).await?
        && match Location::parse(source)? {
            Location::Local(folder) => {
                let scratch = scratch.unwrap_or(folder_of(folder.as_ref()));
                add_folder(cluster, folder.as_ref(), name, replicas, scratch, &monitor).await?
            }
            Location::Remote(url) => add_stored(cluster, url, name, replicas, &monitor).await?,
        };
    if !is_added {
        fail!(
            Code::AlreadyExists,
            "the cluster already has an index named {name:?}; drop it first, or pick another name"
        );
    }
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

/// Uploads the index in `folder`, after merging its writes and repartitioning it for the current shard nodes in `scratch`.
async fn add_folder(
    cluster: &Cluster,
    folder: &Path,
    name: &str,
    replicas: usize,
    scratch: &Path,
    monitor: &Arc<Monitor>,
) -> Result<bool> {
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
    add(cluster, name, Contents::Local(&snapshot), replicas).await
}

/// Merges the writes of `version` into a new snapshot in `folder`, and repartitions its segments if they do not suit
/// this many shard nodes and replicas. Returns `None` if neither is needed.
fn next_snapshot(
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

/// Copies the objects of the index at `url`, with the segments that it has. The shards verify them as they load them.
async fn add_stored(
    cluster: &Cluster,
    url: String,
    name: &str,
    replicas: usize,
    monitor: &Arc<Monitor>,
) -> Result<bool> {
    let bucket = Bucket::open(&url, BuildParams::default().memory, monitor)?;
    let read = move || stored_metadata(&bucket, &Location::Remote(url)).map(|metadata| (bucket, metadata));
    let (bucket, metadata) = blocking(read).await?;
    monitor.report("copying", 0, None)?;
    add(cluster, name, Contents::Stored(&bucket, metadata.into()), replicas).await
}
