//! Merges the short runs of each list's PQ codes in memory, for an index of many segments.
//!
//! A row's spilled entries stay in the row's own segment, so a list has a run (its part of one segment) in every segment
//! that has rows nearby. Most such runs hold a few entries, padded to a whole block, and each costs a scan a cache miss
//! and a TLB miss. So the first query that probes a list copies its short runs side by side, with each entry's row
//! address. The files do not change. A search from disk keeps its copies in its cache instead.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use crate::quantize::ListId;
use crate::simd::{BLOCK, CodeShape, prefetch_line};
use crate::store::delta::Slabs;
use crate::store::segment::{RowAddress, Run, Segment};
use crate::store::snapshot::{ListRuns, Snapshot};

/// The segment number of a merged run. Its `first_row` is its list's number.
pub(super) const MERGED: u32 = u32::MAX;
/// The row in the address of an entry that points at no row, in a corrupt file.
pub(super) const NO_ROW: u32 = u32::MAX;
/// A run is short if it has fewer entries than the first of these with which all copies fit in memory. Heuristic.
const SHORT_RUN_ENTRIES: [u32; 3] = [256, 64, 16];
/// The copies may take this much memory, or as much as the index's own limit if that is more, up to the second number.
const MEMORY_BYTES: [u64; 2] = [4 << 30, 64 << 30];
/// A list with fewer short runs than this is scanned in place. Heuristic.
const MIN_SHORT_RUNS: usize = 3;

pub(in crate::store) struct MergedCodes {
    /// The runs to scan: each list's merged run, if it has one, and those that stay in place.
    pub(super) scanned: Arc<ListRuns>,
    /// The blocks of all merged runs.
    pub(super) block_count: usize,
    /// By list: the merged run's blocks, followed by each entry's [`RowAddress`].
    copies: Box<[OnceLock<Bytes>]>,
    stored: Arc<ListRuns>,
    segments: Arc<[Arc<Segment>]>,
    shape: CodeShape,
    short_run_entries: u32,
    slabs: Slabs,
}

/// The one run that replaces those of `runs` with fewer entries than `limit`, if there are enough of them.
fn merged_run(runs: &[Run], limit: u32) -> Option<Run> {
    let short = || runs.iter().filter(|run| run.entries < limit);
    (short().count() >= MIN_SHORT_RUNS).then(|| Run {
        segment: MERGED,
        primary_rows: short().map(|run| run.primary_rows).sum(),
        entries: short().map(|run| run.entries).sum(),
        ..Run::default()
    })
}

impl MergedCodes {
    /// Plans the copies, but makes none. `None` if no list needs one.
    pub(super) fn new(snapshot: &Snapshot) -> Option<Self> {
        let shape = snapshot.model.code_shape().filter(|_| snapshot.segments.len() >= MIN_SHORT_RUNS)?;
        let lists = || (0..snapshot.lists() as u32).map(|list| (ListId(list), snapshot.runs(ListId(list))));
        let blocks = |limit| lists().filter_map(|(_, runs)| merged_run(runs, limit)).map(|run| run.blocks()).sum();
        let memory = snapshot.manifest.training.build_params.memory.clamp(MEMORY_BYTES[0], MEMORY_BYTES[1]);
        let max_blocks = memory as usize / (shape.block_bytes() + BLOCK * size_of::<RowAddress>());
        let mut choices = SHORT_RUN_ENTRIES.into_iter().map(|limit| (limit, blocks(limit)));
        let (limit, block_count) = choices.find(|(_, blocks)| (1..=max_blocks).contains(blocks))?;
        let (mut scanned, mut first_block) = (Vec::new(), 0);
        for (list, runs) in lists() {
            let merged = merged_run(runs, limit).map(|run| Run { first_row: list.0, first_block, ..run });
            first_block += merged.map_or(0, |run| run.blocks() as u32);
            let in_place = runs.iter().filter(|run| merged.is_none() || run.entries >= limit);
            scanned.extend(in_place.chain(&merged).map(|&run| (list, run)));
        }
        Some(Self {
            scanned: Arc::new(ListRuns::new(snapshot.lists(), scanned.iter().copied())),
            block_count,
            copies: lists().map(|_| OnceLock::new()).collect(),
            stored: snapshot.runs.clone(),
            segments: snapshot.segments.clone(),
            shape,
            short_run_entries: limit,
            slabs: Slabs::default(),
        })
    }

