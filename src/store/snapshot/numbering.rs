//! Row numbers: each row's bit position in the bitmaps that cover all rows, such as tombstones and match masks.
//!
//! Each segment starts on a 64-bit word boundary, so the numbers have gaps. The delta chunks (in-memory groups of up to
//! 64 rows written since the snapshot) follow the last segment, one word each.

use std::sync::Arc;

use crate::store::segment::{RowAddress, Segment};

/// Converts between row addresses and row numbers. It holds the index of each segment's first word, and then that of
/// the delta's first word.
#[derive(Clone)]
pub(crate) struct RowNumbering(Arc<[usize]>);

impl RowNumbering {
    pub(in crate::store) fn new(segments: &[Arc<Segment>]) -> Self {
        let ends = segments.iter().scan(0, |end, segment| {
            *end += (segment.rows() as usize).div_ceil(64);
            Some(*end)
        });
        Self([0].into_iter().chain(ends).collect())
    }

    /// The word that holds a row's bit.
    #[inline]
    pub(in crate::store) fn word_of(&self, address: RowAddress) -> usize {
        let (at, last) = (address.segment as usize, self.0.len() - 1);
        self.0[at.min(last)] + at.saturating_sub(last) + address.row as usize / 64
    }

    /// The word that holds the bit of the first row of a segment or delta chunk.
    #[inline]
    pub(in crate::store) fn first_word(&self, segment: u32) -> usize {
        self.word_of(RowAddress { segment, row: 0 })
    }

    /// A row's number. It stays the same until a compaction replaces the snapshot.
    #[inline]
    pub(crate) fn number_of(&self, address: RowAddress) -> usize {
        self.word_of(address) * 64 + address.row as usize % 64
    }

    /// The inverse of [`Self::number_of`]. It does not check that the row exists.
    pub(in crate::store) fn address_of(&self, number: usize) -> RowAddress {
        let at = self.0.partition_point(|&first| first <= number / 64) - 1;
        let within = number - 64 * self.0[at];
        let (segment, row) = if at < self.0.len() - 1 { (at, within) } else { (at + within / 64, within % 64) };
        RowAddress { segment: segment as u32, row: row as u32 }
    }
}
