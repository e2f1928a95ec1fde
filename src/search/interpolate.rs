//! Interpolates the calibrated settings to any k and recall target.
//!
//! Calibration stores one curve for each k of 1, 10 and 100: the cheapest setting for each recall in `RECALL_TARGETS`,
//! up to the highest that was reached. A setting has a probe budget (codes to scan, in mean list sizes), the groups
//! (clusters of centroids) to search, and the candidates to keep. They are interpolated geometrically, against
//! log(1 - recall) and log(k).

use crate::store::{CALIBRATED_KS, Curve, RECALL_TARGETS, SearchSetting};

/// The setting for `k` and `recall`, or `None` if calibration did not reach that recall. `mode` picks a curve's Flat or
/// PQ settings. Above k = 100 it extrapolates: the probe budget grows with k, and the groups with sqrt(k).
pub(super) fn interpolate(
    curves: &[Curve; 3],
    mode: impl Fn(&Curve) -> &Vec<SearchSetting>,
    k: usize,
    recall: f64,
) -> Option<SearchSetting> {
    let above = RECALL_TARGETS.partition_point(|&target| target < recall);
    let on_curve = |which: usize| {
        let settings = mode(&curves[which]);
        let (high, below) = (*settings.get(above).filter(|_| above < RECALL_TARGETS.len())?, above.saturating_sub(1));
        let log_miss_rate = |recall: f64| (1.0 - recall).ln();
        let share = (log_miss_rate(recall) - log_miss_rate(RECALL_TARGETS[below]))
            / (log_miss_rate(RECALL_TARGETS[above]) - log_miss_rate(RECALL_TARGETS[below]));
        Some(if above == 0 { high } else { blend(settings[below], high, share as f32) })
    };
    // If a curve stops short of `recall`, use that of a larger k: what finds the nearest 100 finds the nearest 10 at
    // least as well. `keep` is a multiple of k, so it is scaled to keep as many candidates.
    let at_k = |which: usize| {
        (which..CALIBRATED_KS.len()).find_map(|wider| {
            let ratio = (CALIBRATED_KS[wider] / CALIBRATED_KS[which]) as f32;
            on_curve(wider).map(|found| SearchSetting { keep: found.keep * ratio, ..found })
        })
    };
    // Calibrated values of k are a factor of 10 apart, so log10 gives the position between two of them.
    match CALIBRATED_KS.iter().position(|&measured| measured >= k) {
        Some(which) if CALIBRATED_KS[which] == k => at_k(which),
        Some(which) => {
            Some(blend(at_k(which - 1)?, at_k(which)?, (k as f32 / CALIBRATED_KS[which - 1] as f32).log10()))
        }
        None => at_k(2).map(|found| {
            let times = k as f32 / CALIBRATED_KS[2] as f32;
            SearchSetting { probe_budget: found.probe_budget * times, groups: found.groups * times.sqrt(), ..found }
        }),
    }
}

/// Geometric interpolation of each field: low x (high / low)^share.
fn blend(low: SearchSetting, high: SearchSetting, share: f32) -> SearchSetting {
    let between = |low: f32, high: f32| low * (high / low).powf(share);
    SearchSetting {
        probe_budget: between(low.probe_budget, high.probe_budget),
        groups: between(low.groups, high.groups),
        keep: between(low.keep, high.keep),
    }
}
