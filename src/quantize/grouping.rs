//! Clusters the centroids into about √lists *groups* for two-level routing, and orders them by recursive bisection so
//! that nearby centroids get nearby list numbers.
//!
//! A centroid is later stored as a 4-bit offset from its group's mean, the *anchor*, so groups must be compact.

use rayon::prelude::*;

use super::kmeans::{bisect, cluster};
use super::points::Points;
use super::random::Random;
use crate::ragged::Ragged;
use crate::simd::kernels;

/// The fewest centroids in a group on average, before any are split. A heuristic: smaller groups route more
/// selectively, but each costs an `f32` anchor and padding to a block of 16.
const MIN_MEAN_GROUP_SIZE: usize = 32;
/// A group larger than this multiple of the mean size is split. A heuristic: it evens out the cost of scanning a group,
/// but adds anchors.
const MAX_GROUP_SIZE_FACTOR: usize = 2;
/// k-means iterations that form the groups. A heuristic that trades build time for compact groups.
const KMEANS_ITERATIONS: usize = 8;
/// A centroid is *ambiguous* if its squared offset from the anchor exceeds this multiple of its squared distance to
/// another centroid. A heuristic: 4-bit quantization errs by about 1/9 of an offset's length, so this allows an error
/// of 1/3 of the distance between the two.
const MAX_SQUARED_OFFSET_RATIO: f32 = 9.0;
/// A group is split if more than this percentage of its centroids are ambiguous. A heuristic: a lower value gives more
/// accurate centroids, but more groups.
const MAX_AMBIGUOUS_PERCENT: usize = 10;
/// Spatial ordering stops bisecting at this many points. A heuristic that trades build time for locality.
const ORDER_LEAF_SIZE: usize = 8;

/// Returns the indices of the centroids in each group. Both the groups and their members are in spatial order.
pub(super) fn group(centroids: &Points, random: &mut Random) -> Ragged<u32> {
    let all = centroids.all_rows();
    let count = all.len().isqrt().min(all.len() / MIN_MEAN_GROUP_SIZE).max(1);
    let clusters = cluster(centroids, &all, count, KMEANS_ITERATIONS, random);
    let clusters: Vec<_> = clusters.rows().filter(|members| !members.is_empty()).collect();
    let max_size = MAX_GROUP_SIZE_FACTOR * all.len() / count;
    let groups: Vec<_> =
        clusters.par_iter().flat_map_iter(|members| split_group(centroids, members.to_vec(), max_size)).collect();

    let anchors =
        Points { values: groups.iter().flat_map(|group| centroids.mean(group)).collect(), width: centroids.width };
    let order = spatial_order(&anchors, anchors.all_rows());
    let ordered: Vec<_> =
        order.par_iter().map(|&group| spatial_order(centroids, groups[group as usize].clone())).collect();
    let mut result = Ragged::default();
    ordered.into_iter().for_each(|group| result.push(group));
    result
}

/// Recursively bisects a group that has more than `max_size` members, or whose 4-bit offsets would be too coarse to
/// tell neighboring centroids apart. That happens when a group spans several tight clusters.
fn split_group(centroids: &Points, members: Vec<u32>, max_size: usize) -> Vec<Vec<u32>> {
    let too_coarse = || {
        let (kernels, points, mut offsets) = (kernels(), centroids.pick(&members), Vec::new());
        kernels.distances_to(&centroids.mean(&members), &centroids.values, &members, &mut offsets);
        let matrix = points.matrix();
        let mut between = vec![0.0; members.len() * matrix.columns()];
        kernels.distances(&points.values, points.width, &matrix, &mut between);
        let ambiguous = between.chunks(matrix.columns()).zip(offsets).filter(|(to_others, offset)| {
            to_others.iter().any(|&squared| squared > 0.0 && MAX_SQUARED_OFFSET_RATIO * squared < *offset)
        });
        ambiguous.count() * 100 > MAX_AMBIGUOUS_PERCENT * members.len()
    };
    // The smaller half gets at least 1/3 of an oversized group, but 1/16 may separate a tight cluster (heuristics).
    let max_imbalance = if members.len() > max_size { 3 } else { 16 };
    match (members.len() > max_size || too_coarse()).then(|| bisect(centroids, &members, max_imbalance)).flatten() {
        Some(halves) => halves.into_iter().flat_map(|half| split_group(centroids, half, max_size)).collect(),
        None => vec![members],
    }
}

/// Orders `rows` as the leaves of a recursive bisection, so that nearby points are close in the order. Each side of a
/// split gets at least a quarter of the rows, which bounds the depth.
fn spatial_order(points: &Points, rows: Vec<u32>) -> Vec<u32> {
    match (rows.len() > ORDER_LEAF_SIZE).then(|| bisect(points, &rows, 4)).flatten() {
        Some(halves) => halves.into_iter().flat_map(|half| spatial_order(points, half)).collect(),
        None => rows,
    }
}
