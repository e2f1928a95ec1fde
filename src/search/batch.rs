//! A batch of queries, and the matrix products that they share. `batch_scan.rs` answers it.

use std::cell::RefCell;
use std::sync::Arc;

use super::helpers::Helpers;
use super::plan::Plan;
use super::products::Products;
use super::round::Round;
use super::timing::{Stage, StageTimes, timed};
use crate::monitor::Monitor;
use crate::quantize::{Codec, CodecScratch};
use crate::simd::prefetch;
use crate::store::Version;
use crate::vectors::{Metric, Vectors};

/// The most queries in one parallel task. A heuristic that leaves little idle time at the end of a batch.
pub(super) const MAX_TASK_QUERIES: usize = 16;
/// A smaller batch is cut into about this many tasks for each thread.
const TASKS_PER_THREAD: usize = 8;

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
    pub(super) fn table_values(
        &self,
        codec: &Codec,
        queries: impl ExactSizeIterator<Item = usize> + Clone,
    ) -> Vec<f32> {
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
}
