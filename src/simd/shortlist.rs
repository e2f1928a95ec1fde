//! Keeps the best few of a stream of scores, with a vector threshold test in place of a heap.

use super::BLOCK;
use super::lanes::Lanes;

/// A score and a 32-bit tag in one word that orders by score, then tag.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Scored(u64);

impl Scored {
    #[inline(always)]
    pub(crate) fn new(score: f32, tag: u32) -> Self {
        let bits = score.to_bits();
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

/// The `keep` lowest finite scores offered. Scores under the limit pile up unsorted, and each time
/// the pile is full the worse part goes and the limit falls.
#[derive(Default)]
pub(crate) struct Shortlist {
    pile: Vec<Scored>,
    keep: usize,
    full: usize,
    limit: f32,
}

impl Shortlist {
    pub(crate) fn reset(&mut self, keep: usize) {
        self.pile.clear();
        self.keep = keep.max(1);
        self.full = 2 * self.keep + BLOCK;
        self.limit = f32::INFINITY;
    }

    /// Offers a block of scores, tagged from `first` on.
    #[inline(always)]
    pub(super) unsafe fn offer<L: Lanes>(&mut self, scores: &[f32; BLOCK], first: u32) {
        let mut passed = 0;
        for at in (0..BLOCK).step_by(L::N) {
            passed |= L::less(L::load(scores.as_ptr().add(at)), L::splat(self.limit)) << at;
        }
        if passed == 0 {
            return;
        }
        self.pile.reserve(BLOCK);
        let mut len = self.pile.len();
        while passed != 0 {
            let lane = passed.trailing_zeros();
            self.pile.as_mut_ptr().add(len).write(Scored::new(scores[lane as usize % BLOCK], first.wrapping_add(lane)));
            len += 1;
            passed &= passed - 1;
        }
        self.pile.set_len(len);
        if len >= self.full {
            self.trim();
        }
    }

    #[inline(never)]
    fn trim(&mut self) {
        if self.pile.len() > self.keep {
            self.limit = self.pile.select_nth_unstable(self.keep - 1).1.score();
            self.pile.truncate(self.keep);
        }
    }

    /// The kept scores, lowest first.
    pub(crate) fn sorted(&mut self) -> &[Scored] {
        self.trim();
        self.pile.sort_unstable();
        &self.pile
    }
}

/// Offers every one of a whole number of blocks of scores, tagged by position.
#[inline(always)]
pub(super) unsafe fn offer_all<L: Lanes>(scores: &[f32], best: &mut Shortlist) {
    for (at, block) in scores.as_chunks().0.iter().enumerate() {
        best.offer::<L>(block, (at * BLOCK) as u32);
    }
}
