//! One atomic write, as the write-ahead log stores it and as it is applied in memory.

use serde::{Deserialize, Serialize};

use super::applied_writes::AppliedWrite;
use crate::attributes::{Attributes, Filter};
use crate::store::segment::RecordShape;
use crate::vectors::MAX_ID;

/// Applied in this order: `deletes`, `records`, `attributes`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Change {
    /// Ids to delete. Ids that do not exist are ignored.
    pub(crate) deletes: Vec<u64>,
    /// Encoded rows to upsert, concatenated, each laid out as [`RecordShape`] describes.
    #[serde(with = "serde_bytes")]
    pub(crate) records: Vec<u8>,
    /// Replacement attributes by row id. Ids that do not exist are ignored.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) attributes: Vec<(u64, Attributes)>,
    /// If set, a row in `deletes` is deleted only if it matches this predicate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) condition: Option<Filter>,
    /// This write's id and result, if the client gave an id to make retries safe.
    #[serde(default, skip_serializing_if = "Option::is_none", rename = "receipt")]
    pub(crate) applied_write: Option<AppliedWrite>,
    /// The ids and results of writes from earlier logs, oldest first. Set only at the start of a log.
    #[serde(default, skip_serializing_if = "Vec::is_empty", rename = "earlier_receipts")]
    pub(crate) earlier_writes: Vec<AppliedWrite>,
}

impl Change {
    /// The approximate size in bytes, which counts toward the thresholds that start a compaction and stall writes.
    pub(crate) fn bytes(&self) -> u64 {
        let attributes: usize = self.attributes.iter().map(|row| row.1.memory_bytes()).sum();
        (8 * self.deletes.len() + self.records.len() + attributes) as u64
            + self.applied_write.as_ref().map_or(0, AppliedWrite::bytes)
    }

    /// Validates `records` for an index with `lists` IVF lists. Each must be complete, have a valid id and a primary
    /// (nearest) list, and name only lists that exist, none of them twice.
    pub(crate) fn is_valid_for(&self, shape: RecordShape, lists: usize) -> bool {
        let is_valid = |record: &[u8]| {
            let its_lists = || (0..shape.entries).filter_map(|entry| shape.list(record, entry));
            RecordShape::id(record) <= MAX_ID
                && shape.list(record, 0).is_some()
                && its_lists()
                    .all(|list| list.index() < lists && its_lists().filter(|&other| other == list).count() == 1)
        };
        self.records.len().is_multiple_of(shape.size()) && self.records.chunks(shape.size()).all(is_valid)
    }
}
