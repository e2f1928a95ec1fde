//! Calibration: measures which search settings reach which recall, so that a search can take a recall target.
//!
//! A true neighbor is returned if one of its IVF lists is probed and its PQ code then ranks among the candidates.
//! [`ground_truth`] records what each of those two takes, for every true neighbor of a sample of queries. [`fit`] finds
//! the cheapest settings that return enough of them. [`scans`] has the parts that read rows and codes.

mod fit;
mod ground_truth;
mod parts;
mod scans;

use std::sync::Arc;

use self::ground_truth::{CodeRanks, GroundTruth};
pub(super) use self::parts::{BestOfParts, ByQuery, pack_lists, unpack_lists};
pub(super) use self::scans::{CodeScan, Neighbor, Scans, ScoredEntry, Setup};
use super::destination::Destination;
use crate::error::Result;
use crate::ragged::Ragged;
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
    let calibrator = Calibrator::new(snapshot, queries, None, setup)?;
    monitor.report("calibrating", 2, Some(3))?;
    let ranks = calibrator.code_scan().map(|scan| calibrator.sample.rank_codes(scan)).transpose()?;
    let calibration = calibrator.fit(ranks.as_ref());
    monitor.report("calibrating", 3, Some(3)).map(|()| calibration)
}

/// A calibration whose ground truth is known, and whose codes have yet to be ranked.
pub(super) struct Calibrator<'a> {
    sample: GroundTruth<'a>,
}

impl<'a> Calibrator<'a> {
    /// Searches `snapshot` for the nearest rows of `queries`, unless those are given. Then it needs no segments.
    pub(super) fn new(
        snapshot: &Snapshot,
        queries: &'a Vectors,
        nearest: Option<&Ragged<Neighbor>>,
        setup: Setup<'a>,
    ) -> Result<Self> {
        // Measure without adaptive probing, which the snapshot's earlier calibration may have turned on.
        let (groups, mut plain) = (measure_groups(snapshot, queries), snapshot.clone());
        plain.manifest.calibration =
            Calibration { queries: queries.len(), tuned: !setup.held_out, groups, ..Calibration::default() };
        let scans = Scans { version: Arc::new(plain.into()), queries, setup };
        let sample = match nearest {
            Some(nearest) => GroundTruth::from_nearest(nearest, scans)?,
            None => GroundTruth::measure(scans)?,
        };
        Ok(Self { sample })
    }

    pub(super) fn scans(&self) -> &Scans<'a> {
        &self.sample.scans
    }

    /// How to rank the codes, if the index has any. The probe budget is a typical one, so that they compete with about
    /// as many others as in a real search.
    pub(super) fn code_scan(&self) -> Option<CodeScan> {
        self.scans().version.model().codec.is_some().then(|| self.sample.code_scan(fit::typical_budget(&self.sample)))
    }

    /// Completes the calibration, given the best entries that the [`Self::code_scan`] found for each query.
    pub(super) fn finish(&self, best: Option<(CodeScan, Ragged<ScoredEntry>)>) -> Result<Calibration> {
        let ranks = best.map(|(scan, best)| self.sample.ranks_among(scan, 0, &best)).transpose()?;
        Ok(self.fit(ranks.as_ref()))
    }

    fn fit(&self, ranks: Option<&CodeRanks>) -> Calibration {
        let (sample, adaptive_probing) = (&self.sample, fit::adaptive_probing(&self.sample, ranks));
        let curves = CALIBRATED_KS.map(|k| Curve {
            flat: fit::settings(sample, k, adaptive_probing, None),
            pq: ranks.map_or(Vec::new(), |ranks| fit::settings(sample, k, adaptive_probing, Some(ranks))),
        });
        Calibration { adaptive_probing, curves, ..self.scans().version.calibration().clone() }
    }
}

/// How many groups (clusters of centroids) must be searched to find a query's nearest 1, 2, 4, ... lists. Search uses
/// this when the caller fixes the number of probes, or a query needs more lists than planned.
fn measure_groups(snapshot: &Snapshot, queries: &Vectors) -> Vec<u32> {
    let (space, count) = (snapshot.manifest.space, queries.len().min(GROUP_QUERIES));
    let points = space.points(&queries.pick((0..count).map(|at| at * queries.len() / count)));
    snapshot.model.centroids.groups_needed(&points, space.metric == Metric::Ip, GROUP_MAX_LISTS, GROUP_RECALL)
}
