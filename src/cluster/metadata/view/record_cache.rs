//! The records that a node has cached from etcd, and the detection of rollbacks.
//!
//! Watch events, reads and transaction results arrive in any order, so each key keeps only the value with the highest
//! revision. A linearizable read that is older than what was cached before it began proves a rollback: etcd was wiped
//! or restored from a snapshot. `cluster recover` repairs that and starts a new epoch, which resets the cache.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::cluster::metadata::etcd::Item;
use crate::cluster::metadata::records::{EPOCH, INDEXES, LEADER, Leader, NODES, Node, State};

/// The parsed value of a watched key: an index's metadata, a node's lease record, or the elected compactor.
#[derive(Clone)]
pub(super) enum Record {
    Index(Arc<State>),
    Node(Arc<Node>),
    Leader(Leader),
    /// The key was deleted, is of no kind above, or could not be parsed.
    Absent,
}

impl Record {
    fn of(item: &Item) -> Self {
        let record = match item.key.as_str() {
            _ if item.value.is_none() => Ok(Self::Absent),
            key if key.starts_with(INDEXES) => item.parse().map(Arc::new).map(Self::Index),
            key if key.starts_with(NODES) => item.parse().map(Arc::new).map(Self::Node),
            LEADER => item.parse().map(Self::Leader),
            _ => Ok(Self::Absent),
        };
        record.inspect_err(|error| tracing::error!("{error}")).unwrap_or(Self::Absent)
    }
}

/// The cache's revision and epoch when a request to etcd began. A linearizable answer cannot be older.
#[derive(Clone, Copy)]
pub(super) struct Baseline {
    /// The number of epochs seen. Revisions from different epochs cannot be compared.
    epochs: usize,
    revision: i64,
}

#[derive(Default)]
pub(super) struct RecordCache {
    /// Each key's record, with the revision as of which it is known.
    pub(super) records: BTreeMap<String, (i64, Record)>,
    /// The revision of the last full listing. A key that `records` lacks was absent then.
    listed_revision: i64,
    /// The highest revision seen.
    revision: i64,
    /// Each value of the `EPOCH` key that was seen, the current one last.
    epochs: Vec<String>,
    /// Set when etcd is found to have lost changes, with the message for the user. Until the next epoch,
    /// [`RecordCache::accepts`] then tells callers to apply nothing.
    pub(super) rollback: Option<String>,
}

impl RecordCache {
    pub(super) fn baseline(&self) -> Baseline {
        Baseline { epochs: self.epochs.len(), revision: self.revision }
    }

    pub(super) fn epoch(&self) -> Option<&String> {
        self.epochs.last()
    }

    /// Whether the answer to a request that began at `baseline` may be applied: not after a rollback or a new epoch.
    pub(super) fn accepts(&self, baseline: Baseline) -> bool {
        self.rollback.is_none() && baseline.epochs == self.epochs.len()
    }

    /// Clears the cache if `listing` has an epoch that this node has never seen, and returns whether it did.
    pub(super) fn adopt_epoch(&mut self, listing: &[Item]) -> bool {
        let epoch = listing.iter().find(|item| item.key == EPOCH).and_then(|item| item.parse::<String>().ok());
        let Some(epoch) = epoch.filter(|epoch| !self.epochs.contains(epoch)) else { return false };
        *self = Self { epochs: [std::mem::take(&mut self.epochs), vec![epoch]].concat(), ..Self::default() };
        true
    }

    /// Describes the evidence of a rollback, if `items`, read at `revision`, are older than the cache was at
    /// `baseline`, or of an earlier epoch. A new epoch must have been adopted first.
    ///
    /// Each key's revision is checked as well as etcd's, since a restored etcd can reach a higher revision, or be given
    /// one with `--bump-revision`.
    pub(super) fn rollback_evidence(&self, baseline: Baseline, revision: i64, items: &[Item]) -> Option<String> {
        if revision < baseline.revision {
            return Some(format!("etcd's revision went back from {} to {revision}", baseline.revision));
        }
        items.iter().find_map(|item| {
            if item.key == EPOCH && item.parse::<String>().ok().as_ref() != self.epoch() {
                return Some("etcd went back to a revision from before its last recovery".to_owned());
            }
            let cached = self.records.get(&item.key).map_or(self.listed_revision, |cached| cached.0);
            (item.revision < cached && cached <= baseline.revision)
                .then(|| format!("etcd's key {:?} went back from revision {cached} to {}", item.key, item.revision))
        })
    }

