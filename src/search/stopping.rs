//! Turns the share of neighbors that a query may miss, its *allowance*, into the rules of its search.
//!
//! A neighbor is missed if its group of centroids is not searched, if none of its lists is probed, or if its code's error
//! exceeds the bound. The constants below divide the allowance among those three, and leave room for the model's error.
//! They were set with `bench/recall_sweep.py` and `bench/hard_queries.py`, and `docs/guarantees.md` has the results.

use super::miss_model::Evidence;
use super::plan::{Plan, Stopping};
use super::round::Report;
use crate::quantize::{GroupRule, GroupSearch};
use crate::store::{MatchCounts, Version};

/// No query stops while it is predicted to miss more than the first value times its allowance, plus the second. The
/// second is part of the 0.02 by which the promise lets recall fall short. The sum is at most the allowance.
const MAX_MISSED: [f32; 2] = [0.5, 0.005];
/// The limit on the missed share is multiplied by max((share of lists not yet probed)^2, this x allowance), and by at most 1.
/// The floor spares low targets, which have room for the model's error anyway.
const MIN_LIMIT_SHARE: f32 = 4.0;
/// A query whose hits are all outliers is taken to miss 1 + this times what the model says. Rows like them, but too near
/// their centroids to be listed, may be in any list.
const OUTLIER_CAUTION: f32 = 5.0;
/// A query and its hits may share directions that the training rows lack. The centroids then say less about where its
/// neighbors are than the model assumes, even if those are not far enough out to be outliers. Three things show it together.
/// The codes' errors are over the first value times what their bounds predict, which crowding alone never causes. The best
/// hit is nearer than the second value times the first centroid, as it is not for a query that is merely unlike the rows. And
/// the codes barely tell the rows apart, so that over the third value times k + 8 rows were verified. Ordinary queries on
/// transformer embeddings often meet the first two conditions.
const UNTRAINED_DIRECTIONS: [f32; 3] = [1.45, 0.9, 16.0];
/// Such a query is taken to miss more than the model says, by that excess of errors to the first value's power, up to the
/// second value.
const UNTRAINED_CAUTION: [f32; 2] = [4.0, 6.0];
/// With a lower share of live rows than this, a query misses more than the model says, since lists that deletes have
/// emptied count as probes that found nothing. A compaction is due by then.
const USUAL_LIVE_SHARE: f32 = 0.8;
/// The probes that a query needs grow about as the share that it misses, to the minus this power.
const PROBES_EXPONENT: f32 = 0.75;
/// A round multiplies the lists probed by at least the first of these, and at most by the second.
pub(super) const GROWTH_RANGE: [f32; 2] = [1.35, 3.0];
/// A further round costs about as much as scanning this many bytes of codes. The first round is longer by as many, but by at
/// most the second factor, so that fewer queries need another.
const ROUND_COST_BYTES: f32 = 64e3;
const MAX_FIRST_ROUND_GROWTH: f32 = 1.5;
/// On remote shards, a query's rounds after the second are this many times as long. Few queries of a batch need them, and
/// each costs the whole batch a call to the shards.
const LATE_REMOTE_ROUND_FACTOR: usize = 3;
/// Routing first ranks this many times the calibrated budget of lists, and at least the second number.
const RANKED_BUDGETS: f32 = 1.6;
const MIN_RANKED_LISTS: usize = 24;
/// Up to this allowance, all the calibrated groups of centroids are searched. Above it, their share falls as its root.
const ALL_GROUPS_ALLOWANCE: f32 = 0.05;
/// The fewest groups that are searched.
const MIN_GROUPS: usize = 4;
/// A further group is searched if it could hold one of the query's nearest n lists, where n is this share of the lists
/// probed, and at least the second number.
const MATTERING_SHARE: f32 = 0.6;
const MIN_MATTERING_LISTS: usize = 10;
/// A group's *gain* is how much nearer its best centroid is than its center. An unsearched group is assumed to have the mean
/// gain plus `[0] - [1] x ln(allowance)` standard deviations.
const GROUP_DEVIATIONS: [f32; 2] = [0.6, 0.3];
/// A code's lower bound is its estimate less `[0] - [1] x ln(allowance) + [2] / sqrt(k)` standard deviations.
const CODE_DEVIATIONS: [f32; 3] = [0.6, 0.45, 1.3];

impl Stopping {
    /// The rules for an `allowance` that has already been divided by the audit's `correction`.
    pub(super) fn new(allowance: f32, correction: f32) -> Self {
        Self { allowance, budget_scale: correction.powf(PROBES_EXPONENT), skips_lists: false, is_remote: false }
    }

