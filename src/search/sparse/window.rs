//! Finds the rows of one window whose scores reach a threshold.
//!
//! The last terms of the query whose bounds add up to less than the threshold are *non-essential*: a row that has only
//! those cannot reach it. All postings of the essential terms are added up in an array. The other terms are then looked
//! up only for the *candidates*, the rows that can still reach the threshold.
//!
//! A term's column gives only upper bounds. If one was used, the rows that are left are scored again from their postings.

use super::scorer::Scorer;
use crate::simd::kernels;
use crate::store::{WINDOW_ROWS, Window};

/// The sum of a row that has had no posting. Adding a score to it gives exactly that score, and no sum has these bits.
const UNTOUCHED: f32 = -0.0;
/// Sums are compared with the cutoff this many at a time, which the compiler vectorizes.
const LANES: usize = 16;
/// Up to this many postings, visiting their sums again is quicker than scanning all sums.
const MAX_REVISITED_POSTINGS: usize = WINDOW_ROWS / 12;
/// About how many postings can be entered in a table in the time of one binary search among them.
const POSTINGS_PER_SEARCH: usize = 24;
/// About how many postings can be added up in the time that it takes to look up one candidate.
const POSTINGS_PER_CANDIDATE: usize = 12;
/// About how many postings can be added up in the time that it takes to add up a column.
const POSTINGS_PER_COLUMN: usize = WINDOW_ROWS / 16;
/// The most rows whose postings are prefetched before they are scored again.
const MAX_PREFETCHED_ROWS: usize = 8;
/// The number of candidates is estimated from one in this many groups of [`LANES`] sums.
const SAMPLE_STRIDE: usize = 32;

/// One term's postings in the window.
pub(super) struct TermWindow<'a> {
    pub(super) postings: Window<'a>,
    pub(super) weight: f32,
    /// The most that this term and all later ones can add to a score.
    pub(super) remaining_bound: f32,
}

