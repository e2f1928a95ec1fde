//! Measures which settings reach which recall, by running the real stages against exact answers.
//!
//! One run at each reach, keeping many candidates, gives the recall at every k and re-rank budget,
//! since a true neighbor is returned exactly when it is among the candidates.

use std::sync::Arc;

use rayon::prelude::*;

use crate::error::Result;
use crate::monitor::Monitor;
use crate::quantize::{Points, knob};
use crate::ragged::Ragged;
use crate::search::{Batch, Plan, pq_cost};
use crate::store::{CALIBRATED_KS, Calibration, Place, Setting, TARGETS, Version};
use crate::vectors::{Metric, Vectors};

/// With fewer queries than this nothing is measured, and search stays exact.
pub(crate) const LEAST_QUERIES: usize = 100;
const MOST_K: usize = CALIBRATED_KS[2];
/// The most candidates that any setting asks for.
const MOST_RERANK: usize = 800;
/// Re-rank budgets to try, as multiples of k.
const RERANKS: [f32; 16] = [1.0, 1.3, 1.6, 2.0, 2.5, 3.0, 4.0, 5.0, 6.4, 8.0, 12.0, 18.0, 30.0, 50.0, 80.0, 250.0];
/// Each reach is this many times the last.
const STEP: f32 = 1.7;
/// Standard errors by which a measured recall is marked down, for the luck of the sample.
const CAUTION: f64 = 1.5;
/// The most probes and candidates in flight, which bounds memory.
const MOST_IN_FLIGHT: usize = 1 << 19;
const NOT_FOUND: u16 = u16::MAX;

/// What one reach found: for each query and each of its true neighbors, that neighbor's rank among
/// the candidates.
struct Level {
    reach: f32,
    ranks: Ragged<u16>,
}

struct Trial<'a> {
    version: Arc<Version>,
    queries: &'a Vectors<'a>,
    monitor: &'a Arc<Monitor>,
    /// Where each query is itself stored, if it is. It does not count as its own neighbor.
    selves: Vec<Option<Place>>,
    truth: Ragged<Place>,
}

/// Calibrates `version` on `queries`. `own_ids` are their ids if they are rows of the index.
pub(crate) fn calibrate(
    version: &Version,
    queries: &Vectors,
    own_ids: Option<&[u64]>,
    monitor: &Arc<Monitor>,
) -> Result<Calibration> {
    if queries.len() < LEAST_QUERIES || version.rows < 2 {
        return Ok(Calibration::default());
    }
    monitor.report("calibrating", 0, Some(3))?;
    let mut version = version.clone();
    let groups = measure_groups(&version, queries);
    tracing::debug!("groups {groups:?} of {}", version.model.centroids.groups());
    version.manifest.calibration =
        Calibration { queries: queries.len(), tuned: own_ids.is_none(), groups, ..Calibration::default() };
    let selves = (0..queries.len()).map(|query| version.find(own_ids?[query])).collect();
    let mut trial = Trial { version: Arc::new(version), queries, monitor, selves, truth: Ragged::default() };
    trial.truth = trial.find_truth()?;

    monitor.report("calibrating", 1, Some(3))?;
    let flat = trial.climb(false)?;
    monitor.report("calibrating", 2, Some(3))?;
    let pq = if trial.version.model.codec.is_some() { trial.climb(true)? } else { Vec::new() };
    let mut calibration = trial.version.manifest.calibration.clone();
    for (curve, k) in calibration.curves.iter_mut().zip(CALIBRATED_KS) {
        curve.flat = trial.cheapest(&flat, k, &[1.0]);
        curve.pq =
            trial.cheapest(&pq, k, &RERANKS[..RERANKS.partition_point(|times| times * k as f32 <= MOST_RERANK as f32)]);
        tracing::debug!(
            "k={k} pq {:?}\nflat {:?}",
            [6, 9, 14].map(|t| curve.pq.get(t)),
            [6, 9, 14].map(|t| curve.flat.get(t))
        );
    }
    monitor.report("calibrating", 3, Some(3))?;
    Ok(calibration)
}

fn measure_groups(version: &Version, queries: &Vectors) -> Vec<u32> {
    let space = version.space();
    let mut points = Points::zeros(queries.len().min(128), space.width());
    let count = points.len();
    (0..count).for_each(|at| space.embed(queries.row(at * queries.len() / count), queries.dtype(), points.row_mut(at)));
    version.model.centroids.groups_needed(&points, space.metric == Metric::Ip, 2048, knob("QSHARE", 0.98))
}

