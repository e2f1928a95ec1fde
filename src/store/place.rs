//! Where rows and lists lie within a version.

use std::ops::Range;

use super::segment::StoredRun;
use crate::quantize::ListId;
use crate::simd::BLOCK;

/// Where a vector lies within a version: in a segment, or in a piece of the delta numbered after those.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(crate) struct Place {
    pub(crate) segment: u32,
    pub(crate) row: u32,
}

/// The part of one list that lies in one segment or piece.
#[derive(Clone, Copy, Default)]
pub(crate) struct Run {
    pub(crate) segment: u32,
    pub(crate) first_row: u32,
    /// Rows whose vectors lie here, from `first_row` on. In a segment, their entries come first.
    pub(crate) homes: u32,
    pub(crate) entries: u32,
    pub(super) first_guest: u32,
    pub(crate) first_block: u32,
}

impl Run {
    pub(crate) fn blocks(&self) -> usize {
        (self.entries as usize).div_ceil(BLOCK)
    }

    pub(crate) fn rows(&self) -> Range<u32> {
        self.first_row..self.first_row + self.homes
    }
}

/// The runs of the segment with this number, in order of list.
pub(super) fn runs_in(stored: &[StoredRun], number: u32) -> impl Iterator<Item = (ListId, Run)> + Clone {
    stored.iter().scan(Run { segment: number, ..Run::default() }, |run, stored| {
        run.first_row += run.homes;
        run.first_guest += run.entries - run.homes;
        run.first_block += run.blocks() as u32;
        (run.homes, run.entries) = (stored.homes, stored.homes + stored.guests);
        Some((ListId(stored.list), *run))
    })
}
