//! Finds the lists a point belongs in: its nearest, and further ones that cover for it.

use super::Random;
use super::centroids::{Centroids, ListId, RouteScratch};
use super::graph::Graph;
use super::points::Points;
use crate::simd::{Matrix, Scored, Shortlist, kernels};
use crate::vectors::named_enum;

/// The most lists one vector is entered in.
pub(crate) const MAX_ENTRIES: usize = 4;
/// The nearest centroids among which further lists are chosen.
const CANDIDATES: usize = 12;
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
    /// Its nearest groups, from [`Assigner::approach`].
    Groups(&'a [Scored]),
    /// A centroid near it.
    List(ListId),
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
}

/// One thread's room for assigning.
#[derive(Default)]
pub(crate) struct Walker {
    route: RouteScratch,
    shortlist: Shortlist,
    /// The number of the walk that last measured each centroid.
    seen: Vec<u32>,
    walk: u32,
    fresh: Vec<u32>,
    distances: Vec<f32>,
    /// The nearest centroids so far, nearest first, and whether their neighbors were visited.
    best: Vec<(Scored, bool)>,
}

impl Assigner {
    /// `sample` shows how widely points like it must look for their centroids.
    pub(crate) fn new(table: Centroids, sample: &Points, effort: Effort, random: &mut Random) -> Self {
        let points = table.points();
        let finder = match effort {
            _ if table.len() <= 256 => Finder::Exact(points.matrix()),
            Effort::Full => Finder::Exact(points.matrix()),
            Effort::Fast | Effort::UltraFast => {
                let (degree, share) = if effort == Effort::Fast { (32, 0.92) } else { (16, 0.7) };
                let groups = table.groups_needed(sample, false, 2, share)[1] as usize;
                Finder::Walk { graph: Graph::new(&table, &points, degree, random), groups }
            }
        };
        Self { table, points, finder }
    }

    /// How many nearest groups a walk starts from.
    pub(crate) fn entry_groups(&self) -> usize {
        match self.finder {
            Finder::Exact(_) => 1,
            Finder::Walk { groups, .. } => groups,
        }
    }

    /// Fills `near` with [`Assigner::entry_groups`] groups for each of a few `points`, nearest first.
    pub(crate) fn approach(&self, points: &[f32], near: &mut [Scored], walker: &mut Walker) {
        self.table.nearest_groups(points, near, &mut walker.route);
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
        let kernels = kernels();
        walker.best.clear();
        let (graph, groups) = match &self.finder {
            Finder::Walk { graph, groups } => (graph, *groups),
            Finder::Exact(matrix) => {
                walker.distances.resize(matrix.columns(), 0.0);
                kernels.distances(point, point.len(), matrix, &mut walker.distances);
                walker.shortlist.reset(count);
                kernels.offer_all(&walker.distances, &mut walker.shortlist);
                walker.best.extend(walker.shortlist.sorted().iter().map(|&near| (near, true)));
                return;
            }
        };
        walker.walk = walker.walk.wrapping_add(1);
        if walker.walk == 0 || walker.seen.len() != self.table.len() {
            (walker.seen, walker.walk) = (vec![0; self.table.len()], 1);
        }
        walker.fresh.clear();
        match start {
            Start::List(list) => walker.fresh.push(list.0),
            Start::Groups(groups) => {
                let near = self.table.nearest_in(point, false, groups, count.max(2), &mut walker.route.panel);
                walker.fresh.extend(near.iter().map(|list| list.tag()));
            }
            Start::Anywhere => {
                let near = self.table.nearest(point, false, groups, count.max(2), &mut walker.route);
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
