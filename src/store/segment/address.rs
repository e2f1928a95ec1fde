//! Locations of rows and IVF lists. Rows are stored in segment files, or in the delta: in-memory chunks of rows written
//! since the snapshot. Chunks take the segment numbers after the last segment's.

use std::ops::Range;

use super::reader::StoredRun;
use crate::quantize::ListId;
use crate::simd::BLOCK;

/// A segment or delta chunk, and a row within it. It is valid until a compaction replaces the snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(crate) struct RowAddress {
    pub(crate) segment: u32,
    pub(crate) row: u32,
}

/// The part of one list that is in one segment or delta chunk.
#[derive(Clone, Copy, Default)]
pub(crate) struct Run {
    pub(crate) segment: u32,
    pub(crate) first_row: u32,
    /// Rows whose primary (nearest) list this is. Their vectors are stored here, from `first_row` on.
    pub(crate) primary_rows: u32,
    /// Codes in the run. In a segment, the primary rows' come first, in row order. The rest are spilled entries, which
    /// encode rows of other primary lists.
    pub(crate) entries: u32,
    /// The index of the run's first spilled entry among all spilled entries of the segment.
    pub(in crate::store) first_spilled: u32,
    /// The index of the run's first block of codes in the segment. A block holds `BLOCK` entries.
    pub(crate) first_block: u32,
}

impl Run {
    pub(crate) fn blocks(&self) -> usize {
        (self.entries as usize).div_ceil(BLOCK)
    }

    /// For a spilled `entry` of the run, its index among all spilled entries of the segment.
    #[inline(always)]
    pub(in crate::store) fn spilled_number(&self, entry: u32) -> Option<u32> {
        let number = self.first_spilled.wrapping_add(entry).wrapping_sub(self.primary_rows);
        std::hint::select_unpredictable(entry >= self.primary_rows, Some(number), None)
    }

    /// For a run in a segment, the run that consists of some of its `blocks`.
    pub(crate) fn part(&self, blocks: Range<usize>) -> Self {
        let [first, end] = [blocks.start, blocks.end].map(|block| (block * BLOCK).min(self.entries as usize) as u32);
        let primary = first.min(self.primary_rows)..end.min(self.primary_rows);
        Self {
            segment: self.segment,
            first_row: self.first_row + primary.start,
            primary_rows: primary.len() as u32,
            entries: end - first,
            first_spilled: self.first_spilled + (first - primary.start),
            first_block: self.first_block + blocks.start as u32,
        }
    }

    pub(crate) fn rows(&self) -> Range<u32> {
        self.first_row..self.first_row + self.primary_rows
    }
}

/// Expands the stored runs of segment `number`, in list order, computing their start positions by prefix sums.
pub(in crate::store) fn runs_in(stored: &[StoredRun], number: u32) -> impl Iterator<Item = (ListId, Run)> + Clone {
    stored.iter().scan(Run { segment: number, ..Run::default() }, |run, stored| {
        run.first_row += run.primary_rows;
        run.first_spilled += run.entries - run.primary_rows;
        run.first_block += run.blocks() as u32;
        (run.primary_rows, run.entries) = (stored.primary_rows, stored.primary_rows + stored.spilled_entries);
        Some((ListId(stored.list), *run))
    })
}
