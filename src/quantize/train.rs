//! Trains many centroids quickly: k-means within coarse cells, then Lloyd's rounds over all of them.

use std::collections::BinaryHeap;

use rand::{RngExt, SeedableRng};
use rayon::prelude::*;

use super::Random;
use super::assign::{Assigner, Effort, Walker};
use super::centroids::Centroids;
use super::kmeans::{bisect, cluster, members, some_of};
use super::points::{Points, normalize};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::ragged::Ragged;

/// A list this many times the mean is split.
const GIANT: f64 = 4.0;
const NO_LIST: u32 = u32::MAX;

/// Trains at most `lists` centroids on `sample`; fewer if it has too few distinct points. With `unit`
/// they have unit length, as the points do, so that a loose cluster's short mean does not draw in everything.
/// `assist` may give each round's assigner a helper.
pub(crate) fn train_centroids(
    sample: &Points,
    lists: usize,
    unit: bool,
    effort: Effort,
    random: &mut Random,
    monitor: &Monitor,
    assist: impl Fn(&mut Assigner) -> Result<()>,
) -> Result<Assigner> {
    let (first_rounds, rounds) = match effort {
        Effort::Full => (4, 3),
        Effort::Fast => (2, 3),
        Effort::UltraFast => (2, 1),
    };
    let all: Vec<u32> = (0..sample.len() as u32).collect();
    let typical = sample.pick(&some_of(&all, 256, random));
    monitor.report("training centroids", 0, Some(rounds + 1))?;
    let mut clusters = first_clusters(sample, &all, lists, first_rounds, random, monitor);
    for round in 0.. {
        monitor.report("training centroids", round + 1, Some(rounds + 1))?;
        let homeless = repair(sample, &mut clusters, lists);
        let mut means = Points::zeros(clusters.len().max(1), sample.width);
        means.values.par_chunks_mut(sample.width).zip(&clusters).for_each(|(mean, rows)| sample.mean_into(rows, mean));
        if unit {
            means.values.chunks_mut(sample.width).for_each(|mean| {
                normalize(mean);
            });
        }
        let (table, origins) = Centroids::pack(&means, random);
        let mut assigner = Assigner::new(table, &typical, effort, random);
        assist(&mut assigner)?;
        if round == rounds || clusters.is_empty() {
            return Ok(assigner);
        }
        // Going list by list keeps each list's neighbors in cache.
        let rows: Vec<u32> =
            origins.iter().flat_map(|&origin| &clusters[origin as usize]).chain(&homeless).copied().collect();
        let sizes = origins.iter().map(|&origin| clusters[origin as usize].len());
        let mut labels: Vec<u32> = sizes.zip(0..).flat_map(|(size, list)| std::iter::repeat_n(list, size)).collect();
        labels.resize(rows.len(), NO_LIST);
        let tasks = labels.par_chunks_mut(1024).zip(rows.par_chunks(1024));
        tasks.try_for_each_init(Walker::default, |walker, (labels, rows)| {
            assigner.relabel(sample, rows, labels, walker)?;
            monitor.check()
        })?;
        clusters = owned(&members(&rows, &labels, origins.len()));
    }
    unreachable!("the last round returns")
}

fn owned(clusters: &Ragged<u32>) -> Vec<Vec<u32>> {
    clusters.rows().filter(|rows| !rows.is_empty()).map(<[u32]>::to_vec).collect()
}

/// Cuts the sample into about √lists cells, and clusters each into its share of the lists.
fn first_clusters(
    sample: &Points,
    rows: &[u32],
    lists: usize,
    rounds: usize,
    random: &mut Random,
    monitor: &Monitor,
) -> Vec<Vec<u32>> {
    if rows.is_empty() || monitor.check().is_err() {
        return Vec::new();
    }
    if lists <= 256 {
        return owned(&cluster(sample, rows, lists, rounds, random));
    }
    let cells = owned(&cluster(sample, rows, lists.isqrt().min(256), 6, random));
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
            first_clusters(sample, &cell, share, rounds, &mut Random::seed_from_u64(seed), monitor)
        })
        .collect()
}

/// Brings the number of clusters to `lists` by splitting the largest, and splits giant ones in
/// place of the smallest. Returns the rows of the clusters that made way.
fn repair(sample: &Points, clusters: &mut Vec<Vec<u32>>, lists: usize) -> Vec<u32> {
    let giant = (GIANT * sample.len() as f64 / lists as f64).ceil() as usize;
    let mut open: BinaryHeap<_> = clusters.drain(..).map(|rows| (rows.len(), rows)).collect();
    while let Some((size, rows)) = open.pop() {
        let room = clusters.len() + open.len() + 1 < lists;
        match (room || size > giant).then(|| bisect(sample, &rows, 3)).flatten() {
            Some(halves) => open.extend(halves.map(|half| (half.len(), half))),
            None => clusters.push(rows),
        }
    }
    clusters.sort_by_key(|rows| std::cmp::Reverse(rows.len()));
    clusters.split_off(lists.min(clusters.len())).concat()
}
