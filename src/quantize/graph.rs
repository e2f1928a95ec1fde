//! A small graph over the centroids, which lets a build skip most centroid distances.

use rayon::prelude::*;

use super::Random;
use super::centroids::{Centroids, RouteScratch};
use super::kmeans::some_of;
use super::points::Points;

/// Each centroid's nearest others.
pub(super) struct Graph {
    pub(super) neighbors: Vec<u32>,
    pub(super) degree: usize,
}

impl Graph {
    /// `points` are the centroids of `table`.
    pub(super) fn new(table: &Centroids, points: &Points, degree: usize, random: &mut Random) -> Self {
        let degree = degree.min(table.len());
        let sample = points.pick(&some_of(&(0..points.len() as u32).collect::<Vec<_>>(), 64, random));
        let groups = table.groups_needed(&sample, false, degree, 0.9).pop().unwrap_or(1) as usize;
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
