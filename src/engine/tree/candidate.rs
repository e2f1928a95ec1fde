//! A hit on its way up a query tree, before its record is read.

use std::cmp::Ordering;

use crate::attributes::Value;
use crate::request::Nearest;
use crate::store::RowRef;
use crate::vectors::Metric;

#[derive(Clone, Debug)]
pub(super) struct Candidate {
    pub(super) row: RowRef,
    pub(super) score: f64,
    pub(super) distance: Option<f32>,
    pub(super) group: Option<Value>,
}

impl Candidate {
    pub(super) fn new(row: RowRef, score: f64) -> Self {
        Self { row, score, distance: None, group: None }
    }

    /// Best first: by descending score, and then by internal id.
    pub(super) fn compare(&self, other: &Self) -> Ordering {
        other.score.total_cmp(&self.score).then(self.row.id.cmp(&other.row.id))
    }
}

/// The score of a hit at `distance` under `metric`.
pub(super) fn score_of(nearest: &Nearest, metric: Metric, distance: f32) -> f64 {
    // Subtracting from 0.0 never gives -0.0.
    match (nearest.scores_similarity, metric, f64::from(distance)) {
        (true, Metric::L2, squared) => 0.0 - squared.sqrt(),
        (true, Metric::Cosine, distance) => 1.0 - distance,
        (_, _, distance) => 0.0 - distance,
    }
}
