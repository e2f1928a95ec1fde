//! The codes of a scan list, read from disk. A scan gives the same bounds in the same order as from memory.
//!
//! Most scan lists are loaded whole, with one batch of reads. A longer one is loaded a piece at a time, so that its
//! memory is bounded, and the blocks of its candidates are then loaded again.

use std::ops::Range;

use super::bounded::Candidate;
use super::codes::Codes;
use super::lower_bounds::{LowerBounds, PIECE_BLOCKS};
use super::probe::Probe;
use super::scan_list::ScanList;
use crate::error::Result;
use crate::simd::{BLOCK, CodeRun, Scored, Shortlist, Table, kernels};
use crate::store::disk::{Disk, LoadedRuns};
use crate::store::{RowAddress, Run, Version};

pub(super) struct DiskCodes<'a> {
    disk: &'a Disk<'a>,
    scan_list: &'a ScanList,
    /// The score of each run's list.
    bases: Vec<f32>,
    /// All runs, if they fit in one buffer.
    whole: Option<LoadedRuns<'a>>,
}

/// Some consecutive blocks of the scan list that are in one run.
struct Part {
    run: Run,
    base: f32,
    first_block: usize,
}

impl<'a> DiskCodes<'a> {
    /// Makes `scan_list` that of `probes`.
    pub(super) fn new(
        version: &Version,
        disk: &'a Disk<'a>,
        scan_list: &'a mut ScanList,
        probes: &[Probe],
    ) -> Result<Self> {
        let vectors = &version.vectors;
        let runs_of = |probe: &Probe| {
            let Probe { list, score } = *probe;
            vectors.scanned_runs(list).iter().copied().chain(vectors.delta_runs(list)).map(move |run| (run, score))
        };
        let (all, mut bases): (Vec<(Run, f32)>, _) = (probes.iter().flat_map(runs_of).collect(), Vec::new());
        scan_list.clear();
        let mut rest = &all[..];
        while let Some(runs) =
            rest.split_off(..disk.runs_at_once(rest.iter().map(|run| &run.0))).filter(|runs| !runs.is_empty())
        {
            // Under a predicate the entries' rows are read first, and the codes of a run without a match are not read.
            let rows =
                version.match_set.as_ref().map(|_| disk.load(runs.iter().map(|run| run.0), false)).transpose()?;
            for (at, (run, base)) in runs.iter().enumerate() {
                let masks =
                    rows.as_ref().map(|rows| move |masks: &mut Vec<u16>| append_masks(version, rows, at, run, masks));
                if scan_list.add(run, masks)? {
                    bases.push(*base);
                }
            }
        }
        let scan_list = &*scan_list;
        let runs = || scan_list.layout().0.iter().map(|run| &run.1);
        let fits = disk.runs_at_once(runs()) == bases.len() && runs().all(|run| run.blocks() <= disk.blocks_at_once());
        let whole = fits.then(|| disk.load(runs().copied(), true)).transpose()?;
        Ok(Self { disk, scan_list, bases, whole })
    }

    /// The part of run `number` to load for its `blocks`. It may have more than those.
    fn part(&self, number: usize, blocks: Range<usize>) -> Part {
        let ((position, run), base) = (self.scan_list.layout().0[number], self.bases[number]);
        let (run, skipped) =
            if self.disk.can_split(&run) { (run.part(blocks.clone()), blocks.start) } else { (run, 0) };
        Part { run, base, first_block: position as usize / BLOCK + skipped }
    }

    /// Scans `parts`, which are consecutive and are those of `loaded`.
    fn scan_parts(
        &self,
        parts: &[Part],
        loaded: &LoadedRuns,
        table: &Table,
        bounds: &mut LowerBounds,
        best: &mut Shortlist,
    ) {
        let masks = self.scan_list.layout().1;
        let code_run = |(at, part): (usize, &Part)| CodeRun {
            blocks: loaded.blocks(at),
            base: part.base,
            open: masks.get(part.first_block..).unwrap_or_default(),
        };
        let runs: Vec<_> = parts.iter().enumerate().map(code_run).collect();
        let Some((first, last)) = parts.first().zip(parts.last()) else { return };
        let end = last.first_block + last.run.blocks();
        for block in (first.first_block..end).step_by(PIECE_BLOCKS) {
            let at = parts.partition_point(|part| part.first_block <= block) - 1;
            let bounds = bounds.of_blocks(self.scan_list, block..end.min(block + PIECE_BLOCKS));
            kernels().scan_codes(&runs[at..], block - parts[at].first_block, table, bounds);
            kernels().offer_all(bounds, (block * BLOCK) as u32, best);
        }
    }

