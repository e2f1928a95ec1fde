//! Verify (re-ranking): computes the exact distances of a fixed number of candidates from a PQ scan, and keeps the k
//! nearest. Unless the caller fixed that number, `bounded.rs` decides it instead.

use super::plan::Plan;
use super::probe::Probe;
use super::row_numbers::RowNumbers;
use super::top_k::{Hit, keep_best};
use crate::error::Result;
use crate::simd::{Query, capacity_bytes, kernels, prefetch};
use crate::store::disk::Disk;
use crate::store::{RowAddress, Version};

/// How far ahead of the current candidate vectors are prefetched, in bytes. Heuristic.
const PREFETCH_BYTES: usize = 2 << 10;
/// The rows whose ends and ids are prefetched together. Heuristic.
pub(super) const PREFETCH_ROWS: usize = 32;

/// Reusable buffers for [`verify`].
#[derive(Default)]
pub(super) struct VerifyScratch {
    seen: RowNumbers,
    distinct: Vec<RowAddress>,
}

impl VerifyScratch {
    pub(super) fn capacity_bytes(&self) -> usize {
        self.seen.capacity_bytes() + capacity_bytes(&self.distinct)
    }

    /// The first `limit` distinct `candidates`, in their order.
    fn distinct(&mut self, candidates: &[RowAddress], limit: usize) -> &mut [RowAddress] {
        self.seen.clear();
        self.seen.reserve(candidates.len().min(limit));
        self.distinct.resize(candidates.len(), RowAddress::default());
        for &address in candidates {
            self.distinct[self.seen.insert(address)] = address;
            if self.seen.len() == limit {
                break;
            }
        }
        &mut self.distinct[..self.seen.len()]
    }
}

/// Calls `take` with the position of each of `rows`, the row and its exact distance.
#[inline]
pub(super) fn for_each_distance<T>(
    version: &Version,
    query: &Query,
    rows: &mut [T],
    address: impl Fn(&T) -> RowAddress,
    mut take: impl FnMut(usize, &mut T, f32),
) -> Result<()> {
    if let Some(disk) = Disk::of(version) {
        let distances = distances_from_disk(&disk, query, &rows.iter().map(&address).collect::<Vec<_>>())?;
        for (at, distance) in distances.into_iter().enumerate() {
            take(at, &mut rows[at], distance);
        }
        return Ok(());
    }
    let (kernels, row_bytes, vector) =
        (kernels(), version.space().row_bytes(), |row: &T| version.vectors.vector(address(row)));
    // The caller has prefetched the ends of the rows, which is all of a short one.
    let ahead = if row_bytes <= 128 { rows.len() } else { PREFETCH_BYTES.div_ceil(row_bytes) };
    rows.iter().take(if row_bytes <= 128 { 0 } else { ahead }).for_each(|row| prefetch(vector(row)));
    for at in 0..rows.len() {
        let distance = kernels.exact(query, vector(&rows[at]), rows.get(at + ahead).map_or(&[], vector));
        take(at, &mut rows[at], distance);
    }
    Ok(())
}

#[cold]
fn distances_from_disk(disk: &Disk, query: &Query, addresses: &[RowAddress]) -> Result<Vec<f32>> {
    let mut distances = Vec::with_capacity(addresses.len());
    disk.for_each_vector(addresses, |vector| distances.push(kernels().exact(query, vector, &[])))?;
    Ok(distances)
}

/// Sets the id of each of `hits` from its address.
#[inline]
pub(super) fn fill_ids(version: &Version, hits: &mut [Hit]) -> Result<()> {
    match Disk::of(version) {
        Some(disk) => {
            let ids = disk.ids(&hits.iter().map(|hit| hit.address).collect::<Vec<_>>())?;
            hits.iter_mut().zip(ids).for_each(|(hit, id)| hit.id = id);
        }
        None => hits.iter_mut().for_each(|hit| hit.id = version.vectors.id(hit.address)),
    }
    Ok(())
}

/// Fills `hits` with the `k` nearest of `rows`, nearest first.
pub(super) fn nearest_of(
    version: &Version,
    query: &Query,
    rows: &mut [RowAddress],
    k: usize,
    hits: &mut Vec<Hit>,
) -> Result<()> {
    hits.clear();
    let ahead = |rows: &[RowAddress]| version.prefetch_rows(rows.iter().take(PREFETCH_ROWS).copied());
    ahead(rows);
    // A disk is given all the reads at once.
    let (size, mut rest) = (if Disk::of(version).is_some() { rows.len() } else { PREFETCH_ROWS }, rows);
    while let Some(rows) = rest.split_off_mut(..rest.len().min(size)).filter(|rows| !rows.is_empty()) {
        ahead(rest);
        let keep = |_, &mut address: &mut RowAddress, distance| hits.push(Hit { address, ..Hit::new(0, distance) });
        for_each_distance(version, query, rows, |&row| row, keep)?;
    }
    // Ids break ties, but each is a cache miss, so only those of the rows up to the k-th distance are read.
    if hits.len() > k {
        let last = hits.select_nth_unstable_by(k - 1, |a, b| a.distance.total_cmp(&b.distance)).1.distance;
        hits.retain(|hit| hit.distance <= last);
    }
    hits.iter().for_each(|hit| version.vectors.prefetch_id(hit.address));
    fill_ids(version, hits)?;
    keep_best(hits, k);
    Ok(())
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
) -> Result<u64> {
    let candidates = scratch.distinct(candidates, plan.rerank);
    // Oversized rows are in the delta, which is always in memory.
    let hit = |address, distance| Hit { address, ..Hit::new(version.vectors.id(address), distance) };
    nearest_of(version, query, candidates, plan.k, hits)?;
    let mut measured = candidates.len() as u64;
    for (address, _) in oversized_rows(version, probes).filter(|&(address, _)| !scratch.seen.contains(address)) {
        hits.push(hit(address, kernels().exact(query, version.vectors.vector(address), &[])));
        measured += 1;
        // Bounds the memory. The threshold is heuristic.
        if hits.len() > 4 * plan.k + 256 {
            keep_best(hits, plan.k);
        }
    }
    keep_best(hits, plan.k);
    Ok(measured)
}
