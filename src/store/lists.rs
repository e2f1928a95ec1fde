//! A version's lists: their sizes, their runs, and the vectors that their entries stand for.

use super::delta::Piece;
use super::place::{Place, Run};
use super::version::Version;
use crate::error::{Error, Result};
use crate::quantize::ListId;
use crate::simd::prefetch_item;

/// How much of a list is there to find.
#[derive(Clone, Copy)]
pub(crate) struct ListSize {
    /// Live rows at home in it.
    pub(crate) homes: u64,
    /// Its entries, less a share as large as that of its homes that are dead.
    pub(crate) entries: u64,
    /// The entries that the snapshot has for it.
    pub(crate) settled: u64,
    /// Whether most of its rows are dead.
    pub(crate) emptied: bool,
}

impl Version {
    /// The list's runs in the snapshot, then in the delta.
    #[inline]
    pub(crate) fn runs(&self, list: ListId) -> impl Iterator<Item = Run> + Clone {
        self.snapshot.runs(list).iter().copied().chain(self.new_runs(list))
    }

    /// Those of the delta, each with its code blocks.
    #[inline]
    pub(crate) fn new_codes(&self, list: ListId) -> impl Iterator<Item = (Run, &[u8])> {
        self.delta.chain(list).map(|piece| (run_of(piece), piece.1.blocks()))
    }

    #[inline]
    pub(crate) fn new_runs(&self, list: ListId) -> impl Iterator<Item = Run> + Clone {
        self.delta.chain(list).map(run_of)
    }

    /// Starts loading what [`Version::new_runs`] will read.
    #[inline]
    pub(crate) fn prefetch_new_runs(&self, lists: impl Iterator<Item = ListId>) {
        if self.delta.rows > 0 {
            lists.for_each(|list| self.delta.prefetch(list));
        }
    }

    /// Starts loading what [`Version::list_size`] will read.
    #[inline]
    pub(crate) fn prefetch_sizes(&self, lists: impl Iterator<Item = ListId> + Clone) {
        self.snapshot.prefetch_runs(lists.clone());
        if self.backlog.bytes > 0 {
            lists.for_each(|list| self.delta.prefetch_growth(list));
        }
    }

    #[inline(always)]
    pub(crate) fn list_size(&self, list: ListId) -> ListSize {
        let add = |sum: (u64, u64), run: &Run| (sum.0 + u64::from(run.homes), sum.1 + u64::from(run.entries));
        let ((homes, settled), growth) = (self.snapshot.runs(list).iter().fold((0, 0), add), self.delta.growth(list));
        let (homes, entries, dead) =
            (homes + u64::from(growth.homes), settled + u64::from(growth.entries), u64::from(growth.dead));
        // Signed numbers convert in one instruction.
        let lost =
            if dead == 0 { 0 } else { (entries as i64 as f32 * dead as f32 / homes as i64 as f32) as i64 as u64 };
        ListSize { homes: homes - dead, entries: entries.saturating_sub(lost), settled, emptied: 2 * dead > homes }
    }

    /// Whether so many rows have come to the list that they must be unlike those it was trained for.
    #[inline]
    pub(crate) fn is_crowded(&self, list: ListId) -> bool {
        // A shard's snapshot has only some of the rows.
        let rows = self.snapshot.rows.max(self.snapshot.manifest.training.rows);
        u64::from(self.delta.growth(list).homes.saturating_sub(32)) * self.lists() as u64 > 2 * rows
    }

    /// A run's code blocks.
    #[inline]
    pub(crate) fn blocks(&self, run: &Run) -> &[u8] {
        match self.snapshot.segments.get(run.segment as usize) {
            Some(segment) => segment.blocks(run.first_block, run.blocks()),
            None => self.delta.piece(run.segment).blocks(),
        }
    }

    /// The vector that a run's entry stands for, live or dead.
    #[inline(always)]
    pub(crate) fn place(&self, run: &Run, entry: u32) -> Result<Place> {
        let Some(segment) = self.snapshot.segments.get(run.segment as usize) else {
            let places = self.delta.piece(run.segment).places();
            return Ok(bytemuck::pod_read_unaligned(&places[8 * entry as usize..][..8]));
        };
        let row = match entry.checked_sub(run.homes) {
            None => Some(run.first_row + entry),
            Some(guest) if entry < run.entries => segment.guest_row(run.first_guest + guest),
            Some(_) => None,
        };
        let damage = || Error::damaged(segment.file.path(), "a code points at no vector");
        row.map(|row| Place { segment: run.segment, row }).ok_or_else(damage)
    }

    /// Starts loading what [`Version::place`] will read.
    #[inline]
    pub(crate) fn prefetch_place(&self, run: &Run, entry: u32) {
        match self.snapshot.segments.get(run.segment as usize) {
            Some(segment) => segment.prefetch_guest(run.first_guest + entry.saturating_sub(run.homes)),
            None => prefetch_item(self.delta.piece(run.segment).places().as_ptr().wrapping_add(8 * entry as usize)),
        }
    }
}

#[inline]
pub(super) fn run_of((segment, piece): (u32, &Piece)) -> Run {
    Run { segment, homes: piece.homes.into(), entries: piece.entries.into(), ..Run::default() }
}