    /// Prefetches what [`Self::contents`] will read first.
    #[inline]
    pub(super) fn prefetch(&self, list: ListId) {
        prefetch_line(self.copies.as_ptr().wrapping_add(list.index()));
    }

    /// The blocks of a merged run, and the bytes of its entries' addresses.
    #[inline]
    pub(super) fn contents(&self, run: &Run) -> (&[u8], &[u8]) {
        self.copies[run.first_row as usize]
            .get_or_init(|| self.copy(run))
            .split_at(run.blocks() * self.shape.block_bytes())
    }

    #[cold]
    fn copy(&self, merged: &Run) -> Bytes {
        let (len, runs) = (self.copy_bytes(merged), self.sources(merged).collect::<Vec<_>>());
        let segment = |at: usize| &self.segments[runs[at].segment as usize];
        let blocks = |at: usize| segment(at).blocks(runs[at].first_block, runs[at].blocks());
        let row =
            |at: usize, entry| segment(at).spilled_row_or(runs[at].spilled_number(entry), runs[at].first_row + entry);
        self.slabs.allocate(len, len, |copy| self.fill_copy(merged, copy, blocks, row))
    }

    /// The short runs that a merged run consists of.
    pub(in crate::store) fn sources(&self, merged: &Run) -> impl Iterator<Item = Run> + use<'_> {
        self.stored.of(ListId(merged.first_row)).iter().filter(|run| run.entries < self.short_run_entries).copied()
    }

    /// The size of a merged run's copy.
    pub(in crate::store) fn copy_bytes(&self, merged: &Run) -> usize {
        merged.blocks() * self.shape.block_bytes() + merged.entries as usize * size_of::<RowAddress>()
    }

    /// Writes the `copy` of a merged run. `blocks` and `row` take the position of one of its [sources](Self::sources), and
    /// give its blocks and the row of one of its entries.
    pub(in crate::store) fn fill_copy<'a>(
        &self,
        merged: &Run,
        copy: &mut [u8],
        blocks: impl Fn(usize) -> &'a [u8],
        row: impl Fn(usize, u32) -> Option<u32>,
    ) {
        let (shape, block_bytes) = (self.shape, self.shape.block_bytes());
        let (codes, addresses) = copy.split_at_mut(merged.blocks() * block_bytes);
        codes.chunks_mut(block_bytes).for_each(|block| shape.clear(block));
        let sources = self.sources(merged).enumerate();
        let entries = sources.flat_map(|(source, run)| (0..run.entries).map(move |entry| (source, run.segment, entry)));
        let mut code = vec![0; shape.entry_bytes()];
        for ((at, (source, segment, entry)), address) in
            entries.enumerate().zip(addresses.chunks_mut(size_of::<RowAddress>()))
        {
            shape.get(&blocks(source)[entry as usize / BLOCK * block_bytes..], entry as usize % BLOCK, &mut code);
            shape.put(&mut codes[at / BLOCK * block_bytes..], at % BLOCK, &code);
            let row = row(source, entry).unwrap_or(NO_ROW);
            address.copy_from_slice(bytemuck::bytes_of(&RowAddress { segment, row }));
        }
    }

    /// Makes the copies of the lists that have one in `earlier`, so that the queries after a compaction need not.
    pub(super) fn copy_like(&self, earlier: &Self) {
        let used = earlier.copies.iter().take(self.copies.len()).zip(0..).filter(|(copy, _)| copy.get().is_some());
        let runs = used.flat_map(|(_, list)| self.scanned.of(ListId(list))).filter(|run| run.segment == MERGED);
        runs.for_each(|run| _ = self.contents(run));
    }
}
