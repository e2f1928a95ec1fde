//! One atomic write, as the write-ahead log stores it and as it is applied in memory.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::applied_writes::AppliedWrite;
use crate::attributes::{Attributes, Filter, Patch};
use crate::record::{Alteration, SparseVector};
use crate::store::file::FileRef;
use crate::store::segment::RecordShape;
use crate::vectors::MAX_ID;

/// Applied in this order: `deletes`, `records` with their `sparse` and `dense` fields, `attributes`, `patches`,
/// `alterations`.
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
    /// Merge patches of attributes by row id. Ids that do not exist are ignored.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) patches: Vec<(u64, Patch)>,
    /// By field, the sparse vectors of those of `records` that have one.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) sparse: BTreeMap<String, Vec<(u64, SparseVector)>>,
    /// By field, the dense vectors of those of `records` that have one.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) dense: BTreeMap<String, DenseRecords>,
    /// In an index of string ids, what the ids in this change stand for. With `None`, they are internal ids.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) string_ids: Option<StringIds>,
    /// Changes of the schema. Those of fields take effect with the next compaction.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) alterations: Vec<Alteration>,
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

/// The vectors of one dense field, as records.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct DenseRecords {
    /// The field's model that encoded them. With `None`, a record is only an id and a vector, and is yet to be encoded.
    pub(crate) model: Option<FileRef>,
    pub(crate) record_bytes: usize,
    #[serde(with = "serde_bytes")]
    pub(crate) records: Vec<u8>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum StringIds {
    /// Each id in the change is a position in `ids`. If they `are_new`, as in an upsert, each replaces any record that has
    /// it, and gets a new internal id.
    Positions { ids: Vec<String>, are_new: bool },
    /// The ids in the change are internal ids. These are the string ids of its records, and the next internal id.
    Assigned { ids: Vec<(u64, String)>, next: u64 },
}

impl StringIds {
    /// The approximate memory use in bytes, once the ids are in the delta.
    fn bytes(&self) -> usize {
        match self {
            Self::Positions { ids, .. } => ids.iter().map(|id| 128 + id.len()).sum(),
            // The counter is worth logging even if all of its records have been deleted.
            Self::Assigned { ids, .. } => 8 + ids.iter().map(|(_, id)| 128 + id.len()).sum::<usize>(),
        }
    }
}

impl Change {
    /// The approximate size in bytes, which counts toward the thresholds that start a compaction and stall writes.
    pub(crate) fn bytes(&self) -> u64 {
        let attributes: usize = self.attributes.iter().map(|row| row.1.memory_bytes()).sum();
        let patches: usize = self.patches.iter().map(|row| row.1.memory_bytes()).sum();
        // A sparse vector is held twice: as it is, and in posting lists.
        let sparse: usize = self.sparse.values().flatten().map(|row| 2 * row.1.bytes()).sum();
        let dense: usize = self.dense.values().map(|field| field.records.len()).sum();
        let others = self.string_ids.as_ref().map_or(0, StringIds::bytes)
            + self.alterations.iter().map(Alteration::bytes).sum::<usize>();
        (8 * self.deletes.len() + self.records.len() + attributes + patches + sparse + dense + others) as u64
            + self.applied_write.as_ref().map_or(0, AppliedWrite::bytes)
    }

    /// Replaces every id. The records have this `shape`.
    pub(crate) fn map_ids(&mut self, shape: RecordShape, new: impl Fn(u64) -> u64) {
        let of_fields = self.dense.values_mut().flat_map(|field| field.records.chunks_mut(field.record_bytes));
        for record in self.records.chunks_mut(shape.size()).chain(of_fields) {
            RecordShape::set_id(record, new(RecordShape::id(record)));
        }
        let (attributes, patches) = (self.attributes.iter_mut(), self.patches.iter_mut());
        let sparse = self.sparse.values_mut().flatten().map(|row| &mut row.0);
        let others = attributes.map(|row| &mut row.0).chain(patches.map(|row| &mut row.0)).chain(sparse);
        self.deletes.iter_mut().chain(others).for_each(|id| *id = new(*id));
    }

    /// Keeps only the dense and sparse vectors of the ids that satisfy `wanted`.
    pub(crate) fn retain_fields(&mut self, wanted: impl Fn(u64) -> bool) {
        self.sparse.values_mut().for_each(|vectors| vectors.retain(|row| wanted(row.0)));
        for field in self.dense.values_mut() {
            let kept = field.records.chunks(field.record_bytes).filter(|record| wanted(RecordShape::id(record)));
            field.records = kept.collect::<Vec<_>>().concat();
        }
    }

    /// Validates `records` for an index with `lists` IVF lists. Each must be complete, have a valid id and a primary
    /// (nearest) list, and name only lists that exist, none of them twice.
    pub(crate) fn is_valid_for(&self, shape: RecordShape, lists: usize) -> bool {
        let is_whole =
            |field: &DenseRecords| field.record_bytes > 8 && field.records.len().is_multiple_of(field.record_bytes);
        are_valid_records(&self.records, shape, lists) && self.dense.values().all(is_whole)
    }
}

pub(in crate::store) fn are_valid_records(records: &[u8], shape: RecordShape, lists: usize) -> bool {
    let is_valid = |record: &[u8]| {
        let its_lists = || (0..shape.entries).filter_map(|entry| shape.list(record, entry));
        RecordShape::id(record) <= MAX_ID
            && shape.list(record, 0).is_some()
            && its_lists().all(|list| list.index() < lists && its_lists().filter(|&other| other == list).count() == 1)
    };
    records.len().is_multiple_of(shape.size()) && records.chunks(shape.size()).all(is_valid)
}