    /// Caches `item` if it is newer than what is known of its key, and returns whether it was.
    pub(super) fn apply(&mut self, item: &Item) -> bool {
        self.is_newer(&item.key, item.revision) && self.insert(item.key.clone(), item.revision, Record::of(item))
    }

    /// Caches `record` if `revision` is newer than what is known of `key`, and returns whether it was.
    pub(super) fn insert(&mut self, key: String, revision: i64, record: Record) -> bool {
        let is_newer = self.is_newer(&key, revision);
        if is_newer {
            self.revision = self.revision.max(revision);
            self.records.insert(key, (revision, record));
        }
        is_newer
    }

    fn is_newer(&self, key: &str, revision: i64) -> bool {
        revision > self.records.get(key).map_or(0, |cached| cached.0).max(self.listed_revision)
    }

    /// Applies a listing of all keys at `revision`, sorted by key, and removes the keys that it lacks, unless they are newer.
    pub(super) fn apply_listing(&mut self, listing: &[Item], revision: i64) {
        listing.iter().for_each(|item| _ = self.apply(item));
        self.records
            .retain(|key, cached| cached.0 > revision || listing.binary_search_by(|item| item.key.cmp(key)).is_ok());
        (self.listed_revision, self.revision) = (self.listed_revision.max(revision), self.revision.max(revision));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn item(key: &str, revision: i64) -> Item {
        Item { key: key.to_owned(), value: Some(format!("\"{revision}\"").into()), revision }
    }

    fn filled_cache() -> RecordCache {
        let mut cached = RecordCache::default();
        cached.apply_listing(&[item("view/a", 7), item("view/b", 9)], 10);
        cached
    }

    #[test]
    fn a_rollback_shows_even_if_the_revision_was_raised() {
        let (cached, baseline) = (filled_cache(), filled_cache().baseline());
        assert!(cached.rollback_evidence(baseline, 10, &[item("view/a", 7), item("view/b", 9)]).is_none());
        assert!(cached.rollback_evidence(baseline, 9, &[]).is_some());
        assert!(cached.rollback_evidence(baseline, 1000, &[item("view/b", 8)]).is_some());
        assert!(cached.rollback_evidence(baseline, 1000, &[item("view/removed", 3)]).is_some());
    }

    #[test]
    fn a_change_that_overtakes_a_slow_read_is_no_rollback() {
        let (mut cached, baseline) = (filled_cache(), filled_cache().baseline());
        cached.apply(&item("view/b", 12));
        cached.apply_listing(&[item("view/b", 12)], 13);
        let slow = [item("view/a", 7), item("view/b", 9)];
        assert!(cached.rollback_evidence(baseline, 10, &slow).is_none());
        cached.apply_listing(&slow, 10);
        assert_eq!(cached.records.iter().map(|(key, cached)| (&**key, cached.0)).collect::<Vec<_>>(), [("view/b", 12)]);
    }

    #[test]
    fn only_an_unseen_epoch_resets_the_cache() {
        let (mut cached, baseline) = (filled_cache(), filled_cache().baseline());
        assert!(cached.adopt_epoch(&[item(EPOCH, 2)]) && cached.records.is_empty() && !cached.accepts(baseline));
        assert!(cached.adopt_epoch(&[item(EPOCH, 3)]) && !cached.adopt_epoch(&[item(EPOCH, 2)]));
        assert!(cached.rollback_evidence(cached.baseline(), 50, &[item(EPOCH, 2)]).is_some());
    }
}
