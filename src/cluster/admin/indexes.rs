//! Adds, creates and drops indexes.
//!
//! Each operation changes both etcd and the object store, and may be interrupted between the two. An index's objects
//! lie under its uid (unique id), and a [`PENDING_GC`] key in etcd has the compactor remove them after a failed upload
//! or a drop. Each operation ends by updating the index's journal, the backup in the store from which etcd can be
//! recovered: with a first checkpoint, or with a drop marker.

use std::sync::Arc;

use crate::build::{self, BuildOptions};
use crate::cluster::metadata::etcd::Item;
use crate::cluster::metadata::records::{DROPPED, PENDING_GC, Position, State, UPLOADING, unix_time};
use crate::cluster::metadata::view::conflict_backoff;
use crate::cluster::node::Cluster;
#[cfg(feature = "cli")]
use crate::cluster::objects::Bucket;
use crate::cluster::placement::place;
use crate::error::{At, Code, Result, fail};
use crate::quantize::Space;
use crate::record::RecordSchema;
use crate::rpc::unique_id;
use crate::store::{Follower, Snapshot, SnapshotMetadata};
use crate::{Device, Vectors};

/// How long an upload may take before its objects are garbage collected.
const UPLOAD_TIMEOUT_SECS: u64 = 7 * 86_400;
/// How long running writes and compactions get to notice a drop, before the index's objects are removed.
const DROP_GRACE_PERIOD_SECS: u64 = 10;

/// The contents of a new index.
pub(super) enum Contents<'a> {
    Local(&'a Snapshot),
    /// An index that was built in a bucket, whose files are copied as they are.
    #[cfg(feature = "cli")]
    Stored(&'a Bucket, Box<SnapshotMetadata>),
}

/// Uploads `contents` as a new index, and assigns it to the shard nodes. Returns false if the name is taken.
pub(super) async fn add(cluster: &Cluster, name: &str, contents: Contents<'_>, replicas: usize) -> Result<bool> {
    let (uid, etcd, view) = (unique_id(), &cluster.etcd, &cluster.view);
    let (gc_key, uploading) = (format!("{PENDING_GC}{uid}"), format!("{UPLOADING}{uid}"));
    let deadline = unix_time() + UPLOAD_TIMEOUT_SECS;
    etcd.transaction().put(&gc_key, &deadline, None).put(&uploading, &(), None).commit().await?;
    let (latest, metadata) = match contents {
        Contents::Local(snapshot) => (cluster.upload(&uid, snapshot, Position::default()).await?, snapshot.metadata()),
        #[cfg(feature = "cli")]
        Contents::Stored(bucket, metadata) => {
            bucket.copy_to(metadata.manifest.files().cloned().collect(), &cluster.objects, &uid).await?;
            (cluster.upload_metadata(&uid, &metadata, Position::default()).await?, *metadata)
        }
    };
    view.refresh().await?;
    let sizes = metadata.sizes();
    let state = State {
        current: place(latest.clone(), &sizes, view.active_shards(), replicas, None, State::placement_seed(&uid)),
        uid,
        space: metadata.manifest.space,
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

pub(super) async fn is_taken(cluster: &Cluster, name: &str) -> Result<bool> {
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
    add(cluster, name, Contents::Local(&empty.await?.snapshot), replicas).await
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
