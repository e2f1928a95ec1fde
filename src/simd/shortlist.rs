//! Top-k selection of the lowest scores in a stream, with a SIMD threshold test and a buffer instead of a heap.

use super::block::{BLOCK, padded};
use super::lanes::{Lanes, ROUNDING_BIAS};
use super::memory::capacity_bytes;

/// The buffer's size as a percentage of `keep`, before one block is added. A heuristic: a larger buffer is trimmed less
/// often, but its threshold tightens later.
const BUFFER_PERCENT: usize = 175;
/// A trim may leave `keep / TRIM_SLACK_DIVISOR + 2` scores more than `keep`. A heuristic: more slack ends the bisection
/// sooner, but frees less of the buffer.
const TRIM_SLACK_DIVISOR: usize = 8;
/// Bisection steps before a trim falls back to exact selection. A heuristic that bounds the time lost on ties.
const MAX_BISECTION_STEPS: i32 = 12;
/// With registers of at least 8 scores, up to this many are sorted by counting, which is quadratic but has no branches.
/// Heuristic.
const MAX_COUNTED_REGISTERS: usize = 20;

/// An `f32` score and a 32-bit tag (such as a list number), packed into a `u64` that sorts by score and then by tag.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub(crate) struct Scored(u64);

impl Scored {
    #[inline(always)]
    pub(crate) fn new(score: f32, tag: u32) -> Self {
        let bits = score.to_bits();
        // Flipping all bits of a negative float, and the sign bit of any other, makes floats sort as integers.
        let ordered = bits ^ ((bits as i32 >> 31) as u32 | 1 << 31);
        Self(u64::from(ordered) << 32 | u64::from(tag))
    }

    #[inline(always)]
    pub(crate) fn score(self) -> f32 {
        let ordered = (self.0 >> 32) as u32;
        f32::from_bits(ordered ^ ((!ordered as i32 >> 31) as u32 | 1 << 31))
    }

    #[inline(always)]
    pub(crate) fn tag(self) -> u32 {
        self.0 as u32
    }
}

/// Calls the [`trim`] and [`sort`] kernels through the dispatch table, which keeps them out of line in scan loops.
/// `tier.rs` implements this, because the table depends on this file.
pub(super) trait Dispatch {
    fn dispatch_trim(&mut self);
    fn dispatch_sort(&mut self);
}

/// Keeps the `keep` lowest scores offered, ignoring NaN and positive infinity. Scores below `threshold` are appended to
/// an unsorted buffer. When that fills, it is *trimmed*: the higher scores are dropped and the threshold is lowered.
#[derive(Default)]
pub(crate) struct Shortlist {
    /// The buffer is the first `len` of `scores` and `tags`. Both extend past `capacity`, to allow whole-block stores.
    scores: Vec<f32>,
    tags: Vec<u32>,
    len: usize,
    keep: usize,
    /// The length at which the buffer is trimmed.
    capacity: usize,
    threshold: f32,
    sorted: Vec<Scored>,
}

impl Shortlist {
    /// Empties the shortlist, and sets how many scores it keeps (at least one). Must be called before the first offer.
    pub(crate) fn reset(&mut self, keep: usize) {
        (self.len, self.keep, self.threshold) = (0, keep.max(1), f32::INFINITY);
        self.capacity = padded(self.keep * BUFFER_PERCENT / 100 + BLOCK);
        if self.scores.len() < self.capacity + 2 * BLOCK {
            self.scores.resize(self.capacity + 2 * BLOCK, 0.0);
            self.tags.resize(self.capacity + 2 * BLOCK, 0);
        }
        self.sorted.clear();
    }

    /// Ignores all scores above `ceiling` until the next reset.
    pub(crate) fn ignore_above(&mut self, ceiling: f32) {
        self.threshold = self.threshold.min(ceiling.next_up());
    }

    /// Lets more scores be offered after [`Shortlist::sorted`].
    #[inline]
    pub(super) fn reopen(&mut self) {
        self.sorted.clear();
    }

    /// Offers the scores that another shortlist has `sorted`, with `shift` added to their tags.
    pub(crate) fn merge(&mut self, sorted: &[Scored], shift: u32) {
        for scored in sorted {
            if scored.score() >= self.threshold {
                break;
            }
            (self.scores[self.len], self.tags[self.len]) = (scored.score(), scored.tag() + shift);
            self.len += 1;
            if self.len >= self.capacity {
                self.dispatch_trim();
            }
        }
    }

    /// Heap bytes held by the buffers.
    pub(crate) fn capacity_bytes(&self) -> usize {
        capacity_bytes(&self.scores) + capacity_bytes(&self.tags) + capacity_bytes(&self.sorted)
    }

