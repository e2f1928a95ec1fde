//! Finds the cheapest search setting for each recall target, from sample queries whose true neighbors are known.
//!
//! A setting has a probe budget (entries to scan, in mean list sizes), a number of centroid groups to search, and a
//! number of PQ candidates to keep. Its recall is modeled as (share of true neighbors whose list is probed) x (share of
//! those that the PQ filter keeps), less a margin for sampling error. A grid search over groups and candidates finds
//! the smallest sufficient budget for each pair, and the cost model picks among them.

use rayon::prelude::*;

use super::ground_truth::{CodeRanks, GroundTruth, NeighborCosts, QuerySet};
use crate::build::cost::{REFERENCE_BATCH, REFERENCE_K};
use crate::search::query_cost;
use crate::store::{AdaptiveProbing, RECALL_TARGETS, SearchSetting};

/// The most that delivered recall may fall short of the target.
const TOLERANCE: f64 = 0.02;
/// Probe budgets are tried in levels: level n is `MIN_PROBE_BUDGET` x `BUDGET_STEP`^n. Both are heuristic.
const MIN_PROBE_BUDGET: f32 = 0.5;
const BUDGET_STEP: f32 = 1.15;
/// The ratio between consecutive numbers of groups, and of candidates, in the grid search. Heuristic.
const GRID_STEP: f64 = 1.2;
/// A factor on the candidates to keep. Ranks are measured at one probe budget, and a larger one brings more competing
/// codes. Heuristic.
const KEEP_MARGIN: f32 = 1.1;
/// The values of adaptive probing's `min_share` that are tried; 1 turns it off. Heuristic.
const MIN_SHARES: [f32; 3] = [1.0, 0.4, 0.15];

/// Running sums of the recalls of single queries, for their mean and its variance.
#[derive(Clone, Copy, Default)]
struct RecallStats {
    sum: f64,
    squares: f64,
    count: f64,
}

impl RecallStats {
    /// Adds a query for which `found` out of `of` true neighbors were found.
    fn add(&mut self, found: usize, of: usize) {
        if of > 0 {
            let recall = found as f64 / of as f64;
            *self = Self { sum: self.sum + recall, squares: self.squares + recall * recall, count: self.count + 1.0 };
        }
    }

    fn mean(self) -> f64 {
        self.sum / self.count.max(1.0)
    }

    /// The variance of the mean.
    fn variance(self) -> f64 {
        (self.squares / self.count.max(1.0) - self.mean().powi(2)).max(0.0) / self.count.max(1.0)
    }
}

/// How much to subtract from a measured recall for sampling error. 0.75 standard errors (heuristic) meet the target
/// more often than not. 3.1 is the normal quantile at which [`TOLERANCE`] is exceeded one time in a thousand.
fn safety_margin(standard_error: f64) -> f64 {
    (0.75 * standard_error).max(3.1 * standard_error - TOLERANCE)
}

fn budget_at(level: f64) -> f32 {
    MIN_PROBE_BUDGET * BUDGET_STEP.powf(level as f32)
}

/// For each budget level, the share of the `k` true neighbors that are in a probed list, if routing searches `groups`
/// groups. With `coded`, any list that has a neighbor's code counts; otherwise only the list that stores its vector.
/// Adaptive probing gives a query the share max(hardness, `min_share`) of the budget.
fn probed_by_level(
    sample: &GroundTruth,
    set: &QuerySet,
    k: usize,
    coded: bool,
    groups: u32,
    min_share: f32,
) -> Vec<RecallStats> {
    let level_of = |budget: f32| ((budget / MIN_PROBE_BUDGET).ln() / BUDGET_STEP.ln()).ceil() as usize;
    let needed = |costs: &NeighborCosts| {
        let usable = if coded { &costs.coded[..] } else { std::slice::from_ref(&costs.flat) };
        let budgets = usable.iter().filter(|cost| cost.groups <= groups).map(|cost| cost.probe_budget);
        budgets.fold(f32::INFINITY, f32::min) / costs.hardness.max(min_share)
    };
    let mut by_level = vec![RecallStats::default(); level_of(sample.scans.version.lists() as f32) + 1];
    // For one query, how many neighbors are first probed at each level.
    let mut first_found = vec![0; by_level.len()];
    for costs in set.queries.clone().map(|query| sample.costs.row(query)).map(|costs| &costs[..k.min(costs.len())]) {
        first_found.fill(0);
        costs
            .iter()
            .for_each(|costs| first_found.get_mut(level_of(needed(costs))).into_iter().for_each(|count| *count += 1));
        first_found.iter().zip(&mut by_level).fold(0, |found, (more, stats)| {
            stats.add(found + more, costs.len());
            found + more
        });
    }
    by_level
}

/// The probe budget of a typical PQ search: the smallest that probes 96% of the reachable neighbors at k = 10, and 90%
/// at k = 100 (heuristic).
pub(super) fn typical_budget(sample: &GroundTruth) -> f32 {
    let enough = |set: &QuerySet, k: usize, share: f64| {
        let by_level = probed_by_level(sample, set, k, true, u32::MAX, 1.0);
        let highest = by_level[by_level.len() - 1].mean();
        by_level.iter().position(|stats| stats.mean() >= share * highest).unwrap_or(0)
    };
    let levels = sample.query_sets().map(|set| enough(&set, 10, 0.96).max(enough(&set, 100, 0.9)));
    budget_at(levels.max().unwrap_or(0) as f64)
}

