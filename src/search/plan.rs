//! Turns what a caller wants into what a batch does.

use super::narrow::Stretch;
use crate::error::{Result, refuse};
use crate::named::named_enum;
use crate::quantize::Space;
use crate::store::{CALIBRATED_KS, Curve, Easing, Setting, TARGETS, Version};
use crate::vectors::MAX_K;

/// The most candidates a query may ask to have verified.
const MAX_RERANK: usize = 1 << 20;
/// Probing stops at a budget of entries, which where lists are small takes up to this many times the probes.
pub(super) const SPARE: f32 = 1.2;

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
    /// An easy query gets less than `probes` and `budget`, but at least this share of them.
    pub(crate) floor: f32,
    /// Groups of centroids to look in.
    pub(crate) groups: usize,
    /// Entries that the scan of codes keeps, among which a vector can be more than once. `None` is Flat.
    pub(crate) keep: Option<usize>,
    /// The most distinct vectors among those to verify.
    pub(crate) rerank: usize,
    /// A query's expected work, in rough nanoseconds of one core.
    pub(crate) cost: f64,
    /// Under a filter, how each query departs from `probes`.
    pub(crate) stretch: Option<Stretch>,
}

impl Wish {
    /// Measure every vector.
    pub(crate) const EXACT: Self = Self { recall: 1.0, mode: Mode::Flat, probes: None, rerank: None };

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
        match &version.selection {
            Some(selection) => self.plan_narrowed(version, selection, k, queries),
            None => self.plan_among(version, k, queries, 1.0),
        }
    }

    /// The power of k that probes grow with, past the largest k that was measured.
    pub(super) fn growth(&self, version: &Version) -> f64 {
        let power = |mode: fn(&Curve) -> &Vec<Setting>| {
            let reach = |k| setting(&version.calibration().curves, mode, k, self.recall).map(|found| found.reach);
            reach(100).zip(reach(10)).map(|(far, near)| f64::from(far / near).log10())
        };
        let measured = power(|curve| &curve.flat).into_iter().chain(power(|curve| &curve.pq)).reduce(f64::max);
        measured.map_or(1.0, |power| power.clamp(0.55, 1.0))
    }

    /// The same, if only the share `density` of the rows can be found, wherever the query lies.
    pub(super) fn plan_among(&self, version: &Version, k: usize, queries: usize, density: f64) -> Result<Plan> {
        let coded = version.model().codec.is_some();
        if self.mode == Mode::Pq && !coded {
            refuse!("mode is pq, but the index was built without codes; use mode flat or auto");
        }
        let curves = &version.calibration().curves;
        let everything = Setting { reach: f32::INFINITY, groups: f32::INFINITY, keep: (512.0 / k as f32).max(16.0) };
        if version.calibration().queries == 0 && version.backlog.added > 0 {
            // A model made from next to nothing says nothing about the rows that came after.
            return Ok(Plan::of(version, everything, k, false, queries));
        }
        // Among fewer rows than were measured, the k nearest lie as far as more did then.
        let far = (k as f64 * version.snapshot.rows as f64 / version.rows.max(1) as f64 / density).round() as usize;
        let known = if density < 1.0 { far.min(k.max(100)) } else { far };
        let setting = |mode: fn(&Curve) -> &Vec<Setting>, recall: f64| {
            let near = setting(curves, mode, k, recall)?;
            if far <= k {
                return Some(near);
            }
            let (found, times) =
                (setting(curves, mode, known, recall)?, (far as f64 / known as f64).powf(self.growth(version)) as f32);
            Some(Setting { reach: found.reach * times, groups: found.groups * times, keep: near.keep })
        };
        let flat = setting(|curve| &curve.flat, self.recall).unwrap_or(everything);
        let flat = self.overridden(version, flat, k, false, queries);
        let every_list = self.probes.is_some_and(|probes| probes >= version.lists());
        if !coded || self.mode == Mode::Flat || (self.mode == Mode::Auto && every_list && self.rerank.is_none()) {
            return Ok(flat);
        }
        // With the probes given, the codes should lose next to nothing.
        let found = setting(|curve| &curve.pq, if self.probes.is_some() { self.recall.max(0.99) } else { self.recall });
        let pq = self.overridden(version, found.unwrap_or(everything), k, true, queries);
        let chosen = match (self.mode, self.probes, self.rerank) {
            (Mode::Pq, Some(_), _) | (Mode::Pq, _, Some(_)) | (_, Some(_), Some(_)) => true,
            (Mode::Pq, None, None) | (_, None, Some(_)) => found.is_some(),
            _ => found.is_some() && pq.cost < flat.cost,
        };
        Ok(if chosen { pq } else { flat })
    }

    /// The plan of `setting`, but for what the caller has fixed.
    fn overridden(&self, version: &Version, mut setting: Setting, k: usize, coded: bool, queries: usize) -> Plan {
        let rerank = self.rerank.map(|rerank| rerank.max(k));
        if let Some(rerank) = rerank {
            setting.keep =
                (rerank as f64 * version.entries().max(1) as f64 / version.rows.max(1) as f64 / k as f64) as f32;
        }
        let probes = self.probes.map(|probes| probes.min(version.lists()));
        if let Some(probes) = probes {
            (setting.reach, setting.groups) = (probes as f32, groups_for(version, probes));
        }
        let plan = Plan { rerank: rerank.unwrap_or(usize::MAX), ..Plan::of(version, setting, k, coded, queries) };
        probes.map_or(plan, |probes| Plan { probes, budget: u64::MAX, floor: 1.0, ..plan })
    }
}

