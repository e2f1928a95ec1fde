//! Turns what a caller wants into what a batch does.

use crate::error::{Result, refuse};
use crate::quantize::knob;
use crate::store::{CALIBRATED_KS, Curve, Setting, TARGETS, Version};
use crate::vectors::{MAX_K, named_enum};

/// The most candidates a query may ask to have verified.
const MAX_RERANK: usize = 1 << 20;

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
#[derive(Clone, Copy, Debug)]
pub(crate) struct Wish {
    pub(crate) recall: f64,
    pub(crate) mode: Mode,
    pub(crate) probes: Option<usize>,
    pub(crate) rerank: Option<usize>,
}

impl Default for Wish {
    fn default() -> Self {
        Self { recall: 0.95, mode: Mode::Auto, probes: None, rerank: None }
    }
}

/// What every query of a batch does.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Plan {
    pub(crate) k: usize,
    /// The most lists to probe, unless they hold fewer than `k` vectors.
    pub(crate) probes: usize,
    /// Probing stops once this many entries are covered.
    pub(crate) budget: u64,
    /// Groups of centroids to look in.
    pub(crate) groups: usize,
    /// Candidates to keep from the scan of codes. `None` is Flat.
    pub(crate) rerank: Option<usize>,
    /// A query's expected work, in rough nanoseconds of one core.
    pub(crate) cost: f64,
}

impl Wish {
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

    /// The cheapest way to grant this wish for a batch of `queries`.
    pub(crate) fn plan(&self, version: &Version, k: usize, queries: usize) -> Result<Plan> {
        let coded = version.model.codec.is_some();
        if self.mode == Mode::Pq && !coded {
            refuse!("mode is pq, but the index was built without codes; use mode flat or auto");
        }
        let curves = &version.manifest.calibration.curves;
        let plan_at = |reach: Option<f32>, rerank: Option<usize>| match (self.probes, reach) {
            (Some(probes), _) => Plan::probing(version, k, probes, u64::MAX, rerank, queries),
            (None, Some(reach)) => Plan::reaching(version, k, reach, rerank, queries),
            (None, None) => Plan::probing(version, k, usize::MAX, u64::MAX, rerank, queries),
        };
        let flat = plan_at(setting(curves, |curve| &curve.flat, k, self.recall).map(|found| found.reach), None);
        let every_list = self.probes.is_some_and(|probes| probes >= version.lists());
        if !coded || self.mode == Mode::Flat || (self.mode == Mode::Auto && every_list && self.rerank.is_none()) {
            return Ok(flat);
        }
        // With the probes given, the codes should lose next to nothing.
        let recall = if self.probes.is_some() { self.recall.max(0.99) } else { self.recall };
        let found = setting(curves, |curve| &curve.pq, k, recall);
        let rerank = self.rerank.or(found.map(|found| (found.rerank * k as f32).ceil() as usize));
        let pq = match rerank {
            Some(rerank) => plan_at(found.map(|found| found.reach), Some(rerank)),
            None if self.probes.is_some() && self.mode == Mode::Pq => plan_at(None, Some((16 * k).max(512))),
            None => return Ok(flat),
        };
        let asked_for = self.mode == Mode::Pq || (self.rerank.is_some() && (found.is_some() || self.probes.is_some()));
        Ok(if asked_for || pq.cost < flat.cost { pq } else { flat })
    }
}

impl Plan {
    /// Scans `reach` times the mean list. A budget of entries spends more probes where lists are small.
    pub(crate) fn reaching(version: &Version, k: usize, reach: f32, rerank: Option<usize>, queries: usize) -> Self {
        if reach >= version.lists() as f32 {
            return Self::probing(version, k, usize::MAX, u64::MAX, rerank, queries);
        }
        let stored = if rerank.is_some() { version.entries } else { version.rows };
        let budget = (f64::from(reach) * stored as f64 / version.lists() as f64).ceil() as u64;
        static SPARE: std::sync::LazyLock<f32> = std::sync::LazyLock::new(|| knob("SPARE", 1.2) as f32);
        Self::probing(version, k, (reach * *SPARE).round() as usize + 1, budget, rerank, queries)
    }

    /// Exact search.
    pub(crate) fn exact(version: &Version, k: usize, queries: usize) -> Self {
        Self::probing(version, k, usize::MAX, u64::MAX, None, queries)
    }

