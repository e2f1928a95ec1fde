//! Finds the lists a point belongs in: its nearest, and further ones that cover for it.

use super::Random;
use super::centroids::{Centroids, ListId, PanelScratch};
use super::graph::Graph;
use super::kmeans::nearest;
use super::points::Points;
use crate::error::Result;
use crate::named::named_enum;
use crate::simd::{Matrix, Scored, Shortlist, kernels};

/// The most lists one vector is entered in.
pub(crate) const MAX_ENTRIES: usize = 4;
/// The nearest centroids among which further lists are chosen.
pub(crate) const CANDIDATES: usize = 12;
/// How much a further list's residual is penalized for lying along an earlier one.
const ALIGNMENT: f32 = 2.0;

named_enum!(
    /// How hard a build works to place each vector.
    #[derive(Default)]
    Effort, "effort", {
        /// Compare every vector with every centroid. The slow, exact reference.
        Full = "full",
        /// Train on a subset, and find near centroids through a graph over them.
        #[default]
        Fast = "fast",
        /// As `Fast`, with fewer rounds and a smaller graph.
        UltraFast = "ultra-fast",
    }
);

/// A list that a point is entered in.
#[derive(Clone, Copy, Default)]
pub(crate) struct Entry {
    pub(crate) list: ListId,
    /// The squared distance to the list's centroid.
    pub(crate) squared: f32,
    /// How poorly it covers for the earlier entries, as a multiple of the first one's `squared`.
    pub(crate) loss: f32,
}

