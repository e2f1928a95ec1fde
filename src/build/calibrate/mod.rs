//! Measures which settings reach which recall.
//!
//! A true neighbor is returned if one of its lists is probed and its code then ranks among the
//! candidates. [`survey`] records what each of those two takes, for every true neighbor of some
//! queries, and [`fit`] finds the cheapest settings that let enough of them through.

mod fit;
mod survey;

use std::sync::Arc;

use self::survey::Survey;
use super::Destination;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::store::{CALIBRATED_KS, Calibration, Curve, Snapshot, Version};
use crate::vectors::{Metric, Vectors};

/// With fewer queries than this nothing is measured, and search stays exact.
pub(crate) const LEAST_QUERIES: usize = 100;

/// How to calibrate.
#[derive(Clone, Copy)]
struct Setup<'a> {
    /// Whether the queries are rows of the index.
    held_out: bool,
    /// How many of them, the last, are rows that were written lately.
    recent: usize,
    /// Bytes that it may use.
    memory: usize,
    monitor: &'a Arc<Monitor>,
}

/// Calibrates `snapshot` on the user's own queries, or else on `rows` of it and on its latest rows.
pub(super) fn calibrate(snapshot: &Snapshot, rows: &Vectors, memory: usize, to: Destination) -> Result<Calibration> {
    let setup = Setup { held_out: to.queries.is_none(), recent: 0, memory, monitor: to.monitor };
    if to.queries.is_some() || to.recent.len().min(rows.len()) < LEAST_QUERIES {
        return calibrate_on(snapshot, to.queries.unwrap_or(rows), setup);
    }
    // Where the data is heading, queries tend to follow, and there they can be harder than on average.
    let version = Version::from(snapshot.clone());
    let recent = version.gather(to.recent.iter().filter_map(|&id| version.find(id))).0;
    let queries = Vectors::from_bytes([rows.bytes(), recent.bytes()].concat(), rows.dtype(), rows.dim())?;
    calibrate_on(snapshot, &queries, Setup { recent: recent.len(), ..setup })
}

fn calibrate_on(snapshot: &Snapshot, queries: &Vectors, setup: Setup) -> Result<Calibration> {
    let monitor = setup.monitor;
    if queries.len() < LEAST_QUERIES || snapshot.rows < 2 {
        return Ok(Calibration::default());
    }
    monitor.report("calibrating", 0, Some(3))?;
    let groups = measure_groups(snapshot, queries);
    let mut calibration =
        Calibration { queries: queries.len(), tuned: !setup.held_out, groups, ..Calibration::default() };
    // The survey must see no easing, which an earlier calibration would have.
    let mut plain = snapshot.clone();
    plain.manifest.calibration = calibration.clone();
    let survey = Survey::take(&Arc::new(plain.into()), queries, setup)?;

    monitor.report("calibrating", 2, Some(3))?;
    let version = &*survey.version;
    // Codes are ranked against about as many rivals as in a real search.
    let ranks = version.model().codec.is_some().then(|| survey.rank_codes(fit::typical_reach(&survey))).transpose()?;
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
fn measure_groups(snapshot: &Snapshot, queries: &Vectors) -> Vec<u32> {
    let (space, count) = (snapshot.manifest.space, queries.len().min(128));
    let points = space.points(&queries.pick((0..count).map(|at| at * queries.len() / count)));
    snapshot.model.centroids.groups_needed(&points, space.metric == Metric::Ip, 2048, 0.99)
}
