//! Turns search parameters (what a caller asked for) into the plan that the calibration says is cheapest for them.
//!
//! The calibration maps k and a recall target to a setting, once for Flat (scanning vectors) and once for PQ (scanning
//! codes), and the cost model picks between the two. Under a predicate there is a third choice: an exact scan of the
//! match set (the rows it selects). A setting's probe budget is how much to scan, in mean list sizes.

use super::cost::{exact_filtered_cost, far_query_cost};
use super::interpolate::interpolate;
use super::plan::{BudgetFactor, Plan, Stopping, groups_for};
use super::stopping::code_deviations;
use crate::error::{Result, refuse};
use crate::named::named_enum;
use crate::store::{Curve, MatchSet, SearchSetting, Version};
use crate::vectors::MAX_K;

/// The most candidates a query may ask to have verified.
const MAX_RERANK: usize = 1 << 20;
/// Under a predicate, the clusters of centroids to search are multiplied by `1 + this * empty_share`. Heuristic.
const EMPTY_SHARE_GROUPS: f64 = 2.0;
/// The probe budget is taken to grow at least as k to this power. Heuristic.
const MIN_BUDGET_EXPONENT: f64 = 0.55;
/// The candidates that PQ keeps where no calibrated setting applies. Heuristic.
const UNCALIBRATED_KEEP: f32 = 512.0;
/// The least multiple of k that PQ keeps where no calibrated setting applies. Heuristic.
const MIN_UNCALIBRATED_KEEP_PER_K: f32 = 16.0;
/// If the caller fixes the probes, PQ keeps enough candidates for at least this recall, so that the codes lose little.
const FIXED_PROBES_PQ_RECALL: f64 = 0.99;

/// The least share of its neighbors that a query is allowed to miss, unless the search is exact.
const MIN_ALLOWANCE: f32 = 1e-6;
/// Lists without a match are skipped if `empty_share` is over this. Below it, the matches are spread about evenly, and
/// such a list may hold spilled entries of matches. Heuristic.
const MAX_UNSKIPPED_EMPTY_SHARE: f64 = 0.1;

/// A typical query that decides for itself when to stop misses only a share of its allowance. Its first round therefore uses
/// the budget calibrated for the recall 1 - share x allowance, with the first of these shares that the calibration reached.
const USUAL_MISS_SHARES: [f64; 2] = [0.35, 0.6];

named_enum!(
    /// How probed lists are scanned.
    #[derive(Default)]
    Mode, "mode", {
        /// Whichever of the others is expected to be quicker for the batch.
        #[default]
        Auto = "auto",
        /// Measure every vector of the probed lists.
        Flat = "flat",
        /// Prune with codes, then measure the best candidates.
        Pq = "pq",
    }
);

/// What a caller asked for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SearchParams {
    pub(crate) recall: f64,
    pub(crate) mode: Mode,
    /// Overrides the number of lists to probe (Faiss's `nprobe`).
    pub(crate) probes: Option<usize>,
    /// Overrides the number of candidates whose exact distances are computed.
    pub(crate) rerank: Option<usize>,
    /// The audit's correction: the share of neighbors that a query may miss is divided by this.
    pub(crate) correction: f32,
}

impl Default for SearchParams {
    fn default() -> Self {
        Self { recall: 0.95, mode: Mode::Auto, probes: None, rerank: None, correction: 1.0 }
    }
}

impl SearchParams {
    /// Brute force.
    pub(crate) const EXACT: Self = Self { recall: 1.0, mode: Mode::Flat, probes: None, rerank: None, correction: 1.0 };

    pub(crate) fn check(&self, k: usize) -> Result<()> {
        if !(1..=MAX_K).contains(&k) {
            refuse!("k is {k}; it must be from 1 to the limit of {MAX_K}");
        }
        if !(self.recall > 0.0 && self.recall <= 1.0) {
            refuse!("recall is {}; it must be above 0 and at most 1", self.recall);
        }
        if self.probes == Some(0) {
            refuse!("probes is 0; it must be at least 1");
        }
        if let Some(rerank) = self.rerank.filter(|rerank| !(1..=MAX_RERANK).contains(rerank)) {
            refuse!("rerank is {rerank}; it must be from 1 to the limit of {MAX_RERANK}");
        }
        Ok(())
    }

    /// The cheapest plan that meets these parameters, for a batch of `queries`.
    pub(crate) fn plan(&self, version: &Version, k: usize, queries: usize) -> Result<Plan> {
        let plan = match &version.match_set {
            Some(match_set) => self.plan_filtered(version, match_set, k, queries)?,
            None => self.plan_at_selectivity(version, k, queries, 1.0)?,
        };
        Ok(if self.rerank.is_some() || plan.is_exact(version) { plan } else { self.with_evidence(version, plan) })
    }

