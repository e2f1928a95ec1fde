//! Assigns points (padded `f32` vectors) to IVF lists: it finds the nearest centroids, from which `spill.rs`
//! chooses the lists.
//!
//! The nearest centroids are found by brute force, or by greedy search in a k-nearest-neighbor graph over the
//! centroids. A graph search starts from the best centroids of the nearest *groups*, the clusters of centroids that
//! [`Centroids`] stores.

use super::centroids::{Centroids, ListId};
use super::effort::Effort;
use super::graph::Graph;
use super::kmeans::nearest;
use super::points::Points;
use super::random::Random;
use crate::error::Result;
use crate::ragged::Ragged;
use crate::simd::{Matrix, PanelSearch, Scored, Shortlist, kernels};

/// The fewest nearest centroids from which spilled lists are chosen.
pub(super) const MIN_SPILL_CANDIDATES: usize = 12;
/// Up to this many centroids are always searched by brute force. A heuristic: with so few, a graph saves little.
const MAX_BRUTE_FORCE_LISTS: usize = 256;
/// Points whose candidates are best found together. A heuristic: more share each group's centroids, until the points no
/// longer stay in cache.
pub(crate) const BATCH_POINTS: usize = 128;
/// The label of a point that is in no list yet.
pub(super) const NO_LIST: u32 = u32::MAX;

