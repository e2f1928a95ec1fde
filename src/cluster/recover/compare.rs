//! The safety check of `cluster recover`: compares the indexes in etcd with their journals, the backups in the object
//! store. Recovery overwrites etcd, so it must not run if etcd has a change that the store lacks.

use std::collections::{BTreeMap, HashSet};

use super::stored::{StoreContents, StoredIndex};
use crate::cluster::metadata::etcd::{Etcd, Item};
use crate::cluster::metadata::records::{DROPPED, INDEXES, PENDING_GC, State, UPLOADING};
use crate::cluster::node::journal::Progress;
use crate::error::{Result, refuse};

/// The live and dropped indexes according to etcd.
pub(super) struct EtcdContents {
    /// By name, each state with the key that it was read from.
    pub(super) indexes: BTreeMap<String, (State, Item)>,
    /// The unique ids of the indexes that etcd knows to have been dropped.
    pub(super) dropped: HashSet<String>,
}

impl EtcdContents {
    pub(super) async fn read(etcd: &Etcd) -> Result<Self> {
        let mut indexes = BTreeMap::new();
        for item in etcd.list(INDEXES).await?.0 {
            indexes.insert(item.key[INDEXES.len()..].to_owned(), (item.parse()?, item));
        }
        let uids_under = async |prefix: &str| -> Result<HashSet<String>> {
            Ok(etcd.list(prefix).await?.0.iter().map(|item| item.key[prefix.len()..].to_owned()).collect())
        };
        let mut dropped = &uids_under(PENDING_GC).await? - &uids_under(UPLOADING).await?;
        for item in etcd.list(DROPPED).await?.0 {
            dropped.insert(item.parse()?);
        }
        Ok(Self { indexes, dropped })
    }

    /// The name and state of the index with this unique id.
    pub(super) fn find(&self, uid: &str) -> Option<(&String, &State)> {
        self.indexes.iter().map(|(name, known)| (name, &known.0)).find(|(_, state)| state.uid == uid)
    }

    /// Whether etcd already has the same writes and generation of `index` as its journal.
    pub(super) fn is_up_to_date(&self, index: &StoredIndex) -> bool {
        self.find(&index.state.uid).is_some_and(|(_, state)| {
            (Progress::of(state), &state.recent) == (Progress::of(&index.state), &index.state.recent)
        })
    }

    /// Refuses an etcd that has an index, a write, a generation or a drop that the store lacks.
    pub(super) fn check_not_ahead_of(&self, stored: &StoreContents) -> Result<()> {
        let Some(difference) = self.first_change_not_in(stored) else { return Ok(()) };
        refuse!(
            "etcd is ahead of the store, so nothing was changed: {difference}. Check --store and --cluster. If etcd is \
             sound, a running coordinator brings the store up to date. To go back to what the store has, recover into \
             an empty etcd"
        )
    }

    /// Describes the first change that etcd has and the store lacks.
    fn first_change_not_in(&self, stored: &StoreContents) -> Option<String> {
        if let Some(index) = stored.indexes.iter().find(|index| self.dropped.contains(&index.state.uid)) {
            return Some(format!("{:?} was dropped, and the store does not say so", index.name));
        }
        let mut live = self.indexes.iter().filter(|(_, (state, _))| !stored.dropped.contains(&state.uid));
        live.find_map(|(name, (state, _))| {
            let Some(index) = stored.indexes.iter().find(|index| index.state.uid == state.uid) else {
                return Some(format!("the store has no journal of {name:?}"));
            };
            let (ours, theirs) = (Progress::of(state), Progress::of(&index.state));
            // If etcd's state predates the journal's last recovery, its extra writes are ones that recovery left out.
            // They were never acknowledged, so they do not count.
            let is_ahead = ours.recoveries >= theirs.recoveries
                && (ours.sequence > theirs.sequence || ours.generation > theirs.generation);
            is_ahead.then(|| {
                format!(
                    "{name:?} is at write {} and generation {} in etcd, but at write {} and generation {} in the store",
                    ours.sequence, ours.generation, theirs.sequence, theirs.generation
                )
            })
        })
    }
}
