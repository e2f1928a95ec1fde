//! The score of a posting, and of single rows.

use foldhash::HashMap;

use crate::store::{Bm25, Part, PostingList, PostingStore, RowAddress, WeightedQuery};

/// Scores the postings of some consecutive rows, which it numbers from 0.
#[derive(Clone, Copy)]
pub(super) struct Scorer<'a> {
    /// `None` for a sparse field.
    pub(super) bm25: Option<&'a Bm25>,
    pub(super) norms: &'a [u8],
}

impl Scorer<'_> {
    /// What a posting adds to its row's score. Adding 0.0 turns -0.0 into 0.0, so no sum of these is ever -0.0.
    #[inline(always)]
    pub(super) fn score(self, weight: f32, value: f32, row: usize) -> f32 {
        match self.bm25 {
            Some(bm25) => weight * bm25.saturation(value, self.norms, row),
            None => weight * value + 0.0,
        }
    }
}

/// The lists that one part has for a query's terms, in the query's order, each with its term's weight.
pub(super) struct PartLists<'a> {
    pub(super) scorer: Scorer<'a>,
    pub(super) lists: Vec<(PostingList<'a>, f32)>,
}

impl<'a> PartLists<'a> {
    pub(super) fn new(part: &Part<'a>, query: &'a WeightedQuery) -> Self {
        let lists = query.terms.iter().filter_map(|&(term, weight)| Some((part.list(term)?, weight))).collect();
        Self { scorer: Scorer { bm25: query.bm25.as_ref(), norms: part.norms() }, lists }
    }

    /// `None` if the row has none of the terms.
    pub(super) fn score(&self, row: u32) -> Option<f32> {
        let score =
            |(list, weight): &(PostingList, f32)| Some(self.scorer.score(*weight, list.find(row)?, row as usize));
        self.lists.iter().filter_map(score).reduce(|sum, score| sum + score)
    }
}

/// The score of each of `rows`, with the same bits as a top-k search gives. It is `None` for a row that has no live
/// document, or none of the query's terms.
pub(crate) fn score_rows(store: &PostingStore, query: &WeightedQuery, rows: &[RowAddress]) -> Vec<Option<f32>> {
    let mut by_part = HashMap::default();
    let score = |&address: &RowAddress| {
        let (number, part, row) = store.locate(address)?;
        by_part.entry(number).or_insert_with(|| PartLists::new(&part, query)).score(row)
    };
    rows.iter().map(score).collect()
}
