//! A plan: how many lists, entries and candidates each query of a batch takes.
//!
//! An entry is a vector's code in one list; a vector may have entries in several. A plan is made from a calibrated
//! `SearchSetting`, whose probe budget is the number of entries to scan, in units of the mean list size. Flat, which
//! scans vectors without codes, counts rows instead.
//!
//! With `stopping`, the budget only sizes a query's first round, and with `deviations`, `keep` only sizes its first scan.

use super::cost::{mean_list_size, query_cost};
use super::probe::HARDNESS_RANK;
use super::round::Bounds;
use crate::store::{AdaptiveProbing, SearchSetting, Version};

/// A query may probe this many times as many lists as its probe budget, in case they are smaller than the mean.
/// Heuristic.
pub(super) const PROBE_HEADROOM: f32 = 1.2;
/// With error bounds, a scan keeps this many times the entries that the calibration found a query to need, and at least
/// the second number. Heuristic: a query that needs more must scan again.
const SHORTLIST_FACTOR: f32 = 2.0;
const MIN_SHORTLIST: usize = 48;
/// A scan that has a ceiling keeps this many times as many again. Few entries are under the ceiling, so that costs little.
const CEILING_FACTOR: usize = 4;
/// The most entries that the GPU's kernels keep for a query.
pub(crate) const MAX_GPU_SHORTLIST: usize = 1024;

/// What every query of a batch does.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Plan {
    pub(crate) k: usize,
    /// The most lists to probe, unless they hold fewer than `k` vectors.
    pub(crate) probes: usize,
    /// Probing stops once the probed lists hold this many entries, or for Flat this many rows.
    pub(crate) entry_budget: u64,
    /// Adaptive probing gives an easy query only a share of `probes` and `entry_budget`, but at least this share.
    pub(crate) min_share: f32,
    /// How many of the nearest groups (clusters of centroids) are searched for the lists to probe.
    pub(crate) groups: usize,
    /// How many entries the PQ filter keeps as candidates; several may be of one vector. `None` means Flat.
    pub(crate) keep: Option<usize>,
    /// The most distinct candidates whose exact distances are computed.
    pub(crate) rerank: usize,
    /// The cost model's estimate for one query, in nanoseconds of one core.
    pub(crate) cost: f64,
    /// Under a predicate, how each query scales `probes`. `None` if the caller fixed the probes.
    pub(crate) budget_factor: Option<BudgetFactor>,
    /// How each query decides when to stop. With `None`, there is one round.
    pub(crate) stopping: Option<Stopping>,
    /// The standard deviations between a code's estimate and its lower bound. With `None`, the bounds are not used.
    pub(crate) deviations: Option<f32>,
}

/// The inputs of the factor by which a query under a predicate scales its probe budget: (overall selectivity /
/// selectivity near the query)^exponent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BudgetFactor {
    /// The share of all rows that match, which the plan assumes.
    pub(super) selectivity: f64,
    /// The probe budget that k neighbors need grows as k to this power.
    pub(super) exponent: f64,
}

/// The rules by which each query of a batch decides how far to search. `stopping.rs` applies them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stopping {
    pub(super) allowance: f32,
    /// What the plan's calibrated probe budget is multiplied by, for a correction or a predicate.
    pub(super) budget_scale: f32,
    /// Whether lists without a match for the predicate are passed over.
    pub(super) skips_lists: bool,
    /// Whether the lists are on other hosts.
    pub(super) is_remote: bool,
}

impl Plan {
    /// The plan for `setting` in a batch of `queries`: with PQ if `coded`, and otherwise with Flat.
    pub(crate) fn from_setting(
        version: &Version,
        setting: SearchSetting,
        k: usize,
        coded: bool,
        queries: usize,
    ) -> Self {
        let exhaustive = setting.probe_budget >= version.lists() as f32;
        let adaptive_probing =
            if exhaustive { AdaptiveProbing::default() } else { version.calibration().adaptive_probing };
        Self {
            k,
            probes: if exhaustive {
                version.lists()
            } else {
                ((setting.probe_budget * PROBE_HEADROOM) as usize + 1).min(version.lists())
            },
            entry_budget: if exhaustive {
                u64::MAX
            } else {
                (f64::from(setting.probe_budget) * mean_list_size(version, coded)).ceil() as u64
            },
            min_share: adaptive_probing.min_share,
            groups: (setting.groups.ceil() as usize).clamp(1, version.model().centroids.groups()),
            // A vector has at most `max_entries` entries, so k times that many cover at least k vectors.
            keep: coded
                .then(|| ((setting.keep * k as f32).ceil() as usize).max(k * version.snapshot.manifest.max_entries)),
            rerank: usize::MAX,
            cost: query_cost(version, setting, adaptive_probing, k, (!coded).then_some(queries)),
            budget_factor: None,
            stopping: None,
            deviations: None,
        }
    }

