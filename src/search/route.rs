//! Picks the lists that a query probes.

use super::plan::Plan;
use crate::quantize::{ListId, RouteScratch};
use crate::store::Version;
use crate::vectors::Metric;

/// A list to scan, and the query's distance to its centroid.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Probe {
    pub(crate) list: ListId,
    pub(crate) score: f32,
}

/// Fills `probes`, nearest first. They are home to at least `k` vectors, or to all there are.
pub(super) fn route(
    version: &Version,
    plan: &Plan,
    point: &[f32],
    scratch: &mut RouteScratch,
    probes: &mut Vec<Probe>,
) {
    let by_product = version.space().metric == Metric::Ip;
    let needed = version.rows.min(plan.k as u64);
    let (mut count, mut groups) = (plan.probes, plan.groups);
    loop {
        probes.clear();
        let (mut homes, mut entries) = (0, 0);
        for near in version.model.centroids.nearest(point, by_product, groups, count, scratch) {
            let probe = Probe { list: ListId(near.tag()), score: near.score() };
            for run in version.runs(probe.list) {
                homes += u64::from(run.homes);
                entries += u64::from(run.homes + if plan.rerank.is_some() { run.guests } else { 0 });
            }
            probes.push(probe);
            if homes >= needed && (entries >= plan.budget || probes.len() >= plan.probes) {
                return;
            }
        }
        if count >= version.lists() {
            return;
        }
        (count, groups) = ((count * 4).min(version.lists()), groups.saturating_mul(2));
    }
}
