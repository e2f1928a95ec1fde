//! The lower bounds of the entries of a scan list, and the selection of the lowest.
//!
//! A scan is done in pieces of bounded size. Most are a single piece. Their bounds are then still at hand, so more can be
//! selected without reading the codes again.

use std::ops::Range;
use std::sync::Arc;

use super::helpers::Helpers;
use super::scan_list::ScanList;
use super::split_scan::{SplitScan, parts_for};
use crate::simd::{BLOCK, CacheLine, CodeRun, Shortlist, Table, capacity_bytes, kernels};
use crate::store::Version;

/// The most blocks in a piece. Their bounds take half of a small L2 cache.
pub(super) const PIECE_BLOCKS: usize = 4096;

#[derive(Default)]
pub(super) struct LowerBounds {
    /// The bounds of the last piece, with a line for each block, and any spare lines.
    lines: Vec<CacheLine>,
}

impl LowerBounds {
    pub(super) fn capacity_bytes(&self) -> usize {
        capacity_bytes(&self.lines)
    }

    /// Whether [`Self::offer_again`] can follow a scan of `scan_list`.
    pub(super) fn has_room_for(scan_list: &ScanList) -> bool {
        scan_list.len() <= PIECE_BLOCKS * BLOCK
    }

    /// The place for the bounds of some `blocks` of `scan_list`, which are at most a piece.
    pub(super) fn of_blocks(&mut self, scan_list: &ScanList, blocks: Range<usize>) -> &mut [f32] {
        let lines = if Self::has_room_for(scan_list) { blocks } else { 0..blocks.len() };
        self.lines.resize(self.lines.len().max(lines.end), bytemuck::Zeroable::zeroed());
        bytemuck::cast_slice_mut(&mut self.lines[lines])
    }

    /// Offers `best` the lower bound of each entry, tagged with its position in the scan list.
    pub(super) fn scan(
        &mut self,
        (scan_list, runs): (&ScanList, &[CodeRun]),
        table: &Table,
        helpers: Option<(&Arc<Helpers>, &Arc<Version>)>,
        best: &mut Shortlist,
    ) {
        let (total, block_bytes) = (scan_list.len() / BLOCK, table.block_bytes());
        let scan = |block: usize, bounds: &mut [f32]| {
            let (number, skip) = scan_list.run_of(block);
            kernels().scan_codes(&runs[number..], skip, table, bounds);
        };
        for blocks in (0..total).step_by(PIECE_BLOCKS).map(|first| first..total.min(first + PIECE_BLOCKS)) {
            let (bounds, first) = (self.of_blocks(scan_list, blocks.clone()), blocks.start);
            if let Some((helpers, version)) = helpers
                && let parts @ 2.. =
                    parts_for(helpers, blocks.len() * block_bytes, total * block_bytes).min(blocks.len() / 2)
            {
                let split =
                    Arc::new(SplitScan::new(version.clone(), (scan_list, runs), table, (blocks.clone(), parts)));
                helpers.offer(&split);
                split.finish(blocks, bounds, scan);
            } else {
                scan(first, bounds);
            }
            kernels().offer_all(bounds, (first * BLOCK) as u32, best);
        }
    }

    /// Offers `best` the bounds of the last scan, which was of `scan_list`.
    pub(super) fn offer_again(&self, scan_list: &ScanList, best: &mut Shortlist) {
        kernels().offer_all(bytemuck::cast_slice(&self.lines[..scan_list.len() / BLOCK]), 0, best);
    }
}
