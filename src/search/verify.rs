//! Verify (re-ranking): computes the exact distances of the candidates from a PQ scan, and keeps the k nearest.

use super::plan::Plan;
use super::probe::Probe;
use super::top_k::{Hit, keep_best};
use crate::simd::{Query, capacity_bytes, kernels};
use crate::store::{RowAddress, Version};

/// How far ahead of the current candidate vectors are prefetched, in bytes. Heuristic.
const PREFETCH_BYTES: usize = 12 << 10;
/// The most candidates to prefetch ahead, however small their vectors. Heuristic.
const MAX_PREFETCH_ROWS: usize = 32;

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

/// Fills `hits` with the k nearest of `candidates`, nearest first. The candidates come from the lists in `probes`, and
/// may repeat. Only the first `plan.rerank` distinct ones are measured.
pub(super) fn verify(
    version: &Version,
    plan: &Plan,
    query: &Query,
    (probes, candidates): (&[Probe], &[RowAddress]),
    scratch: &mut VerifyScratch,
    hits: &mut Vec<Hit>,
) {
    let candidates = scratch.distinct(candidates, plan.rerank);
    // Rows in the delta (written since the last compaction) go last, while their chunks' headers are prefetched.
    version.vectors.move_delta_last(candidates);
    let (kernels, ahead) = (kernels(), PREFETCH_BYTES.div_ceil(version.space().row_bytes()).min(MAX_PREFETCH_ROWS));
    let prefetch = |address: &RowAddress| version.vectors.prefetch_row(*address);
    candidates.iter().take(ahead).for_each(prefetch);
    let measure = |address| Hit {
        distance: kernels.exact(query, version.vectors.vector(address)),
        id: version.vectors.id(address),
        address,
    };
    hits.clear();
    hits.extend(candidates.iter().enumerate().map(|(at, &address)| {
        candidates.get(at + ahead).inspect(|address| prefetch(address));
        measure(address)
    }));
    if version.backlog.oversized > 0 {
        // A list is oversized if it has gained far more rows than the mean list has. The codes were not trained for
        // such rows, so until a compaction splits the list, all of its rows in the delta get exact distances.
        let oversized = probes.iter().filter(|probe| version.vectors.is_oversized(probe.list));
        for run in oversized.flat_map(|probe| version.vectors.delta_runs(probe.list)) {
            let addresses = run.rows().map(|row| RowAddress { segment: run.segment, row });
            hits.extend(
                addresses.filter(|&address| version.ids.is_live(address) && !scratch.has_seen(address)).map(measure),
            );
            // Bounds the memory. The threshold is heuristic.
            if hits.len() > 4 * plan.k + 256 {
                keep_best(hits, plan.k);
            }
        }
    }
    keep_best(hits, plan.k);
}