    /// Offers 16 scores, tagged `first`, `first + 1` and so on.
    #[inline(always)]
    pub(super) unsafe fn offer<L: Lanes>(&mut self, scores: &[f32; BLOCK], first: u32) {
        self.offer_masked::<L>(scores, first, u16::MAX);
    }

    /// As [`Shortlist::offer`], for a short stream. If many scores are kept, so are some of many blocks. With a compress instruction for the
    /// whole block, storing nothing is quicker than a mispredicted branch.
    #[inline(always)]
    pub(super) unsafe fn offer_often<L: Lanes>(&mut self, scores: &[f32; BLOCK], first: u32) {
        let passed = self.passing::<L>(scores);
        if (L::N == BLOCK && self.keep >= BLOCK) || passed != 0 {
            self.append::<L>(scores, first, passed);
        }
    }

    /// Offers those of 16 scores whose bits are set in `mask`. Score `i` is tagged `first + i`.
    #[inline(always)]
    pub(super) unsafe fn offer_masked<L: Lanes>(&mut self, scores: &[f32; BLOCK], first: u32, mask: u16) {
        let passed = self.passing::<L>(scores) & u32::from(mask);
        if passed != 0 {
            self.append::<L>(scores, first, passed);
        }
    }

    /// A bitmask of the `scores` that are below the threshold.
    #[inline(always)]
    unsafe fn passing<L: Lanes>(&self, scores: &[f32; BLOCK]) -> u32 {
        let mut passed = 0;
        for at in (0..BLOCK).step_by(L::N) {
            passed |= L::less_mask(L::load(scores.as_ptr().add(at)), L::splat(self.threshold)) << at;
        }
        passed
    }

    #[inline(always)]
    unsafe fn append<L: Lanes>(&mut self, scores: &[f32; BLOCK], first: u32, passed: u32) {
        let (to_scores, to_tags) = (&mut self.scores[self.len..][..BLOCK], &mut self.tags[self.len..][..BLOCK]);
        let tags: [u32; BLOCK] = std::array::from_fn(|lane| first.wrapping_add(lane as u32));
        L::compress(scores.as_ptr().cast(), passed, to_scores.as_mut_ptr().cast());
        L::compress(tags.as_ptr(), passed, to_tags.as_mut_ptr());
        self.len += passed.count_ones() as usize;
        if self.len >= self.capacity {
            self.dispatch_trim();
        }
    }

    /// A bitmask of which of the 16 buffered scores from position `first` are below `threshold`.
    #[inline(always)]
    unsafe fn mask_below<L: Lanes>(&self, first: usize, threshold: f32) -> u32 {
        let mut bits = 0;
        for at in (0..BLOCK).step_by(L::N) {
            bits |= L::less_mask(L::load(self.scores.as_ptr().add(first + at)), L::splat(threshold)) << at;
        }
        bits
    }

    /// Bisects for a threshold that has `keep` scores or slightly more below it, and drops the other scores. Counting
    /// with SIMD compares avoids the unpredictable branches of quickselect.
    #[inline(always)]
    unsafe fn trim<L: Lanes>(&mut self) {
        let (end, slack) = (padded(self.len), self.keep / TRIM_SLACK_DIVISOR + 2);
        if self.len <= self.keep + slack {
            return;
        }
        let (mut lowest, mut highest) = (L::splat(f32::MAX), L::splat(f32::MIN));
        // Pad the last block with a real score while finding the range, and then with infinity while counting.
        let first = self.scores[0];
        self.scores[self.len..end].fill(first);
        for at in (0..end).step_by(L::N) {
            let scores = L::load(self.scores.as_ptr().add(at));
            (lowest, highest) = (L::min(lowest, scores), L::max(highest, scores));
        }
        self.scores[self.len..end].fill(f32::INFINITY);
        let (mut low, mut high) = (-L::reduce_max(L::sub(L::splat(0.0), lowest)), L::reduce_max(highest).next_up());
        for _ in 0..MAX_BISECTION_STEPS {
            let (middle, mut count) = (0.5 * low + 0.5 * high, 0);
            for first in (0..end).step_by(BLOCK) {
                count += self.mask_below::<L>(first, middle).count_ones() as usize;
            }
            // keep <= count <= keep + slack
            if count.wrapping_sub(self.keep) <= slack {
                (self.threshold, self.len) = (middle, 0);
                for first in (0..end).step_by(BLOCK) {
                    let passed = self.mask_below::<L>(first, middle);
                    for column in [self.scores.as_mut_ptr().cast(), self.tags.as_mut_ptr()] {
                        L::compress(column.add(first), passed, column.add(self.len));
                    }
                    self.len += passed.count_ones() as usize;
                }
                return;
            }
            (low, high) = if count < self.keep { (middle, high) } else { (low, middle) };
        }
        self.trim_exactly();
    }

