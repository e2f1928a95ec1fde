//! A batch of queries, and the scans that answer it or one of its rounds.
//!
//! A caller either runs [`Batch::search_one`] for each query, or starts [`Rounds`](super::Rounds) for the whole batch.
//! Each of those rounds is a batch again, which is scanned on all threads, on a GPU or on remote shards.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Instant;

use rayon::prelude::*;

use super::bounded::Candidate;
use super::flat;
use super::helpers::Helpers;
use super::outliers::measure_outliers;
use super::plan::Plan;
use super::probe::Probe;
use super::products::Products;
use super::round::{Answer, Found, Round};
use super::route::route;
use super::scanner::Scan;
use super::single::Single;
use super::timing::{Stage, StageTimes, timed};
use super::top_k::Hit;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::quantize::{Codec, CodecScratch, ListId};
use crate::ragged::Ragged;
use crate::simd::prefetch;
use crate::store::{RowAddress, Version};
use crate::vectors::{Metric, Vectors};

/// The most queries in one parallel task. A heuristic that leaves little idle time at the end of a batch.
pub(super) const MAX_TASK_QUERIES: usize = 16;
/// A smaller batch is cut into about this many tasks for each thread.
const TASKS_PER_THREAD: usize = 8;
/// Where the stages of many queries are interleaved, one query in this many is timed.
const TIMING_INTERVAL: usize = 8;

/// Queries that are searched together, under one plan and in one version (immutable state) of the index.
pub(crate) struct Batch {
    pub(crate) version: Arc<Version>,
    pub(crate) queries: Vectors<'static>,
    pub(crate) plan: Plan,
    /// If the batch is one round of a search, the lists that routing chose for it.
    pub(crate) round: Option<Round>,
    /// Checked between queries, so that the batch can be cancelled.
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) times: Option<Arc<StageTimes>>,
    /// Idle threads that may take parts of its long scans.
    pub(crate) helpers: Option<Arc<Helpers>>,
}

impl Batch {
    /// A batch that is not yet routed, cannot be cancelled and is not timed.
    pub(crate) fn new(version: Arc<Version>, queries: Vectors<'static>, plan: Plan) -> Self {
        Self { version, queries, plan, round: None, monitor: Arc::default(), times: None, helpers: None }
    }

    /// Runs `work`, and adds its duration to the time of `stage`.
    pub(crate) fn timed<T>(&self, stage: Stage, work: impl FnOnce() -> T) -> T {
        timed(self.times.as_deref(), stage, work)
    }

    /// Whether the batch has yet to be routed. An exact search needs no routing.
    pub(crate) fn needs_routing(&self) -> bool {
        self.round.is_none() && !self.plan.is_exact(&self.version)
    }

    /// Runs every stage and every round for one query on this thread. It uses what is ready of `products`.
    pub(crate) fn search_one(&self, query: usize, products: Option<&Products>) -> Result<Answer> {
        Single::with(self, query, self.times.as_deref(), |single| {
            if self.needs_routing() {
                let mut progress = single.start(products);
                return single.finish(&mut progress).map(|()| progress.answer);
            }
            let (Some(round), mut answer) = (&self.round, Answer::default()) else { return Ok(single.scan_all()) };
            single.scan_round(round.probes.row(query), &round.bounds[query], None, &mut answer).map(|()| answer)
        })
    }

    /// Fills in the scores of the groups of centroids, if the queries will need them.
    pub(crate) fn score_groups(&self, products: &Products) {
        if self.needs_routing() && self.plan.stopping.is_some() {
            let (mut scores, is_ip) = (Vec::new(), self.version.space().metric == Metric::Ip);
            self.timed(Stage::Route, || {
                self.version.model().centroids.score_groups(&self.points(products.queries.clone()), is_ip, &mut scores)
            });
            let _ = products.group_scores.set(scores);
        }
    }

    /// Fills in the values of the lookup tables, if the queries will need them.
    pub(crate) fn project(&self, products: &Products) {
        if let Some(codec) =
            self.version.model().codec.as_ref().filter(|_| self.plan.keep.is_some() && self.needs_routing())
        {
            let values = self.timed(Stage::PqFilter, || self.table_values(codec, products.queries.clone()));
            let _ = products.table_values.set(values);
        }
    }

    /// What the lookup tables of `queries` are made from, concatenated.
    fn table_values(&self, codec: &Codec, queries: impl ExactSizeIterator<Item = usize> + Clone) -> Vec<f32> {
        thread_local!(static SCRATCH: RefCell<CodecScratch> = RefCell::default());
        let mut values = Vec::new();
        SCRATCH.with_borrow_mut(|scratch| codec.table_query(&self.points(queries), &mut values, scratch));
        values
    }

    /// The `queries` in the space of the centroids, concatenated.
    pub(super) fn points(&self, queries: impl ExactSizeIterator<Item = usize> + Clone) -> Vec<f32> {
        let space = self.version.space();
        let mut points = vec![0.0; queries.len() * space.width()];
        let each = points.chunks_mut(space.width()).zip(queries.clone());
        queries.take(MAX_TASK_QUERIES).for_each(|query| prefetch(self.queries.row(query)));
        each.for_each(|(point, query)| space.embed(self.queries.row(query), self.queries.dtype(), point));
        points
    }

    /// How many queries to give each parallel task.
    pub(super) fn task_queries(&self) -> usize {
        (self.queries.len() / (TASKS_PER_THREAD * rayon::current_num_threads())).clamp(1, MAX_TASK_QUERIES)
    }

