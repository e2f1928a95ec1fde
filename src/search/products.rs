//! The two matrix products of a query's first stages, computed for a few queries at once. Each matrix is then read once
//! for all of them, and for a single query that reading takes longer than the arithmetic.

use std::ops::Range;
use std::sync::OnceLock;

/// The queries that share a [`Products`].
pub(crate) const QUERIES_PER_PRODUCT: usize = 8;

/// Any thread may fill in either product. A query that finds one missing computes its own row, with the same result.
pub(crate) struct Products {
    pub(crate) queries: Range<usize>,
    /// The score of each group of centroids, and the values that the lookup table is made from.
    pub(super) group_scores: OnceLock<Vec<f32>>,
    pub(super) table_values: OnceLock<Vec<f32>>,
}

impl Products {
    pub(crate) fn new(queries: Range<usize>) -> Self {
        Self { queries, group_scores: OnceLock::new(), table_values: OnceLock::new() }
    }

    pub(super) fn group_scores_of(&self, query: usize) -> Option<&[f32]> {
        self.row(&self.group_scores, query)
    }

    pub(super) fn table_values_of(&self, query: usize) -> Option<&[f32]> {
        self.row(&self.table_values, query)
    }

    fn row<'p>(&self, product: &'p OnceLock<Vec<f32>>, query: usize) -> Option<&'p [f32]> {
        let all = product.get()?;
        all.chunks(all.len() / self.queries.len()).nth(query - self.queries.start)
    }
}
