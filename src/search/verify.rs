//! Measures a query's candidates exactly, and ranks them.

use super::top::{Hit, keep_best};
use crate::simd::{Query, kernels};
use crate::store::{Place, Version};

/// Bytes of vectors that are on their way from memory while one is measured.
const PREFETCH_BYTES: usize = 4096;

/// Fills `hits` with the `k` nearest of `candidates`.
pub(super) fn verify(version: &Version, query: &Query, candidates: &[Place], k: usize, hits: &mut Vec<Hit>) {
    let (kernels, ahead) = (kernels(), PREFETCH_BYTES.div_ceil(version.space().row_bytes()).min(16));
    let prefetch = |place: &Place| version.segment(place.segment).prefetch_row(place.row);
    candidates.iter().take(ahead).for_each(prefetch);
    hits.clear();
    hits.extend(candidates.iter().enumerate().map(|(at, &place)| {
        candidates.get(at + ahead).inspect(|place| prefetch(place));
        let segment = version.segment(place.segment);
        Hit { distance: kernels.exact(query, segment.vector(place.row)), id: segment.id(place.row), place }
    }));
    keep_best(hits, k);
}
