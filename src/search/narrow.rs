//! Plans and routes under a filter.
//!
//! A query's k nearest matches are among its K nearest rows, for a K that grows as matches thin out around
//! it. The calibration says how far to probe for K, so each query counts the rows and matches of its
//! nearest lists, and probes that far. Lists without a match cost it nothing.

use super::plan::{Mode, Plan, SPARE, Wish, row_cost};
use super::route::Probe;
use crate::error::Result;
use crate::quantize::ListId;
use crate::simd::Scored;
use crate::store::{Census, Selection, Version};

/// A query's nearest lists are counted until they hold this many times k matches, and at least so many.
const SAMPLED: u64 = 4;
const LEAST_SAMPLED: u64 = 32;

/// Chance alone makes matches seem this much thinner or thicker than they are overall.
const CHANCE_LOW: f64 = 0.7;
const CHANCE_HIGH: f64 = 1.4;
/// Where they are thinner, they crowd at the far end of the K nearest, which probing finds least often.
const MARGIN: f64 = 1.6;

/// How probing follows the matches around each query.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stretch {
    /// The share of the rows that match, which the plan is made for.
    density: f64,
    /// Probes grow with K to this power.
    power: f64,
}

impl Wish {
    /// The cheaper of measuring every match, and probing widely enough.
    pub(super) fn plan_narrowed(
        &self,
        version: &Version,
        selection: &Selection,
        k: usize,
        queries: usize,
    ) -> Result<Plan> {
        let (space, count) = (version.space(), selection.count as f64);
        let density = (count / version.rows.max(1) as f64).clamp(1e-9, 1.0);
        let exact = Wish::EXACT.plan_among(version, k, queries, 1.0)?;
        let fetching = if selection.is_small(version) { 0.03 } else { 0.15 };
        let gathering = (space.row_bytes() as f64 * fetching + 2.0) / queries.max(1) as f64;
        let exact = Plan { cost: count * (row_cost(space) + gathering) + count.min(8.0 * k as f64) * 60.0, ..exact };
        let mut plan = self.plan_among(version, k, queries, density)?;
        let free = self.mode == Mode::Auto && self.probes.is_none() && self.rerank.is_none();
        if plan.is_exact(version) || (free && exact.cost < plan.cost) {
            return Ok(exact);
        }
        if self.probes.is_none() {
            plan.stretch = Some(Stretch { density, power: self.growth(version) });
        }
        // A query far from all matches ranks most lists, scans many of theirs, and gets worse estimates.
        let bare = selection.census(version).bare;
        plan.cost += bare * (version.lists() as f64 * (space.dim as f64 * 0.03 + 10.0) + count * 0.5);
        plan.groups = (plan.groups as f64 * (1.0 + 2.0 * bare)) as usize;
        plan.keep = plan.keep.map(|keep| (keep as f64 * (1.0 + bare)) as usize);
        Ok(if free && exact.cost < plan.cost { exact } else { plan })
    }
}

/// Fills `probes` from the `nearest` lists, which may be `all`, or says how many it needs. `ease` scales the plan.
pub(super) fn take_matching(
    version: &Version,
    (plan, census): (&Plan, &Census),
    ease: f64,
    (nearest, all): (&[Scored], bool),
    probes: &mut Vec<Probe>,
) -> Result<(), usize> {
    let matches_in = |near: &Scored| u64::from(census.by_list[near.tag() as usize]);
    let wanted = if plan.stretch.is_some() { (SAMPLED * plan.k as u64).max(LEAST_SAMPLED) } else { plan.k as u64 };
    let (wanted, mut matches, mut rows) = (wanted.min(version.matches()), 0, 0);
    let last = nearest.iter().position(|near| {
        (matches, rows) = (matches + matches_in(near), rows + version.list_size(ListId(near.tag())).homes);
        matches >= wanted
    });
    let (counted, mut reach) = (last.map_or(nearest.len(), |last| last + 1), plan.probes as f64);
    if let Some(Stretch { density, power }) = plan.stretch {
        let thinning = density * rows as f64 / matches.max(1) as f64;
        reach *= match thinning {
            ..CHANCE_LOW => thinning.max(density).powf(power) * ease / f64::from(SPARE),
            CHANCE_HIGH.. => thinning.powf(power) * MARGIN,
            _ => ease / f64::from(SPARE),
        };
    }
    let count = (reach.ceil() as usize).clamp(counted, version.lists());
    if !all && (last.is_none() || count > nearest.len()) {
        return Err(if last.is_none() { count.max(8 * nearest.len()) } else { count });
    }
    // Near the query, a list without matches of its own may still hold guests that match.
    let taken =
        nearest.iter().take(count).enumerate().filter(|(rank, near)| *rank < plan.probes || matches_in(near) > 0);
    probes.clear();
    probes.extend(taken.map(|(_, near)| Probe { list: ListId(near.tag()), score: near.score() }));
    Ok(())
}