    /// This plan for an index whose lists are on remote shards.
    pub(crate) fn for_remote_shards(self) -> Self {
        Self { stopping: self.stopping.map(|rules| Stopping { is_remote: true, ..rules }), ..self }
    }

    /// How many entries the PQ filter keeps at first, in a round with these `bounds`.
    pub(crate) fn shortlist(&self, bounds: &Bounds) -> usize {
        let keep = self.keep.unwrap_or(self.k);
        if self.deviations.is_none() {
            return keep;
        }
        let keep = ((keep as f32 * SHORTLIST_FACTOR) as usize).max(MIN_SHORTLIST);
        keep.saturating_mul(if bounds.ceiling.is_finite() { CEILING_FACTOR } else { 1 })
    }

    /// How many entries a GPU keeps for each query. It is over the kernels' limit if the plan does not fit them.
    pub(crate) fn gpu_shortlist(&self) -> usize {
        let wanted = self.shortlist(&Bounds::default()).saturating_mul(1 + usize::from(self.deviations.is_some()));
        wanted.min(MAX_GPU_SHORTLIST).max(self.keep.unwrap_or(self.k))
    }

    /// A rough upper estimate of the memory that one query takes in a batch. The byte counts are heuristic.
    pub(crate) fn bytes_per_query(&self, version: &Version, threads: usize) -> usize {
        // If a predicate's matches are clustered, a query may probe every list that has a match. Allow for the share of
        // lists with a match or the share without, whichever is smaller.
        let match_set = version.match_set.as_ref().filter(|_| self.budget_factor.is_some());
        let empty = match_set.map_or(0.0, |set| set.counts(&version.vectors).empty_share);
        let further = (version.lists() as f64 * empty.min(1.0 - empty)) as usize;
        let probes = if self.is_exact(version) { 0 } else { self.lists_to_rank().min(version.lists()) + further };
        // In Flat, every thread keeps its own top-k for the query.
        let found = self.keep.map_or(self.k * threads * 48, |keep| keep * 24);
        version.space().width() * 20 + probes * 24 + found + self.k * 96 + 512
    }

    /// How many nearest lists routing ranks at first. Adaptive probing needs at least [`HARDNESS_RANK`] of them.
    pub(crate) fn lists_to_rank(&self) -> usize {
        match self.stopping {
            Some(rules) => rules.first_ranked(self),
            None => self.probes.max(if self.min_share < 1.0 { HARDNESS_RANK } else { 0 }),
        }
    }

    /// Whether the plan is a brute-force scan of all vectors, which needs no routing.
    pub(crate) fn is_exact(&self, version: &Version) -> bool {
        self.keep.is_none() && self.probes >= version.lists() && self.entry_budget == u64::MAX
    }
}

/// The smallest probe budget at which a query probes its `rank`-th nearest list (from 0), if the nearer lists hold
/// `before` entries (rows, unless `coded`).
pub(crate) fn min_probe_budget(version: &Version, coded: bool, rank: usize, before: u64) -> f32 {
    ((before + 1) as f64 / mean_list_size(version, coded)).max(rank as f64 / f64::from(PROBE_HEADROOM)) as f32
}

/// How many groups of centroids routing must search to find nearly all of a query's nearest `probes` lists. It
/// interpolates between the powers of two that calibration measured, and is infinite beyond them.
pub(super) fn groups_for(version: &Version, probes: usize) -> f32 {
    let (level, between) = (probes.ilog2() as usize, probes as f32 / (1 << probes.ilog2()) as f32 - 1.0);
    match version.calibration().groups.get(level..level + 2) {
        Some(&[low, high]) if probes < version.lists() => low as f32 + between * (high as f32 - low as f32),
        _ => f32::INFINITY,
    }
}
