//! Top-k selection of the lowest scores in a stream, with a SIMD threshold test and a buffer instead of a heap.

use std::mem::MaybeUninit;

use super::block::{BLOCK, padded};
use super::lanes::{Lanes, reduce_min};
use super::memory::capacity_bytes;
use super::sort::sort_floats;

/// The buffer's size as a percentage of `keep`, before one block is added. A heuristic: a larger buffer is trimmed less
/// often, but its threshold tightens later.
const BUFFER_PERCENT: usize = 175;
/// A trim may leave `keep / TRIM_SLACK_DIVISOR + 2` scores more than `keep`. A heuristic: more slack ends the bisection
/// sooner, but frees less of the buffer.
const TRIM_SLACK_DIVISOR: usize = 8;
/// Bisection steps before a trim falls back to exact selection. A heuristic that bounds the time lost on ties.
const MAX_BISECTION_STEPS: i32 = 12;
/// With registers of at least 8 scores, up to this many are sorted by a sorting network.
const MAX_NETWORK_SCORES: usize = 1024;
/// If more than this many are then out of order, the scores are too close together for insertion to be quick. Heuristic.
const MAX_MISPLACED: usize = 32;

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
    pub(crate) fn reopen(&mut self) {
        self.sorted.clear();
    }

    /// Offers one score, with no branch that depends on it, and returns whether it was taken. If so, the shortlist must
    /// be reopened.
    #[inline]
    pub(crate) fn offer_one(&mut self, score: f32, tag: u32) -> bool {
        let is_taken = score < self.threshold;
        (self.scores[self.len], self.tags[self.len]) = (score, tag);
        self.len += usize::from(is_taken);
        if self.len >= self.capacity {
            self.dispatch_trim();
        }
        is_taken
    }

    /// Heap bytes held by the buffers.
    pub(crate) fn capacity_bytes(&self) -> usize {
        capacity_bytes(&self.scores) + capacity_bytes(&self.tags) + capacity_bytes(&self.sorted)
    }

    /// Offers 16 scores, tagged from `first`. If many scores are kept, so are some of many blocks. With a
    /// compress instruction for the whole block, storing nothing is quicker than a mispredicted branch.
    #[inline(always)]
    pub(super) unsafe fn offer<L: Lanes>(&mut self, scores: &[f32; BLOCK], first: u32) {
        let passed = self.passing::<L>(scores);
        if (L::N == BLOCK && self.keep >= BLOCK) || passed != 0 {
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

    fn slack(&self) -> usize {
        self.keep / TRIM_SLACK_DIVISOR + 2
    }

    /// Bisects for a threshold that has `keep` scores of the buffer below it, or slightly more. The buffer ends with
    /// whole blocks at `end`. Counting with SIMD compares avoids the unpredictable branches of quickselect.
    #[inline(always)]
    unsafe fn bisect<L: Lanes>(&self, end: usize) -> Option<f32> {
        let (mut lowest, mut lowest_negated) = (L::splat(f32::MAX), L::splat(f32::MAX));
        for at in (0..end).step_by(L::N) {
            let scores = L::load(self.scores.as_ptr().add(at));
            // Subtracting a score from itself turns infinity into NaN, which `min` ignores.
            let negated = L::sub(L::sub(scores, scores), scores);
            (lowest, lowest_negated) = (L::min(scores, lowest), L::min(negated, lowest_negated));
        }
        let (mut low, mut high) = (reduce_min::<L>(lowest), (-reduce_min::<L>(lowest_negated)).next_up());
        for _ in 0..MAX_BISECTION_STEPS {
            let (middle, mut count) = (0.5 * low + 0.5 * high, 0);
            for first in (0..end).step_by(BLOCK) {
                count += self.mask_below::<L>(first, middle).count_ones() as usize;
            }
            // keep <= count <= keep + slack
            if count.wrapping_sub(self.keep) <= self.slack() {
                return Some(middle);
            }
            let ends = std::hint::select_unpredictable(
                count < self.keep,
                [middle, high].map(f32::to_bits),
                [low, middle].map(f32::to_bits),
            );
            [low, high] = ends.map(f32::from_bits);
        }
        None
    }

    /// Lowers the threshold of an empty shortlist to near the one that it will have after all `scores`. It deals them into
    /// groups, and finds a threshold that at least `keep` of the groups have a score below.
    #[inline(always)]
    unsafe fn anticipate<L: Lanes>(&mut self, scores: &[f32]) {
        // Neighboring blocks go to different groups, since the lowest scores are often close together.
        for first in (0..self.capacity).step_by(L::N) {
            let (mut least, mut at) = (L::splat(f32::INFINITY), first);
            while at < scores.len() {
                (least, at) = (L::min(L::load(scores.as_ptr().add(at)), least), at + self.capacity);
            }
            L::store(self.scores.as_mut_ptr().add(first), least);
        }
        self.threshold = self.bisect::<L>(self.capacity).unwrap_or(self.threshold);
    }

    /// Lowers the threshold until `keep` scores or slightly more are below it, and drops the others.
    #[inline(always)]
    unsafe fn trim<L: Lanes>(&mut self) {
        let end = padded(self.len);
        if self.len <= self.keep + self.slack() {
            return;
        }
        self.scores[self.len..][..BLOCK].fill(f32::INFINITY);
        let Some(threshold) = self.bisect::<L>(end) else { return self.trim_exactly() };
        let mut len = 0;
        for first in (0..end).step_by(BLOCK) {
            let passed = self.mask_below::<L>(first, threshold);
            for column in [self.scores.as_mut_ptr().cast(), self.tags.as_mut_ptr()] {
                L::compress(column.add(first), passed, column.add(len));
            }
            len += passed.count_ones() as usize;
        }
        (self.threshold, self.len) = (threshold, len);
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

    /// Copies the buffer into `sorted`, in order.
    #[inline(always)]
    unsafe fn sort<L: Lanes>(&mut self) {
        if L::N < 8 || self.len > MAX_NETWORK_SCORES {
            self.pack_buffer();
            return self.sorted.sort_unstable();
        }
        // A key is a score with its position in place of its lowest bits. Padding has the highest keys, and so goes last.
        let (len, end) = (self.len, padded(self.len));
        let position_bits = end.next_power_of_two() as u32 - 1;
        self.scores[len..][..BLOCK].fill(f32::MAX);
        let mut keys = [MaybeUninit::<f32>::uninit(); MAX_NETWORK_SCORES];
        for (scores, first) in self.scores[..end].as_chunks::<BLOCK>().0.iter().zip((0..).step_by(BLOCK)) {
            let key = |at: usize| {
                let finite = if scores[at] > f32::MIN { scores[at] } else { f32::MIN };
                f32::from_bits(finite.to_bits() & !position_bits | (first + at) as u32)
            };
            keys.as_mut_ptr().add(first).cast::<[f32; BLOCK]>().write(std::array::from_fn(key));
        }
        let keys = std::slice::from_raw_parts_mut(keys.as_mut_ptr().cast::<f32>(), end);
        sort_floats::<L>(keys);
        let positions = keys[..len].iter().map(|key| (key.to_bits() & position_bits) as usize);
        self.sorted.clear();
        self.sorted
            .extend(positions.map(|at| Scored::new(*self.scores.get_unchecked(at), *self.tags.get_unchecked(at))));
        // Scores that differ only in those lowest bits may still be out of order.
        let misplaced =
            self.sorted.iter().zip(&self.sorted[1.min(len)..]).filter(|(first, second)| first > second).count();
        if misplaced > MAX_MISPLACED {
            self.sorted.sort_unstable();
        } else if misplaced > 0 {
            insertion_sort(&mut self.sorted);
        }
    }

    /// The kept scores, lowest first. Nothing may be offered after this until it is reset or reopened.
    pub(crate) fn sorted(&mut self) -> &[Scored] {
        if self.sorted.is_empty() {
            // Sorting a few registers more takes less time than a trim does.
            if self.len > self.keep + 2 * BLOCK {
                self.dispatch_trim();
            }
            if self.len > 0 {
                self.dispatch_sort();
            }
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

/// Sorts `scores`, which are nearly in order.
fn insertion_sort(scores: &mut [Scored]) {
    for mut at in 1..scores.len() {
        while at > 0 && scores[at - 1] > scores[at] {
            scores.swap(at - 1, at);
            at -= 1;
        }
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

/// Offers all `scores` to `best`, tagged by position from `first`. Their number must be a multiple of 16.
#[inline(always)]
pub(super) unsafe fn offer_all<L: Lanes>(scores: &[f32], first: u32, best: &mut Shortlist) {
    if best.len == 0 && best.threshold == f32::INFINITY && scores.len() >= 2 * best.capacity {
        best.anticipate::<L>(scores);
    }
    // Which blocks have a score to keep cannot be predicted, so they are listed without a branch.
    let mut wanted = [0u8; 256];
    for (blocks, first) in scores.as_chunks().0.chunks(256).zip((first as usize..).step_by(256 * BLOCK)) {
        let mut count = 0;
        for (at, block) in blocks.iter().enumerate() {
            *wanted.get_unchecked_mut(count) = at as u8;
            count += usize::from(best.passing::<L>(block) != 0);
        }
        for at in wanted[..count].iter().map(|&at| usize::from(at)) {
            best.append::<L>(&blocks[at], (first + at * BLOCK) as u32, best.passing::<L>(&blocks[at]));
        }
    }
}
