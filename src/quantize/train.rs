//! Trains the IVF centroids. Hierarchical k-means (coarse cells first, then clusters within each) gives the initial
//! centroids. Lloyd iterations over all centroids then refine them, splitting oversized clusters in between.

use std::collections::BinaryHeap;

use rand::{RngExt, SeedableRng};
use rayon::prelude::*;

use super::assign::{AssignScratch, Assigner, NO_LIST};
use super::centroids::Centroids;
use super::effort::{Effort, EffortParams};
use super::group_bias::group_biases;
use super::kmeans::{bisect, cluster, members};
use super::points::{Points, normalize};
use super::random::{Random, sample_rows};
use super::streamed::StreamedRows;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::ragged::Ragged;
use crate::vectors::Metric;

/// A cluster larger than this multiple of the mean size is split. A heuristic: a lower value evens out the cost of
/// probing a list, but dissolves more small clusters to make room.
const MAX_LIST_SIZE_FACTOR: f64 = 4.0;
/// The most clusters in one run of flat k-means; more are trained hierarchically. A heuristic: flat k-means clusters
/// better, but costs every point a distance to every centroid.
const MAX_FLAT_CLUSTERS: usize = 256;
/// k-means iterations that form the coarse cells. A heuristic that trades build time for better initial centroids.
const COARSE_ITERATIONS: usize = 6;
/// Points from which each [`Assigner`] estimates how widely to search. A heuristic: each costs a scan of all centroids,
/// and fewer give a noisier estimate.
const CALIBRATION_ROWS: usize = 256;
/// Points reassigned in one task, which is also one call to a GPU. A heuristic: larger tasks have less overhead, but
/// balance worse and notice an interrupt later.
const TASK_ROWS: usize = 1024;

/// Trains `lists` centroids on `sample`, or fewer if it has too few distinct points, and returns their assigner.
///
/// With `spherical`, for points of unit length, the centroids are normalized too. Otherwise the mean of a diffuse
/// cluster would lie near the origin and attract too many points. `attach_helper` is called on each iteration's
/// assigner, and may give it an accelerator.
pub(crate) fn train_centroids(
    sample: &Points,
    lists: usize,
    spherical: bool,
    effort: Effort,
    random: &mut Random,
    monitor: &Monitor,
    attach_helper: impl Fn(&mut Assigner) -> Result<()>,
) -> Result<Assigner> {
    let EffortParams { init_iterations, iterations, starts_afresh, .. } = effort.params();
    let all = sample.all_rows();
    let calibration = sample.pick(&sample_rows(&all, CALIBRATION_ROWS, random));
    monitor.report("training centroids", 0, Some(iterations + 1))?;
    let mut clusters = initial_clusters(sample, &all, lists, init_iterations, random, monitor);
    for iteration in 0.. {
        monitor.report("training centroids", iteration + 1, Some(iterations + 1))?;
        let unassigned = rebalance(sample, &mut clusters, lists);
        let mut means = Points::zeros(clusters.len().max(1), sample.width);
        means.values.par_chunks_mut(sample.width).zip(&clusters).for_each(|(mean, rows)| sample.mean_into(rows, mean));
        // `origins` has each list's index in `clusters`.
        let (mut assigner, origins) = assigner_of(means, spherical, &calibration, effort, random);
        attach_helper(&mut assigner)?;
        if iteration == iterations || clusters.is_empty() {
            return Ok(assigner);
        }
        // Reassign the points in list order, so that consecutive graph searches find the same centroids in cache.
        let rows: Vec<u32> =
            origins.iter().flat_map(|&origin| &clusters[origin as usize]).chain(&unassigned).copied().collect();
        let sizes = origins.iter().map(|&origin| clusters[origin as usize].len());
        let mut labels: Vec<u32> = sizes.zip(0..).flat_map(|(size, list)| std::iter::repeat_n(list, size)).collect();
        if starts_afresh && iteration == 0 {
            labels.clear();
        }
        labels.resize(rows.len(), NO_LIST);
        let tasks = labels.par_chunks_mut(TASK_ROWS).zip(rows.par_chunks(TASK_ROWS));
        tasks.try_for_each_init(AssignScratch::default, |walker, (labels, rows)| {
            assigner.relabel(sample, rows, labels, walker)?;
            monitor.check()
        })?;
        clusters = non_empty(&members(&rows, &labels, origins.len()));
    }
    unreachable!("the last round returns")
}

