//! A match set: the live rows that a predicate selects in one version of the index, in the forms that searches need.
//!
//! The base form is a list of a few rows, or else a bitmap over all rows. The others are derived from it on first use:
//! counts per IVF list for planning and routing, masks per block of PQ codes, and row ranges or copied vectors for exact
//! scans.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, OnceLock};

use super::row_mask::{Matches, RowMask};
use super::vector_store::VectorStore;
use crate::error::Result;
use crate::quantize::{Centroids, ListId, OpenLists};
use crate::simd::{BLOCK, ROW_PADDING_BYTES, prefetch_line};
use crate::store::segment::{RowAddress, Run, rows_of_word};

/// The limit on the vectors and addresses of matches that a match set keeps a copy of.
const MAX_GATHERED_BYTES: u64 = 4 << 20;
/// A range of rows, which is one task of an exact scan, ends once it has at least this many matches.
const MATCHES_PER_RANGE: u32 = 448;
/// The rows that are prefetched together before they are copied. Heuristic.
const PREFETCH_ROWS: usize = 32;
/// [`MatchCounts::empty_share`] is estimated from at most this many evenly spaced lists.
const MAX_SAMPLED_LISTS: usize = 2048;

/// How the matches are spread over the lists.
pub(crate) struct MatchCounts {
    /// By list, the matching rows whose primary (nearest) list it is.
    pub(crate) by_list: Vec<u32>,
    pub(crate) lists_with_matches: usize,
    /// `1 - (lists with a match) / (lists expected to have one if matches were random)`, or 0 if that is negative. It
    /// is near 0 unless the predicate correlates with the vectors' positions.
    pub(crate) empty_share: f64,
    open_lists: OnceLock<Arc<OpenLists>>,
}

impl MatchCounts {
    fn new(vectors: &VectorStore, live_rows: u64, by_list: Vec<u32>) -> Self {
        let count: f64 = by_list.iter().map(|&matches| f64::from(matches)).sum();
        let (selectivity, mut expected, mut found) = (count / live_rows.max(1) as f64, 0.0, 0.0);
        for (list, &matches) in by_list.iter().enumerate().step_by(by_list.len().div_ceil(MAX_SAMPLED_LISTS)) {
            // The Poisson probability that a list of this size has at least one match.
            expected += 1.0 - (-selectivity * vectors.list_size(ListId(list as u32)).primary_rows as f64).exp();
            found += f64::from(matches > 0);
        }
        let lists_with_matches = by_list.iter().filter(|&&matches| matches > 0).count();
        let empty_share = if found < expected { 1.0 - found / expected } else { 0.0 };
        Self { empty_share, lists_with_matches, by_list, open_lists: OnceLock::new() }
    }

    /// The lists that have matches, for routing among `centroids`.
    pub(crate) fn open_lists(&self, centroids: &Centroids) -> &Arc<OpenLists> {
        self.open_lists.get_or_init(|| Arc::new(OpenLists::new(centroids, &self.by_list)))
    }
}

/// Rows with contiguous copies of their vectors, followed by `ROW_PADDING_BYTES` bytes of padding for SIMD loads.
#[derive(Default)]
pub(crate) struct GatheredRows {
    pub(crate) addresses: Vec<RowAddress>,
    pub(crate) bytes: Vec<u8>,
}

impl GatheredRows {
    /// Replaces `bytes` with the vectors of `self.addresses`.
    pub(crate) fn fill(&mut self, vectors: &VectorStore) {
        self.bytes.clear();
        self.bytes.reserve(self.addresses.len() * vectors.shape.row_bytes + ROW_PADDING_BYTES);
        for addresses in self.addresses.chunks(PREFETCH_ROWS) {
            addresses.iter().for_each(|&address| vectors.prefetch_row_ends(address));
            addresses.iter().for_each(|&address| self.bytes.extend_from_slice(vectors.vector(address)));
        }
        self.bytes.extend_from_slice(&[0; ROW_PADDING_BYTES]);
    }
}