    /// Lets each query of `plan` decide what to verify and, unless the probes are fixed, when to stop.
    fn with_evidence(&self, version: &Version, plan: Plan) -> Plan {
        let allowance = ((1.0 - self.pq_recall()) as f32 / self.correction).max(MIN_ALLOWANCE);
        let plan = Plan { deviations: plan.keep.map(|_| code_deviations(allowance, plan.k)), ..plan };
        if self.probes.is_some() {
            return plan;
        }
        let (mut rules, mut groups) =
            (Stopping::new(allowance, self.correction), plan.groups as f32 * self.correction.sqrt());
        if let (Some(match_set), Some(BudgetFactor { exponent, .. })) = (&version.match_set, plan.budget_factor) {
            // The budget assumes evenly spread matches. They are denser than that in the lists that have any.
            let empty_share = match_set.counts(&version.vectors).empty_share;
            rules.budget_scale *= (1.0 - empty_share).powf(exponent) as f32;
            rules.skips_lists = empty_share > MAX_UNSKIPPED_EMPTY_SHARE;
            if rules.skips_lists {
                // Groups without a match are passed over too, so no allowance is needed for them.
                groups /= (1.0 + EMPTY_SHARE_GROUPS * empty_share) as f32;
            }
        }
        Plan { stopping: Some(rules), groups: (groups as usize).clamp(1, version.model().centroids.groups()), ..plan }
    }

    /// Whether each query decides when to stop.
    fn is_adaptive(&self) -> bool {
        self.probes.is_none() && self.rerank.is_none()
    }

    /// The parameters whose planned cost is that of the setting calibrated for `recall` itself.
    pub(crate) fn at_calibrated(recall: f64) -> Self {
        Self { recall: 1.0 - (1.0 - recall) / USUAL_MISS_SHARES[0], ..Self::default() }
    }

    /// The recall that the PQ filter must allow.
    fn pq_recall(&self) -> f64 {
        if self.probes.is_some() { self.recall.max(FIXED_PROBES_PQ_RECALL) } else { self.recall }
    }

    /// The plan under a predicate: an exact scan of all matches, or probing more widely than without a predicate.
    fn plan_filtered(&self, version: &Version, match_set: &MatchSet, k: usize, queries: usize) -> Result<Plan> {
        let count = match_set.count as f64;
        let selectivity = (count / version.rows.max(1) as f64).clamp(1e-9, 1.0);
        let exact = SearchParams::EXACT.plan_at_selectivity(version, k, queries, 1.0)?;
        let exact = Plan { cost: exact_filtered_cost(version, match_set, k, queries), ..exact };
        let mut plan = self.plan_at_selectivity(version, k, queries, selectivity)?;
        let may_choose = self.mode == Mode::Auto && self.is_adaptive();
        if plan.is_exact(version) || (may_choose && exact.cost < plan.cost) {
            return Ok(exact);
        }
        if self.probes.is_none() {
            plan.budget_factor = Some(BudgetFactor { selectivity, exponent: self.budget_exponent(version) });
        }
        // `empty_share` is the share of lists without a match, beyond what chance explains. It stands for the share of
        // queries that lie far from all matches, which rank most lists, scan more, and get worse PQ estimates.
        let empty_share = match_set.counts(&version.vectors).empty_share;
        plan.cost += empty_share * far_query_cost(version, match_set);
        plan.groups = (plan.groups as f64 * (1.0 + EMPTY_SHARE_GROUPS * empty_share)) as usize;
        plan.keep = plan.keep.map(|keep| (keep as f64 * (1.0 + empty_share)) as usize);
        Ok(if may_choose && exact.cost < plan.cost { exact } else { plan })
    }

    /// The exponent e in "probe budget grows as k^e", from the calibrated budgets at k = 10 and k = 100.
    fn budget_exponent(&self, version: &Version) -> f64 {
        let exponent = |mode: fn(&Curve) -> &Vec<SearchSetting>| {
            let probe_budget =
                |k| interpolate(&version.calibration().curves, mode, k, self.recall).map(|found| found.probe_budget);
            probe_budget(100).zip(probe_budget(10)).map(|(at_100, at_10)| f64::from(at_100 / at_10).log10())
        };
        let measured = exponent(|curve| &curve.flat).into_iter().chain(exponent(|curve| &curve.pq)).reduce(f64::max);
        measured.map_or(1.0, |exponent| exponent.clamp(MIN_BUDGET_EXPONENT, 1.0))
    }

