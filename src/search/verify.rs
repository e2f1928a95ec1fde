//! Measures a query's candidates exactly, and ranks them.

use super::plan::Plan;
use super::top::{Hit, keep_best};
use crate::simd::{Query, kernels};
use crate::store::{Place, Version};

/// Bytes of vectors that are on their way from memory while one is measured.
const PREFETCH_BYTES: usize = 4096;

/// Reusable room for [`verify`].
#[derive(Default)]
pub(super) struct VerifyScratch {
    /// An open-addressed set of the places met so far.
    seen: Vec<u64>,
    distinct: Vec<Place>,
}

impl VerifyScratch {
    /// The first appearance of each of `candidates`, in their order.
    fn distinct(&mut self, candidates: &[Place]) -> &[Place] {
        let slots = (8 * candidates.len()).next_power_of_two();
        self.seen.clear();
        self.seen.resize(slots, u64::MAX);
        self.distinct.resize(candidates.len(), Place::default());
        let mut count = 0;
        for &place in candidates {
            let key = u64::from(place.segment) << 32 | u64::from(place.row);
            let mut slot = (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize & (slots - 1);
            while (self.seen[slot] != key) & (self.seen[slot] != u64::MAX) {
                slot = (slot + 1) & (slots - 1);
            }
            self.distinct[count] = place;
            count += usize::from(std::mem::replace(&mut self.seen[slot], key) != key);
        }
        &self.distinct[..count]
    }
}

/// Fills `hits` with the nearest of `candidates`, which are best first and may repeat.
pub(super) fn verify(
    version: &Version,
    plan: &Plan,
    query: &Query,
    candidates: &[Place],
    scratch: &mut VerifyScratch,
    hits: &mut Vec<Hit>,
) {
    let candidates = scratch.distinct(candidates);
    let candidates = &candidates[..candidates.len().min(plan.rerank)];
    let (kernels, ahead) = (kernels(), PREFETCH_BYTES.div_ceil(version.space().row_bytes()).min(16));
    let prefetch = |place: &Place| version.segment(place.segment).prefetch_row(place.row);
    candidates.iter().take(ahead).for_each(prefetch);
    hits.clear();
    hits.extend(candidates.iter().enumerate().map(|(at, &place)| {
        candidates.get(at + ahead).inspect(|place| prefetch(place));
        let segment = version.segment(place.segment);
        Hit { distance: kernels.exact(query, segment.vector(place.row)), id: segment.id(place.row), place }
    }));
    keep_best(hits, plan.k);
}
