//! The ground-truth sample: the true nearest neighbors of some queries, and what a search needs to find each one.
//!
//! A neighbor is found if one of its lists is probed, which takes a certain probe budget (entries to scan, in mean list
//! sizes) and a certain number of groups (clusters of centroids) searched. With PQ, its entry (code) must also rank
//! among the candidates. Flat scans vectors without codes, so it finds a neighbor only in its primary (nearest) list.

use std::collections::HashMap;
use std::ops::Range;

use rayon::prelude::*;

use super::scans::{CodeScan, Neighbor, Scans, ScoredEntry, best_entries};
use crate::error::Result;
use crate::quantize::{ListId, MAX_ENTRIES, RouteScratch};
use crate::ragged::Ragged;
use crate::search::{hardness, min_probe_budget};
use crate::store::{CALIBRATED_KS, RowAddress};
use crate::vectors::Metric;

const MAX_CALIBRATED_K: usize = CALIBRATED_KS[2];
/// Codes are ranked down to this many candidates, times the mean number of entries that a vector has. Heuristic.
const MAX_CANDIDATES: usize = 600;
/// The most lists that are ranked for one query. A neighbor beyond them counts as unreachable. Heuristic.
const MAX_RANKED_LISTS: usize = 1 << 15;

/// The smallest probe budget, and the fewest centroid groups searched, at which a query probes a given list.
#[derive(Clone, Copy)]
pub(super) struct ProbeCost {
    pub(super) probe_budget: f32,
    pub(super) groups: u32,
}

const UNREACHABLE: ProbeCost = ProbeCost { probe_budget: f32::INFINITY, groups: 0 };
/// A partial scan serves as ground truth if it misses at most one true neighbor in this many. Heuristic.
const NEIGHBORS_PER_MISS: usize = 400;

/// What it takes for a query to probe one of its true neighbors.
#[derive(Clone, Copy)]
pub(super) struct NeighborCosts {
    /// For Flat: the cost of the neighbor's primary list, which stores its vector.
    pub(super) flat: ProbeCost,
    /// The query's [`hardness`].
    pub(super) hardness: f32,
    /// For PQ: the cost of each list that has a code of the neighbor. Unused slots are [`UNREACHABLE`].
    pub(super) coded: [ProbeCost; MAX_ENTRIES],
}

/// Where the PQ filter ranks the true neighbors.
pub(super) struct CodeRanks {
    /// For each query and true neighbor, the rank of its best code, or `None` if none of its lists was probed.
    pub(super) ranks: Ragged<Option<u32>>,
    /// The rank given to a neighbor that was probed but is not among the candidates.
    pub(super) limit: usize,
}

/// A range of the queries that must reach each recall target by itself: the recently written rows, or the others.
pub(super) struct QuerySet {
    pub(super) queries: Range<usize>,
    pub(super) is_recent: bool,
}

pub(super) struct GroundTruth<'a> {
    pub(super) scans: Scans<'a>,
    /// For each query, the costs of its true neighbors, nearest first.
    pub(super) costs: Ragged<NeighborCosts>,
    /// For each query, its true neighbors, in the order of `costs`.
    neighbors: Ragged<RowAddress>,
    /// For each query that is a row of the index, that row and its exact copies, sorted. They do not count as
    /// neighbors, since a real query would not have them.
    duplicates: Ragged<RowAddress>,
}

