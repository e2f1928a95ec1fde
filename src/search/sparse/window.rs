//! Scores one window of rows, in buffers that stay in the CPU's first-level cache.

use super::scorer::Scorer;
use crate::store::{WINDOW_ROWS, Window};

/// The sum of a row that has had no posting. Adding a score to it gives exactly that score, and no sum has these bits.
const UNTOUCHED: f32 = -0.0;
/// Sums are compared with the cutoff this many at a time, which the compiler vectorizes.
const LANES: usize = 16;
/// Up to this many postings, visiting their sums again is quicker than scanning all sums.
const MAX_REVISITED_POSTINGS: usize = WINDOW_ROWS / 12;
/// About how many postings can be entered in a table in the time of one binary search among them.
const POSTINGS_PER_SEARCH: usize = 24;

/// One term's postings in the window.
pub(super) struct TermWindow<'a> {
    pub(super) postings: Window<'a>,
    pub(super) weight: f32,
    /// The most that this term and all later ones can add to a score.
    pub(super) remaining_bound: f32,
}

pub(super) struct Accumulator {
    /// By slot. All are [`UNTOUCHED`] between windows.
    sums: [f32; WINDOW_ROWS],
    /// By slot, a position in the postings of the term that is being added. Other slots keep stale positions.
    positions: [u16; WINDOW_ROWS],
    /// The slots and sums of the rows that may still reach the threshold. Only the first `candidates` are valid.
    slots: [u16; WINDOW_ROWS],
    scores: [f32; WINDOW_ROWS],
    candidates: usize,
}

impl Accumulator {
    pub(super) fn new() -> Self {
        Self {
            sums: [UNTOUCHED; WINDOW_ROWS],
            positions: [0; WINDOW_ROWS],
            slots: [0; WINDOW_ROWS],
            scores: [0.0; WINDOW_ROWS],
            candidates: 0,
        }
    }

    /// Adds up all postings of `terms`, and makes candidates of the rows whose sums reach `cutoff`.
    pub(super) fn find_candidates(&mut self, terms: &[TermWindow], scorer: Scorer, cutoff: f32) {
        for term in terms {
            let (sums, weight) = (&mut self.sums, term.weight);
            // Each arm becomes a loop without a branch on the kind of field.
            match scorer.bm25 {
                Some(_) => term.postings.for_each(|slot, value| sums[slot] += scorer.score(weight, value, slot)),
                None => term.postings.for_each(|slot, value| sums[slot] += scorer.score(weight, value, slot)),
            }
        }
        let mut count = 0;
        let mut consider = |slot: usize, sum: f32| {
            // Once every row is a candidate, only untouched sums are left, and they must not overwrite one.
            if count < WINDOW_ROWS {
                (self.slots[count], self.scores[count]) = (slot as u16, sum);
                count += usize::from((sum >= cutoff) & (sum.to_bits() != UNTOUCHED.to_bits()));
            }
        };
        if terms.iter().map(|term| term.postings.len()).sum::<usize>() <= MAX_REVISITED_POSTINGS {
            for term in terms {
                term.postings
                    .slots()
                    .for_each(|slot| consider(slot, std::mem::replace(&mut self.sums[slot], UNTOUCHED)));
            }
        } else {
            for (number, sums) in self.sums.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
                if sums.iter().fold(false, |any, &sum| any | (sum >= cutoff)) {
                    sums.iter().enumerate().for_each(|(lane, &sum)| consider(number * LANES + lane, sum));
                }
                *sums = [UNTOUCHED; LANES];
            }
        }
        self.candidates = count;
    }

    /// Adds one more term to the candidates' scores, and keeps those that reach `cutoff`.
    pub(super) fn narrow(&mut self, term: &TermWindow, scorer: Scorer, cutoff: f32) {
        let postings = &term.postings;
        let use_table = self.candidates * POSTINGS_PER_SEARCH > postings.len();
        if use_table {
            postings.slots().enumerate().for_each(|(position, slot)| self.positions[slot] = position as u16);
        }
        let mut kept = 0;
        for candidate in 0..self.candidates {
            let slot = usize::from(self.slots[candidate]) % WINDOW_ROWS;
            let position = if use_table { self.positions[slot].into() } else { postings.search(slot) };
            let added = postings.value_at(position, slot).map_or(0.0, |value| scorer.score(term.weight, value, slot));
            let score = self.scores[candidate] + added;
            (self.slots[kept], self.scores[kept]) = (slot as u16, score);
            kept += usize::from(score >= cutoff);
        }
        self.candidates = kept;
    }

    /// The slot and score of each candidate.
    pub(super) fn candidates(&self) -> impl ExactSizeIterator<Item = (usize, f32)> {
        self.slots[..self.candidates].iter().zip(&self.scores).map(|(&slot, &score)| (slot.into(), score))
    }
}
