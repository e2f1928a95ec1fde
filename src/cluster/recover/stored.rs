//! Reads the indexes that can be recovered from the object store.
//!
//! Each index has a journal under `UID/journal/` (UID is its unique id): checkpoints that each hold its state and some
//! entries of its log of writes, or a marker that says it was dropped.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use futures_util::{StreamExt, TryStreamExt, stream};

use crate::cluster::metadata::records::{Entry, State};
use crate::cluster::node::journal::{Checkpoint, DROP_MARKER, Progress};
use crate::cluster::objects::{ObjectInfo, Objects, Prefix, decode_object, object_name};
use crate::error::{Code, Result, fail};
use crate::store::SnapshotMetadata;

/// Requests to the store that are under way at once.
const CONCURRENT_READS: usize = 32;

/// An index according to its newest checkpoint.
pub(super) struct StoredIndex {
    pub(super) name: String,
    pub(super) state: State,
    /// The Unix time of that checkpoint.
    modified: u64,
    /// The names of all checkpoints since the last recovery.
    checkpoints: Vec<String>,
}

#[derive(Default)]
pub(super) struct StoreContents {
    /// The indexes of one cluster that were not dropped, the most recently changed first.
    pub(super) indexes: Vec<StoredIndex>,
    /// The unique ids that have a drop marker.
    pub(super) dropped: HashSet<String>,
    /// The names of other clusters that have indexes in the store.
    pub(super) other_clusters: BTreeSet<String>,
    /// How many unique ids have objects but no journal: unfinished uploads, or indexes of an earlier release.
    pub(super) unjournaled: usize,
}

async fn read_checkpoint(objects: &Objects, uid: &str, name: &str) -> Result<Checkpoint> {
    decode_object(&objects.get(uid, Prefix::Journal, name).await?, &format!("{uid}/journal/{name}"))
}

impl StoreContents {
    /// Reads the newest checkpoint of each of `uids`.
    pub(super) async fn read(objects: &Objects, cluster: &str, uids: Vec<String>) -> Result<Self> {
        let list = |uid: String| async move { objects.list(&uid, Prefix::Journal).await.map(|journal| (uid, journal)) };
        let (mut journals, mut stored) = (stream::iter(uids).map(list).buffered(CONCURRENT_READS), Self::default());
        while let Some((uid, journal)) = journals.try_next().await? {
            if journal.iter().any(|object| object.name == DROP_MARKER) {
                stored.dropped.insert(uid);
                continue;
            }
            let progress = |object: &ObjectInfo| Progress::from_name(&object.name);
            let newest =
                journal.iter().filter(|object| progress(object).is_some()).max_by_key(|object| progress(object));
            let Some(newest) = newest else {
                stored.unjournaled += 1;
                continue;
            };
            let Checkpoint { cluster: owner, name, state, .. } = read_checkpoint(objects, &uid, &newest.name).await?;
            if owner != cluster {
                stored.other_clusters.insert(owner);
                continue;
            }
            if objects.names(&uid, Prefix::Manifests).await?.is_empty() {
                tracing::warn!(
                    "only the journal of {name:?} is left under {uid}/, as when an earlier release drops an index"
                );
                continue;
            }
            let is_current =
                |object: &&ObjectInfo| progress(object).is_some_and(|at| at.recoveries == state.recoveries);
            let checkpoints = journal.iter().filter(is_current).map(|object| object.name.clone()).collect();
            stored.indexes.push(StoredIndex { name, state, modified: newest.modified, checkpoints });
        }
        stored.indexes.sort_by_key(|index| std::cmp::Reverse(index.modified));
        Ok(stored)
    }
}

impl StoredIndex {
    /// Returns the log entries of all its checkpoints, in order, and the snapshot metadata of its latest generation
    /// (snapshot). Fails unless the store has every file of that generation, and every write since.
    pub(super) async fn load(&self, objects: &Objects) -> Result<(Vec<Entry>, SnapshotMetadata)> {
        let (state @ State { uid, latest, .. }, mut entries) = (&self.state, BTreeMap::new());
        let lacks = |what: String| {
            fail!(Code::Damaged, "{:?} cannot be recovered, since the store lacks {what} under {uid}/", self.name)
        };
        let reads = stream::iter(&self.checkpoints).map(|name| read_checkpoint(objects, uid, name));
        let mut checkpoints = reads.buffered(CONCURRENT_READS);
        while let Some(checkpoint) = checkpoints.try_next().await? {
            for entry in checkpoint.entries {
                if let Some(other) =
                    entries.insert(entry.sequence, entry.clone()).filter(|other| other.batch != entry.batch)
                {
                    fail!(
                        Code::Damaged,
                        "{uid}/journal/ has two writes numbered {}; did two clusters write {:?}?",
                        other.sequence,
                        self.name
                    );
                }
            }
        }
        let Some(metadata) = objects.get_optional(uid, Prefix::Manifests, &latest.manifest).await? else {
            return lacks(format!("manifests/{}", latest.manifest));
        };
        let metadata: SnapshotMetadata = decode_object(&metadata, &latest.manifest)?;
        let files: HashSet<_> = objects.names(uid, Prefix::Files).await?.into_iter().collect();
        if let Some(file) = metadata.manifest.files().map(object_name).find(|file| !files.contains(file)) {
            return lacks(format!("files/{file}"));
        }
        let batches: HashSet<_> = objects.names(uid, Prefix::Batches).await?.into_iter().collect();
        for sequence in latest.merged.sequence + 1..=state.head.sequence {
            match entries.get(&sequence) {
                None => return lacks(format!("a checkpoint with write {sequence}")),
                Some(entry) if !batches.contains(&entry.batch) => return lacks(format!("batches/{}", entry.batch)),
                Some(_) => {}
            }
        }
        Ok((entries.into_values().collect(), metadata))
    }
}
