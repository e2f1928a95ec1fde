//! Exact top-k search by block-max MaxScore.
//!
//! Rows are taken a window at a time. In each window, the last terms of the query whose bounds add up to less than the
//! k-th best score so far are *non-essential*: a row that has only those cannot be a hit. All postings of the essential
//! terms are added up. The others are then looked up only for the rows that can still reach the k-th best score.

use super::best_rows::{BestRows, ScoredRow};
use super::scorer::{PartLists, Scorer};
use super::window::{Accumulator, TermWindow};
use crate::store::{Part, PostingStore, RowAddress, WINDOW_ROWS, WeightedQuery};

/// The `k` best rows that have a term of `query` and pass `is_live`: by descending score, and then by ascending id.
pub(crate) fn top_k(
    store: &PostingStore,
    query: &WeightedQuery,
    k: usize,
    is_live: &dyn Fn(RowAddress) -> bool,
    id_of: &dyn Fn(RowAddress) -> u64,
) -> Vec<ScoredRow> {
    let (mut best, mut accumulator) = (BestRows::new(k, is_live, id_of), Accumulator::new());
    for part in store.parts().filter(|_| k > 0) {
        search_part(&part, &PartLists::new(&part, query), &mut accumulator, &mut best);
    }
    best.into_sorted()
}

fn search_part(part: &Part, lists: &PartLists, accumulator: &mut Accumulator, best: &mut BestRows) {
    let PartLists { scorer, lists } = lists;
    let impact_factor = scorer.bm25.map_or(1.0, |bm25| part.impact_factor(bm25));
    let mut cursors: Vec<_> = lists.iter().map(|(list, _)| list.cursor()).collect();
    let mut terms = Vec::with_capacity(lists.len());
    for first_row in (0..part.rows()).step_by(WINDOW_ROWS) {
        terms.clear();
        let mut remaining_bound = 0.0;
        for (cursor, &(ref list, weight)) in cursors.iter_mut().zip(lists).rev() {
            if let Some(postings) = cursor.next_window(first_row) {
                let extreme = if weight < 0.0 { list.min_value } else { postings.max_impact * impact_factor };
                remaining_bound += (weight * extreme).max(0.0);
                terms.push(TermWindow { postings, weight, remaining_bound });
            }
        }
        terms.reverse();
        let scorer = Scorer { norms: scorer.norms.get(first_row..).unwrap_or_default(), ..*scorer };
        if !score_window(&terms, scorer, best.threshold(), accumulator) {
            continue;
        }
        for (slot, score) in accumulator.candidates() {
            if score >= best.threshold()
                && let Some(address) = part.live_address((first_row + slot) as u32)
            {
                best.offer(address, score);
            }
        }
    }
}

/// Leaves all rows that reach `threshold` as the accumulator's candidates. Returns false if there are none.
fn score_window(terms: &[TermWindow], scorer: Scorer, threshold: f32, accumulator: &mut Accumulator) -> bool {
    // The least sum over the terms before `next` that can still reach the threshold, less a margin for rounding.
    let rounding = 2.0 * (terms.len() + 2) as f32 * f32::EPSILON;
    let cutoff = |next: usize| match terms.get(next) {
        Some(term) => threshold - term.remaining_bound - rounding * (threshold.abs() + term.remaining_bound),
        None => threshold,
    };
    let essential = (0..terms.len()).find(|&next| cutoff(next) > 0.0).unwrap_or(terms.len());
    if essential == 0 {
        return false;
    }
    accumulator.find_candidates(&terms[..essential], scorer, cutoff(essential));
    for (number, term) in terms.iter().enumerate().skip(essential) {
        if accumulator.candidates().len() == 0 {
            return false;
        }
        accumulator.narrow(term, scorer, cutoff(number + 1));
    }
    true
}
