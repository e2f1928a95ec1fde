//! A probe, which is one IVF list chosen for a query, and the query's hardness, which adaptive probing scales its probe
//! budget by.

use crate::quantize::ListId;
use crate::simd::Scored;

/// A list to scan, and its centroid's score: the squared distance to the query, or the negated inner product.
#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(crate) struct Probe {
    pub(crate) list: ListId,
    pub(crate) score: f32,
}

impl From<&Scored> for Probe {
    fn from(near: &Scored) -> Self {
        Self { list: ListId(near.tag()), score: near.score() }
    }
}

/// Sorts `probes` by score, if those before `middle` and those from there on are each in order.
pub(super) fn merge_by_score(probes: &mut [Probe], middle: usize) {
    /// Up to this many late probes are moved into place one by one.
    const MAX_INSERTED: usize = 8;
    let Some(highest) = probes[..middle].last().map(|probe| probe.score) else { return };
    let late = probes[middle..].partition_point(|probe| probe.score < highest);
    if late > MAX_INSERTED {
        return probes[..middle + late].sort_by(|a, b| a.score.total_cmp(&b.score));
    }
    for at in middle..middle + late {
        let probe = probes[at];
        let place = probes[..at].partition_point(|earlier| earlier.score <= probe.score);
        probes.copy_within(place..at, place + 1);
        probes[place] = probe;
    }
}

/// [`hardness`] compares the nearest centroid with the one of this rank, counted from 1. Heuristic.
pub(super) const HARDNESS_RANK: usize = 16;

/// How hard a query is, from 0 to 1: (score of its nearest centroid / score of its 16th nearest)^2, or 1 if there is no
/// 16th with a positive score. A query that is about equally near to many centroids has its neighbors spread over many
/// lists. `nearest` is sorted by score.
pub(crate) fn hardness(nearest: &[Scored]) -> f32 {
    match (nearest.first(), nearest.get(HARDNESS_RANK - 1)) {
        (Some(first), Some(reference)) if reference.score() > 0.0 => {
            (first.score() / reference.score()).clamp(0.0, 1.0).powi(2)
        }
        _ => 1.0,
    }
}
