//! Combines several rankings into one, by their ranks or by their normalized scores.

use std::collections::{BTreeMap, HashSet};

use super::candidate::Candidate;
use crate::request::{Fusion, FusionMethod};

/// Every record of `rankings`, best first.
pub(super) fn fuse(fusion: &Fusion, rankings: &[Vec<Candidate>]) -> Vec<Candidate> {
    let mut fused = BTreeMap::new();
    for (at, ranking) in rankings.iter().enumerate() {
        let weight = fusion.weights.get(at).copied().unwrap_or(1.0);
        // A record is in a grouped ranking once for each of its groups, and counts only at its first place.
        let mut seen = HashSet::new();
        let distinct: Vec<_> = ranking.iter().filter(|hit| seen.insert(hit.row.id)).collect();
        let (mean, deviation) = mean_and_deviation(&distinct);
        let sign = if fusion.negated.contains(&at) { -1.0 } else { 1.0 };
        for (hit, rank) in distinct.into_iter().zip(1u32..) {
            let share = match fusion.method {
                FusionMethod::Rrf => 1.0 / (fusion.rrf_k + f64::from(rank) / weight),
                FusionMethod::Dbsf if deviation > 0.0 => weight * (0.5 + sign * (hit.score - mean) / (6.0 * deviation)),
                FusionMethod::Dbsf => weight * 0.5,
            };
            fused.entry(hit.row.id).or_insert_with(|| Candidate::new(hit.row, 0.0)).score += share;
        }
    }
    let mut fused: Vec<_> = fused.into_values().collect();
    fused.sort_by(Candidate::compare);
    fused
}

/// The mean of the scores, and their sample standard deviation, which is 0 if they are all equal.
fn mean_and_deviation(hits: &[&Candidate]) -> (f64, f64) {
    let count = hits.len() as f64;
    let mean = hits.iter().map(|hit| hit.score).sum::<f64>() / count;
    if hits.iter().all(|hit| hit.score == hits[0].score) {
        return (mean, 0.0);
    }
    (mean, (hits.iter().map(|hit| (hit.score - mean).powi(2)).sum::<f64>() / (count - 1.0)).sqrt())
}
