//! The scans that answer a batch of queries, or one of its rounds.
//!
//! A caller either runs [`Batch::search_one`] for each query, or starts [`Rounds`](super::Rounds) for the whole batch.
//! Each of those rounds is a batch again, which is scanned on all threads, on a GPU or on remote shards.

use std::time::Instant;

use rayon::prelude::*;

use super::batch::{Batch, MAX_TASK_QUERIES};
use super::bounded::Candidate;
use super::flat;
use super::outliers::measure_outliers;
use super::probe::Probe;
use super::products::Products;
use super::round::{Answer, Found, Round};
use super::route::route;
use super::scanner::Scan;
use super::single::Single;
use super::timing::{Stage, StageTimes};
use super::top_k::Hit;
use crate::error::Result;
use crate::quantize::ListId;
use crate::ragged::Ragged;
use crate::store::RowAddress;

/// Where the stages of many queries are interleaved, one query in this many is timed.
const TIMING_INTERVAL: usize = 8;

impl Batch {
    /// Runs every stage and every round for one query on this thread. It uses what is ready of `products`.
    pub(crate) fn search_one(&self, query: usize, products: Option<&Products>) -> Result<Answer> {
        Single::with(self, query, self.times.as_deref(), |single| {
            if self.needs_routing() {
                let mut progress = single.start(products);
                return single.finish(&mut progress).map(|()| progress.answer);
            }
            let (Some(round), mut answer) = (&self.round, Answer::default()) else { return single.scan_all() };
            single.scan_round(round.probes.row(query), &round.bounds[query], None, &mut answer).map(|()| answer)
        })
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
            measure_outliers(version, scan.query(query), self.plan.k, &bounds[query], &mut answer).map(|()| answer)
        };
        let answers: Result<Vec<_>> = (0..count).into_par_iter().with_min_len(MAX_TASK_QUERIES).map(complete).collect();
        Ok(answers?.iter().collect())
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

    /// Scans the codes of each query's probes. Returns its candidates with their estimated distances, lowest first.
    pub(crate) fn score_entries(&self, probes: &Ragged<Probe>) -> Result<Ragged<(f32, RowAddress)>> {
        let mut scored = vec![Vec::new(); self.queries.len()];
        let nearest = |query, _: &_| probes.row(query).first().map(|probe| probe.list);
        self.for_each_by_list((&mut scored, true), nearest, |single, query, scored| {
            single.score_entries(probes.row(query), scored)
        })?;
        let mut all = Ragged::default();
        scored.into_iter().for_each(|scored| all.push(scored));
        Ok(all)
    }

    /// Flat: each query's k nearest among all vectors of its probes, or of the whole index if `probes` is `None`.
    pub(crate) fn nearest_in(&self, probes: Option<&Ragged<Probe>>) -> Result<Ragged<Hit>> {
        let scan = Scan::new(self.version.space(), &self.queries, self.plan.k);
        flat::search(&self.version, &scan, self.queries.len(), probes, &self.monitor)
    }
}