impl<'a> GroundTruth<'a> {
    /// Finds the true neighbors of the queries, and their costs.
    pub(super) fn measure(scans: Scans<'a>) -> Result<Self> {
        // To save time, scan only a sixth of the lists, at most 4,096 (heuristic), if an exact search for every tenth
        // query shows that this misses almost nothing.
        let partial_budget = (scans.version.lists() / 6).min(4096) as f32;
        let enough = partial_budget >= 256.0 && {
            let tenth = scans.queries.pick((0..scans.queries.len()).step_by(10));
            let scans = Scans { queries: &tenth, ..scans.clone() };
            let trial = GroundTruth::from_nearest(&scans.nearest(f32::INFINITY)?, scans)?;
            CALIBRATED_KS.iter().all(|&k| {
                let nearest = trial.costs.rows().flat_map(|costs| costs.iter().take(k));
                nearest.clone().filter(|costs| costs.flat.probe_budget > partial_budget).count() * NEIGHBORS_PER_MISS
                    <= nearest.count()
            })
        };
        scans.setup.monitor.report("calibrating", 1, Some(3))?;
        Self::from_nearest(&scans.nearest(if enough { partial_budget } else { f32::INFINITY })?, scans)
    }

    pub(super) fn query_sets(&self) -> impl Iterator<Item = QuerySet> {
        let end = self.scans.queries.len();
        let first = end - self.scans.setup.recent;
        [QuerySet { queries: 0..first, is_recent: false }, QuerySet { queries: first..end, is_recent: true }]
            .into_iter()
            .filter(|set| !set.queries.is_empty())
    }

    /// Takes each query's `nearest` rows, less its duplicates, as its true neighbors. This reads no rows.
    pub(super) fn from_nearest(nearest: &Ragged<Neighbor>, scans: Scans<'a>) -> Result<Self> {
        let (costs, neighbors, duplicates) = Default::default();
        let mut sample = Self { scans, costs, neighbors, duplicates };
        for rows in nearest.rows() {
            let mut duplicates: Vec<_> = rows.iter().filter(|row| row.is_duplicate()).map(|row| row.address).collect();
            duplicates.sort_unstable();
            sample.duplicates.push(duplicates);
            sample.neighbors.push(true_neighbors(rows).map(|row| row.address));
        }
        sample.costs = sample.find_costs(nearest)?;
        Ok(sample)
    }

    /// The [`NeighborCosts`] of every query's true neighbors.
    fn find_costs(&self, nearest: &Ragged<Neighbor>) -> Result<Ragged<NeighborCosts>> {
        let version = &*self.scans.version;
        let sizes = (0..version.lists() as u32).map(|list| version.vectors.list_size(ListId(list)));
        let sizes: Vec<[u64; 2]> = sizes.map(|size| [size.primary_rows, size.entries]).collect();
        let costs_of = |scratch: &mut RouteScratch, query: usize| {
            self.scans.setup.monitor.check()?;
            let lists: Vec<_> = true_neighbors(nearest.row(query)).map(Neighbor::lists).collect();
            let (costs, hardness) = self.costs_of_lists(query, &lists, &sizes, scratch);
            let cost = |list: Option<&ListId>, coded: usize| {
                list.and_then(|list| costs.get(list)).map_or(UNREACHABLE, |costs| costs[coded])
            };
            Ok(lists
                .iter()
                .map(|lists| NeighborCosts {
                    flat: cost(lists.first(), 0),
                    hardness,
                    coded: std::array::from_fn(|at| cost(lists.get(at), 1)),
                })
                .collect())
        };
        let each: Vec<Vec<NeighborCosts>> = (0..self.neighbors.len())
            .into_par_iter()
            .map_init(RouteScratch::default, costs_of)
            .collect::<Result<_>>()?;
        let mut all = Ragged::default();
        each.into_iter().for_each(|costs| all.push(costs));
        Ok(all)
    }