    /// Calls `take` with each of `entries` in order, its loaded run, its number in that, and its row's address.
    fn for_each_entry(
        &self,
        entries: &[Scored],
        with_blocks: bool,
        mut take: impl FnMut(&Scored, &CodeRun, usize, RowAddress),
    ) -> Result<()> {
        let mut visit = |scored: &Scored, loaded: &LoadedRuns, at: usize, base: f32, entry: u32| {
            let codes = CodeRun { blocks: loaded.blocks(at), base, open: &[] };
            loaded.address(at, entry).map(|address| take(scored, &codes, entry as usize, address))
        };
        if let Some(whole) = &self.whole {
            return entries.iter().try_for_each(|scored| {
                let (number, _, entry) = self.scan_list.locate(scored.tag());
                visit(scored, whole, number, self.bases[number], entry)
            });
        }
        let part_of = |scored: &Scored| {
            let (number, block) = self.scan_list.run_of(scored.tag() as usize / BLOCK);
            self.part(number, block..block + 1)
        };
        let mut entries = entries.iter();
        self.for_each_piece(&entries.clone().map(part_of).collect::<Vec<_>>(), with_blocks, |parts, loaded| {
            parts.iter().enumerate().zip(&mut entries).try_for_each(|((at, part), scored)| {
                visit(scored, loaded, at, part.base, scored.tag() - (part.first_block * BLOCK) as u32)
            })
        })
    }

    /// Loads as many of `parts` at a time as fit in a buffer, and calls `take` with them.
    fn for_each_piece(
        &self,
        mut parts: &[Part],
        with_blocks: bool,
        mut take: impl FnMut(&[Part], &LoadedRuns) -> Result<()>,
    ) -> Result<()> {
        while !parts.is_empty() {
            let (piece, rest) = parts.split_at(self.disk.runs_at_once(parts.iter().map(|part| &part.run)));
            take(piece, &self.disk.load(piece.iter().map(|part| part.run), with_blocks)?)?;
            parts = rest;
        }
        Ok(())
    }
}

impl Codes for DiskCodes<'_> {
    fn scan_list(&self) -> &ScanList {
        self.scan_list
    }

    fn scan(&self, table: &Table, bounds: &mut LowerBounds, best: &mut Shortlist) -> Result<()> {
        let parts_of = |(number, (_, run)): (usize, &(u32, Run))| {
            let blocks = run.blocks();
            let step = if self.disk.can_split(run) { self.disk.blocks_at_once() } else { blocks };
            (0..blocks).step_by(step).map(move |first| self.part(number, first..blocks.min(first + step)))
        };
        let parts: Vec<_> = self.scan_list.layout().0.iter().enumerate().flat_map(parts_of).collect();
        let mut scan = |parts: &[Part], loaded: &LoadedRuns| {
            self.scan_parts(parts, loaded, table, bounds, best);
            Ok(())
        };
        match &self.whole {
            Some(whole) => scan(&parts, whole),
            None => self.for_each_piece(&parts, true, scan),
        }
    }

    fn append_candidates(
        &self,
        table: &Table,
        entries: &[Scored],
        range: Range<usize>,
        to: &mut Vec<Candidate>,
    ) -> Result<()> {
        self.for_each_entry(&entries[range], true, |scored, codes, entry, address| {
            let deviation = table.deviation(codes, entry);
            to.push(Candidate { address, lower_bound: scored.score(), deviation, list_score: codes.base });
        })
    }

    fn addresses(&self, entries: &[Scored], addresses: &mut Vec<RowAddress>) -> Result<()> {
        addresses.clear();
        self.for_each_entry(entries, false, |_, _, _, address| addresses.push(address))
    }
}

/// Appends a mask for each block of `run`, which is at position `at` of `rows`, with a bit set for each entry that
/// matches the predicate of `version`.
fn append_masks(version: &Version, rows: &LoadedRuns, at: usize, run: &Run, masks: &mut Vec<u16>) -> Result<()> {
    let first = masks.len();
    masks.resize(first + run.blocks(), 0);
    for entry in 0..run.entries as usize {
        let matches = version.ids.is_live(rows.address(at, entry as u32)?);
        masks[first + entry / BLOCK] |= u16::from(matches) << (entry % BLOCK);
    }
    Ok(())
}
