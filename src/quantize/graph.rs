//! An approximate k-nearest-neighbor graph over the centroids. Greedy search in it lets a build assign a point without
//! computing its distance to most centroids.

use rayon::prelude::*;

use super::centroids::{Centroids, RouteScratch};
use super::points::Points;
use super::random::{Random, sample_rows};

/// Neighbors are sought in the nearest groups (clusters of centroids), which must hold this fraction of the true ones.
/// A heuristic: a higher value gives a more accurate graph, which takes longer to build.
const GROUP_RECALL: f64 = 0.9;
/// Centroids sampled to estimate how many groups reach [`GROUP_RECALL`]. A heuristic: each costs a scan of all
/// centroids, and fewer give a noisier estimate.
const SAMPLE_CENTROIDS: usize = 64;

/// A directed graph with `degree` edges from each centroid.
pub(super) struct Graph {
    /// The adjacency lists, concatenated. A centroid with too few neighbors is padded with its own number.
    pub(super) neighbors: Vec<u32>,
    pub(super) degree: usize,
}

impl Graph {
    /// Builds the graph by searching `table` for each centroid. `points` must be the unpacked centroids of `table`.
    pub(super) fn new(table: &Centroids, points: &Points, degree: usize, random: &mut Random) -> Self {
        let degree = degree.min(table.len());
        let sample = points.pick(&sample_rows(&points.all_rows(), SAMPLE_CENTROIDS, random));
        let groups = table.groups_needed(&sample, false, degree, GROUP_RECALL).pop().unwrap_or(1) as usize;
        let mut neighbors = vec![0; table.len() * degree];
        let each = neighbors.par_chunks_mut(degree).enumerate().with_min_len(32);
        each.for_each_init(RouteScratch::default, |scratch, (list, neighbors)| {
            let near = table.nearest(points.row(list), false, groups, degree + 1, scratch);
            neighbors.fill(list as u32);
            let others = near.iter().map(|other| other.tag()).filter(|&other| other != list as u32);
            neighbors.iter_mut().zip(others).for_each(|(slot, other)| *slot = other);
        });
        Self { neighbors, degree }
    }

    pub(super) fn neighbors(&self, list: u32) -> &[u32] {
        &self.neighbors[list as usize * self.degree..][..self.degree]
    }
}
