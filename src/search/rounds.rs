//! The rounds of a whole batch. Each round is a batch of those queries that have not stopped yet.

use rayon::prelude::*;

use super::batch::{Batch, MAX_TASK_QUERIES};
use super::plan::Stopping;
use super::progress::{Progress, Routed, Router};
use super::round::{Found, Round};
use super::single::Single;
use crate::error::Result;
use crate::quantize::{GroupSearch, RouteScratch};
use crate::simd::{Scored, kernels, padded};
use crate::vectors::Metric;

/// The most probes in a round after the first, which bounds its memory. Further queries wait for a later round.
const MAX_ROUND_PROBES: usize = 1 << 20;
/// The most queries whose lists are ranked together, and the most lists that are ranked for all of them. Their buffers
/// then stay in cache.
const MAX_RANKED_TOGETHER: [usize; 2] = [128, 1 << 15];

pub(crate) struct Rounds {
    /// One for each query of the batch.
    progress: Vec<Progress>,
    /// The queries of the next round, or of the one under way.
    active: Vec<usize>,
}

impl Rounds {
    /// Routes the first round of `batch` on all threads. If a GPU has ranked the lists, `nearest` has as many for each query.
    pub(crate) fn start(batch: &Batch, nearest: Option<&[Scored]>) -> Result<Self> {
        let count = batch.queries.len();
        let mut progress: Vec<_> = (0..count).map(|_| Progress::default()).collect();
        match (nearest, &batch.plan.stopping) {
            (None, Some(rules)) => start_together(batch, rules, &mut progress)?,
            _ => progress.par_iter_mut().enumerate().with_max_len(batch.task_queries()).try_for_each(
                |(query, slot)| {
                    let nearest = nearest.map(|all| &all[query * all.len() / count..][..all.len() / count]);
                    let routed = nearest.map_or(Routed::Not, |nearest| Routed::Lists(nearest, GroupSearch::default()));
                    Single::with(batch, query, None, |single| {
                        *slot = single.route(|router| Progress::start(router, routed));
                        Ok(())
                    })
                },
            )?,
        }
        Ok(Self { progress, active: (0..count).collect() })
    }

    /// Runs all rounds here, on all threads. Each query runs to its end at once, while its table and codes are in cache.
    pub(crate) fn finish(mut self, batch: &Batch) -> Result<Found> {
        let nearest = |_, progress: &Progress| progress.nearest_list();
        batch.for_each_by_list((&mut self.progress, true), nearest, |single, _, progress| single.finish(progress))?;
        Ok(self.found())
    }

    /// How many queries the next round has.
    pub(crate) fn active(&self) -> usize {
        self.active.len()
    }

    /// The next round of `batch`, which must have been routed.
    pub(crate) fn next_round(&self, batch: &Batch) -> Batch {
        let mut round = Round::default();
        for &query in &self.active {
            let (probes, bounds) = self.progress[query].round(&batch.plan);
            round.probes.push(probes.iter().copied());
            round.bounds.push(bounds);
        }
        Batch {
            version: batch.version.clone(),
            queries: batch.queries.pick(self.active.iter().copied()),
            plan: batch.plan,
            round: Some(round),
            monitor: batch.monitor.clone(),
            times: batch.times.clone(),
            helpers: batch.helpers.clone(),
        }
    }

    /// Takes what a round has `found`, and picks the queries of the next. If there are none, returns the answers.
    pub(crate) fn finish_round(&mut self, batch: &Batch, found: &Found) -> Option<Found> {
        for ((&query, hits), &report) in self.active.iter().zip(found.hits.rows()).zip(&found.reports) {
            self.progress[query].finish_round(&batch.version, &batch.plan, hits, report);
        }
        let (open, mut probes) = (self.progress.iter().enumerate().filter(|(_, progress)| !progress.is_done), 0);
        let has_room = |(_, progress): &(usize, &Progress)| {
            probes += progress.wanted();
            probes - progress.wanted() < MAX_ROUND_PROBES
        };
        self.active = open.take_while(has_room).map(|(query, _)| query).collect();
        self.active.is_empty().then(|| self.found())
    }

    /// Routes the next round on all threads.
    pub(crate) fn route(&mut self, batch: &Batch) -> Result<()> {
        let end = self.active.last().map_or(0, |last| last + 1);
        let open = self.progress[..end].par_iter_mut().enumerate().with_max_len(MAX_TASK_QUERIES);
        open.filter(|(_, progress)| !progress.is_done).try_for_each(|(query, progress)| {
            Single::with(batch, query, None, |single| {
                single.route(|router| progress.prepare_round(router));
                Ok(())
            })
        })
    }

    fn found(&self) -> Found {
        self.progress.iter().map(|progress| &progress.answer).collect()
    }
}

/// Starts the `progress` of every query. Those with the same nearest group of centroids search mostly the same groups, so
/// their lists are ranked together.
fn start_together(batch: &Batch, rules: &Stopping, progress: &mut [Progress]) -> Result<()> {
    let (count, size, plan) = (progress.len(), batch.task_queries(), &batch.plan);
    let (centroids, is_ip) = (&batch.version.model().centroids, batch.version.space().metric == Metric::Ip);
    let score_task = |first: usize| {
        let mut scores = Vec::new();
        centroids.score_groups(&batch.points(first..count.min(first + size)), is_ip, &mut scores);
        scores
    };
    let scored: Vec<Vec<f32>> = (0..count).into_par_iter().step_by(size).map(score_task).collect();
    let scores = scored.iter().flat_map(|scores| scores.chunks(padded(centroids.groups())));
    let mut order: Vec<_> = scores.zip(progress).enumerate().collect();
    order.sort_by_cached_key(|(_, (scores, _))| kernels().least(scores));
    let (ranked, width) = (plan.lists_to_rank().min(batch.version.lists()), batch.version.space().width());
    let size = count.div_ceil(2 * rayon::current_num_threads()).min(MAX_RANKED_TOGETHER[1] / ranked);
    order.par_chunks_mut(size.clamp(1, MAX_RANKED_TOGETHER[0])).with_max_len(1).try_for_each(|task| {
        let points = batch.points(task.iter().map(|item| item.0));
        let searches =
            task.iter().map(|(_, (scores, _))| rules.group_search(&batch.version, scores.to_vec())).collect();
        let (rule, scratch) = ((rules.group_rule(plan, 0), ranked), &mut RouteScratch::default());
        GroupSearch::nearest_for_batch(centroids, (&points, is_ip), searches, rule, |at, groups, nearest| {
            let (version, point) = (&*batch.version, &points[at * width..][..width]);
            *task[at].1.1 =
                Progress::start(&mut Router { version, plan, point, scratch }, Routed::Lists(nearest, groups));
            batch.monitor.check()
        })
    })
}
