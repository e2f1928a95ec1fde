//! Plain k-means, for the small problems that larger ones are made of.

use rayon::prelude::*;

use super::points::Points;
use super::{Random, choose};
use crate::ragged::Ragged;
use crate::simd::{Matrix, kernels};

/// The number of the vector of `matrix` that is nearest to each of `rows`.
pub(super) fn nearest(points: &Points, rows: &[u32], matrix: &Matrix) -> Vec<u32> {
    label(points, rows, matrix.columns(), |picked, scores| kernels().distances(picked, points.width, matrix, scores))
}

/// As [`nearest`], in half the operations: by dot products, around the centroids' mean so that little cancels.
fn roughly_nearest(points: &Points, rows: &[u32], centroids: &Points) -> Vec<u32> {
    let (kernels, width, mut centered) = (kernels(), points.width, centroids.clone());
    let origin = centroids.mean(&(0..centroids.len() as u32).collect::<Vec<_>>());
    let center = |point: &mut [f32]| point.iter_mut().zip(&origin).for_each(|(value, origin)| *value -= origin);
    centered.values.chunks_mut(width).for_each(center);
    let (matrix, halves): (_, Vec<f32>) =
        (centered.matrix(), centered.rows().map(|row| kernels.dot(row, row) / 2.0).collect());
    label(points, rows, matrix.columns(), |picked, scores| {
        picked.chunks_mut(width).for_each(center);
        kernels.products(picked, width, &matrix, scores, matrix.columns());
        for scores in scores.chunks_mut(matrix.columns()) {
            scores.iter_mut().zip(&halves).for_each(|(score, half)| *score = half - *score);
            scores[halves.len()..].fill(f32::INFINITY);
        }
    })
}

/// The column of each row's lowest score. `score` is given a few rows' points, and room for their scores.
fn label(points: &Points, rows: &[u32], columns: usize, score: impl Fn(&mut [f32], &mut [f32]) + Sync) -> Vec<u32> {
    let mut labels = vec![0; rows.len()];
    let tasks =
        labels.par_chunks_mut(32).zip(rows.par_chunks(32)).with_min_len(1 + (1 << 15) / (columns * points.width));
    tasks.for_each_init(Vec::new, |scores, (labels, rows)| {
        scores.resize(rows.len() * columns, 0.0);
        score(&mut points.pick(rows).values, scores);
        labels
            .iter_mut()
            .zip(scores.chunks(columns))
            .for_each(|(label, scores)| *label = kernels().least(scores) as u32);
    });
    labels
}

/// `rows` gathered by their labels.
pub(super) fn members(rows: &[u32], labels: &[u32], clusters: usize) -> Ragged<u32> {
    Ragged::grouped(clusters, labels.iter().zip(rows).map(|(&label, &row)| (label as usize, row)))
}

/// Moves each centroid to the mean of its members.
pub(super) fn recenter(points: &Points, members: &Ragged<u32>, centroids: &mut Points) {
    let each = centroids.values.par_chunks_mut(points.width).enumerate().with_min_len(16);
    each.for_each(|(cluster, centroid)| points.mean_into(members.row(cluster), centroid));
}

/// At most `count` of `rows`, chosen at random.
pub(super) fn some_of(rows: &[u32], count: usize, random: &mut Random) -> Vec<u32> {
    choose(random, rows.len() as u64, count.min(rows.len())).into_iter().map(|at| rows[at as usize]).collect()
}

/// Clusters `rows` from randomly chosen starts, and returns each cluster's members. Some may be empty.
/// All rounds but the last look at only as many rows as the centroids need.
pub(super) fn cluster(points: &Points, rows: &[u32], count: usize, rounds: usize, random: &mut Random) -> Ragged<u32> {
    let mut centroids = points.pick(&some_of(rows, count, random));
    let sample = some_of(rows, count * 96, random);
    for _ in 1..rounds {
        let members = members(&sample, &roughly_nearest(points, &sample, &centroids), centroids.len());
        recenter(points, &members, &mut centroids);
    }
    members(rows, &roughly_nearest(points, rows, &centroids), centroids.len())
}

/// Cuts `rows` in two across their main direction, each part at least `1 / lopsided` of the whole.
/// Gives `None` if they are all the same point.
pub(super) fn bisect(points: &Points, rows: &[u32], lopsided: usize) -> Option<[Vec<u32>; 2]> {
    let (kernels, mut distances) = (kernels(), Vec::new());
    let mut ends = [points.mean(rows), points.mean(rows)];
    kernels.distances_to(&ends[0], &points.values, rows, &mut distances);
    let (&farthest, _) = rows.iter().zip(&distances).filter(|(_, d)| **d > 0.0).max_by(|a, b| a.1.total_cmp(b.1))?;
    ends[1].copy_from_slice(points.row(farthest as usize));
    let mut halves = [Vec::new(), Vec::new()];
    for round in 0..4 {
        distances.clear();
        ends.iter().for_each(|end| kernels.distances_to(end, &points.values, rows, &mut distances));
        let mut along: Vec<_> =
            (0..rows.len()).map(|at| (distances[at] - distances[rows.len() + at], rows[at])).collect();
        along.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        // The first cut is at the median, or a lone outlier would keep its side to itself.
        let least = (rows.len() / if round == 0 { 2 } else { lopsided }).max(1);
        let cut = along.partition_point(|at| at.0 <= 0.0).clamp(least, rows.len() - least);
        halves = [&along[..cut], &along[cut..]].map(|half| half.iter().map(|at| at.1).collect());
        ends = [points.mean(&halves[0]), points.mean(&halves[1])];
    }
    Some(halves)
}