impl Trial<'_> {
    /// Runs `work` on the queries in batches, giving it each batch's first query.
    fn in_batches<T: Copy>(
        &self,
        plan: Plan,
        size: usize,
        work: impl Fn(usize, &Batch) -> Result<Ragged<T>>,
    ) -> Result<Ragged<T>> {
        let mut all = Ragged::default();
        for first in (0..self.queries.len()).step_by(size) {
            let queries = self.queries.slice(first..self.queries.len().min(first + size)).into_owned();
            all.append(&work(
                first,
                &Batch { version: self.version.clone(), queries, plan, monitor: self.monitor.clone(), times: None },
            )?);
        }
        Ok(all)
    }

    fn find_truth(&self) -> Result<Ragged<Place>> {
        self.in_batches(Plan::exact(&self.version, MOST_K + 1, 1), 1024, |first, batch| {
            let mut truth = Ragged::default();
            for (hits, own) in batch.scan(None)?.rows().zip(&self.selves[first..]) {
                truth.push(hits.iter().map(|hit| hit.place).filter(|place| Some(*place) != *own).take(MOST_K));
            }
            Ok(truth)
        })
    }

    /// Measures ever larger reaches, until there is next to nothing left to find.
    fn climb(&self, coded: bool) -> Result<Vec<Level>> {
        let version = &*self.version;
        let exact = Plan::exact(version, 10, 2048).cost;
        let homes: Vec<Vec<u32>> = (self.truth.rows().collect::<Vec<_>>().par_iter())
            .map(|truth| truth.iter().map(|&place| version.home(place).0).collect())
            .collect();
        let (mut levels, mut reach) = (Vec::<Level>::new(), 0.6);
        loop {
            let plan = Plan::reaching(version, 1, reach, coded.then_some(MOST_RERANK + 1), 1);
            let size = (MOST_IN_FLIGHT / (plan.probes + MOST_RERANK)).max(1);
            let ranks = self.in_batches(plan, size, |first, batch| {
                let probes = batch.route()?;
                let candidates = probes.as_ref().filter(|_| coded).map(|probes| batch.filter(probes)).transpose()?;
                Ragged::in_parallel(batch.queries.len(), |at, ranks| {
                    let (query, truth) = (first + at, self.truth.row(first + at));
                    match (&candidates, &probes) {
                        (Some(found), _) => ranks_among(
                            truth,
                            found.row(at).iter().filter(|place| Some(**place) != self.selves[query]),
                            ranks,
                        ),
                        (None, Some(probes)) => {
                            ranks_among(&homes[query], probes.row(at).iter().map(|probe| &probe.list.0), ranks)
                        }
                        (None, None) => *ranks = vec![0; truth.len()],
                    }
                    // Flat has no budget of candidates: what is probed is found.
                    ranks.iter_mut().filter(|rank| !coded && **rank != NOT_FOUND).for_each(|rank| *rank = 0);
                    Ok(())
                })
            })?;
            levels.push(Level { reach, ranks });
            let recall =
                |back: usize| levels.iter().nth_back(back).map_or(0.0, |level| level.recall(MOST_K, MOST_RERANK));
            let settled = recall(0) >= 0.997 || (recall(0) > 0.9 && recall(0) - recall(2) < 0.001);
            if settled || reach >= version.lists() as f32 || plan.cost > 4.0 * exact + 1e5 {
                return Ok(levels);
            }
            reach = (reach * STEP).min(version.lists() as f32);
        }
    }

    /// The cheapest setting for each target that was reached.
    fn cheapest(&self, levels: &[Level], k: usize, reranks: &[f32]) -> Vec<Setting> {
        let recalls =
            |times: &f32| levels.iter().map(|level| level.recall(k, (times * k as f32).ceil() as usize)).collect();
        let recalls: Vec<Vec<f64>> = reranks.par_iter().map(recalls).collect();
        let entries_a_list = self.version.entries as f64 / self.version.lists() as f64;
        let cost = |setting: &Setting| {
            // Each probe is also routed to.
            pq_cost(
                &self.version,
                f64::from(setting.reach) * (entries_a_list + 30.0),
                f64::from(setting.rerank) * k as f64,
            )
        };
        let for_target = |&target: &f64| {
            let settings = reranks.iter().zip(&recalls).filter_map(|(&rerank, recalls)| {
                let above = recalls.iter().position(|&recall| recall >= target)?;
                let Some(below) = above.checked_sub(1) else { return Some(Setting { reach: levels[0].reach, rerank }) };
                // Between two reaches, misses fall about as a power of the reach.
                let misses = |recall: f64| (1.0 - recall).ln();
                let share =
                    (misses(target) - misses(recalls[below])) / (misses(recalls[above]) - misses(recalls[below]));
                Some(Setting {
                    reach: levels[below].reach * (levels[above].reach / levels[below].reach).powf(share as f32),
                    rerank,
                })
            });
            settings.min_by(|a, b| cost(a).total_cmp(&cost(b)))
        };
        TARGETS.iter().map_while(for_target).collect()
    }
}

/// Fills `ranks` with the position in `found` of each of `wanted`.
fn ranks_among<'a, T: Ord + Copy + 'a>(wanted: &[T], found: impl Iterator<Item = &'a T>, ranks: &mut Vec<u16>) {
    let mut sorted: Vec<(T, usize)> = wanted.iter().copied().zip(0..).collect();
    sorted.sort_unstable();
    ranks.clear();
    ranks.resize(wanted.len(), NOT_FOUND);
    for (rank, item) in found.enumerate() {
        let same =
            sorted[sorted.partition_point(|other| other.0 < *item)..].iter().take_while(|other| other.0 == *item);
        same.for_each(|&(_, at)| ranks[at] = rank.min(usize::from(NOT_FOUND) - 1) as u16);
    }
}

impl Level {
    /// The recall at `k` with `rerank` candidates, marked down for the size of the sample.
    fn recall(&self, k: usize, rerank: usize) -> f64 {
        let (mut sum, mut squares, count) = (0.0, 0.0, self.ranks.len() as f64);
        for ranks in self.ranks.rows().map(|ranks| &ranks[..k.min(ranks.len())]) {
            let recall =
                ranks.iter().filter(|&&rank| usize::from(rank) < rerank).count() as f64 / ranks.len().max(1) as f64;
            (sum, squares) = (sum + recall, squares + recall * recall);
        }
        let variance = (squares / count - (sum / count).powi(2)).max(0.0);
        // Having seen no miss does not show that there are none.
        sum / count - CAUTION * (variance / count).sqrt() - 1.0 / (count * (k as f64).sqrt())
    }
}