/// What is known about where a point lies.
#[derive(Clone, Copy)]
pub(crate) enum Start<'a> {
    Anywhere,
    /// What [`Assigner::approach`] found.
    Leads(&'a [Scored]),
    /// Its nearest centroids, as a [`Helper`] found them.
    Found(&'a [Scored]),
    /// A centroid near it.
    List(ListId),
}

/// Something that searches for an [`Assigner`] as it would itself, many points at a time.
pub(crate) trait Helper: Send + Sync {
    /// The `count` nearest centroids of each of `points`, end to end, or `None` if the assigner must find them.
    /// `starts` has a centroid near each.
    fn nearest(&self, points: &[f32], starts: Option<&[u32]>, count: usize) -> Result<Option<Vec<Scored>>>;
}

enum Finder {
    Exact(Matrix),
    /// Enter the graph at the best centroids of the nearest `groups`, then measure the best one's
    /// neighbors until none of them is nearer.
    Walk {
        graph: Graph,
        groups: usize,
    },
}

/// Centroids, ready for points to be assigned to them.
pub(crate) struct Assigner {
    pub(crate) table: Centroids,
    pub(crate) points: Points,
    finder: Finder,
    pub(crate) helper: Option<Box<dyn Helper>>,
}

/// One thread's room for assigning.
#[derive(Default)]
pub(crate) struct Walker {
    panel: PanelScratch,
    shortlist: Shortlist,
    /// The number of the walk that last measured each centroid.
    seen: Vec<u32>,
    walk: u32,
    fresh: Vec<u32>,
    distances: Vec<f32>,
    /// The nearest centroids so far, nearest first, and whether their neighbors were visited.
    best: Vec<(Scored, bool)>,
}

fn is_exact(table: &Centroids, effort: Effort) -> bool {
    effort == Effort::Full || table.len() <= 256
}

impl Assigner {
    /// `sample` shows how widely points like it must look for their centroids.
    pub(crate) fn new(table: Centroids, sample: &Points, effort: Effort, random: &mut Random) -> Self {
        let share = if effort == Effort::Fast { 0.92 } else { 0.7 };
        let groups = if is_exact(&table, effort) { 1 } else { table.groups_needed(sample, false, 2, share)[1] };
        Self::looking_in(groups as usize, table, effort, random)
    }

    /// As [`Assigner::new`], with its [`Assigner::leads`] known.
    pub(crate) fn looking_in(groups: usize, table: Centroids, effort: Effort, random: &mut Random) -> Self {
        let (points, degree) = (table.points(), if effort == Effort::Fast { 32 } else { 16 });
        let finder = if is_exact(&table, effort) {
            Finder::Exact(points.matrix())
        } else {
            Finder::Walk { graph: Graph::new(&table, &points, degree, random), groups: groups.clamp(1, table.groups()) }
        };
        Self { table, points, finder, helper: None }
    }

    /// Each centroid's neighbors and how many those are, unless the search is exact.
    pub(crate) fn graph(&self) -> Option<(&[u32], usize)> {
        if let Finder::Walk { graph, .. } = &self.finder { Some((&graph.neighbors, graph.degree)) } else { None }
    }

    /// How many leads [`Assigner::approach`] gives for each point.
    pub(crate) fn leads(&self) -> usize {
        match self.finder {
            Finder::Exact(_) => CANDIDATES.min(self.table.len()),
            Finder::Walk { groups, .. } => groups,
        }
    }

    /// The part of assigning that is best done for several `points` at once. Fills `leads` with each
    /// one's nearest groups, or if the search is exact its nearest centroids.
    pub(crate) fn approach(&self, points: &[f32], leads: &mut [Scored], walker: &mut Walker) {
        let matrix = match &self.finder {
            Finder::Exact(matrix) => matrix,
            Finder::Walk { .. } => self.table.anchors(),
        };
        walker.distances.resize(points.len() / self.points.width * matrix.columns(), 0.0);
        kernels().distances(points, self.points.width, matrix, &mut walker.distances);
        for (scores, leads) in walker.distances.chunks(matrix.columns()).zip(leads.chunks_mut(self.leads())) {
            walker.shortlist.reset(leads.len());
            kernels().offer_all(scores, &mut walker.shortlist);
            leads.copy_from_slice(walker.shortlist.sorted());
        }
    }

    /// Moves each of `labels` to the centroid nearest its row of `points`. A label that names no
    /// list says nothing of where to start.
    pub(super) fn relabel(&self, points: &Points, rows: &[u32], labels: &mut [u32], walker: &mut Walker) -> Result<()> {
        let starts = labels.iter().all(|&label| (label as usize) < self.table.len()).then_some(&*labels);
        if let Some(helper) = &self.helper
            && let Some(found) = helper.nearest(&points.pick(rows).values, starts, 1)?
        {
            labels.iter_mut().zip(found).for_each(|(label, near)| *label = near.tag());
            return Ok(());
        } else if let Finder::Exact(matrix) = &self.finder {
            labels.copy_from_slice(&nearest(points, rows, matrix));
            return Ok(());
        }
        for (at, (label, &row)) in labels.iter_mut().zip(rows).enumerate() {
            rows.get(at + 2).inspect(|&&ahead| points.prefetch(ahead));
            let start =
                if (*label as usize) < self.table.len() { Start::List(ListId(*label)) } else { Start::Anywhere };
            *label = self.home(points.row(row as usize), start, walker).0;
        }
        Ok(())
    }

    /// Finds the nearest centroid.
    pub(crate) fn home(&self, point: &[f32], start: Start, walker: &mut Walker) -> ListId {
        self.search(point, start, 1, walker);
        ListId(walker.best[0].0.tag())
    }

    /// Fills `lists` with the nearest list and then further ones, as far as there are any, and
    /// returns how many. A query misses a vector's list when it lies along the vector's residual,
    /// so each further list is a near one whose residual points elsewhere (SOAR, arXiv 2404.00774).
    pub(crate) fn lists(&self, point: &[f32], start: Start, lists: &mut [Entry], walker: &mut Walker) -> usize {
        self.search(point, start, if lists.len() > 1 { CANDIDATES } else { 1 }, walker);
        let Walker { best, fresh, distances, .. } = walker;
        fresh.clear();
        fresh.extend(best.iter().map(|(near, _)| near.tag()));
        let mut losses: [f32; CANDIDATES] =
            std::array::from_fn(|at| best.get(at).map_or(f32::INFINITY, |near| near.0.score()));
        let (count, mut chosen) = (lists.len().min(best.len()), 0);
        for (entry, slot) in lists[..count].iter_mut().enumerate() {
            let (list, squared) = (best[chosen].0.tag(), best[chosen].0.score().max(f32::MIN_POSITIVE));
            *slot =
                Entry { list: ListId(list), squared, loss: losses[chosen] / best[0].0.score().max(f32::MIN_POSITIVE) };
            if entry + 1 == count {
                break;
            }
            distances.clear();
            kernels().distances_to(self.points.row(list as usize), &self.points.values, fresh, distances);
            for ((loss, (near, _)), between) in losses.iter_mut().zip(&*best).zip(&*distances) {
                let product = (squared + near.score() - between) / 2.0;
                *loss += ALIGNMENT * (product / squared) * product;
            }
            losses[chosen] = f32::INFINITY;
            chosen = (0..best.len()).min_by(|&a, &b| losses[a].total_cmp(&losses[b])).unwrap_or(0);
            if !losses[chosen].is_finite() {
                return entry + 1;
            }
        }
        count
    }

    /// Leaves the nearest `count` centroids found in `walker.best`, with exact distances.
    fn search(&self, point: &[f32], start: Start, count: usize, walker: &mut Walker) {
        let (kernels, mut own) = (kernels(), Vec::new());
        let leads = match (start, &self.finder) {
            (Start::Leads(leads) | Start::Found(leads), _) => leads,
            (Start::List(_), Finder::Walk { .. }) => &[],
            _ => {
                own.resize(self.leads(), Scored::default());
                self.approach(point, &mut own, walker);
                &own[..]
            }
        };
        walker.best.clear();
        let (Finder::Walk { graph, .. }, false) = (&self.finder, matches!(start, Start::Found(_))) else {
            return walker.best.extend(leads.iter().take(count).map(|&near| (near, true)));
        };
        walker.walk = walker.walk.wrapping_add(1);
        if walker.walk == 0 || walker.seen.len() != self.table.len() {
            (walker.seen, walker.walk) = (vec![0; self.table.len()], 1);
        }
        walker.fresh.clear();
        match start {
            Start::List(list) => walker.fresh.push(list.0),
            _ => {
                let near = self.table.nearest_in(point, false, leads, count.max(2), &mut walker.panel);
                walker.fresh.extend(near.iter().map(|list| list.tag()));
            }
        }
        walker.fresh.iter().for_each(|&list| walker.seen[list as usize] = walker.walk);
        loop {
            walker.distances.clear();
            kernels.distances_to(point, &self.points.values, &walker.fresh, &mut walker.distances);
            for (&list, &distance) in walker.fresh.iter().zip(&walker.distances) {
                let found = Scored::new(distance, list);
                if walker.best.get(count - 1).is_none_or(|worst| found < worst.0) {
                    walker.best.truncate(count - 1);
                    walker.best.insert(walker.best.partition_point(|near| near.0 < found), (found, false));
                }
            }
            let Some((next, visited)) = walker.best.first_mut().filter(|near| !near.1) else { break };
            *visited = true;
            let neighbors = graph.neighbors(next.tag());
            walker.fresh.resize(neighbors.len(), 0);
            let mut unseen = 0;
            for &list in neighbors {
                walker.fresh[unseen] = list;
                unseen += usize::from(std::mem::replace(&mut walker.seen[list as usize], walker.walk) != walker.walk);
            }
            walker.fresh.truncate(unseen);
        }
    }
}
