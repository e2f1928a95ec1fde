//! Measures which settings reach which recall.
//!
//! A true neighbor is returned if one of its lists is probed and its code then ranks among the
//! candidates. [`survey`] records what each of those two takes, for every true neighbor of some
//! queries, and [`fit`] finds the cheapest settings that let enough of them through.

mod fit;
mod survey;

use std::sync::Arc;

use self::survey::Survey;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::quantize::Points;
use crate::store::{CALIBRATED_KS, Calibration, Curve, Version};
use crate::vectors::{Metric, Vectors};

/// With fewer queries than this nothing is measured, and search stays exact.
pub(crate) const LEAST_QUERIES: usize = 100;

/// How to calibrate.
#[derive(Clone, Copy)]
pub(crate) struct Setup<'a> {
    /// Whether the queries are rows of the index.
    pub(crate) held_out: bool,
    /// Bytes that it may use.
    pub(crate) memory: usize,
    pub(crate) monitor: &'a Arc<Monitor>,
}

/// Calibrates `version` on `queries`.
pub(crate) fn calibrate(version: &Version, queries: &Vectors, setup: Setup) -> Result<Calibration> {
    let monitor = setup.monitor;
    if queries.len() < LEAST_QUERIES || version.rows < 2 {
        return Ok(Calibration::default());
    }
    monitor.report("calibrating", 0, Some(3))?;
    let mut version = version.clone();
    let groups = measure_groups(&version, queries);
    let mut calibration =
        Calibration { queries: queries.len(), tuned: !setup.held_out, groups, ..Calibration::default() };
    version.manifest.calibration = calibration.clone();
    let survey = Survey::take(&Arc::new(version), queries, setup)?;

    monitor.report("calibrating", 2, Some(3))?;
    let version = &*survey.version;
    // Codes are ranked against about as many rivals as in a real search.
    let ranks = version.model.codec.is_some().then(|| survey.rank_codes(fit::typical_reach(&survey))).transpose()?;
    let easing = fit::easing(&survey, ranks.as_ref());
    calibration.easing = easing;
    calibration.curves = CALIBRATED_KS.map(|k| Curve {
        flat: fit::settings(&survey, k, easing, None),
        pq: ranks.as_ref().map_or(Vec::new(), |ranks| fit::settings(&survey, k, easing, Some(ranks))),
    });
    monitor.report("calibrating", 3, Some(3))?;
    Ok(calibration)
}

/// The groups to look in when the caller fixes the number of probes.
fn measure_groups(version: &Version, queries: &Vectors) -> Vec<u32> {
    let (space, count) = (version.space(), queries.len().min(128));
    let mut points = Points::zeros(count, space.width());
    (0..count).for_each(|at| space.embed(queries.row(at * queries.len() / count), queries.dtype(), points.row_mut(at)));
    version.model.centroids.groups_needed(&points, space.metric == Metric::Ip, 2048, 0.99)
}
