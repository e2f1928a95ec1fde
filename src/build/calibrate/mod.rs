//! Calibration: measures which search settings reach which recall, so that a search can take a recall target.
//!
//! A true neighbor is returned if one of its IVF lists is probed and its PQ code then ranks among the candidates.
//! [`ground_truth`] records what each of those two takes, for every true neighbor of a sample of queries. [`fit`] finds
//! the cheapest settings that return enough of them.

mod fit;
mod ground_truth;

use std::sync::Arc;

use self::ground_truth::{GroundTruth, Setup};
use super::destination::Destination;
use crate::error::Result;
use crate::store::{CALIBRATED_KS, Calibration, Curve, Snapshot, Version};
use crate::vectors::{Metric, Vectors};

/// With fewer queries than this nothing is measured, and search stays exact.
pub(crate) const MIN_CALIBRATION_QUERIES: usize = 100;
/// The most queries on which [`measure_groups`] measures. Heuristic.
const GROUP_QUERIES: usize = 128;
/// The largest number of probes that [`measure_groups`] measures for. Heuristic.
const GROUP_MAX_LISTS: usize = 2048;
/// The share of a query's nearest lists that the groups searched must hold. Heuristic.
const GROUP_RECALL: f64 = 0.99;

/// Calibrates `snapshot` on the user's queries if `to` has any. Otherwise the queries are `rows`, which are rows of the
/// snapshot that were held out of training, and the recently written rows that `to` names, if there are enough.
pub(super) fn calibrate(snapshot: &Snapshot, rows: &Vectors, memory: usize, to: Destination) -> Result<Calibration> {
    let setup = Setup { held_out: to.queries.is_none(), recent: 0, memory, monitor: to.monitor };
    if to.queries.is_some() || to.recent.len().min(rows.len()) < MIN_CALIBRATION_QUERIES {
        return calibrate_on(snapshot, to.queries.unwrap_or(rows), setup);
    }
    // Queries tend to resemble the newest data, which can be harder to search than the average row.
    let version = Version::from(snapshot.clone());
    let recent = version.vectors.gather(to.recent.iter().filter_map(|&id| version.ids.find(id))).0;
    let queries = Vectors::from_bytes([rows.bytes(), recent.bytes()].concat(), rows.dtype(), rows.dim())?;
    calibrate_on(snapshot, &queries, Setup { recent: recent.len(), ..setup })
}

fn calibrate_on(snapshot: &Snapshot, queries: &Vectors, setup: Setup) -> Result<Calibration> {
    let monitor = setup.monitor;
    if queries.len() < MIN_CALIBRATION_QUERIES || snapshot.rows < 2 {
        return Ok(Calibration::default());
    }
    monitor.report("calibrating", 0, Some(3))?;
    let groups = measure_groups(snapshot, queries);
    let mut calibration =
        Calibration { queries: queries.len(), tuned: !setup.held_out, groups, ..Calibration::default() };
    // Measure without adaptive probing, which the snapshot's earlier calibration may have turned on.
    let mut plain = snapshot.clone();
    plain.manifest.calibration = calibration.clone();
    let sample = GroundTruth::measure(&Arc::new(plain.into()), queries, setup)?;

    monitor.report("calibrating", 2, Some(3))?;
    let version = &*sample.version;
    // Rank codes at a typical probe budget, so that they compete with about as many others as in a real search.
    let ranks = version.model().codec.is_some().then(|| sample.rank_codes(fit::typical_budget(&sample))).transpose()?;
    let adaptive_probing = fit::adaptive_probing(&sample, ranks.as_ref());
    calibration.adaptive_probing = adaptive_probing;
    calibration.curves = CALIBRATED_KS.map(|k| Curve {
        flat: fit::settings(&sample, k, adaptive_probing, None),
        pq: ranks.as_ref().map_or(Vec::new(), |ranks| fit::settings(&sample, k, adaptive_probing, Some(ranks))),
    });
    monitor.report("calibrating", 3, Some(3))?;
    Ok(calibration)
}

/// How many groups (clusters of centroids) must be searched to find a query's nearest 1, 2, 4, ... lists. Search uses
/// this when the caller fixes the number of probes, or a query needs more lists than planned.
fn measure_groups(snapshot: &Snapshot, queries: &Vectors) -> Vec<u32> {
    let (space, count) = (snapshot.manifest.space, queries.len().min(GROUP_QUERIES));
    let points = space.points(&queries.pick((0..count).map(|at| at * queries.len() / count)));
    snapshot.model.centroids.groups_needed(&points, space.metric == Metric::Ip, GROUP_MAX_LISTS, GROUP_RECALL)
}
