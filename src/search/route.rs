//! Picks the lists that a query probes.

use super::narrow::take_matching;
use super::plan::{Plan, groups_for};
use crate::quantize::{ListId, RouteScratch};
use crate::simd::Scored;
use crate::store::Version;
use crate::vectors::Metric;

/// A list to scan, and the query's distance to its centroid.
#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(crate) struct Probe {
    pub(crate) list: ListId,
    pub(crate) score: f32,
}

/// The rank of the centroid that the nearest one is compared with.
const RIVAL: usize = 16;

/// How hard a query is, from 0 to 1, given its nearest lists in order. A query about as near to many
/// centroids has its neighbors spread over many lists.
pub(crate) fn hardness(nearest: &[Scored]) -> f32 {
    match (nearest.first(), nearest.get(RIVAL - 1)) {
        (Some(first), Some(rival)) if rival.score() > 0.0 => (first.score() / rival.score()).clamp(0.0, 1.0).powi(2),
        _ => 1.0,
    }
}

/// Fills `probes`, nearest first. They are home to at least `k` live vectors, or to all there are.
pub(super) fn route(
    version: &Version,
    plan: &Plan,
    point: &[f32],
    scratch: &mut RouteScratch,
    probes: &mut Vec<Probe>,
) {
    let by_product = version.space().metric == Metric::Ip;
    let (mut count, mut groups) = (plan.lists_to_rank(), plan.groups);
    loop {
        let nearest = version.model().centroids.nearest(point, by_product, groups, count, scratch);
        let Err(needed) = take_enough(version, plan, (nearest, count), probes) else { return };
        count = needed.min(version.lists());
        groups = groups.max(groups_for(version, count) as usize);
    }
}

impl Plan {
    /// How many of a query's nearest lists are nearly always enough to pick its probes from.
    pub(crate) fn lists_to_rank(&self) -> usize {
        self.probes.max(if self.floor < 1.0 { RIVAL } else { 0 })
    }
}

/// Fills `probes` with as many as the plan needs of the `count` `nearest` lists, or says how many to rank instead.
pub(super) fn take_enough(
    version: &Version,
    plan: &Plan,
    (nearest, count): (&[Scored], usize),
    probes: &mut Vec<Probe>,
) -> Result<(), usize> {
    let (needed, share) = (version.rows.min(plan.k as u64), f64::from(hardness(nearest).max(plan.floor)));
    let all = count >= version.lists();
    if let Some(selection) = &version.selection {
        return take_matching(version, (plan, selection.census(version)), share, (nearest, all), probes)
            .map_err(|needed| needed.max(count + 1));
    }
    let (most, budget) = ((plan.probes as f64 * share).ceil() as usize, (plan.budget as f64 * share).ceil() as u64);
    let (mut homes, mut entries, mut spent) = (0, 0, 0);
    probes.clear();
    version.prefetch_sizes(nearest.iter().take(most).map(|near| ListId(near.tag())));
    let enough = nearest.iter().any(|near| {
        let probe = Probe { list: ListId(near.tag()), score: near.score() };
        let size = version.list_size(probe.list);
        // Rows that pour into one list do not bring the query's other neighbors any nearer.
        entries += (if plan.keep.is_some() { size.entries } else { size.homes }).min(2 * size.settled + 16);
        spent += usize::from(!size.emptied || plan.budget == u64::MAX);
        homes += size.homes;
        probes.push(probe);
        homes >= needed && (entries >= budget || spent >= most)
    });
    if enough || all { Ok(()) } else { Err(count * 4) }
}
