//! The nodes of a query tree that score records by a vector or a text.

use std::collections::BTreeSet;

use super::candidate::{Candidate, score_of};
use crate::attributes::Filter;
use crate::engine::slices::{RowRef, Slices, Terms};
use crate::error::Result;
use crate::request::{Nearest, Output, Query, QueryTree, Scorer, SearchOptions};
use crate::vectors::{MAX_K, Vectors};

pub(super) struct Leaf<'a> {
    pub(super) slices: &'a Slices<'a>,
    pub(super) node: &'a QueryTree,
    /// That of the tree's root.
    pub(super) output: Output,
}

/// The options of the dense search for `nearest`.
pub(super) fn search_options(nearest: &Nearest, filter: Option<Filter>, output: Output) -> SearchOptions {
    let Output { allow_partial, allow_stale, .. } = output;
    let (field, recall) = (nearest.field.clone(), nearest.recall);
    SearchOptions { field, recall, filter, allow_partial, allow_stale, ..SearchOptions::default() }
}

impl Leaf<'_> {
    /// The `k` best records that match `filter`.
    pub(super) async fn search(&self, k: usize, filter: Option<Filter>) -> Result<Vec<Candidate>> {
        self.rank(k, filter, None).await
    }

    /// The records of `inputs` by their exact scores. Those that lack the field, or share no term with the query, are
    /// left out.
    pub(super) async fn rank_again(&self, inputs: &[Vec<Candidate>]) -> Result<Vec<Candidate>> {
        let ids = Vec::from_iter(inputs.iter().flatten().map(|hit| hit.row.id).collect::<BTreeSet<_>>());
        let (mut parts, mut ranked) = (ids.chunks(MAX_K), Vec::new());
        // Even with no input there is one call, which reports a wrong field or vector.
        for part in [parts.next().unwrap_or_default()].into_iter().chain(parts) {
            ranked.extend(self.rank(part.len().max(1), None, Some(part)).await?);
        }
        ranked.sort_by(Candidate::compare);
        Ok(ranked)
    }

    async fn rank(&self, k: usize, filter: Option<Filter>, among: Option<&[u64]>) -> Result<Vec<Candidate>> {
        let terms = match &self.node.scorer {
            Scorer::Nearest(nearest) => return self.nearest(nearest, k, filter, among).await,
            Scorer::Sparse { field, vector } => Terms::Sparse { field: field.clone(), vector: vector.clone() },
            Scorer::Text { field, text } => Terms::Text { field: field.clone(), text: text.clone() },
            Scorer::Fuse(_) => return Ok(Vec::new()),
        };
        let best = self.slices.rank_terms(terms, k, filter, among.map(<[u64]>::to_vec)).await?;
        Ok(best.into_iter().map(|(row, score)| Candidate::new(row, score.into())).collect())
    }

    async fn nearest(
        &self,
        nearest: &Nearest,
        k: usize,
        filter: Option<Filter>,
        among: Option<&[u64]>,
    ) -> Result<Vec<Candidate>> {
        let metric = self.slices.schema().space_of(nearest.field.as_deref(), self.slices.space())?.metric;
        let options = search_options(nearest, filter, self.output);
        let options = if among.is_some() { options.recall(1.0) } else { options };
        let query = Query::new(Vectors::new(&nearest.vector, nearest.vector.len())?, k, options);
        let found = self.slices.search(&query, among).await?;
        let hit = |(&id, &distance): (&u64, &f32)| Candidate {
            distance: Some(distance),
            ..Candidate::new(RowRef { id, address: None }, score_of(nearest, metric, distance))
        };
        Ok(found.ids(0).iter().zip(found.distances(0)).map(hit).collect())
    }
}