    /// Runs `work` on each query and its item of `states`, on all threads. Nearby centroids have nearby list numbers, so
    /// the queries are taken in order of their `nearest` lists, and consecutive ones share cached codes. With
    /// `needs_tables`, a task projects its queries for their lookup tables in one matrix product.
    pub(super) fn for_each_by_list<S: Send>(
        &self,
        (states, needs_tables): (&mut [S], bool),
        nearest: impl Fn(usize, &S) -> Option<ListId>,
        work: impl Fn(&mut Single, usize, &mut S) -> Result<()> + Sync,
    ) -> Result<()> {
        let (start, sample) = (Instant::now(), StageTimes::default());
        let mut order: Vec<_> =
            states.iter_mut().enumerate().map(|(query, state)| (nearest(query, state), query, state)).collect();
        order.sort_unstable_by_key(|&(list, query, _)| (list, query));
        let codec = self.version.model().codec.as_ref().filter(|_| needs_tables);
        order.par_chunks_mut(self.task_queries()).with_max_len(1).try_for_each(|task| {
            let values = codec.map_or_else(Vec::new, |codec| self.table_values(codec, task.iter().map(|item| item.1)));
            let size = values.len() / task.len();
            task.iter_mut().enumerate().try_for_each(|(at, (_, query, state))| {
                let times = Some(&sample).filter(|_| self.times.is_some() && *query % TIMING_INTERVAL == 0);
                Single::with(self, *query, times, |single| {
                    codec.inspect(|codec| single.set_table(codec, &values[at * size..][..size]));
                    work(single, *query, state)
                })
            })
        })?;
        self.times.iter().for_each(|times| times.add_in_proportion(start.elapsed(), &sample));
        Ok(())
    }

    /// Answers a round or an exact search on all threads. `kept` are the round's candidates, if a GPU has found them.
    pub(crate) fn scan(&self, kept: Option<&Ragged<Candidate>>) -> Result<Found> {
        let Some(round) = self.round.as_ref().filter(|_| self.plan.keep.is_some()) else {
            return self.timed(Stage::Verify, || self.scan_flat());
        };
        let mut answers: Vec<_> = (0..self.queries.len()).map(|_| Answer::default()).collect();
        let nearest = |query, _: &Answer| round.probes.row(query).first().map(|probe| probe.list);
        self.for_each_by_list((&mut answers, kept.is_none()), nearest, |single, query, answer| {
            single.scan_round(round.probes.row(query), &round.bounds[query], kept.map(|kept| kept.row(query)), answer)
        })?;
        Ok(answers.iter().collect())
    }

    fn scan_flat(&self) -> Result<Found> {
        let (version, count) = (&*self.version, self.queries.len());
        let scan = Scan::new(version.space(), &self.queries, self.plan.k);
        let Some(Round { probes, bounds }) = &self.round else {
            let hits = flat::search(version, &scan, count, None, &self.monitor)?;
            return Ok(Found { hits, reports: vec![flat::exact_report(version); count] });
        };
        bounds.iter().enumerate().for_each(|(query, bounds)| scan.set_ceiling(query, bounds.ceiling));
        let hits = flat::search(version, &scan, count, Some(probes), &self.monitor)?;
        let complete = |query: usize| {
            let mut answer = Answer { hits: hits.row(query).to_vec(), ..Answer::default() };
            flat::describe_round(version, probes.row(query), &mut answer);
            measure_outliers(version, scan.query(query), self.plan.k, &bounds[query], &mut answer);
            answer
        };
        Ok((0..count).into_par_iter().with_min_len(MAX_TASK_QUERIES).map(complete).collect::<Vec<_>>().iter().collect())
    }
}

/// The stages one at a time, for calibration. They take a plan of one round, without error bounds.
impl Batch {
    /// Each query's probes, or `None` for an exact search, which needs none.
    pub(crate) fn route(&self) -> Result<Option<Ragged<Probe>>> {
        let route_one = |query, probes: &mut Vec<Probe>| {
            Single::with(self, query, None, |single| {
                single.route(|router| route(router.version, router.plan, router.point, router.scratch, probes));
                Ok(())
            })
        };
        self.needs_routing().then(|| Ragged::par_from_fn(self.queries.len(), route_one)).transpose()
    }

    /// Scans the codes of each query's probes. Returns its candidates, in order of estimated distance.
    pub(crate) fn rank_entries(&self, probes: &Ragged<Probe>) -> Result<Ragged<RowAddress>> {
        let mut ranked = vec![Vec::new(); self.queries.len()];
        let nearest = |query, _: &_| probes.row(query).first().map(|probe| probe.list);
        self.for_each_by_list((&mut ranked, true), nearest, |single, query, ranked| {
            single.rank_entries(probes.row(query), ranked)
        })?;
        let mut all = Ragged::default();
        ranked.into_iter().for_each(|ranked| all.push(ranked));
        Ok(all)
    }

    /// Flat: each query's k nearest among all vectors of its probes, or of the whole index if `probes` is `None`.
    pub(crate) fn nearest_in(&self, probes: Option<&Ragged<Probe>>) -> Result<Ragged<Hit>> {
        let scan = Scan::new(self.version.space(), &self.queries, self.plan.k);
        flat::search(&self.version, &scan, self.queries.len(), probes, &self.monitor)
    }
}
