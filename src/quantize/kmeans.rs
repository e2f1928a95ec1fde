//! Lloyd's k-means with brute-force assignment, and balanced 2-means. Both suit small numbers of clusters; `train.rs`
//! combines them to train many centroids.
//!
//! Throughout, `rows` are indices into `points` that select the points to work on.

use rayon::prelude::*;

use super::points::Points;
use super::random::{Random, sample_rows};
use crate::ragged::Ragged;
use crate::simd::{Matrix, kernels};

/// Training points for each cluster in all k-means iterations but the last. A heuristic that trades time for more
/// accurate centroids.
const SAMPLE_ROWS_PER_CLUSTER: usize = 96;
/// 2-means iterations in [`bisect`]. A heuristic that trades time for a better split.
const BISECT_ITERATIONS: usize = 4;
/// Points scored in one kernel call. A heuristic: more points share each load of the centroids, but need a larger
/// buffer of scores.
const BATCH_ROWS: usize = 32;
/// The least work in a parallel task, in multiply-adds. A heuristic that trades scheduling overhead for load balance.
const MIN_TASK_MULTIPLY_ADDS: usize = 1 << 20;

/// For each of `rows`, the index of the nearest vector in `matrix`.
pub(super) fn nearest(points: &Points, rows: &[u32], matrix: &Matrix) -> Vec<u32> {
    argmin(points, rows, matrix.columns(), |picked, scores| kernels().distances(picked, points.width, matrix, scores))
}

/// For each of `rows`, the index of the centroid `c` that minimizes `|c|^2 / 2 - x.c`. This takes half the operations
/// of [`nearest`] but is less precise. Both sides are centered on the centroids' mean to limit cancellation.
fn nearest_by_dot_product(points: &Points, rows: &[u32], centroids: &Points) -> Vec<u32> {
    let (kernels, width) = (kernels(), points.width);
    let mut centered = centroids.clone();
    let origin = centroids.mean(&centroids.all_rows());
    let center = |point: &mut [f32]| point.iter_mut().zip(&origin).for_each(|(value, origin)| *value -= origin);
    centered.values.chunks_mut(width).for_each(center);
    let matrix = centered.matrix();
    let half_norms: Vec<f32> = centered.rows().map(|row| kernels.dot(row, row) / 2.0).collect();
    argmin(points, rows, matrix.columns(), |picked, scores| {
        picked.chunks_mut(width).for_each(center);
        kernels.products(picked, width, &matrix, scores, matrix.columns());
        for scores in scores.chunks_mut(matrix.columns()) {
            scores.iter_mut().zip(&half_norms).for_each(|(score, half)| *score = half - *score);
            scores[half_norms.len()..].fill(f32::INFINITY);
        }
    })
}

/// For each of `rows`, the column with the lowest score. `score` is given a copy of a batch of points, and writes
/// `columns` scores for each.
fn argmin(points: &Points, rows: &[u32], columns: usize, score: impl Fn(&mut [f32], &mut [f32]) + Sync) -> Vec<u32> {
    let mut labels = vec![0; rows.len()];
    let min_batches = 1 + MIN_TASK_MULTIPLY_ADDS / (BATCH_ROWS * columns * points.width);
    let tasks = labels.par_chunks_mut(BATCH_ROWS).zip(rows.par_chunks(BATCH_ROWS)).with_min_len(min_batches);
    tasks.for_each_init(Vec::new, |scores, (labels, rows)| {
        scores.resize(rows.len() * columns, 0.0);
        score(&mut points.pick(rows).values, scores);
        for (label, scores) in labels.iter_mut().zip(scores.chunks(columns)) {
            *label = kernels().least(scores) as u32;
        }
    });
    labels
}

/// Groups `rows` by label: row `c` of the result holds the members of cluster `c`.
pub(super) fn members(rows: &[u32], labels: &[u32], clusters: usize) -> Ragged<u32> {
    Ragged::group_by_row(clusters, labels.iter().zip(rows).map(|(&label, &row)| (label as usize, row)))
}

/// Moves each centroid to the mean of its members. The centroid of an empty cluster stays where it is.
fn recenter(points: &Points, members: &Ragged<u32>, centroids: &mut Points) {
    let each = centroids.values.par_chunks_mut(points.width).enumerate().with_min_len(16);
    each.for_each(|(cluster, centroid)| points.mean_into(members.row(cluster), centroid));
}

/// Runs k-means on `rows`, from at most `count` random points, and returns each cluster's members. Clusters may be
/// empty. Only the last iteration assigns all the rows; the others use a sample.
pub(super) fn cluster(points: &Points, rows: &[u32], count: usize, iters: usize, random: &mut Random) -> Ragged<u32> {
    let mut centroids = points.pick(&sample_rows(rows, count, random));
    let sample = sample_rows(rows, count * SAMPLE_ROWS_PER_CLUSTER, random);
    for _ in 1..iters {
        let members = members(&sample, &nearest_by_dot_product(points, &sample, &centroids), centroids.len());
        recenter(points, &members, &mut centroids);
    }
    members(rows, &nearest_by_dot_product(points, rows, &centroids), centroids.len())
}

/// Splits `rows` in two by 2-means, starting from their mean and the point farthest from it. Each part gets at least
/// `rows.len() / max_imbalance` rows, and at least one. Returns `None` if all the points are equal.
pub(super) fn bisect(points: &Points, rows: &[u32], max_imbalance: usize) -> Option<[Vec<u32>; 2]> {
    let (kernels, mut distances) = (kernels(), Vec::new());
    let mut centers = [points.mean(rows), points.mean(rows)];
    kernels.distances_to(&centers[0], &points.values, rows, &mut distances);
    let (&farthest, _) = rows.iter().zip(&distances).filter(|(_, d)| **d > 0.0).max_by(|a, b| a.1.total_cmp(b.1))?;
    centers[1].copy_from_slice(points.row(farthest as usize));
    let mut halves = [Vec::new(), Vec::new()];
    for iteration in 0..BISECT_ITERATIONS {
        distances.clear();
        centers.iter().for_each(|center| kernels.distances_to(center, &points.values, rows, &mut distances));
        let mut margins: Vec<_> =
            (0..rows.len()).map(|at| (distances[at] - distances[rows.len() + at], rows[at])).collect();
        margins.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        // The first split is at the median, since otherwise a single outlier could keep one side to itself.
        let min_size = (rows.len() / if iteration == 0 { 2 } else { max_imbalance }).max(1);
        let cut = margins.partition_point(|at| at.0 <= 0.0).clamp(min_size, rows.len() - min_size);
        halves = [&margins[..cut], &margins[cut..]].map(|half| half.iter().map(|at| at.1).collect());
        centers = [points.mean(&halves[0]), points.mean(&halves[1])];
    }
    Some(halves)
}
