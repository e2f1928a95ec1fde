//! Exact top-k search by block-max MaxScore.
//!
//! Rows are taken a window at a time. The block tables give an upper bound on the scores in each window. Windows with
//! high bounds go first, so that the k-th best score, the *threshold*, rises early and rules out most of the others.

use std::cell::Cell;

use super::best_rows::{BestRows, ScoredRow};
use super::scorer::{PartLists, Scorer};
use super::window::{Accumulator, TermWindow};
use crate::store::{Part, PostingStore, RowAddress, WINDOW_ROWS, WeightedQuery};

/// Windows are ordered in groups that hold about this many pairs of a window and a term, which bounds memory.
const GROUP_TERMS: usize = 8192;

thread_local! {
    /// Kept between searches, because filling a new one takes as long as a search for a rare term.
    static IDLE_ACCUMULATOR: Cell<Option<Box<Accumulator>>> = const { Cell::new(None) };
}

/// The `k` best rows that have a term of `query` and pass `is_live`: by descending score, and then by ascending id.
pub(crate) fn top_k(
    store: &PostingStore,
    query: &WeightedQuery,
    k: usize,
    is_live: &dyn Fn(RowAddress) -> bool,
    id_of: &dyn Fn(RowAddress) -> u64,
) -> Vec<ScoredRow> {
    let mut accumulator = IDLE_ACCUMULATOR.take().unwrap_or_else(|| Box::new(Accumulator::new()));
    let mut best = BestRows::new(k, is_live, id_of);
    for part in store.parts().filter(|_| k > 0) {
        search_part(&part, &PartLists::new(&part, query), &mut accumulator, &mut best);
    }
    IDLE_ACCUMULATOR.set(Some(accumulator));
    best.into_sorted()
}

fn search_part(part: &Part, lists: &PartLists, accumulator: &mut Accumulator, best: &mut BestRows) {
    let PartLists { scorer, lists } = lists;
    let impact_factor = scorer.bm25.map_or(1.0, |bm25| part.impact_factor(bm25));
    let mut cursors: Vec<_> = lists.iter().map(|(list, _)| list.cursor()).collect();
    let mut first_rows = (0..part.rows()).step_by(WINDOW_ROWS);
    let (mut terms, mut windows) = (Vec::with_capacity(GROUP_TERMS.min(lists.len() * first_rows.len())), Vec::new());
    while first_rows.len() > 0 {
        terms.clear();
        while terms.len() < GROUP_TERMS
            && let Some(first_row) = first_rows.next()
        {
            let (start, mut remaining_bound) = (terms.len(), 0.0);
            for (cursor, &(ref list, weight)) in cursors.iter_mut().zip(lists).rev() {
                if let Some(postings) = cursor.next_window(first_row) {
                    let extreme = if weight < 0.0 { list.min_value } else { postings.max_impact * impact_factor };
                    remaining_bound += (weight * extreme).max(0.0);
                    terms.push(TermWindow { postings, weight, remaining_bound });
                }
            }
            terms[start..].reverse();
            windows.extend((start < terms.len()).then_some((remaining_bound, first_row, start..terms.len())));
        }
        windows.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        for (_, first_row, range) in windows.drain(..) {
            let scorer = Scorer { norms: scorer.norms.get(first_row..).unwrap_or_default(), ..*scorer };
            for (slot, score) in accumulator.score_window(&mut terms[range], scorer, best.threshold()) {
                if score >= best.threshold()
                    && let Some(address) = part.live_address((first_row + slot) as u32)
                {
                    best.offer(address, score);
                }
            }
        }
    }
}