/// Runs further Lloyd iterations on `rows`, for centroids whose `sample` had to be small to fit in memory. Lists are not
/// split, since that needs their rows.
pub(crate) fn refine_centroids(
    mut assigner: Assigner,
    (sample, rows): (&Points, &StreamedRows),
    effort: Effort,
    random: &mut Random,
    attach_helper: impl Fn(&mut Assigner) -> Result<()>,
) -> Result<Assigner> {
    let calibration = sample.pick(&sample_rows(&sample.all_rows(), CALIBRATION_ROWS, random));
    for _ in 0..effort.params().iterations {
        let means = rows.means(&assigner)?;
        // Two assigners would not fit in the memory limit.
        drop(assigner);
        assigner = assigner_of(means, rows.space.metric == Metric::Cosine, &calibration, effort, random).0;
        attach_helper(&mut assigner)?;
    }
    Ok(assigner)
}

/// The assigner whose centroids are `means`. It reorders them, so this also returns each list's index in `means`.
fn assigner_of(
    mut means: Points,
    spherical: bool,
    calibration: &Points,
    effort: Effort,
    random: &mut Random,
) -> (Assigner, Vec<u32>) {
    if spherical {
        means.values.chunks_mut(means.width).for_each(|mean| _ = normalize(mean));
    }
    let (table, origins) = Centroids::pack(&means, random);
    let biases = group_biases(&table, &means, &origins);
    let table = table.with_biases(&biases).expect("there is a finite bias for each group");
    (Assigner::new(table, calibration, effort, random), origins)
}

fn non_empty(clusters: &Ragged<u32>) -> Vec<Vec<u32>> {
    clusters.rows().filter(|rows| !rows.is_empty()).map(<[u32]>::to_vec).collect()
}

/// Hierarchical k-means: clusters `rows` into about √lists coarse cells, and recursively gives each cell a number of
/// clusters in proportion to its size. Returns the members of each non-empty cluster.
fn initial_clusters(
    sample: &Points,
    rows: &[u32],
    lists: usize,
    iterations: usize,
    random: &mut Random,
    monitor: &Monitor,
) -> Vec<Vec<u32>> {
    if rows.is_empty() || monitor.check().is_err() {
        return Vec::new();
    }
    if lists <= MAX_FLAT_CLUSTERS {
        return non_empty(&cluster(sample, rows, lists, iterations, random));
    }
    let cells = non_empty(&cluster(sample, rows, lists.isqrt().min(MAX_FLAT_CLUSTERS), COARSE_ITERATIONS, random));
    if cells.len() == 1 {
        return cells;
    }
    let (mut rows_before, mut lists_before) = (0, 0);
    let shares = cells.into_iter().map(|cell| {
        rows_before += cell.len();
        let share = rows_before * lists / rows.len() - lists_before;
        lists_before += share;
        (cell, share.clamp(1, lists - 1), random.random::<u64>())
    });
    (shares.collect::<Vec<_>>().into_par_iter().with_max_len(1))
        .flat_map_iter(|(cell, share, seed)| {
            initial_clusters(sample, &cell, share, iterations, &mut Random::seed_from_u64(seed), monitor)
        })
        .collect()
}

/// Bisects the largest clusters until there are `lists` of them and none is oversized, as far as they have distinct
/// points. Then dissolves the smallest clusters in excess of `lists`, and returns their rows.
fn rebalance(sample: &Points, clusters: &mut Vec<Vec<u32>>, lists: usize) -> Vec<u32> {
    let max_size = (MAX_LIST_SIZE_FACTOR * sample.len() as f64 / lists as f64).ceil() as usize;
    let mut by_size: BinaryHeap<_> = clusters.drain(..).map(|rows| (rows.len(), rows)).collect();
    while let Some((size, rows)) = by_size.pop() {
        let too_few = clusters.len() + by_size.len() + 1 < lists;
        // Each half gets at least 1/3 of the rows.
        match (too_few || size > max_size).then(|| bisect(sample, &rows, 3)).flatten() {
            Some(halves) => by_size.extend(halves.map(|half| (half.len(), half))),
            None => clusters.push(rows),
        }
    }
    clusters.sort_by_key(|rows| std::cmp::Reverse(rows.len()));
    clusters.split_off(lists.min(clusters.len())).concat()
}