#[derive(Default)]
pub(crate) struct MatchSet {
    /// The live rows that match.
    pub(super) matches: Matches,
    /// The mask of listed matches.
    row_mask: OnceLock<RowMask>,
    is_scanned: AtomicBool,
    pub(crate) count: u64,
    /// The live rows of the version, matching or not.
    live_rows: u64,
    counts: OnceLock<MatchCounts>,
    /// By [`VectorStore::block_array`] and block: bit `e` is set if entry `e` matches, and bit `BLOCK` once the mask is computed.
    block_masks: Vec<OnceLock<Box<[AtomicU32]>>>,
    ranges: OnceLock<Vec<(u32, Range<u32>)>>,
    gathered: OnceLock<GatheredRows>,
}

impl MatchSet {
    pub(super) fn new(vectors: &VectorStore, live_rows: u64, matches: Matches) -> Self {
        let count = match &matches {
            Matches::Listed(rows) => rows.len() as u64,
            Matches::Masked(mask) => mask.0.iter().map(|word| u64::from(word.count_ones())).sum(),
        };
        let block_masks = (0..=vectors.segments.len()).map(|_| OnceLock::new()).collect();
        Self { matches, count, live_rows, block_masks, ..Self::default() }
    }

    /// A set that knows only how many matches each list has, which is enough to plan and route.
    pub(super) fn from_counts(vectors: &VectorStore, live_rows: u64, by_list: Vec<u32>) -> Self {
        let count = by_list.iter().map(|&matches| u64::from(matches)).sum();
        Self { count, live_rows, counts: MatchCounts::new(vectors, live_rows, by_list).into(), ..Self::default() }
    }

    /// The matches, if they are few enough to be listed.
    pub(crate) fn listed(&self) -> Option<&[RowAddress]> {
        if let Matches::Listed(rows) = &self.matches { Some(rows) } else { None }
    }

    /// [`Self::listed`] at the first call, and `None` from then on. A set that is scanned only once is best read in place,
    /// while [gathering](Self::gathered) pays from the second scan on.
    pub(crate) fn listed_if_first_scan(&self) -> Option<&[RowAddress]> {
        self.listed().filter(|_| !(self.is_scanned.load(Relaxed) || self.is_scanned.swap(true, Relaxed)))
    }

    #[inline]
    pub(crate) fn row_mask(&self, vectors: &VectorStore) -> &RowMask {
        match &self.matches {
            Matches::Masked(mask) => mask,
            Matches::Listed(rows) => self.row_mask.get_or_init(|| {
                let numbers = rows.iter().map(|&address| vectors.numbering.number_of(address));
                RowMask::new(vectors.mask_words(), |words| numbers.for_each(|at| words[at / 64] |= 1 << (at % 64)))
            }),
        }
    }

    /// The mask words that cover `rows` of a segment or delta chunk, as pairs of (row of bit 0, word).
    #[inline]
    fn words(&self, vectors: &VectorStore, segment: u32, rows: Range<u32>) -> impl Iterator<Item = (u32, u64)> {
        self.row_mask(vectors).words(vectors.numbering.first_word(segment), rows)
    }

    /// The matching rows among `rows` of a segment or delta chunk.
    #[inline]
    pub(crate) fn rows(&self, vectors: &VectorStore, segment: u32, rows: Range<u32>) -> impl Iterator<Item = u32> {
        self.words(vectors, segment, rows).flat_map(|(first, word)| rows_of_word(first, word))
    }

    pub(crate) fn counts(&self, vectors: &VectorStore) -> &MatchCounts {
        self.counts.get_or_init(|| {
            if let Some(rows) = self.listed() {
                let mut by_list = vec![0; vectors.lists()];
                rows.iter().for_each(|&address| by_list[vectors.primary_list(address).index()] += 1);
                return MatchCounts::new(vectors, self.live_rows, by_list);
            }
            let in_run =
                |run: Run| self.words(vectors, run.segment, run.rows()).map(|word| word.1.count_ones()).sum::<u32>();
            let by_list = (0..vectors.lists() as u32).map(|list| vectors.runs(ListId(list)).map(in_run).sum());
            MatchCounts::new(vectors, self.live_rows, by_list.collect())
        })
    }