    /// Trims to exactly `keep` scores by quickselect. Bisection fails on many ties, or on a very wide range of scores.
    #[cold]
    fn trim_exactly(&mut self) {
        self.pack_buffer();
        self.threshold = self.sorted.select_nth_unstable(self.keep - 1).1.score();
        self.len = self.keep;
        for (at, kept) in self.sorted.drain(..).take(self.keep).enumerate() {
            (self.scores[at], self.tags[at]) = (kept.score(), kept.tag());
        }
    }

    /// Copies the buffer into `sorted`, without sorting it.
    fn pack_buffer(&mut self) {
        self.sorted.clear();
        self.sorted
            .extend(self.scores[..self.len].iter().zip(&self.tags).map(|(&score, &tag)| Scored::new(score, tag)));
    }

    /// Copies the buffer into `sorted`, in order. In a small buffer, a score's position is the number of lower scores.
    #[inline(always)]
    unsafe fn sort<L: Lanes>(&mut self) {
        if L::N < 8 || self.len > MAX_COUNTED_REGISTERS * L::N {
            self.pack_buffer();
            return self.sorted.sort_unstable();
        }
        // No score that is offered packs to this.
        const FREE: Scored = Scored(u64::MAX);
        self.sorted.clear();
        self.sorted.resize(self.len, FREE);
        let (end, mut has_ties) = (self.len.next_multiple_of(4), false);
        self.scores[self.len..end].fill(f32::INFINITY);
        for first in (0..self.len).step_by(L::N) {
            // Four counts hide the latency of an addition.
            let (scores, mut counts) = (L::load(self.scores.as_ptr().add(first)), [L::splat(0.0); 4]);
            for others in self.scores[..end].as_chunks::<4>().0 {
                for (count, &other) in counts.iter_mut().zip(others) {
                    *count = L::count_less(*count, L::splat(other), scores);
                }
            }
            let total = L::add(L::add(counts[0], counts[1]), L::add(counts[2], counts[3]));
            let lower = L::to_array(L::add(total, L::splat(ROUNDING_BIAS)));
            let own = first..self.len.min(first + L::N);
            for ((lower, &score), &tag) in lower.into_iter().zip(&self.scores[own.clone()]).zip(&self.tags[own]) {
                let mut at = usize::from(lower.to_bits() as u16);
                while self.sorted[at] != FREE {
                    (at, has_ties) = (at + 1, true);
                }
                self.sorted[at] = Scored::new(score, tag);
            }
        }
        if has_ties {
            self.sorted.sort_unstable();
        }
    }

    /// The kept scores, lowest first. Nothing may be offered after this until it is reset or reopened.
    pub(crate) fn sorted(&mut self) -> &[Scored] {
        if self.sorted.is_empty() {
            self.dispatch_trim();
            self.dispatch_sort();
            self.sorted.truncate(self.keep);
        }
        &self.sorted
    }

    /// The same scores as [`Shortlist::sorted`] gives, in any order, which is quicker. Only a reset may follow it.
    pub(crate) fn unordered(&mut self) -> &[Scored] {
        self.dispatch_trim();
        self.pack_buffer();
        // A trim leaves only a few too many. Up to about this number, a pass for each beats quickselect's branches.
        if self.sorted.len() > self.keep + 16 {
            self.sorted.select_nth_unstable(self.keep);
            self.sorted.truncate(self.keep);
        }
        while self.sorted.len() > self.keep {
            let worst = self.sorted.iter().copied().max();
            let at = self.sorted.iter().position(|&scored| Some(scored) == worst);
            self.sorted.swap_remove(at.expect("the maximum is an element"));
        }
        &self.sorted
    }
}

/// Drops all but about the `keep` lowest scores from the buffer of `best`.
#[inline(always)]
pub(super) unsafe fn trim<L: Lanes>(best: &mut Shortlist) {
    best.trim::<L>();
}

/// Sorts the buffer of `best`.
#[inline(always)]
pub(super) unsafe fn sort<L: Lanes>(best: &mut Shortlist) {
    best.sort::<L>();
}

/// Offers all `scores` to `best`, tagged by position. Their number must be a multiple of 16.
#[inline(always)]
pub(super) unsafe fn offer_all<L: Lanes>(scores: &[f32], best: &mut Shortlist) {
    for (at, block) in scores.as_chunks().0.iter().enumerate() {
        best.offer::<L>(block, (at * BLOCK) as u32);
    }
}