    /// Ranks the lists for one query. Returns the costs, as [Flat, PQ], of the `wanted` lists that were ranked, and the
    /// query's hardness. `wanted` has each neighbor's lists, primary first, and `sizes` each list's [rows, entries].
    fn costs_of_lists(
        &self,
        query: usize,
        wanted: &[&[ListId]],
        sizes: &[[u64; 2]],
        scratch: &mut RouteScratch,
    ) -> (HashMap<ListId, [ProbeCost; 2]>, f32) {
        let Scans { version, queries, .. } = &self.scans;
        let (space, centroids) = (version.space(), &version.model().centroids);
        let mut point = vec![0.0; space.width()];
        space.embed(queries.row(query), queries.dtype(), &mut point);
        let mut is_wanted = vec![false; sizes.len()];
        wanted.iter().copied().flatten().for_each(|list| is_wanted[list.index()] = true);
        // Rank 1,024 lists, and 6 times as many each round (heuristic), until every neighbor's primary list is ranked.
        let mut count = 1024;
        loop {
            let order =
                centroids.nearest(&point, space.metric == Metric::Ip, centroids.groups(), count, scratch).to_vec();
            let (group_ranks, mut before, mut costs) = (scratch.group_ranks(), [0, 0], HashMap::new());
            for (rank, list) in order.iter().map(|near| ListId(near.tag())).enumerate() {
                if is_wanted[list.index()] {
                    let groups = group_ranks[centroids.group_of(list)] + 1;
                    let budget = |coded: usize| min_probe_budget(version, coded == 1, rank, before[coded]);
                    costs.insert(list, [0, 1].map(|coded| ProbeCost { probe_budget: budget(coded), groups }));
                }
                before = [0, 1].map(|coded| before[coded] + sizes[list.index()][coded]);
            }
            if count >= version.lists().min(MAX_RANKED_LISTS)
                || wanted.iter().all(|lists| costs.contains_key(&lists[0]))
            {
                return (costs, if space.metric == Metric::Ip { 1.0 } else { hardness(&order) });
            }
            count = (count * 6).min(MAX_RANKED_LISTS);
        }
    }

    /// The run of the PQ filter at `probe_budget` in which the true neighbors are ranked.
    pub(super) fn code_scan(&self, probe_budget: f32) -> CodeScan {
        let version = &self.scans.version;
        CodeScan { probe_budget, limit: (MAX_CANDIDATES as u64 * version.entries() / version.rows) as usize }
    }

    /// Runs `scan`, and records where it ranks each true neighbor.
    pub(super) fn rank_codes(&self, scan: CodeScan) -> Result<CodeRanks> {
        let ranks = self.scans.in_batches(scan.plan(&self.scans.version), |first, batch| {
            let best = best_entries(batch, &batch.route()?.unwrap_or_default())?;
            Ok(self.ranks_among(scan, first, &best)?.ranks)
        })?;
        Ok(CodeRanks { ranks, limit: scan.limit })
    }

    /// The ranks of the true neighbors among the `best` entries that `scan` found for the queries from `first` on.
    pub(super) fn ranks_among(&self, scan: CodeScan, first: usize, best: &Ragged<ScoredEntry>) -> Result<CodeRanks> {
        let CodeScan { probe_budget, limit } = scan;
        let ranks =
            Ragged::par_from_fn(best.len(), |at, ranks| {
                let query = first + at;
                let mut neighbors: Vec<_> = self.neighbors.row(query).iter().copied().zip(0..).collect();
                neighbors.sort_unstable();
                ranks.clear();
                ranks.extend(self.costs.row(query).iter().map(|costs| {
                    costs.coded.iter().any(|cost| cost.probe_budget <= probe_budget).then_some(limit as u32)
                }));
                let is_other = |entry: &&ScoredEntry| self.duplicates.row(query).binary_search(&entry.address).is_err();
                for (entry, rank) in best.row(at).iter().filter(is_other).zip(0..) {
                    if let Ok(found) = neighbors.binary_search_by_key(&entry.address, |neighbor| neighbor.0) {
                        let best: &mut Option<u32> = &mut ranks[neighbors[found].1];
                        *best = best.map(|best| best.min(rank));
                    }
                }
                Ok(())
            })?;
        Ok(CodeRanks { ranks, limit })
    }
}

fn true_neighbors(nearest: &[Neighbor]) -> impl Iterator<Item = &Neighbor> {
    nearest.iter().filter(|row| !row.is_duplicate()).take(MAX_CALIBRATED_K)
}