    /// Whether the matches are few enough to be [gathered](MatchSet::gathered).
    pub(crate) fn is_small(&self, vectors: &VectorStore) -> bool {
        self.count * (8 + vectors.shape.row_bytes as u64) <= MAX_GATHERED_BYTES
    }

    /// All matches with copies of their vectors, cached. Check [`MatchSet::is_small`] first.
    pub(crate) fn gathered(&self, vectors: &VectorStore) -> &GatheredRows {
        self.gathered.get_or_init(|| {
            let addresses = vectors.extents().flat_map(|(segment, rows)| {
                self.rows(vectors, segment, rows).map(move |row| RowAddress { segment, row })
            });
            let addresses = self.listed().map_or_else(|| addresses.collect(), <[_]>::to_vec);
            let mut gathered = GatheredRows { addresses, bytes: Vec::new() };
            gathered.fill(vectors);
            gathered
        })
    }

    /// Pairs of (segment number, rows) that cover all matches, with up to about [`MATCHES_PER_RANGE`] in each.
    pub(crate) fn ranges(&self, vectors: &VectorStore) -> &[(u32, Range<u32>)] {
        self.ranges.get_or_init(|| {
            let mut all: Vec<(u32, Range<u32>)> = Vec::new();
            for (segment, rows) in vectors.extents() {
                // `MAX` makes the first match of each segment or chunk start a new range.
                let mut matches = u32::MAX;
                for (first, word) in self.words(vectors, segment, rows.clone()).filter(|word| word.1 != 0) {
                    if matches >= MATCHES_PER_RANGE {
                        all.push((segment, first..first));
                        matches = 0;
                    }
                    matches += word.count_ones();
                    all.last_mut().expect("a range was just pushed").1.end = rows.end.min(first.saturating_add(64));
                }
            }
            all
        })
    }

    /// Prefetches what [`MatchSet::append_masks`] will read.
    #[inline]
    pub(crate) fn prefetch_mask(&self, vectors: &VectorStore, run: &Run) {
        let cached = vectors.block_array(run).and_then(|(array, _)| self.block_masks.get(array)?.get());
        cached.inspect(|cached| prefetch_line(cached.as_ptr().wrapping_add(run.first_block as usize)));
    }

    /// Appends a mask for each block of codes in `run` (one list's part of a segment or delta chunk), with a bit set
    /// for each matching entry. Masks are cached for segments, and computed each time for delta chunks.
    #[inline]
    pub(crate) fn append_masks(&self, vectors: &VectorStore, run: &Run, block_masks: &mut Vec<u16>) -> Result<()> {
        let compute = |block: usize| {
            let row_mask = self.row_mask(vectors);
            let mut entries = (block * BLOCK) as u32..run.entries.min(((block + 1) * BLOCK) as u32);
            entries.try_fold(0, |block_mask, entry| -> Result<u16> {
                let number = vectors.numbering.number_of(vectors.address(run, entry)?);
                Ok(block_mask | u16::from(row_mask.contains(number)) << (entry as usize % BLOCK))
            })
        };
        let Some((array, blocks)) = vectors.block_array(run) else {
            return (0..run.blocks())
                .try_for_each(|block| compute(block).map(|block_mask| block_masks.push(block_mask)));
        };
        let zeroed = || (0..blocks).map(|_| 0.into()).collect();
        let slots = &self.block_masks[array].get_or_init(zeroed)[run.first_block as usize..][..run.blocks()];
        // The first slot is stored last, so if it is set, the masks of the whole run are ready.
        if slots.first().is_some_and(|first| first.load(Acquire) == 0) {
            for (block, slot) in slots.iter().enumerate().rev() {
                slot.store(1 << BLOCK | u32::from(compute(block)?), Release);
            }
        }
        block_masks.extend(slots.iter().map(|slot| slot.load(Relaxed) as u16));
        Ok(())
    }
}