/// The least sum over the `terms` before `next` that can still reach `threshold`, less a margin for rounding.
fn cutoff(terms: &[TermWindow], next: usize, threshold: f32) -> f32 {
    let rounding = 2.0 * (terms.len() + 2) as f32 * f32::EPSILON;
    match terms.get(next) {
        Some(term) => threshold - term.remaining_bound - rounding * (threshold.abs() + term.remaining_bound),
        None => threshold,
    }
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

    /// The slot and score of every row that has any of `terms` and reaches `threshold`, in no particular order.
    pub(super) fn score_window(
        &mut self,
        terms: &mut [TermWindow],
        scorer: Scorer,
        threshold: f32,
    ) -> impl Iterator<Item = (usize, f32)> {
        // A column adds zeros to rows that lack the term, which then pass for matches unless the threshold is positive.
        // Under a negative weight it bounds nothing.
        terms
            .iter_mut()
            .filter(|term| threshold <= 0.0 || term.weight < 0.0)
            .for_each(|term| term.postings.column = &[]);
        self.add_terms(terms, scorer, threshold);
        if self.candidates > 0 && terms.iter().any(|term| !term.postings.column.is_empty()) {
            self.score_again(terms, scorer, threshold);
        }
        self.slots[..self.candidates].iter().zip(&self.scores).map(|(&slot, &score)| (slot.into(), score))
    }

    /// Makes candidates of the rows whose sums over all `terms` reach `threshold`.
    fn add_terms(&mut self, terms: &[TermWindow], scorer: Scorer, threshold: f32) {
        let cutoff = |next: usize| cutoff(terms, next, threshold);
        let (mut next, mut added) = (0, 0);
        while let Some(term) = terms.get(next) {
            if cutoff(next) > 0.0 && !self.is_worth_adding(term, added, cutoff(next)) {
                break;
            }
            next += 1;
            terms.get(next).inspect(|term| term.postings.prefetch());
            added +=
                if term.postings.column.is_empty() { self.add_postings(term, scorer) } else { self.add_column(term) };
        }
        self.find_candidates(&terms[..next], added, cutoff(next));
        while let Some(term) = terms.get(next).filter(|_| self.candidates > 0) {
            next += 1;
            self.narrow(term, scorer, cutoff(next));
        }
    }

    /// Replaces the candidates' upper bounds with their scores, and keeps those that reach `threshold`.
    fn score_again(&mut self, terms: &mut [TermWindow], scorer: Scorer, threshold: f32) {
        for term in terms.iter_mut() {
            term.postings.column = &[];
            let first = &self.slots[..self.candidates.min(MAX_PREFETCHED_ROWS)];
            first.iter().for_each(|&slot| term.postings.prefetch_near(slot.into()));
        }
        self.scores[..self.candidates].fill(0.0);
        for (at, term) in terms.iter().enumerate() {
            self.narrow(term, scorer, cutoff(terms, at + 1, threshold));
        }
    }

    /// Whether adding up all of a non-essential term is cheaper than looking up the rows whose sums reach `cutoff`.
    fn is_worth_adding(&self, term: &TermWindow, added: usize, cutoff: f32) -> bool {
        if added <= MAX_REVISITED_POSTINGS {
            return term.postings.len() <= added;
        }
        let sample = self.sums.as_chunks::<LANES>().0.iter().step_by(SAMPLE_STRIDE);
        let counts = sample.map(|sums| sums.iter().map(|&sum| u32::from(sum >= cutoff)).sum::<u32>());
        let cost = if term.postings.column.is_empty() { term.postings.len() } else { POSTINGS_PER_COLUMN };
        SAMPLE_STRIDE * counts.sum::<u32>() as usize * POSTINGS_PER_CANDIDATE >= cost
    }

    /// Returns the number of sums that it touched.
    fn add_column(&mut self, term: &TermWindow) -> usize {
        let column = term.postings.column;
        kernels().add_column(&mut self.sums[..column.len()], column, term.postings.column_scale(term.weight));
        WINDOW_ROWS
    }

    /// Returns the number of sums that it touched.
    #[inline(never)]
    fn add_postings(&mut self, term: &TermWindow, scorer: Scorer) -> usize {
        let (sums, weight) = (&mut self.sums, term.weight);
        // Each arm becomes a loop without a branch on the kind of field.
        match scorer.bm25 {
            Some(_) => term.postings.for_each(|slot, value| sums[slot] += scorer.score(weight, value, slot)),
            None => term.postings.for_each(|slot, value| sums[slot] += scorer.score(weight, value, slot)),
        }
        term.postings.len()
    }

    /// Makes candidates of the rows whose sums reach `cutoff`, and resets the sums. Adding `terms` touched `added` sums.
    #[inline(never)]
    fn find_candidates(&mut self, terms: &[TermWindow], added: usize, cutoff: f32) {
        let mut count = 0;
        let mut consider = |slot: usize, sum: f32| {
            // Once every row is a candidate, only untouched sums are left, and they must not overwrite one.
            if count < WINDOW_ROWS {
                (self.slots[count], self.scores[count]) = (slot as u16, sum);
                count += usize::from((sum >= cutoff) & (sum.to_bits() != UNTOUCHED.to_bits()));
            }
        };
        if added <= MAX_REVISITED_POSTINGS {
            for term in terms {
                term.postings
                    .slots()
                    .for_each(|slot| consider(slot, std::mem::replace(&mut self.sums[slot], UNTOUCHED)));
            }
        } else {
            for (number, sums) in self.sums.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
                if sums.iter().fold(false, |any, &sum| any | (sum >= cutoff)) {
                    let mut lanes =
                        (0..LANES).fold(0u32, |lanes, lane| lanes | u32::from(sums[lane] >= cutoff) << lane);
                    while lanes != 0 {
                        let lane = lanes.trailing_zeros() as usize % LANES;
                        consider(number * LANES + lane, sums[lane]);
                        lanes &= lanes - 1;
                    }
                }
                *sums = [UNTOUCHED; LANES];
            }
        }
        self.candidates = count;
    }

    /// Adds one more term to the candidates' scores, and keeps those that reach `cutoff`.
    #[inline(never)]
    fn narrow(&mut self, term: &TermWindow, scorer: Scorer, cutoff: f32) {
        let (postings, mut kept) = (&term.postings, 0);
        let use_table = postings.column.is_empty() && self.candidates * POSTINGS_PER_SEARCH > postings.len();
        if use_table {
            postings.slots().enumerate().for_each(|(position, slot)| self.positions[slot] = position as u16);
        }
        let column_scale = postings.column_scale(term.weight);
        for candidate in 0..self.candidates {
            let slot = usize::from(self.slots[candidate]) % WINDOW_ROWS;
            let score_at = |position| Some(scorer.score(term.weight, postings.value_at(position, slot)?, slot));
            let gain = match postings.column {
                [] if use_table => score_at(self.positions[slot].into()),
                [] => score_at(postings.search(slot)),
                column => column.get(slot).map(|&steps| column_scale * f32::from(steps)),
            };
            let score = self.scores[candidate] + gain.unwrap_or(0.0);
            (self.slots[kept], self.scores[kept]) = (slot as u16, score);
            kept += usize::from(score >= cutoff);
        }
        self.candidates = kept;
    }
}