impl Plan {
    /// The plan that scans `setting.reach` times the mean list, codes or else vectors.
    pub(crate) fn of(version: &Version, setting: Setting, k: usize, coded: bool, queries: usize) -> Self {
        let everything = setting.reach >= version.lists() as f32;
        let easing = if everything { Easing::default() } else { version.calibration().easing };
        Self {
            k,
            probes: if everything {
                version.lists()
            } else {
                ((setting.reach * SPARE) as usize + 1).min(version.lists())
            },
            budget: if everything {
                u64::MAX
            } else {
                (f64::from(setting.reach) * mean_list(version, coded)).ceil() as u64
            },
            floor: easing.floor,
            groups: (setting.groups.ceil() as usize).clamp(1, version.model().centroids.groups()),
            // This many entries stand for at least k vectors.
            keep: coded
                .then(|| ((setting.keep * k as f32).ceil() as usize).max(k * version.snapshot.manifest.most_entries)),
            rerank: usize::MAX,
            cost: cost(version, setting, easing, k, (!coded).then_some(queries)),
            stretch: None,
        }
    }

    /// About the most memory that one query takes in a batch. In Flat, every thread keeps a top-k of it.
    pub(crate) fn bytes_a_query(&self, version: &Version, threads: usize) -> usize {
        // Under a filter that is tied to position, a query may probe every list that has a match.
        let bare = version
            .selection
            .as_ref()
            .filter(|_| self.stretch.is_some())
            .map(|selection| selection.census(version).bare);
        let further = bare.map_or(0.0, |bare| version.lists() as f64 * bare.min(1.0 - bare)) as usize;
        let probes = if self.is_exact(version) { 0 } else { self.probes + further };
        let found = self.keep.map_or(self.k * threads * 48, |keep| keep * 24);
        version.space().width() * 20 + probes * 24 + found + self.k * 48 + 512
    }

    /// Whether every vector is measured, so that no routing is needed.
    pub(crate) fn is_exact(&self, version: &Version) -> bool {
        self.keep.is_none() && self.probes >= version.lists() && self.budget == u64::MAX
    }
}

