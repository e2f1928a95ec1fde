//! Records: fixed-size encoded rows, the form in which rows are logged and passed to a segment or the in-memory delta.
//!
//! A record is a `u64` id, a `u32` IVF list for each entry, a PQ code for each entry, and the vector. An entry is the
//! row's code in one list. Entry 0 is in the primary (nearest) list.

use crate::quantize::ListId;
use crate::simd::CodeShape;

/// The list number of an unused entry.
pub(super) const NO_LIST: u32 = u32::MAX;
/// The upper limit on a segment's target size, in bytes of records.
const MAX_SEGMENT_BYTES: usize = 1 << 30;

/// The sizes that determine an index's record layout, with accessors for a record's fields.
#[derive(Clone, Copy)]
pub(crate) struct RecordShape {
    /// Bytes per vector.
    pub(crate) row_bytes: usize,
    pub(crate) codes: Option<CodeShape>,
    /// The maximum number of entries per row. Every record has room for this many.
    pub(crate) entries: usize,
}

impl RecordShape {
    fn code_offset(self, entry: usize) -> usize {
        8 + 4 * self.entries + entry * self.codes.map_or(0, CodeShape::entry_bytes)
    }

    pub(crate) fn size(self) -> usize {
        self.code_offset(self.entries) + self.row_bytes
    }

    /// Estimated bytes of memory per record while a segment is written: the record, plus the writer's arrays, at 32
    /// bytes per row and 24 per entry.
    pub(crate) fn layout_bytes(self) -> usize {
        self.size() + 32 + 24 * self.entries
    }

    /// The target number of rows per segment: as many as can be written with a third of `memory` bytes, up to
    /// [`MAX_SEGMENT_BYTES`].
    pub(crate) fn planned_rows(self, memory: usize) -> usize {
        (memory / 3 / self.layout_bytes()).min(MAX_SEGMENT_BYTES / self.size()).max(1)
    }

    /// Initializes a record with its id and vector, and marks all entries unused.
    pub(crate) fn start(self, record: &mut [u8], id: u64, vector: &[u8]) {
        record[..8].copy_from_slice(&id.to_le_bytes());
        record[8..self.code_offset(0)].as_chunks_mut().0.fill(NO_LIST.to_le_bytes());
        record[self.code_offset(self.entries)..].copy_from_slice(vector);
    }

    /// Sets the list of entry number `entry`, and returns the bytes to write its code to.
    pub(crate) fn set_entry(self, record: &mut [u8], entry: usize, list: ListId) -> &mut [u8] {
        record[8 + 4 * entry..][..4].copy_from_slice(&list.0.to_le_bytes());
        &mut record[self.code_offset(entry)..self.code_offset(entry + 1)]
    }

    /// The list of entry number `entry`, or `None` if it is unused.
    pub(crate) fn list(self, record: &[u8], entry: usize) -> Option<ListId> {
        Some(ListId(bytemuck::pod_read_unaligned(&record[8 + 4 * entry..][..4]))).filter(|list| list.0 != NO_LIST)
    }

    pub(crate) fn primary_list(self, record: &[u8]) -> ListId {
        self.list(record, 0).expect("every record has a primary list")
    }

    pub(in crate::store) fn code(self, record: &[u8], entry: usize) -> &[u8] {
        &record[self.code_offset(entry)..self.code_offset(entry + 1)]
    }

    pub(crate) fn id(record: &[u8]) -> u64 {
        bytemuck::pod_read_unaligned(&record[..8])
    }

    pub(crate) fn set_id(record: &mut [u8], id: u64) {
        record[..8].copy_from_slice(&id.to_le_bytes());
    }

    pub(crate) fn vector(self, record: &[u8]) -> &[u8] {
        &record[self.code_offset(self.entries)..]
    }
}
