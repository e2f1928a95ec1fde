//! The scan list: the runs of PQ codes that one query scans.
//!
//! A run is the part of one IVF list in one segment file or delta chunk (recently written rows), stored in blocks of
//! [`BLOCK`] entries (codes). The kernel scans the runs as if they were concatenated, and tags each result with its
//! position in that sequence. The scan list maps such a position back to a row address: (segment, row).

use super::probe::Probe;
use crate::error::{Result, refuse};
use crate::simd::{BLOCK, CodeRun, Scored, capacity_bytes};
use crate::store::{RowAddress, Run, Version};

/// `run_of_block` is extended by this many slots at a time, then truncated. Most runs have fewer blocks, so the loop
/// runs once and its branch is predictable. Heuristic.
const BLOCKS_PER_FILL: usize = 32;

/// The runs of one query. The allocations are reused from query to query.
#[derive(Default)]
pub(super) struct ScanList {
    /// Each run, with the position of its first entry.
    runs: Vec<(u32, Run)>,
    /// For each block, the index of its run in `runs`.
    run_of_block: Vec<u32>,
    /// Under a predicate, for each block, a bit for each entry that matches. Otherwise empty.
    masks: Vec<u16>,
    /// The allocation for the kernel's view of the runs. It is empty between calls.
    code_runs: Vec<CodeRun<'static>>,
}

impl ScanList {
    pub(super) fn capacity_bytes(&self) -> usize {
        capacity_bytes(&self.runs)
            + capacity_bytes(&self.run_of_block)
            + capacity_bytes(&self.masks)
            + capacity_bytes(&self.code_runs)
    }

    /// Prefetches what [`ScanList::with_runs`] will read.
    pub(super) fn prefetch(version: &Version, probes: &[Probe]) {
        let lists = || probes.iter().map(|probe| probe.list);
        version.vectors.prefetch_scanned_runs(lists());
        version.vectors.prefetch_delta_runs(lists());
        if let Some(match_set) = &version.match_set {
            let runs = lists().flat_map(|list| version.vectors.scanned_runs(list));
            runs.for_each(|run| match_set.prefetch_mask(&version.vectors, run));
        }
    }

    /// Builds the scan list of `probes`, and calls `work` with it and with the runs in the form that the kernel takes.
    pub(super) fn with_runs<T>(
        &mut self,
        version: &Version,
        probes: &[Probe],
        work: impl FnOnce(&Self, &[CodeRun]) -> Result<T>,
    ) -> Result<T> {
        let mut code_runs = recycle(std::mem::take(&mut self.code_runs));
        self.clear();
        for &Probe { list, score: base } in probes {
            for run in version.vectors.scanned_runs(list) {
                if self.add_mapped(version, run)? {
                    code_runs.push(CodeRun { blocks: version.vectors.blocks(run), base, open: &[] });
                }
            }
            if version.backlog.added == 0 {
                continue;
            }
            for (run, blocks) in version.vectors.delta_codes(list) {
                if self.add_mapped(version, &run)? {
                    code_runs.push(CodeRun { blocks, base, open: &[] });
                }
            }
        }
        // Give each run its masks. Without a predicate there are none, and `take` skips the loop.
        for (scan, (position, _)) in code_runs.iter_mut().zip(&self.runs).take(self.masks.len()) {
            scan.open = &self.masks[*position as usize / BLOCK..];
        }
        let outcome = work(self, &code_runs);
        self.code_runs = recycle(code_runs);
        outcome
    }

    pub(super) fn clear(&mut self) {
        self.runs.clear();
        self.run_of_block.clear();
        self.masks.clear();
    }

    #[inline(always)]
    fn add_mapped(&mut self, version: &Version, run: &Run) -> Result<bool> {
        // Borrowing a copy lets the compiler keep `run` itself in registers.
        let (copy, set) = (*run, version.match_set.as_deref());
        self.add(run, set.map(|set| move |masks: &mut Vec<u16>| set.append_masks(&version.vectors, &{ copy }, masks)))
    }

    /// Appends `run` and returns true, unless it is empty or none of its entries matches the predicate. Under a
    /// predicate, `append_masks` appends the mask of each of its blocks.
    #[inline(always)]
    pub(super) fn add(
        &mut self,
        run: &Run,
        append_masks: Option<impl FnOnce(&mut Vec<u16>) -> Result<()>>,
    ) -> Result<bool> {
        let (first, end) = (self.run_of_block.len(), self.run_of_block.len() + run.blocks());
        if end == first {
            return Ok(false);
        } else if end * BLOCK > u32::MAX as usize {
            refuse!("a query may scan at most 2^32 codes; use fewer probes, or mode flat");
        }
        if let Some(append_masks) = append_masks {
            append_masks(&mut self.masks)?;
            if self.masks[first..].iter().all(|&mask| mask == 0) {
                self.masks.truncate(first);
                return Ok(false);
            }
        }
        while self.run_of_block.len() < end {
            self.run_of_block.extend_from_slice(&[self.runs.len() as u32; BLOCKS_PER_FILL]);
        }
        self.run_of_block.truncate(end);
        self.runs.push(((first * BLOCK) as u32, *run));
        Ok(true)
    }

    /// The number of entries, including the padding in each run's last block.
    pub(super) fn len(&self) -> usize {
        self.run_of_block.len() * BLOCK
    }

    /// The number of entries, without padding.
    pub(super) fn entries(&self) -> u64 {
        self.runs.iter().map(|(_, run)| u64::from(run.entries)).sum()
    }

    /// Each run with the position of its first entry, and the masks of all blocks.
    pub(super) fn layout(&self) -> (&[(u32, Run)], &[u16]) {
        (&self.runs, &self.masks)
    }

    /// For a block: the number of its run, and its own number in that run.
    pub(super) fn run_of(&self, block: usize) -> (usize, usize) {
        let (number, _, entry) = self.locate((block * BLOCK) as u32);
        (number, entry as usize / BLOCK)
    }

    /// For the entry at `position`: the number of its run, that run, and the entry's number in it.
    #[inline]
    pub(super) fn locate(&self, position: u32) -> (usize, &Run, u32) {
        let number = self.run_of_block[position as usize / BLOCK] as usize;
        let (first, run) = &self.runs[number];
        (number, run, position - first)
    }

    /// Fills `addresses` with the row address of each of `entries`, whose tags are positions in the scan list.
    pub(super) fn addresses(
        &self,
        version: &Version,
        entries: &[Scored],
        addresses: &mut Vec<RowAddress>,
    ) -> Result<()> {
        let located = entries.iter().map(|entry| self.locate(entry.tag()));
        located.clone().for_each(|(_, run, entry)| version.vectors.prefetch_address(run, entry));
        addresses.clear();
        addresses.reserve(entries.len());
        for (_, run, entry) in located {
            addresses.push(version.vectors.address(run, entry)?);
        }
        Ok(())
    }
}

/// Empties `code_runs` and gives it a new lifetime. Collecting in place keeps the allocation.
fn recycle<'b>(mut code_runs: Vec<CodeRun>) -> Vec<CodeRun<'b>> {
    code_runs.clear();
    code_runs.into_iter().map(|_| CodeRun { blocks: &[], base: 0.0, open: &[] }).collect()
}
