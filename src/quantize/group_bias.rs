//! Corrects the ranking of groups of centroids for their widths.
//!
//! A point's mean squared distance to a group's centroids is that to its anchor, plus the group's variance. In few
//! dimensions the best centroid of a wide group makes up for that. In many it does not, so that wide groups seem nearer
//! than they are. A table whose own centroids show this adds a share of each variance, the *bias*, to the group's score.

use rayon::prelude::*;

use super::centroids::{Centroids, ListId, RouteScratch};
use super::points::Points;
use crate::simd::kernels;

/// The share of a group's variance that is its bias.
const VARIANCE_SHARE: f32 = 0.5;
/// The centroids that stand in for queries, and the neighbors of each whose groups are ranked.
const SAMPLE_CENTROIDS: usize = 128;
const NEIGHBORS: usize = 16;
/// Biases are used if they reduce the sum of those ranks to this share. With fewer groups, that would be chance.
const MAX_RANK_SHARE: f64 = 0.95;
const MIN_GROUPS: usize = 32;

/// The bias of each group of `table`, which has none yet. Its centroids are the rows `origins` of `points`.
pub(super) fn group_biases(table: &Centroids, points: &Points, origins: &[u32]) -> Vec<f32> {
    if table.groups() < MIN_GROUPS {
        return vec![0.0; table.groups()];
    }
    let bias = |group: usize| {
        let (rows, mut squared) = (&origins[table.lists_of(group)], Vec::new());
        kernels().distances_to(table.groups_as_points().0.row(group), &points.values, rows, &mut squared);
        VARIANCE_SHARE * squared.iter().sum::<f32>() / rows.len() as f32
    };
    let biases: Vec<f32> = (0..table.groups()).map(bias).collect();
    // The sum of the ranks of the neighbors' groups, without the biases and with them.
    let ranks_for = |scratch: &mut RouteScratch, list: usize| {
        let near =
            table.nearest(points.row(origins[list] as usize), false, table.groups(), NEIGHBORS, scratch).to_vec();
        [0.0, 1.0].map(|weight| {
            let score = |group: usize| scratch.scores[group] + weight * biases[group];
            let rank = |group| (0..table.groups()).filter(|&other| score(other) < score(group)).count();
            near.iter().map(|near| rank(table.group_of(ListId(near.tag())))).sum::<usize>()
        })
    };
    let is_useful = biases.iter().all(|bias| bias.is_finite()) && {
        let sample = (0..table.len()).into_par_iter().step_by(table.len().div_ceil(SAMPLE_CENTROIDS));
        let ranks = sample.map_init(RouteScratch::default, ranks_for);
        let [without, with] = ranks.reduce(|| [0; 2], |a, b| [a[0] + b[0], a[1] + b[1]]);
        (with as f64) < MAX_RANK_SHARE * without as f64
    };
    if is_useful { biases } else { vec![0.0; table.groups()] }
}
