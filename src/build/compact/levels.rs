//! Leveled compaction: chooses which segments a compaction merges. These functions do no I/O.
//!
//! The *base level* has one segment for each range of IVF lists. New rows go to *upper* segments, which overlap it. A
//! *block* is a range of list numbers whose length is a power of two, and that starts at a multiple of its length. An
//! upper segment belongs to the smallest block that has the primary lists of all its rows.
//!
//! A flush makes a segment of a wide block. Once [`TIER_SEGMENTS`] of about one width overlap, a *tier merge* cuts their
//! rows into segments of narrower blocks, as in the tiered levels of an LSM tree. Once a block has gained enough, a *base
//! merge* moves its upper segments into the base level. A row is thus written about log4(base segments) + 4 times.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::{Range, RangeInclusive};

/// A tier merge is due once a list lies in this many upper segments of one block and of its halves.
const TIER_SEGMENTS: usize = 4;
/// At this many, it is done whatever it costs. That bounds the segments that a list has rows in.
const MAX_TIER_SEGMENTS: usize = 6;
/// A base merge is due once it rewrites at most this many rows of the base level for each row that it moves there.
const BASE_ROWS_PER_NEW_ROW: u64 = 3;
/// A base merge waits for narrower blocks if it would write more than this many segments of the planned size.
const MAX_BASE_MERGE_SEGMENTS: u64 = 12;
/// A compaction starts no further merge once it has written this many rows for each row that was added or deleted.
/// Ranges fill at about the same time, and this spreads their merges over several compactions.
const ROWS_PER_CHANGED_ROW: u64 = 12;
/// Rewriting this many segments of the planned size is cheap. They take about as many bytes as the memory limit.
pub(super) const CHEAP_SEGMENTS: u64 = 4;
/// A segment is rewritten to drop its dead rows once they are 1 in the first of these, and in the whole index 1 in the
/// second.
const ROWS_PER_DEAD_ROW: [u64; 2] = [5, 50];

/// A segment, or the delta (the rows written since the snapshot), which counts as an upper segment.
#[derive(Clone, Debug)]
pub(super) struct Source {
    /// The first and the last primary list of its rows.
    pub(super) lists: RangeInclusive<u32>,
    pub(super) live: u64,
    pub(super) dead: u64,
    pub(super) is_upper: bool,
    /// Whether it cannot stay as it is.
    pub(super) must_rewrite: bool,
}

/// Where the live rows of a source go.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Target {
    /// They stay, unless the source is in the base level and other rows are merged into it.
    Keep,
    Base,
    /// To upper segments, with the other sources that have the same number.
    Tier(usize),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Block {
    /// The base 2 logarithm of its length.
    bits: u32,
    first: u32,
}

impl Block {
    fn around(lists: &RangeInclusive<u32>) -> Self {
        let bits = u32::BITS - (lists.start() ^ lists.end()).leading_zeros();
        Self { bits, first: lists.start() >> bits << bits }
    }

    fn contains(self, other: Self) -> bool {
        other.bits <= self.bits && other.first >> self.bits == self.first >> self.bits
    }

    /// The first list of its upper half.
    fn middle(self) -> u32 {
        self.first + (1 << self.bits) / 2
    }
}

/// The most rows in a new segment. A merge cuts up any more.
pub(super) fn max_rows(planned_rows: usize) -> usize {
    planned_rows * 3 / 2
}

/// Chooses a target for each of `sources`. `owners` has the base segment of each list, as a position in `sources`. `added`
/// and `deleted` count the rows that have changed since the snapshot.
pub(super) fn plan(sources: &[Source], owners: &[u32], planned_rows: u64, (added, deleted): (u64, u64)) -> Vec<Target> {
    let mut planner = Planner { sources, owners, targets: vec![Target::Keep; sources.len()], written: 0 };
    if added > 0 {
        let all: Vec<usize> = planner.upper_sources().collect();
        if planner.live_rows(&all) + planner.base_rows(&all) <= CHEAP_SEGMENTS * planned_rows {
            planner.choose(&all, Target::Base);
        }
        planner.choose_merges(planned_rows, ROWS_PER_CHANGED_ROW * added);
    }
    let (live, dead) = sources.iter().fold((0, 0), |sum, source| (sum.0 + source.live, sum.1 + source.dead));
    let [in_segment, in_index] = ROWS_PER_DEAD_ROW;
    for (at, source) in sources.iter().enumerate() {
        let is_wasteful = source.dead * in_segment >= source.live + source.dead && dead * in_index >= live + dead;
        let is_due = is_wasteful && planner.written < ROWS_PER_CHANGED_ROW * (added + deleted);
        if planner.targets[at] == Target::Keep && (source.must_rewrite || source.live == 0 || is_due) {
            planner.choose(&[at], if source.is_upper { Target::Tier(at) } else { Target::Base });
        }
    }
    planner.targets
}

