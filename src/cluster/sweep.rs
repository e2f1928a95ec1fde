//! Removes what no reader or writer can need again.
//!
//! Each rule names only objects that can never come back into use, and needs no clock. So it is safe even for
//! a leader that has been deposed and acts on what it read long ago.

use std::collections::HashSet;

use super::Cluster;
use super::admin::unix_time;
use super::objects::{Shelf, object_of};
use super::records::{DOOMED, Entry, entry_key};
use crate::error::Result;

/// Trims the log to what the current generation lacks, and removes older generations.
pub(super) async fn sweep_index(cluster: &Cluster, name: &str, uid: &str) -> Result<()> {
    let (state, _) = cluster.view.fresh(name).await?;
    if state.uid != uid {
        return Ok(());
    }
    let folded = state.current.generation.folded.sequence;
    let [first, kept, end] = [0, folded + 1, u64::MAX].map(|sequence| entry_key(uid, sequence));
    let entries: Vec<Entry> =
        cluster.etcd.range(&kept..&end).await?.0.iter().map(|item| item.parse()).collect::<Result<_>>()?;
    let mut needed: HashSet<String> = entries.into_iter().map(|entry| entry.batch).collect();
    for generation in state.layouts().map(|layout| &layout.generation).chain([&state.latest]) {
        needed.insert(generation.manifest.clone());
        needed.extend(cluster.outline(uid, generation).await?.manifest.files().map(object_of));
    }
    cluster.etcd.transaction().remove_range(&first..&kept).commit().await?;
    // A later generation takes old files only from the latest, and a batch from before a fold cannot be committed.
    for (shelf, below) in Shelf::ALL.into_iter().zip([state.latest.number + 1, state.latest.number + 1, folded]) {
        let mut names = cluster.objects.names(uid, shelf).await?;
        names.retain(|name| {
            let is_old = name
                .split('-')
                .next()
                .and_then(|number| number.parse::<u64>().ok())
                .is_some_and(|number| number < below);
            is_old && !needed.contains(name.split('.').next().unwrap_or_default())
        });
        cluster.objects.remove(uid, shelf, names).await?;
    }
    Ok(())
}

/// Removes all that is left of indexes that were dropped, or never finished. Objects that etcd does not
/// know of are left alone: they may be another cluster's, or the only copy after etcd was lost.
pub(super) async fn sweep_dropped(cluster: &Cluster) -> Result<()> {
    for item in cluster.etcd.list(DOOMED).await?.0 {
        // An upload that is still going on can no longer be committed once its key has changed.
        let claim = cluster.etcd.transaction().if_unchanged(&item.key, item.revision).put(&item.key, &0, None);
        if item.parse::<u64>()? > unix_time() || claim.commit().await?.is_none() {
            continue;
        }
        let uid = &item.key[DOOMED.len()..];
        for shelf in Shelf::ALL {
            cluster.objects.remove(uid, shelf, cluster.objects.names(uid, shelf).await?).await?;
        }
        let [first, end] = [0, u64::MAX].map(|sequence| entry_key(uid, sequence));
        cluster.etcd.transaction().remove_range(&first..&end).remove(&item.key).commit().await?;
    }
    Ok(())
}
