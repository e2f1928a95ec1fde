//! Gathers centroids into groups for routing, and orders them so that near ones get near numbers.

use rayon::prelude::*;

use super::Random;
use super::kmeans::{bisect, cluster};
use super::points::Points;
use crate::ragged::Ragged;
use crate::simd::kernels;

/// The centroids of each group, groups and members both in spatial order.
pub(super) fn group(centroids: &Points, random: &mut Random) -> Ragged<u32> {
    let all: Vec<u32> = (0..centroids.len() as u32).collect();
    let count = all.len().isqrt().min(all.len() / 32).max(1);
    let rough = cluster(centroids, &all, count, 8, random);
    let rough: Vec<_> = rough.rows().filter(|members| !members.is_empty()).collect();
    let most = 2 * all.len() / count;
    let groups: Vec<_> = rough.par_iter().flat_map_iter(|members| tighten(centroids, members.to_vec(), most)).collect();

    let anchors =
        Points { values: groups.iter().flat_map(|group| centroids.mean(group)).collect(), width: centroids.width };
    let order = in_order(&anchors, (0..groups.len() as u32).collect());
    let ordered: Vec<_> = order.par_iter().map(|&group| in_order(centroids, groups[group as usize].clone())).collect();
    let mut result = Ragged::default();
    ordered.into_iter().for_each(|group| result.push(group));
    result
}

/// Splits a group that is too large, or in which 4-bit offsets from the anchor could not tell near
/// centroids apart, as when it spans several tight clusters.
fn tighten(centroids: &Points, members: Vec<u32>, most: usize) -> Vec<Vec<u32>> {
    let blurred = || {
        let (kernels, points, mut offsets) = (kernels(), centroids.pick(&members), Vec::new());
        kernels.distances_to(&centroids.mean(&members), &centroids.values, &members, &mut offsets);
        let matrix = points.matrix();
        let mut between = vec![0.0; members.len() * matrix.columns()];
        kernels.distances(&points.values, points.width, &matrix, &mut between);
        // Rounding errs by about a ninth of an offset's length, so this allows a third of the gap.
        let crowded = between
            .chunks(matrix.columns())
            .zip(offsets)
            .filter(|(to_others, offset)| to_others.iter().any(|&gap| gap > 0.0 && 9.0 * gap < *offset));
        crowded.count() * 10 > members.len()
    };
    match (members.len() > most || blurred())
        .then(|| bisect(centroids, &members, if members.len() > most { 3 } else { 16 }))
        .flatten()
    {
        Some(halves) => halves.into_iter().flat_map(|half| tighten(centroids, half, most)).collect(),
        None => vec![members],
    }
}

fn in_order(points: &Points, rows: Vec<u32>) -> Vec<u32> {
    match (rows.len() > 8).then(|| bisect(points, &rows, 4)).flatten() {
        Some(halves) => halves.into_iter().flat_map(|half| in_order(points, half)).collect(),
        None => rows,
    }
}