/// Tunes adaptive probing, which gives easy queries (low hardness) less of the budget. It minimizes the geometric mean
/// cost of the reference search (`build/cost.rs`) over the targets from 0.9 to 0.98. An unreachable target costs 1e30.
pub(super) fn adaptive_probing(sample: &GroundTruth, ranks: Option<&CodeRanks>) -> AdaptiveProbing {
    let hardness = || sample.costs.rows().filter_map(|costs| costs.first()).map(|costs| costs.hardness);
    let choices = MIN_SHARES.map(|min_share| {
        let probing = AdaptiveProbing {
            min_share,
            mean: hardness().map(|share| share.max(min_share)).sum::<f32>() / hardness().count().max(1) as f32,
        };
        let settings = settings(sample, REFERENCE_K, probing, ranks);
        let flat_batch = ranks.is_none().then_some(REFERENCE_BATCH);
        let cost = |&setting| query_cost(&sample.scans.version, setting, probing, REFERENCE_K, flat_batch);
        let usual_targets = (0..RECALL_TARGETS.len()).filter(|&at| (0.9..=0.98).contains(&RECALL_TARGETS[at]));
        (usual_targets.map(|at| settings.get(at).map_or(1e30, cost).ln()).sum::<f64>(), probing)
    });
    choices.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).map_or_else(AdaptiveProbing::default, |best| best.1)
}

/// Integers from 1 to `last` inclusive, each about [`GRID_STEP`] times the one before.
fn geometric_steps(last: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(1), move |&at| (at < last).then(|| ((at as f64 * GRID_STEP).ceil() as usize).min(last)))
}

/// The cheapest setting for each of [`RECALL_TARGETS`], up to the first that cannot be reached: for PQ if there are
/// `ranks`, and otherwise for Flat (scanning vectors without codes).
pub(super) fn settings(
    sample: &GroundTruth,
    k: usize,
    probing: AdaptiveProbing,
    ranks: Option<&CodeRanks>,
) -> Vec<SearchSetting> {
    let version = &*sample.scans.version;
    let sets: Vec<QuerySet> = sample.query_sets().collect();
    let routings: Vec<_> = geometric_steps(version.model().centroids.groups()).collect();
    let probed = |groups: usize| {
        sets.iter()
            .map(|set| probed_by_level(sample, set, k, ranks.is_some(), groups as u32, probing.min_share))
            .collect()
    };
    let routings: Vec<(usize, Vec<_>)> = routings.par_iter().map(|&groups| (groups, probed(groups))).collect();
    // Of the true neighbors that were probed, the share that is among the best `keep` candidates.
    let kept = |ranks: &CodeRanks, set: &QuerySet, keep: usize| {
        let mut stats = RecallStats::default();
        for ranks in set.queries.clone().map(|query| ranks.ranks.row(query).iter().take(k).flatten()) {
            stats.add(ranks.clone().filter(|&&rank| (rank as usize) < keep).count(), ranks.count());
        }
        stats
    };
    let keeps: Vec<(f32, Vec<_>)> = match ranks {
        Some(ranks) => (geometric_steps(ranks.limit).filter(|&keep| keep >= k))
            .map(|keep| (keep as f32 * KEEP_MARGIN / k as f32, sets.iter().map(|set| kept(ranks, set, keep)).collect()))
            .collect(),
        // Flat loses no neighbor that it probes.
        None => vec![(1.0, vec![RecallStats { sum: 1.0, squares: 1.0, count: 1.0 }; sets.len()])],
    };
    let cheapest = |&target: &f64| {
        let choices = routings.iter().flat_map(|routing| keeps.iter().map(move |keep_choice| (routing, keep_choice)));
        let enough = choices.filter_map(|((groups, probed), (keep, kept))| {
            let mut levels =
                sets.iter().zip(probed).zip(kept).map(|((set, probed), kept)| level_for(target, set, k, probed, kept));
            let budget = budget_at(levels.try_fold(0.0, |highest: f64, level| Some(highest.max(level?)))?);
            let setting = SearchSetting { probe_budget: budget, groups: *groups as f32, keep: *keep };
            Some((query_cost(version, setting, probing, k, ranks.is_none().then_some(REFERENCE_BATCH)), setting))
        });
        enough.min_by(|a, b| a.0.total_cmp(&b.0)).map(|cheapest| cheapest.1)
    };
    RECALL_TARGETS.iter().map_while(cheapest).collect()
}

/// The budget level, interpolated, at which the queries of `set` reach `target`, or `None` if none does. `probed` is
/// the share of neighbors probed at each level, and `kept` the share of those that the PQ filter keeps.
fn level_for(target: f64, set: &QuerySet, k: usize, probed: &[RecallStats], kept: &RecallStats) -> Option<f64> {
    // A sample without misses has no variance, but does not prove a recall of 1. This margin is heuristic.
    let unseen = 1.0 / (set.queries.len() as f64 * (k as f64).sqrt());
    let recall = |probed: &RecallStats| {
        let error = (probed.variance() + kept.variance()).sqrt();
        // Recent rows are usually like the rest, so they raise the budget only if they fall short by more than one
        // standard error.
        probed.mean() * kept.mean() + if set.is_recent { error } else { -safety_margin(error) - unseen }
    };
    let above = probed.iter().position(|probed| recall(probed) >= target)?;
    let overshoot =
        |below: usize| (recall(&probed[above]) - target) / (recall(&probed[above]) - recall(&probed[below]));
    Some(above as f64 - above.checked_sub(1).map_or(0.0, overshoot))
}
