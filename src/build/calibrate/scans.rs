//! The scans that calibration runs over an index's rows and codes. A distributed build runs them on one segment at a
//! time, and merges the results.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::monitor::Monitor;
use crate::quantize::{ListId, MAX_ENTRIES};
use crate::ragged::Ragged;
use crate::search::{Batch, Plan, Probe};
use crate::store::{CALIBRATED_KS, RowAddress, SearchSetting, Version};
use crate::vectors::Vectors;

/// The rows that are found for each query: one more than the largest k, since a query that is a row finds itself.
pub(super) const NEAREST_ROWS: usize = CALIBRATED_KS[2] + 1;

/// How to calibrate.
#[derive(Clone, Copy)]
pub(in crate::build) struct Setup<'a> {
    /// Whether the queries are rows of the index.
    pub(in crate::build) held_out: bool,
    /// How many of the queries, at the end, are recently written rows.
    pub(in crate::build) recent: usize,
    /// Bytes that calibration may allocate.
    pub(in crate::build) memory: usize,
    pub(in crate::build) monitor: &'a Arc<Monitor>,
}

/// One of a query's nearest rows.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(in crate::build) struct Neighbor {
    pub(in crate::build) id: u64,
    pub(in crate::build) address: RowAddress,
    pub(in crate::build) distance: f32,
    /// 1 if the query is a row of the index, and this is that row or an exact copy of it.
    is_duplicate: u16,
    list_count: u16,
    lists: [ListId; MAX_ENTRIES],
}

impl Neighbor {
    pub(super) fn is_duplicate(&self) -> bool {
        self.is_duplicate == 1
    }

    /// The lists in which the row has an entry (code), primary list first.
    pub(super) fn lists(&self) -> &[ListId] {
        &self.lists[..self.list_count.into()]
    }
}

/// The row of an entry, and the score by which the PQ filter ranks that entry.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(in crate::build) struct ScoredEntry {
    pub(in crate::build) score: f32,
    pub(in crate::build) address: RowAddress,
}

/// A run of the PQ filter.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(in crate::build) struct CodeScan {
    pub(super) probe_budget: f32,
    /// How many entries of rows other than the query are ranked.
    pub(super) limit: usize,
}

impl CodeScan {
    /// How many entries to keep. The extra ones make room for the query's own.
    pub(in crate::build) fn candidates(self) -> usize {
        self.limit + MAX_ENTRIES
    }

    pub(super) fn plan(self, version: &Version) -> Plan {
        // The plan has k = 1, so `keep` is a count.
        let (probe_budget, keep) = (self.probe_budget, self.candidates() as f32);
        Plan::from_setting(version, SearchSetting { probe_budget, groups: f32::INFINITY, keep }, 1, true, 1)
    }
}

/// Some queries, and the index that they are run on.
#[derive(Clone)]
pub(in crate::build) struct Scans<'a> {
    pub(in crate::build) version: Arc<Version>,
    pub(in crate::build) queries: &'a Vectors<'a>,
    pub(in crate::build) setup: Setup<'a>,
}

impl Scans<'_> {
    /// Each query's [`NEAREST_ROWS`] nearest rows, as Flat finds them at `probe_budget`. An infinite budget is exact.
    pub(in crate::build) fn nearest(&self, probe_budget: f32) -> Result<Ragged<Neighbor>> {
        let (version, setting) = (&*self.version, SearchSetting { probe_budget, groups: f32::INFINITY, keep: 1.0 });
        let plan = Plan::from_setting(version, setting, NEAREST_ROWS, false, 1);
        let found = self.in_batches(plan, |_, batch| batch.nearest_in(batch.route()?.as_ref()))?;
        let mut addresses: Vec<RowAddress> = found.rows().flatten().map(|hit| hit.address).collect();
        addresses.par_sort_unstable();
        addresses.dedup();
        let (lists_of, mut nearest) = (version.snapshot.lists_of(&addresses), Ragged::default());
        for (query, hits) in found.rows().enumerate() {
            nearest.push(hits.iter().map(|hit| {
                let lists = lists_of.row(addresses.partition_point(|other| *other < hit.address));
                let is_duplicate =
                    self.setup.held_out && version.vectors.vector(hit.address) == self.queries.row(query);
                Neighbor {
                    id: hit.id,
                    address: hit.address,
                    distance: hit.distance,
                    is_duplicate: is_duplicate.into(),
                    list_count: lists.len().min(MAX_ENTRIES) as u16,
                    lists: std::array::from_fn(|at| lists.get(at).copied().unwrap_or_default()),
                }
            }));
        }
        Ok(nearest)
    }

    /// The lists that each query probes in `scan`. This needs no rows, only the sizes of the lists.
    pub(in crate::build) fn route(&self, scan: CodeScan) -> Result<Ragged<Probe>> {
        self.in_batches(scan.plan(&self.version), |_, batch| Ok(batch.route()?.unwrap_or_default()))
    }

    /// The best entries of each query among its `probes`, best first.
    pub(in crate::build) fn best_entries(&self, scan: CodeScan, probes: &Ragged<Probe>) -> Result<Ragged<ScoredEntry>> {
        self.in_batches(scan.plan(&self.version), |first, batch| {
            let mut own = Ragged::default();
            (first..first + batch.queries.len()).for_each(|query| own.push(probes.row(query).iter().copied()));
            best_entries(batch, &own)
        })
    }

    /// Runs `work` on the queries in batches that fit in memory, with the position of each batch's first query.
    pub(super) fn in_batches<T: Copy>(
        &self,
        plan: Plan,
        work: impl Fn(usize, &Batch) -> Result<Ragged<T>>,
    ) -> Result<Ragged<T>> {
        let bytes = plan.bytes_per_query(&self.version, rayon::current_num_threads());
        let (mut all, size) = (Ragged::default(), (self.setup.memory / 4 / bytes).clamp(1, 1024));
        for first in (0..self.queries.len()).step_by(size) {
            let queries = self.queries.slice(first..self.queries.len().min(first + size)).into_owned();
            let batch =
                Batch { monitor: self.setup.monitor.clone(), ..Batch::new(self.version.clone(), queries, plan) };
            all.append(&work(first, &batch)?);
        }
        Ok(all)
    }
}

/// The best entries of each query of `batch` among its `probes`, best first.
pub(super) fn best_entries(batch: &Batch, probes: &Ragged<Probe>) -> Result<Ragged<ScoredEntry>> {
    let mut best = Ragged::default();
    for entries in batch.score_entries(probes)?.rows() {
        best.push(entries.iter().map(|&(score, address)| ScoredEntry { score, address }));
    }
    Ok(best)
}