/// What the caller already knows about a point's nearest centroids.
#[derive(Clone, Copy)]
pub(crate) enum SearchHint<'a> {
    /// Nothing is known.
    Unknown,
    /// Centroids near the point, from which the graph search starts. Without a graph, they are the nearest.
    Candidates(&'a [Scored]),
    /// The point's nearest centroids, from an [`Accelerator`]. No further search is done.
    Nearest(&'a [Scored]),
    /// A centroid near the point, from which the graph search starts.
    List(ListId),
}

/// An accelerator (the GPU) that runs an [`Assigner`]'s nearest-centroid search for many points at once.
pub(crate) trait Accelerator: Send + Sync {
    /// The `count` nearest centroids of each of `points`, concatenated, or `None` if the assigner must search on the
    /// CPU instead. `starts`, if given, has a nearby centroid for each point.
    fn nearest(&self, points: &[f32], starts: Option<&[u32]>, count: usize) -> Result<Option<Vec<Scored>>>;
}

/// How the nearest centroids are found.
enum Method {
    /// Brute force over all centroids.
    Exact(Matrix),
    /// Greedy search. It starts at the best centroids of the `groups` nearest groups, and moves to the best centroid's
    /// nearest neighbor until no neighbor is nearer.
    Graph { graph: Graph, groups: usize },
}

/// The centroids, and the search structure that assigns points to them.
pub(crate) struct Assigner {
    pub(crate) table: Centroids,
    /// The centroids of `table`, unpacked to `f32`.
    pub(crate) points: Points,
    method: Method,
    /// How many nearest centroids spilled lists are chosen from.
    pub(crate) spill_candidates: usize,
    pub(crate) accelerator: Option<Box<dyn Accelerator>>,
}

/// One thread's reusable buffers for an [`Assigner`].
#[derive(Default)]
pub(crate) struct AssignScratch {
    panel: PanelSearch,
    batch: Vec<PanelSearch>,
    shortlist: Shortlist,
    /// For each centroid, the `search_id` of the last search that computed its distance. This needs no clearing between
    /// searches.
    visited_by: Vec<u32>,
    search_id: u32,
    /// The centroids whose distances are computed next.
    pub(super) frontier: Vec<u32>,
    pub(super) distances: Vec<f32>,
    /// The nearest centroids so far, nearest first, each with whether its neighbors have been expanded.
    pub(super) best: Vec<(Scored, bool)>,
}

fn is_exact(table: &Centroids, effort: Effort) -> bool {
    effort == Effort::Full || table.len() <= MAX_BRUTE_FORCE_LISTS
}

impl Assigner {
    /// Creates an assigner, using `sample` to estimate how many groups a graph search must start from.
    pub(crate) fn new(table: Centroids, sample: &Points, effort: Effort, random: &mut Random) -> Self {
        let recall = effort.params().group_recall;
        // Element 1 is the number of groups needed for a point's 2 nearest centroids.
        let groups = if is_exact(&table, effort) { 1 } else { table.groups_needed(sample, false, 2, recall)[1] };
        Self::with_groups(groups as usize, table, effort, random)
    }

    /// Creates an assigner whose graph searches start from the `groups` nearest groups.
    pub(crate) fn with_groups(groups: usize, table: Centroids, effort: Effort, random: &mut Random) -> Self {
        let points = table.points();
        let method = if is_exact(&table, effort) {
            Method::Exact(points.matrix())
        } else {
            let graph = Graph::new(&table, &points, effort.params().graph_degree, random);
            Method::Graph { graph, groups: groups.clamp(1, table.groups()) }
        };
        Self { table, points, method, spill_candidates: MIN_SPILL_CANDIDATES, accelerator: None }
    }

    /// Raises the spill candidates, and the groups that a search starts from, to these numbers. An accelerator must be
    /// attached again afterwards.
    pub(crate) fn widen(&mut self, spill_candidates: usize, min_groups: usize) {
        self.spill_candidates = self.spill_candidates.max(spill_candidates);
        if let Method::Graph { groups, .. } = &mut self.method {
            *groups = min_groups.min(self.table.groups()).max(*groups);
        }
    }

    /// The graph's concatenated adjacency lists and its degree, or `None` if the search is by brute force.
    pub(crate) fn graph(&self) -> Option<(&[u32], usize)> {
        if let Method::Graph { graph, .. } = &self.method { Some((&graph.neighbors, graph.degree)) } else { None }
    }

    /// The number of results that [`Assigner::find_seeds`] writes for each point.
    pub(crate) fn seed_count(&self) -> usize {
        match self.method {
            Method::Exact(_) => self.spill_candidates.min(self.table.len()),
            Method::Graph { groups, .. } => groups,
        }
    }

    /// The first step of the search, batched over `points` as one matrix product. Fills `seeds` with each point's
    /// nearest groups, or with its nearest centroids if the search is by brute force.
    pub(crate) fn find_seeds(&self, points: &[f32], seeds: &mut [Scored], scratch: &mut AssignScratch) {
        let count = points.len() / self.points.width;
        match &self.method {
            Method::Exact(matrix) => {
                scratch.distances.resize(count * matrix.columns(), 0.0);
                kernels().distances(points, self.points.width, matrix, &mut scratch.distances);
            }
            Method::Graph { .. } => self.table.score_groups(points, false, &mut scratch.distances),
        }
        let each = scratch.distances.chunks((scratch.distances.len() / count.max(1)).max(1));
        for (scores, seeds) in each.zip(seeds.chunks_mut(self.seed_count())) {
            scratch.shortlist.reset(seeds.len());
            kernels().offer_all(scores, 0, &mut scratch.shortlist);
            seeds.copy_from_slice(scratch.shortlist.sorted());
        }
    }

    /// The second step, also batched: from the `seeds` of `points`, the [candidates](SearchHint::Candidates) for a search
    /// for the `count` nearest centroids of each.
    pub(crate) fn find_candidates(
        &self,
        points: &[f32],
        seeds: &[Scored],
        count: usize,
        scratch: &mut AssignScratch,
    ) -> Ragged<Scored> {
        let mut candidates = Ragged::default();
        if let Method::Exact(_) = self.method {
            seeds.chunks(self.seed_count()).for_each(|seeds| candidates.push(seeds.iter().copied()));
        } else {
            let (searches, points) = (&mut scratch.batch, points.chunks(self.points.width));
            searches.resize_with(points.len(), PanelSearch::default);
            searches.iter_mut().zip(points).for_each(|(search, point)| search.start(point, false, count.max(2)));
            let groups = seeds.chunks(self.seed_count()).enumerate();
            let pairs = groups.flat_map(|(at, groups)| groups.iter().map(move |&group| (at, group)));
            self.table.scan_groups(pairs, searches, |_, _, _| {});
            searches.iter_mut().for_each(|search| candidates.push(search.lists.sorted().iter().copied()));
        }
        candidates
    }

    /// The assignment step of k-means: sets `labels[i]` to the centroid found nearest to point `rows[i]`. A label that
    /// is a valid list number on entry is where that point's graph search starts. That is quick, but finds only centroids
    /// near that one.
    pub(super) fn relabel(
        &self,
        points: &Points,
        rows: &[u32],
        labels: &mut [u32],
        scratch: &mut AssignScratch,
    ) -> Result<()> {
        let starts = labels.iter().all(|&label| (label as usize) < self.table.len()).then_some(&*labels);
        if let Some(accelerator) = &self.accelerator
            && let Some(found) = accelerator.nearest(&points.pick(rows).values, starts, 1)?
        {
            labels.iter_mut().zip(found).for_each(|(label, near)| *label = near.tag());
            return Ok(());
        } else if let Method::Exact(matrix) = &self.method {
            labels.copy_from_slice(&nearest(points, rows, matrix));
            return Ok(());
        }
        if labels.iter().all(|&label| label as usize >= self.table.len()) {
            for (labels, rows) in labels.chunks_mut(BATCH_POINTS).zip(rows.chunks(BATCH_POINTS)) {
                let (batch, mut seeds) = (points.pick(rows), vec![Scored::default(); rows.len() * self.seed_count()]);
                self.find_seeds(&batch.values, &mut seeds, scratch);
                let candidates = self.find_candidates(&batch.values, &seeds, 1, scratch);
                // A group has at least one centroid, but overflow could leave no finite score.
                let best = candidates.rows().map(|candidates| candidates.first().map_or(0, |best| best.tag()));
                labels.iter_mut().zip(best).for_each(|(label, best)| *label = best);
            }
            return Ok(());
        }
        for (at, (label, &row)) in labels.iter_mut().zip(rows).enumerate() {
            rows.get(at + 2).inspect(|&&ahead| points.prefetch(ahead));
            let start = if (*label as usize) < self.table.len() {
                SearchHint::List(ListId(*label))
            } else {
                SearchHint::Unknown
            };
            *label = self.primary_list(points.row(row as usize), start, scratch).0;
        }
        Ok(())
    }

    /// The primary list of `point`: that of the nearest centroid found.
    pub(crate) fn primary_list(&self, point: &[f32], start: SearchHint, scratch: &mut AssignScratch) -> ListId {
        self.search(point, start, 1, scratch);
        ListId(scratch.best[0].0.tag())
    }

    /// Leaves up to `count` of the nearest centroids in `scratch.best`, with their exact squared distances.
    pub(super) fn search(&self, point: &[f32], start: SearchHint, count: usize, scratch: &mut AssignScratch) {
        let (kernels, mut computed) = (kernels(), Vec::new());
        let seeds = match (start, &self.method) {
            (SearchHint::Candidates(seeds) | SearchHint::Nearest(seeds), _) => seeds,
            (SearchHint::List(_), Method::Graph { .. }) => &[],
            _ => {
                computed.resize(self.seed_count(), Scored::default());
                self.find_seeds(point, &mut computed, scratch);
                &computed[..]
            }
        };
        scratch.best.clear();
        // Without a graph, or with an accelerator's results, the seeds are already the answer.
        let (Method::Graph { graph, .. }, false) = (&self.method, matches!(start, SearchHint::Nearest(_))) else {
            return scratch.best.extend(seeds.iter().take(count).map(|&near| (near, true)));
        };
        scratch.search_id = scratch.search_id.wrapping_add(1);
        if scratch.search_id == 0 || scratch.visited_by.len() != self.table.len() {
            (scratch.visited_by, scratch.search_id) = (vec![0; self.table.len()], 1);
        }
        scratch.frontier.clear();
        match start {
            SearchHint::List(list) => scratch.frontier.push(list.0),
            SearchHint::Candidates(near) => scratch.frontier.extend(near.iter().map(|list| list.tag())),
            _ => {
                let near = self.table.nearest_in(point, false, seeds, count.max(2), &mut scratch.panel);
                scratch.frontier.extend(near.iter().map(|list| list.tag()));
            }
        }
        scratch.frontier.iter().for_each(|&list| scratch.visited_by[list as usize] = scratch.search_id);
        loop {
            scratch.distances.clear();
            kernels.distances_to(point, &self.points.values, &scratch.frontier, &mut scratch.distances);
            for (&list, &distance) in scratch.frontier.iter().zip(&scratch.distances) {
                let found = Scored::new(distance, list);
                // Candidates mostly come in order.
                if scratch.best.len() < count && scratch.best.last().is_none_or(|last| last.0 < found) {
                    scratch.best.push((found, false));
                } else if scratch.best.get(count - 1).is_none_or(|worst| found < worst.0) {
                    scratch.best.truncate(count - 1);
                    scratch.best.insert(scratch.best.partition_point(|near| near.0 < found), (found, false));
                }
            }
            let Some((next, expanded)) = scratch.best.first_mut().filter(|near| !near.1) else { break };
            *expanded = true;
            let neighbors = graph.neighbors(next.tag());
            scratch.frontier.resize(neighbors.len(), 0);
            let mut unvisited = 0;
            // Keep only the unvisited neighbors, without a branch.
            for &list in neighbors {
                scratch.frontier[unvisited] = list;
                let last_search = std::mem::replace(&mut scratch.visited_by[list as usize], scratch.search_id);
                unvisited += usize::from(last_search != scratch.search_id);
            }
            scratch.frontier.truncate(unvisited);
        }
    }
}