    /// The entries that the first round scans for a query of this `hardness`.
    pub(super) fn first_entries(&self, version: &Version, plan: &Plan, hardness: f32) -> f32 {
        let budget = plan.entry_budget as f32 * self.budget_scale * hardness.max(plan.min_share);
        let shape = version.model().code_shape().filter(|_| plan.keep.is_some());
        let per_round = shape.map_or(0.0, |shape| ROUND_COST_BYTES / shape.entry_bytes() as f32);
        (budget + per_round).min(budget * MAX_FIRST_ROUND_GROWTH)
    }

    /// The matches of each list, if lists without any are passed over.
    pub(super) fn matches<'v>(&self, version: &'v Version) -> Option<&'v MatchCounts> {
        version.match_set.as_ref().filter(|_| self.skips_lists).map(|set| set.counts(&version.vectors))
    }

    /// A search of the groups of centroids for a query that has these `scores` of them.
    pub(super) fn group_search(&self, version: &Version, scores: Vec<f32>) -> GroupSearch {
        GroupSearch::new(scores, self.matches(version).map(|matches| matches.open_lists(&version.model().centroids)))
    }

    /// How many nearest lists routing ranks at first.
    pub(super) fn first_ranked(&self, plan: &Plan) -> usize {
        ((plan.probes as f32 * self.budget_scale * RANKED_BUDGETS) as usize).max(MIN_RANKED_LISTS)
    }

    /// How many lists a query with this `evidence` should have probed after its next round. `None` if it may stop.
    /// `outlier_share` is the share of its hits that are outliers, and `live_share` that of the rows that are not deleted.
    /// `report` covers all its rounds so far.
    pub(super) fn next_probes(
        &self,
        evidence: &Evidence,
        (outlier_share, live_share): (f32, f32),
        report: &Report,
    ) -> Option<usize> {
        // The model is least sure once most lists have been probed, and by then the rest cost little in comparison.
        let left = 1.0 - evidence.probes / evidence.lists;
        let share = (left * left).max(MIN_LIMIT_SHARE * self.allowance).min(1.0);
        let limit = (MAX_MISSED[0] * self.allowance + MAX_MISSED[1]).min(self.allowance) * share;
        let unusual_rows = (1.0 + OUTLIER_CAUTION * outlier_share).max(untrained_caution(evidence, report));
        let caution = unusual_rows * (USUAL_LIVE_SHARE / live_share).max(1.0);
        let excess = evidence.missed() * caution / limit;
        if excess <= 1.0 {
            return None;
        }
        // A NaN gives the most growth.
        let growth = if excess.is_nan() { GROWTH_RANGE[1] } else { excess.powf(PROBES_EXPONENT) };
        Some((evidence.probes * growth.clamp(GROWTH_RANGE[0], GROWTH_RANGE[1])).ceil() as usize)
    }

    /// How many lists a query should have probed after its next round, if it has had so many `rounds` and `wanted` is
    /// likely to be enough.
    pub(super) fn lengthen(&self, probed: usize, wanted: usize, rounds: u32) -> usize {
        if self.is_remote && rounds > 1 { probed + LATE_REMOTE_ROUND_FACTOR * (wanted - probed) } else { wanted }
    }

    /// Which groups of centroids to search for a query that is about to have probed so many lists.
    pub(super) fn group_rule(&self, plan: &Plan, probes: usize) -> GroupRule {
        let share = (ALL_GROUPS_ALLOWANCE / self.allowance).sqrt().clamp(0.5, 1.0);
        GroupRule {
            min_groups: ((plan.groups as f32 * share) as usize).max(MIN_GROUPS),
            deviations: GROUP_DEVIATIONS[0] - GROUP_DEVIATIONS[1] * self.allowance.ln(),
            // Most neighbors are in the first lists.
            rank: ((probes as f32 * MATTERING_SHARE) as usize).max(MIN_MATTERING_LISTS),
        }
    }
}

/// The factor for a query in [`UNTRAINED_DIRECTIONS`], and 1 for any other. Inner products are not distances, so they
/// cannot be compared in this way.
fn untrained_caution(evidence: &Evidence, report: &Report) -> f32 {
    let ([usual_errors, near_share, usual_rows], [power, most]) = (UNTRAINED_DIRECTIONS, UNTRAINED_CAUTION);
    let has_near_hit = evidence.is_inner_product == 0.0 && evidence.best_distance < near_share * evidence.first_score;
    let has_verified_many = report.work.rows_verified as f32 > usual_rows * (evidence.k + 8.0);
    let excess = report.error_scale / usual_errors;
    if excess > 1.0 && has_near_hit && has_verified_many { excess.powf(power).min(most) } else { 1.0 }
}

/// How many standard deviations below its estimate a code's lower bound is, for a query for `k` neighbors. With a small
/// k, wide bounds cost few rows, and the query has few rows on which to measure its errors.
pub(super) fn code_deviations(allowance: f32, k: usize) -> f32 {
    CODE_DEVIATIONS[0] - CODE_DEVIATIONS[1] * allowance.ln() + CODE_DEVIATIONS[2] / (k as f32).sqrt()
}