    fn probing(version: &Version, k: usize, probes: usize, budget: u64, rerank: Option<usize>, queries: usize) -> Self {
        let (lists, measured) = (version.lists(), &version.manifest.calibration.groups);
        let probes = probes.min(lists);
        let (level, between) = (probes.ilog2() as usize, probes as f64 / f64::from(1 << probes.ilog2()) - 1.0);
        let groups = match measured.get(level..level + 2) {
            Some(&[low, high]) => (f64::from(low) + between * (f64::from(high) - f64::from(low))).ceil() as usize,
            _ => usize::MAX,
        };
        let rerank = rerank.map(|rerank| rerank.max(k));
        let stored = if rerank.is_some() { version.entries } else { version.rows };
        let scanned = (stored as f64 * probes as f64 / lists as f64).min(budget as f64);
        let cost = match rerank {
            Some(rerank) => pq_cost(version, scanned, rerank as f64),
            None => flat_cost(version, scanned, probes, k, queries),
        };
        Self { k, probes, budget, groups: groups.clamp(1, version.model.centroids.groups()), rerank, cost }
    }

    /// Whether every vector is measured, so that no routing is needed.
    pub(crate) fn is_exact(&self, version: &Version) -> bool {
        self.rerank.is_none() && self.probes >= version.lists() && self.budget == u64::MAX
    }
}

/// Rough nanoseconds to scan `entries` codes and verify `rerank` of them. Only ratios matter.
pub(crate) fn pq_cost(version: &Version, entries: f64, rerank: f64) -> f64 {
    let (space, shape) = (version.space(), version.model.code_shape().unwrap_or_default());
    let per_byte = if shape.nibbles { 0.045 } else { 0.22 };
    let table = (space.dim * shape.codewords()) as f64 * 0.2;
    static RC: std::sync::LazyLock<f64> = std::sync::LazyLock::new(|| knob("RC", 1.0));
    table
        + entries * (shape.entry_bytes() as f64 * per_byte + 0.5)
        + *RC * rerank.min(entries) * (space.row_bytes() as f64 * 0.08 + 70.0)
}

fn flat_cost(version: &Version, rows: f64, probes: usize, k: usize, queries: usize) -> f64 {
    let space = version.space();
    let sharing = 1.0 + (queries.saturating_sub(1) * probes) as f64 / version.lists() as f64;
    let per_row = space.dim as f64 * 0.016 + 1.0 + space.row_bytes() as f64 * 0.1 / sharing;
    rows * per_row + rows.min(8.0 * k as f64) * (space.dim as f64 * 0.1 + 40.0)
}

/// The setting for any `k` and `recall`, or `None` where nothing short of exact search was seen to do.
fn setting(curves: &[Curve; 3], mode: impl Fn(&Curve) -> &Vec<Setting>, k: usize, recall: f64) -> Option<Setting> {
    let above = TARGETS.partition_point(|&target| target < recall);
    let at_k = |which: usize| {
        let settings = mode(&curves[which]);
        let (high, below) = (*settings.get(above).filter(|_| above < TARGETS.len())?, above.saturating_sub(1));
        let misses = |recall: f64| (1.0 - recall).ln();
        let share = (misses(recall) - misses(TARGETS[below])) / (misses(TARGETS[above]) - misses(TARGETS[below]));
        Some(if above == 0 { high } else { blend(settings[below], high, share as f32) })
    };
    // What finds the nearest hundred finds the nearest ten at least as well.
    let at_k = |which: usize| {
        (which..CALIBRATED_KS.len()).find_map(|wider| {
            let ratio = (CALIBRATED_KS[wider] / CALIBRATED_KS[which]) as f32;
            at_k(wider).map(|found| Setting { rerank: found.rerank * ratio, ..found })
        })
    };
    match CALIBRATED_KS.iter().position(|&measured| measured >= k) {
        Some(which) if CALIBRATED_KS[which] == k => at_k(which),
        Some(which) => {
            Some(blend(at_k(which - 1)?, at_k(which)?, (k as f32 / CALIBRATED_KS[which - 1] as f32).log10()))
        }
        None => at_k(2).map(|found| Setting { reach: found.reach * k as f32 / CALIBRATED_KS[2] as f32, ..found }),
    }
}

/// The setting `share` of the way from `low` to `high`, by ratio.
fn blend(low: Setting, high: Setting, share: f32) -> Setting {
    let between = |low: f32, high: f32| low * (high / low).powf(share);
    Setting { reach: between(low.reach, high.reach), rerank: between(low.rerank, high.rerank) }
}
