//! Makes writes idempotent: remembers the ids and results of recent writes, so that a retried write is applied once.

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

/// How many write ids an index remembers. The oldest is forgotten first.
const MAX_APPLIED_WRITES: usize = 100_000;

/// The write id that a client chose, and how many rows that write deleted.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct AppliedWrite(pub(in crate::store) String, pub(in crate::store) u64);

impl AppliedWrite {
    /// The approximate bytes that this takes in the log.
    pub(in crate::store) fn bytes(&self) -> u64 {
        self.0.len() as u64 + 8
    }
}

/// The most recent applied writes. The collections are persistent, so cloning is cheap.
#[derive(Clone, Default)]
pub(crate) struct AppliedWrites {
    /// Write ids and deleted-row counts, oldest first.
    order: imbl::Vector<(Arc<str>, u64)>,
    /// An index of `order`, built at the first lookup so that read-only handles do not pay for it.
    by_id: OnceLock<imbl::HashMap<Arc<str>, u64>>,
}

impl AppliedWrites {
    /// How many rows the write with this id deleted, if it has been applied.
    pub(crate) fn get(&self, id: &str) -> Option<u64> {
        self.by_id.get_or_init(|| self.order.iter().cloned().collect()).get(id).copied()
    }

    pub(crate) fn push(&mut self, AppliedWrite(id, deleted): &AppliedWrite) {
        let id: Arc<str> = id.as_str().into();
        let evicted = (self.order.len() == MAX_APPLIED_WRITES).then(|| self.order.pop_front()).flatten();
        self.order.push_back((id.clone(), *deleted));
        if let Some(by_id) = self.by_id.get_mut() {
            if let Some((oldest, _)) = evicted {
                by_id.remove(&oldest);
            }
            by_id.insert(id, *deleted);
        }
    }

    /// Every remembered write, oldest first, to carry over into a new log.
    pub(crate) fn to_vec(&self) -> Vec<AppliedWrite> {
        self.order.iter().map(|(id, deleted)| AppliedWrite(id.to_string(), *deleted)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_are_kept() {
        let mut applied_writes = AppliedWrites::default();
        (0..MAX_APPLIED_WRITES as u64)
            .for_each(|number| applied_writes.push(&AppliedWrite(number.to_string(), number)));
        assert_eq!(applied_writes.get("0"), Some(0));
        applied_writes.push(&AppliedWrite("last".into(), 7));
        assert_eq!(["0", "1", "last"].map(|id| applied_writes.get(id)), [None, Some(1), Some(7)]);
        assert_eq!(applied_writes.to_vec().len(), MAX_APPLIED_WRITES);
    }
}