fn mean_list(version: &Version, coded: bool) -> f64 {
    (if coded { version.entries() } else { version.rows }) as f64 / version.lists() as f64
}

/// The least reach that probes the list at `rank` in a query's order, with `before` entries ahead of it.
pub(crate) fn least_reach(version: &Version, coded: bool, rank: usize, before: u64) -> f32 {
    ((before + 1) as f64 / mean_list(version, coded)).max(rank as f64 / f64::from(SPARE)) as f32
}

/// The groups that were measured to hold nearly all of a query's nearest `probes` lists.
pub(super) fn groups_for(version: &Version, probes: usize) -> f32 {
    let (level, between) = (probes.ilog2() as usize, probes as f32 / (1 << probes.ilog2()) as f32 - 1.0);
    match version.calibration().groups.get(level..level + 2) {
        Some(&[low, high]) if probes < version.lists() => low as f32 + between * (high as f32 - low as f32),
        _ => f32::INFINITY,
    }
}

/// Rough nanoseconds of one thread for one query: with codes, or Flat in a batch of so many queries.
/// Only the ratios matter.
pub(crate) fn cost(version: &Version, setting: Setting, easing: Easing, k: usize, flat_batch: Option<usize>) -> f64 {
    let (space, lists, groups) = (version.space(), version.lists() as f64, version.model().centroids.groups() as f64);
    let (dim, row_bytes, reach) = (space.dim as f64, space.row_bytes() as f64, f64::from(setting.reach).min(lists));
    let routing = f64::from(setting.groups).min(groups) * (lists / groups + 16.0) * (dim * 0.03 + 0.6) + reach * 40.0;
    let reach = reach * f64::from(easing.mean);
    let routing = routing + reach * 60.0;
    let scanned = reach * mean_list(version, flat_batch.is_none());
    let Some(queries) = flat_batch else {
        let shape = version.model().code_shape().unwrap_or_default();
        let scan = scanned * (shape.bytes as f64 * if shape.nibbles { 0.09 } else { 0.3 } + 1.2);
        let kept = (f64::from(setting.keep) * k as f64).min(scanned);
        let distinct = kept * (version.rows.max(1) as f64 / version.entries().max(1) as f64).powf(0.7);
        return routing
            + dim * shape.codewords() as f64 * 0.4
            + scan
            + kept * 60.0
            + distinct * (row_bytes * 0.2 + 60.0);
    };
    let sharing = 1.0 + queries.saturating_sub(1) as f64 * reach / lists;
    let scan = scanned * (row_cost(space) + row_bytes * 0.15 / sharing);
    (if reach < lists { routing } else { 0.0 }) + scan + scanned.min(8.0 * k as f64) * (dim * 0.2 + 60.0)
}

/// What Flat takes to compare a query with a row that is in cache.
pub(super) fn row_cost(space: Space) -> f64 {
    (space.dim * space.dtype.size().min(2)) as f64 * 0.025 + 1.5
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
            at_k(wider).map(|found| Setting { keep: found.keep * ratio, ..found })
        })
    };
    match CALIBRATED_KS.iter().position(|&measured| measured >= k) {
        Some(which) if CALIBRATED_KS[which] == k => at_k(which),
        Some(which) => {
            Some(blend(at_k(which - 1)?, at_k(which)?, (k as f32 / CALIBRATED_KS[which - 1] as f32).log10()))
        }
        None => at_k(2).map(|found| {
            let times = k as f32 / CALIBRATED_KS[2] as f32;
            Setting { reach: found.reach * times, groups: found.groups * times.sqrt(), ..found }
        }),
    }
}

/// The setting `share` of the way from `low` to `high`, by ratio.
fn blend(low: Setting, high: Setting, share: f32) -> Setting {
    let between = |low: f32, high: f32| low * (high / low).powf(share);
    Setting {
        reach: between(low.reach, high.reach),
        groups: between(low.groups, high.groups),
        keep: between(low.keep, high.keep),
    }
}