    /// The cheapest plan if the share `selectivity` of the rows match, and those are spread evenly.
    fn plan_at_selectivity(&self, version: &Version, k: usize, queries: usize, selectivity: f64) -> Result<Plan> {
        let coded = version.model().codec.is_some();
        if self.mode == Mode::Pq && !coded {
            refuse!("mode is pq, but the index was built without codes; use mode flat or auto");
        }
        let curves = &version.calibration().curves;
        let keep = (UNCALIBRATED_KEEP / k as f32).max(MIN_UNCALIBRATED_KEEP_PER_K);
        let exhaustive = SearchSetting { probe_budget: f32::INFINITY, groups: f32::INFINITY, keep };
        if version.calibration().queries == 0 && version.backlog.added > 0 {
            // The index was too small to calibrate, so its centroids say nothing about the rows written since.
            return Ok(Plan::from_setting(version, exhaustive, k, false, queries));
        }
        // Deletes and predicates thin the index, so the k-th neighbor is farther than at calibration. Plan for the
        // equivalent k: k x snapshot rows / matching rows.
        let equivalent_k =
            (k as f64 * version.snapshot.rows as f64 / version.rows.max(1) as f64 / selectivity).round() as usize;
        // Under a predicate, look up at most max(k, 100), and extrapolate from there with `budget_exponent`.
        let calibrated_k = if selectivity < 1.0 { equivalent_k.min(k.max(100)) } else { equivalent_k };
        let setting = |mode: fn(&Curve) -> &Vec<SearchSetting>, recall: f64| {
            let at_k = interpolate(curves, mode, k, recall)?;
            if equivalent_k <= k {
                return Some(at_k);
            }
            let found = interpolate(curves, mode, calibrated_k, recall)?;
            let times = (equivalent_k as f64 / calibrated_k as f64).powf(self.budget_exponent(version)) as f32;
            Some(SearchSetting {
                probe_budget: found.probe_budget * times,
                groups: found.groups * times,
                keep: at_k.keep,
            })
        };
        let usual_setting = |mode, recall: f64| {
            let shares = if self.is_adaptive() { &USUAL_MISS_SHARES[..] } else { &[] };
            shares
                .iter()
                .find_map(|share| setting(mode, 1.0 - share * (1.0 - recall)))
                .or_else(|| setting(mode, recall))
        };
        let flat = usual_setting(|curve| &curve.flat, self.recall).unwrap_or(exhaustive);
        let flat = self.plan_overriding(version, flat, k, false, queries);
        let every_list = self.probes.is_some_and(|probes| probes >= version.lists());
        if !coded || self.mode == Mode::Flat || (self.mode == Mode::Auto && every_list && self.rerank.is_none()) {
            return Ok(flat);
        }
        let found = usual_setting(|curve| &curve.pq, self.pq_recall());
        let pq = self.plan_overriding(version, found.unwrap_or(exhaustive), k, true, queries);
        // PQ runs if the caller gave at least two of mode pq, `probes` and `rerank`. Otherwise it needs a calibrated
        // setting, and unless mode pq or `rerank` was given, it must also be cheaper than Flat.
        let use_pq = match (self.mode, self.probes, self.rerank) {
            (Mode::Pq, Some(_), _) | (Mode::Pq, _, Some(_)) | (_, Some(_), Some(_)) => true,
            (Mode::Pq, None, None) | (_, None, Some(_)) => found.is_some(),
            _ => found.is_some() && pq.cost < flat.cost,
        };
        Ok(if use_pq { pq } else { flat })
    }

    /// The plan for `setting`, with the caller's `probes` and `rerank` in place of the calibrated values.
    fn plan_overriding(
        &self,
        version: &Version,
        mut setting: SearchSetting,
        k: usize,
        coded: bool,
        queries: usize,
    ) -> Plan {
        let rerank = self.rerank.map(|rerank| rerank.max(k));
        if let Some(rerank) = rerank {
            // `rerank` counts vectors, while `keep` counts entries (codes), as a multiple of k.
            setting.keep =
                (rerank as f64 * version.entries().max(1) as f64 / version.rows.max(1) as f64 / k as f64) as f32;
        }
        let probes = self.probes.map(|probes| probes.min(version.lists()));
        if let Some(probes) = probes {
            (setting.probe_budget, setting.groups) = (probes as f32, groups_for(version, probes));
        }
        let plan =
            Plan { rerank: rerank.unwrap_or(usize::MAX), ..Plan::from_setting(version, setting, k, coded, queries) };
        probes.map_or(plan, |probes| Plan { probes, entry_budget: u64::MAX, min_share: 1.0, ..plan })
    }
}