struct Planner<'a> {
    sources: &'a [Source],
    owners: &'a [u32],
    targets: Vec<Target>,
    /// About how many rows the merges chosen so far will write.
    written: u64,
}

impl Planner<'_> {
    /// The upper sources that have rows, and are in no merge yet.
    fn upper_sources(&self) -> impl Iterator<Item = usize> {
        let is_free = |&at: &usize| self.targets[at] == Target::Keep;
        (0..self.sources.len()).filter(is_free).filter(|&at| self.sources[at].is_upper && self.sources[at].live > 0)
    }

    fn block_of(&self, source: usize) -> Block {
        Block::around(&self.sources[source].lists)
    }

    fn inside(&self, block: Block) -> impl Iterator<Item = usize> {
        self.upper_sources().filter(move |&at| block.contains(self.block_of(at)))
    }

    /// The upper sources of `block` and of its halves, and the most of them that one list lies in.
    fn tier(&self, block: Block) -> (Vec<usize>, usize) {
        let members: Vec<usize> = self.inside(block).filter(|&at| self.block_of(at).bits + 1 >= block.bits).collect();
        let covering =
            |first| members.iter().filter(|&&at| self.block_of(at).contains(Block { bits: 0, first })).count();
        let depth = covering(block.first).max(covering(block.middle()));
        (members, depth)
    }

    fn live_rows(&self, sources: &[usize]) -> u64 {
        sources.iter().map(|&at| self.sources[at].live).sum()
    }

    /// The rows of the base segments that a base merge of the `upper` sources may have to rewrite.
    fn base_rows(&self, upper: &[usize]) -> u64 {
        let ends = upper.iter().map(|&at| self.sources[at].lists.clone().into_inner());
        let Some((first, last)) = ends.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))) else { return 0 };
        let owners = self.owners[first as usize..=last as usize].chunk_by(u32::eq).map(|same| same[0] as usize);
        let owners = owners.collect::<BTreeSet<_>>().into_iter().map(|at| &self.sources[at]);
        owners.filter(|owner| !owner.is_upper).map(|owner| owner.live).sum()
    }

    fn choose(&mut self, sources: &[usize], target: Target) {
        let enters_base = target == Target::Base && sources.iter().all(|&at| self.sources[at].is_upper);
        self.written += self.live_rows(sources) + if enters_base { self.base_rows(sources) } else { 0 };
        sources.iter().for_each(|&at| self.targets[at] = target);
    }

    /// Chooses the merges that are due until they write `budget` rows, first where the most segments overlap.
    fn choose_merges(&mut self, planned_rows: u64, budget: u64) {
        let blocks: BTreeSet<Block> = self.upper_sources().map(|at| self.block_of(at)).collect();
        let mut blocks = Vec::from_iter(blocks);
        blocks.sort_by_cached_key(|&block| Reverse((self.tier(block).1, block.bits)));
        for block in blocks {
            let (members, depth) = self.tier(block);
            if self.written >= budget && depth < MAX_TIER_SEGMENTS {
                continue;
            }
            let inside: Vec<usize> = self.inside(block).collect();
            let (new, old) = (self.live_rows(&inside), self.base_rows(&inside));
            let is_bounded = new + old <= MAX_BASE_MERGE_SEGMENTS * planned_rows || new >= old;
            if BASE_ROWS_PER_NEW_ROW * new >= old && is_bounded {
                self.choose(&inside, Target::Base);
            } else if depth >= TIER_SEGMENTS {
                self.choose(&members, Target::Tier(members[0]));
            }
        }
    }
}

/// Cuts `rows`, which are in order of their `list`, into upper segments, by halving blocks until each has few enough.
pub(super) fn cut_by_blocks<T>(rows: &[T], list: impl Fn(&T) -> u32, max_rows: usize) -> Vec<Range<usize>> {
    let (mut parts, mut pending) = (Vec::new(), Vec::from_iter((!rows.is_empty()).then_some(0..rows.len())));
    while let Some(part) = pending.pop() {
        if part.len() <= max_rows {
            parts.push(part);
            continue;
        }
        let block = Block::around(&(list(&rows[part.start])..=list(&rows[part.end - 1])));
        let lower = rows[part.clone()].partition_point(|row| list(row) < block.middle());
        // The rows of a single list are cut in the middle.
        let cut = part.start + if block.bits == 0 { part.len() / 2 } else { lower };
        pending.extend([cut..part.end, part.start..cut]);
    }
    parts
}

/// Cuts so many `rows` into `parts` ranges of equal size.
pub(super) fn cut_evenly(rows: usize, parts: usize) -> impl Iterator<Item = Range<usize>> {
    (0..parts).map(move |part| rows * part / parts..rows * (part + 1) / parts)
}
