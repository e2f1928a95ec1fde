//! Verify (re-ranking): computes the exact distances of a fixed number of candidates from a PQ scan, and keeps the k
//! nearest. Unless the caller fixed that number, `bounded.rs` decides it instead.

use super::plan::Plan;
use super::probe::Probe;
use super::top_k::{Hit, keep_best};
use crate::simd::{Query, capacity_bytes, kernels, prefetch};
use crate::store::{RowAddress, Version};

/// How far ahead of the current candidate vectors are prefetched, in bytes. Heuristic.
const PREFETCH_BYTES: usize = 2 << 10;
/// The most candidates to prefetch ahead, however small their vectors. Heuristic.
const MAX_PREFETCH_ROWS: usize = 16;

/// Reusable buffers for [`verify`].
#[derive(Default)]
pub(super) struct VerifyScratch {
    /// A hash set of the candidates' row addresses, with linear probing. `u64::MAX` marks an empty slot.
    seen: Vec<u64>,
    distinct: Vec<RowAddress>,
}

impl VerifyScratch {
    pub(super) fn capacity_bytes(&self) -> usize {
        capacity_bytes(&self.seen) + capacity_bytes(&self.distinct)
    }

    /// The slot of `seen` that holds `key`, or the empty slot where it belongs. The hash is Fibonacci hashing.
    #[inline]
    fn slot(&self, key: u64) -> usize {
        let mask = self.seen.len() - 1;
        let mut slot = (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize & mask;
        while (self.seen[slot] != key) & (self.seen[slot] != u64::MAX) {
            slot = (slot + 1) & mask;
        }
        slot
    }

    /// The first `limit` distinct `candidates`, in their order.
    fn distinct(&mut self, candidates: &[RowAddress], limit: usize) -> &mut [RowAddress] {
        self.seen.clear();
        // At most 1/8 full, so collisions are rare.
        self.seen.resize((8 * candidates.len()).next_power_of_two(), u64::MAX);
        self.distinct.resize(candidates.len(), RowAddress::default());
        let mut count = 0;
        for &address in candidates {
            let key = bytemuck::cast(address);
            let slot = self.slot(key);
            self.distinct[count] = address;
            count += usize::from(std::mem::replace(&mut self.seen[slot], key) != key);
            if count == limit {
                break;
            }
        }
        &mut self.distinct[..count]
    }

    /// Whether the last call of [`Self::distinct`] returned `address`.
    fn has_seen(&self, address: RowAddress) -> bool {
        self.seen[self.slot(bytemuck::cast(address))] != u64::MAX
    }
}

/// Calls `take` with the position and the exact distance of each of `rows`.
#[inline]
pub(super) fn for_each_distance(
    version: &Version,
    query: &Query,
    rows: &[RowAddress],
    mut take: impl FnMut(usize, f32),
) {
    let (kernels, ahead) = (kernels(), PREFETCH_BYTES.div_ceil(version.space().row_bytes()).min(MAX_PREFETCH_ROWS));
    let vector = |address: &RowAddress| version.vectors.vector(*address);
    // The ends of each row are fetched early, which also has its pages' addresses translated.
    let touch = |address: &RowAddress| version.vectors.prefetch_row_ends(*address);
    rows.iter().take(2 * MAX_PREFETCH_ROWS).for_each(touch);
    rows.iter().take(ahead).for_each(|address| prefetch(vector(address)));
    for (at, address) in rows.iter().enumerate() {
        rows.get(at + 2 * MAX_PREFETCH_ROWS).inspect(|address| touch(address));
        take(at, kernels.exact(query, vector(address), rows.get(at + ahead).map_or(&[], vector)));
    }
}

/// The live rows in the delta of those `probes` that are oversized, each with its list's score. A list is oversized if it
/// has gained far more rows than the mean list has, and the codes were not trained for such rows.
pub(super) fn oversized_rows(version: &Version, probes: &[Probe]) -> impl Iterator<Item = (RowAddress, f32)> {
    let probes = if version.backlog.oversized > 0 { probes } else { &[] };
    let rows = probes.iter().filter(|probe| version.vectors.is_oversized(probe.list)).flat_map(|probe| {
        let runs = version.vectors.delta_runs(probe.list);
        runs.flat_map(move |run| run.rows().map(move |row| (RowAddress { segment: run.segment, row }, probe.score)))
    });
    rows.filter(|&(address, _)| version.ids.is_live(address))
}

/// Fills `hits` with the k nearest of `candidates` and of the [`oversized_rows`], nearest first. The candidates come from
/// the lists in `probes`, and may repeat. Only the first `plan.rerank` distinct ones are measured. Returns how many rows were.
pub(super) fn verify(
    version: &Version,
    plan: &Plan,
    query: &Query,
    (probes, candidates): (&[Probe], &[RowAddress]),
    scratch: &mut VerifyScratch,
    hits: &mut Vec<Hit>,
) -> u64 {
    let candidates = scratch.distinct(candidates, plan.rerank);
    // Rows in the delta (written since the last compaction) go last, while their chunks' headers are prefetched.
    version.vectors.move_delta_last(candidates);
    let hit = |address, distance| Hit { address, ..Hit::new(version.vectors.id(address), distance) };
    hits.clear();
    for_each_distance(version, query, candidates, |at, distance| hits.push(hit(candidates[at], distance)));
    let mut measured = candidates.len() as u64;
    for (address, _) in oversized_rows(version, probes).filter(|&(address, _)| !scratch.has_seen(address)) {
        hits.push(hit(address, kernels().exact(query, version.vectors.vector(address), &[])));
        measured += 1;
        // Bounds the memory. The threshold is heuristic.
        if hits.len() > 4 * plan.k + 256 {
            keep_best(hits, plan.k);
        }
    }
    keep_best(hits, plan.k);
    measured
}
