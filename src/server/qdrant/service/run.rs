//! Runs planned queries.

use super::context::Context;
use crate::error::Result;
use crate::request::{Hit, QueryTree};
use crate::server::qdrant::errors::wrong_input;
use crate::server::qdrant::mapping::{Clauses, Collection, Selection};
use crate::server::qdrant::model::{FoundPoint, OrderBy};
use crate::vectors::MAX_K;

pub(super) struct Plan {
    pub(super) source: Source,
    /// The filter, without those of the queries above this one.
    pub(super) clauses: Clauses,
    pub(super) limit: usize,
    /// The filter for the points that also count as hits, though their vectors are all zeros under cosine. The engine
    /// cannot find them, and they score 0.
    pub(super) zero_vectors: Option<Clauses>,
}

pub(super) enum Source {
    /// The tree's `k` and filter are still to be set. If `is_distance`, its scores are negated distances.
    Tree { tree: Box<QueryTree>, is_distance: bool },
    /// Points in order of id or of a payload value, which all get one score.
    Listing { order: Option<OrderBy>, score: f32 },
}

/// `tree` as the root of a query for `k` hits.
pub(super) fn root(mut tree: QueryTree, k: usize, clauses: &Clauses, selection: &Selection) -> Result<QueryTree> {
    (tree.output.with_attributes, tree.output.with_vectors) = (selection.has_payload(), selection.has_vectors());
    Ok(QueryTree { k, filter: clauses.parse()?, ..tree })
}

impl Context {
    /// The points of each plan, with the selected parts. The trees among the plans run as one batch.
    pub(super) async fn run(
        &self,
        collection: &Collection,
        plans: Vec<(Plan, &Selection)>,
    ) -> Result<Vec<Vec<FoundPoint>>> {
        let (mut answers, mut trees, mut waiting) = (Vec::new(), Vec::new(), Vec::new());
        for (Plan { source, clauses, limit, .. }, selection) in plans {
            match source {
                Source::Tree { tree, is_distance } => {
                    let mut k = limit.min(MAX_K);
                    if limit > MAX_K {
                        // Such a limit stands for "all", and memory is reserved for as many hits as are asked for.
                        k = k.min(self.api().count(&collection.name, clauses.parse()?).await? as usize + 1);
                    }
                    trees.push(root(*tree, k, &clauses, selection)?);
                    waiting.push((answers.len(), limit, is_distance, selection));
                    answers.push(Vec::new());
                }
                Source::Listing { order, score } => {
                    let points = match order {
                        Some(order) => self.list_by_value(collection, &clauses, (&order, limit), selection).await?,
                        None => self.list_by_id(collection, &clauses, (None, limit), selection).await?,
                    };
                    answers.push(points.into_iter().map(|point| FoundPoint { score: Some(score), ..point }).collect());
                }
            }
        }
        if trees.is_empty() {
            return Ok(answers);
        }
        let rankings = self.api().query(&collection.name, trees, self.deadline, &*self.temporary_charge()?).await?;
        for (ranking, (at, limit, is_distance, selection)) in rankings.into_iter().zip(waiting) {
            if limit > MAX_K && ranking.hits.len() == MAX_K {
                return Err(wrong_input(format_args!(
                    "a query can find at most {MAX_K} points, with its offset; lower the limit, or scroll"
                )));
            }
            let points = ranking.hits.into_iter().map(|hit| self.scored(collection, hit, is_distance, selection));
            answers[at] = points.collect::<Result<_>>()?;
        }
        Ok(answers)
    }

    pub(super) fn scored(
        &self,
        collection: &Collection,
        hit: Hit,
        is_distance: bool,
        selection: &Selection,
    ) -> Result<FoundPoint> {
        self.reserve_answer(hit.record.memory_bytes())?;
        let score = if is_distance { hit.score.abs() } else { hit.score };
        Ok(FoundPoint { score: Some(score as f32), ..collection.found(hit.record, selection)? })
    }
}
