//! Reads runs: their blocks of PQ codes, and the row that each entry encodes.
//!
//! A merged run, which stands for the short runs that a list has in many segments, is put together from those and then
//! cached in that form, within the cache's budget.

use super::reader::{BUFFER_BYTES, Disk, EXTENT_OVERHEAD_BYTES};
use crate::error::Result;
use crate::store::cache::{Extents, Priority};
use crate::store::segment::{RowAddress, Run};

/// A merged run's pages are numbered from its list's number times 2 to this power.
const MERGED_PAGE_BITS: u32 = 32;

/// Some runs in memory, by position.
pub(crate) struct LoadedRuns<'a> {
    disk: &'a Disk<'a>,
    runs: Vec<(Run, Contents)>,
    extents: Extents<'a>,
}

enum Contents {
    /// The position of the extent with its blocks. The next one has the rows of its spilled entries.
    Segment(usize),
    /// Its blocks, and then each entry's address.
    Merged(Vec<u8>),
    Delta,
}

impl Disk<'_> {
    fn block_bytes(&self) -> usize {
        self.version.model().code_shape().map_or(0, |shape| shape.block_bytes())
    }

    /// The most blocks of one run to load at a time.
    pub(crate) fn blocks_at_once(&self) -> usize {
        (BUFFER_BYTES / 2 / self.block_bytes().max(1)).max(1)
    }

    /// Whether `run` is in a segment, so that a [part](Run::part) of it can be loaded.
    pub(crate) fn can_split(&self, run: &Run) -> bool {
        self.segment(run.segment).is_some()
    }

    /// How many of the first `runs` to load together. It is at least one, if there is any.
    pub(crate) fn runs_at_once<'r>(&self, runs: impl IntoIterator<Item = &'r Run>) -> usize {
        let mut bytes = 0;
        let fits = |(at, run): &(usize, &Run)| {
            // On average, each of a run's two extents takes half of the most overhead.
            bytes += run.blocks() * self.block_bytes() + EXTENT_OVERHEAD_BYTES;
            *at == 0 || bytes <= BUFFER_BYTES
        };
        runs.into_iter().enumerate().take_while(fits).count()
    }

    /// Loads `runs`. Unless `with_blocks`, only their [addresses](LoadedRuns::address) may be used.
    pub(crate) fn load(&self, runs: impl IntoIterator<Item = Run>, with_blocks: bool) -> Result<LoadedRuns<'_>> {
        self.load_at(Priority::High, runs, with_blocks)
    }

    fn load_at(
        &self,
        priority: Priority,
        runs: impl IntoIterator<Item = Run>,
        with_blocks: bool,
    ) -> Result<LoadedRuns<'_>> {
        let (mut loaded, mut extents, mut to_merge) = (Vec::new(), Vec::new(), Vec::new());
        for run in runs {
            let contents = if let Some(segment) = self.segment(run.segment) {
                let blocks = if with_blocks { segment.code_bytes(run.first_block, run.blocks()) } else { 0..0 };
                let spilled = segment.spilled_bytes(run.first_spilled, run.entries - run.primary_rows);
                extents.extend([blocks, spilled].map(|bytes| self.extent(run.segment, bytes, priority)));
                Contents::Segment(extents.len() - 2)
            } else if let Some(merged) = self.version.vectors.merged_codes_of(&run) {
                let mut copy = vec![0; merged.copy_bytes(&run)];
                if !self.files.derived.copy_all(first_page(&run), &mut copy) {
                    to_merge.push((loaded.len(), merged));
                }
                Contents::Merged(copy)
            } else {
                Contents::Delta
            };
            loaded.push((run, contents));
        }
        // The short runs of several lists are read together.
        let mut rest = &to_merge[..];
        while let Some(&(_, merged)) = rest.first() {
            let sources: Vec<Vec<Run>> = rest.iter().map(|&(at, _)| merged.sources(&loaded[at].0).collect()).collect();
            let (fitting, mut end) = (self.runs_at_once(sources.iter().flatten()), 0);
            let whole = sources.iter().take_while(|runs| {
                end += runs.len();
                end <= fitting
            });
            let count = whole.count().max(1);
            // Once the copy is cached, its sources are of use only to the neighboring lists.
            let (short, mut first) = (self.load_at(Priority::Low, sources[..count].concat(), true)?, 0);
            for (&(at, _), sources) in rest.iter().zip(&sources[..count]) {
                if let (run, Contents::Merged(copy)) = &mut loaded[at] {
                    let row = |source, entry| short.address(first + source, entry).ok().map(|address| address.row);
                    merged.fill_copy(run, copy, |source| short.blocks(first + source), row);
                    self.files.derived.insert(first_page(run), Priority::High, copy);
                }
                first += sources.len();
            }
            rest = &rest[count..];
        }
        Ok(LoadedRuns { disk: self, runs: loaded, extents: self.read(&extents)? })
    }
}

fn first_page(merged: &Run) -> u64 {
    u64::from(merged.first_row) << MERGED_PAGE_BITS
}

impl LoadedRuns<'_> {
    /// The blocks of the run at position `at`.
    pub(crate) fn blocks(&self, at: usize) -> &[u8] {
        match &self.runs[at] {
            (_, Contents::Segment(extent)) => self.extents.get(*extent),
            (run, Contents::Merged(copy)) => &copy[..run.blocks() * self.disk.block_bytes()],
            (run, Contents::Delta) => self.disk.version.vectors.blocks(run),
        }
    }

    /// The row, live or deleted, that `entry` of the run at position `at` encodes.
    pub(crate) fn address(&self, at: usize, entry: u32) -> Result<RowAddress> {
        let vectors = &self.disk.version.vectors;
        match &self.runs[at] {
            (run, Contents::Segment(extent)) => {
                let segment = self.disk.segment(run.segment).filter(|_| entry < run.entries);
                let row = segment.and_then(|segment| match entry.checked_sub(run.primary_rows) {
                    Some(spilled) => segment.spilled_row_in(self.extents.get(extent + 1), spilled as usize),
                    None => Some(run.first_row + entry),
                });
                row.map(|row| RowAddress { segment: run.segment, row }).ok_or_else(|| vectors.no_such_row(run.segment))
            }
            (run, Contents::Merged(copy)) => vectors.address_in(&copy[run.blocks() * self.disk.block_bytes()..], entry),
            (run, Contents::Delta) => vectors.address(run, entry),
        }
    }
}
