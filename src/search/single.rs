//! The search of one query on one thread, and the buffers that a thread reuses for it.

use std::cell::RefCell;

use super::batch::Batch;
use super::bounded::{BoundedScratch, Candidate, Verification};
use super::early_table::EarlyTable;
use super::flat;
use super::outliers::measure_outliers;
use super::pq_filter::PqFilter;
use super::probe::Probe;
use super::products::Products;
use super::progress::{Progress, Routed, Router};
use super::round::{Answer, Bounds};
use super::scanner::{Scan, Scanner};
use super::timing::{Stage, StageTimes, timed};
use super::verify::{VerifyScratch, nearest_of, oversized_rows, verify};
use crate::error::{Error, Result};
use crate::quantize::{Codec, RouteScratch};
use crate::simd::capacity_bytes;
use crate::store::RowAddress;

/// The most bytes of scratch that a thread keeps between queries. Heuristic: it is enough to re-rank about 30,000
/// candidates, and a query that needs more runs for much longer than it takes to allocate them.
const MAX_RETAINED_SCRATCH_BYTES: usize = 4 << 20;

/// One thread's buffers, reused from query to query.
#[derive(Default)]
struct Scratch {
    /// The query as padded `f32`, in the space of the centroids.
    point: Vec<f32>,
    route: RouteScratch,
    pq_filter: PqFilter,
    verify: VerifyScratch,
    bounded: BoundedScratch,
    candidates: Vec<RowAddress>,
    scan: Option<Scan>,
    scanner: Scanner,
    /// The answer of one round.
    answer: Answer,
}

impl Scratch {
    /// Bytes of the buffers whose size the query decides. The others depend only on the index.
    fn capacity_bytes(&self) -> usize {
        let stages = self.route.capacity_bytes() + self.pq_filter.capacity_bytes() + self.verify.capacity_bytes();
        stages
            + self.bounded.capacity_bytes()
            + self.scanner.capacity_bytes()
            + capacity_bytes(&self.candidates)
            + capacity_bytes(&self.answer.hits)
    }

    #[cold]
    fn release(&mut self) {
        *self = Self::default();
    }
}

/// One query of a batch, with this thread's buffers.
pub(super) struct Single<'a> {
    batch: &'a Batch,
    query: usize,
    times: Option<&'a StageTimes>,
    scratch: &'a mut Scratch,
    /// Whether `scratch.scan` holds this query yet.
    has_scan: bool,
}

impl Single<'_> {
    /// Lends `work` query number `query`, which adds the times of its stages to `times`. `work` must not call into rayon,
    /// which could run another query on this thread while the buffers are borrowed.
    pub(super) fn with<T>(
        batch: &Batch,
        query: usize,
        times: Option<&StageTimes>,
        work: impl FnOnce(&mut Single) -> Result<T>,
    ) -> Result<T> {
        thread_local!(static SCRATCH: RefCell<Scratch> = RefCell::default());
        batch.monitor.check()?;
        SCRATCH.with_borrow_mut(|scratch| {
            let space = batch.version.space();
            scratch.point.clear();
            scratch.point.resize(space.width(), 0.0);
            space.embed(batch.queries.row(query), batch.queries.dtype(), &mut scratch.point);
            scratch.pq_filter.start_query();
            let result = work(&mut Single { batch, query, times, scratch, has_scan: false });
            if scratch.capacity_bytes() > MAX_RETAINED_SCRATCH_BYTES {
                scratch.release();
            }
            result
        })
    }

    /// Takes the `values` that the lookup table is made from, which were computed for several queries at once.
    pub(super) fn set_table(&mut self, codec: &Codec, values: &[f32]) {
        timed(self.times, Stage::PqFilter, || self.scratch.pq_filter.set_table(codec, &self.scratch.point, values));
    }

    /// Chooses the first round, with what is ready of `products`. Without those, an idle helper may fill the lookup table.
    pub(super) fn start(&mut self, products: Option<&Products>) -> Progress {
        let (Batch { version, plan, helpers, .. }, query) = (self.batch, self.query);
        let helpers = helpers.as_ref().filter(|_| plan.keep.is_some() && products.is_none());
        let early = helpers.and_then(|helpers| EarlyTable::offer(helpers, version, &self.scratch.point));
        let group_scores = products.and_then(|products| products.group_scores_of(query));
        let progress = self.route(|router| Progress::start(router, group_scores.map_or(Routed::Not, Routed::Groups)));
        if let Some(table) = early.as_ref().and_then(|early| early.get()) {
            self.scratch.pq_filter.copy_table(table);
        } else if let Some((codec, values)) =
            version.model().codec.as_ref().zip(products.and_then(|products| products.table_values_of(query)))
        {
            self.set_table(codec, values);
        }
        progress
    }

    /// Lends `work` what routing needs.
    pub(super) fn route<T>(&mut self, work: impl FnOnce(&mut Router) -> T) -> T {
        let (Batch { version, plan, .. }, Scratch { point, route, .. }) = (self.batch, &mut *self.scratch);
        timed(self.times, Stage::Route, || work(&mut Router { version, plan, point, scratch: route }))
    }

    /// Prepares the query for exact distances, at first use.
    fn prepare_scan(&mut self) {
        if !std::mem::replace(&mut self.has_scan, true) {
            let (space, k) = (self.batch.version.space(), self.batch.plan.k);
            let row = self.batch.queries.slice(self.query..self.query + 1);
            match &mut self.scratch.scan {
                Some(scan) => scan.reset(space, &row, k),
                none => *none = Some(Scan::new(space, &row, k)),
            }
            self.scratch.bounded.start_query();
        }
    }

    /// Runs the rounds that `progress` has left.
    pub(super) fn finish(&mut self, progress: &mut Progress) -> Result<()> {
        let (Batch { version, plan, monitor, .. }, mut answer) = (self.batch, std::mem::take(&mut self.scratch.answer));
        loop {
            let (probes, bounds) = progress.round(plan);
            self.scan_round(probes, &bounds, None, &mut answer)?;
            progress.finish_round(version, plan, &answer.hits, answer.report);
            if progress.is_done {
                self.scratch.answer = answer;
                return Ok(());
            }
            monitor.check()?;
            self.route(|router| progress.prepare_round(router));
        }
    }

    /// Compares the query with every vector, or under a predicate with every match.
    pub(super) fn scan_all(&mut self) -> Result<Answer> {
        self.prepare_scan();
        let (version, Scratch { scan, scanner, candidates, .. }) = (&*self.batch.version, &mut *self.scratch);
        let (scan, mut answer) = (scan.as_ref().expect("it was just prepared"), Answer::default());
        timed(self.times, Stage::Verify, || {
            if let Some(rows) = version.match_set.as_ref().and_then(|match_set| match_set.listed_if_first_scan()) {
                rows.clone_into(candidates);
                return nearest_of(version, scan.query(0), candidates, self.batch.plan.k, &mut answer.hits);
            }
            scanner.clear();
            // `scan` holds only this query, so its position there is 0.
            flat::run_tasks(version, scan, scanner, flat::all_tasks(version, &[0]))?;
            scan.merge_one(std::slice::from_ref(scanner), 0, &mut answer.hits);
            Ok(())
        })?;
        Ok(Answer { report: flat::exact_report(version), ..answer })
    }

    /// The best entries in `probes`, lowest estimated distance first, each with that estimate. No row may be deleted.
    pub(super) fn score_entries(&mut self, probes: &[Probe], scored: &mut Vec<(f32, RowAddress)>) -> Result<()> {
        let Scratch { point, pq_filter, candidates, .. } = &mut *self.scratch;
        pq_filter.select(self.batch, point, probes, true, candidates)?;
        scored.extend(pq_filter.selected_scores().zip(candidates.iter().copied()));
        Ok(())
    }

    /// Replaces `answer` with the k nearest rows in `probes`. `kept` are the candidates there, if a GPU has found them.
    pub(super) fn scan_round(
        &mut self,
        probes: &[Probe],
        bounds: &Bounds,
        kept: Option<&[Candidate]>,
        answer: &mut Answer,
    ) -> Result<()> {
        self.prepare_scan();
        let (batch @ Batch { version, plan, .. }, times) = (self.batch, self.times);
        let Scratch { point, pq_filter, verify: buffers, bounded, candidates, scan, scanner, .. } = &mut *self.scratch;
        let scan = scan.as_ref().expect("it was just prepared");
        answer.hits.clear();
        answer.report = Default::default();
        let work = &mut answer.report.work;
        if kept.is_some() {
            work.entries_scanned = probes.iter().map(|probe| version.vectors.list_size(probe.list).entries).sum();
        }
        match (plan.keep, plan.deviations) {
            (None, _) => timed(times, Stage::Verify, || {
                scanner.clear();
                scan.set_ceiling(0, bounds.ceiling);
                let tasks = probes.iter().flat_map(|probe| flat::list_tasks(version, probe.list, &[0]));
                flat::run_tasks(version, scan, scanner, tasks)?;
                scan.merge_one(std::slice::from_ref(scanner), 0, &mut answer.hits);
                flat::describe_round(version, probes, answer);
                Ok::<_, Error>(())
            })?,
            (Some(_), None) => {
                if let Some(kept) = kept {
                    candidates.clear();
                    candidates.extend(kept.iter().map(|candidate| candidate.address));
                } else {
                    let select = || pq_filter.select(batch, point, probes, false, candidates);
                    work.entries_scanned = timed(times, Stage::PqFilter, select)?;
                }
                let measure = || verify(version, plan, scan.query(0), (probes, candidates), buffers, &mut answer.hits);
                work.rows_verified = timed(times, Stage::Verify, measure)?;
            }
            (Some(_), Some(deviations)) => {
                let (known, mut keep) =
                    ((bounds, probes.first().map_or(0.0, |probe| probe.score)), plan.shortlist(bounds));
                let mut verification = Verification::new(version, scan.query(0), (plan.k, deviations), known, bounded);
                let mut is_complete = false;
                if let Some(kept) = kept {
                    let has_enough = timed(times, Stage::Verify, || verification.run(kept, verification.margin()))?;
                    is_complete = has_enough || kept.len() < plan.gpu_shortlist();
                    keep = keep.max(4 * kept.len());
                }
                if !is_complete {
                    work.entries_scanned +=
                        pq_filter.scan_and_verify(batch, point, probes, keep, &mut verification, times)?;
                }
                if version.snapshot.needs_upgrade() {
                    // Without error levels, the bounds do not cover new rows that are unlike the old.
                    verification.measure_all(oversized_rows(version, probes))?;
                }
                verification.finish(answer)?;
            }
        }
        measure_outliers(version, scan.query(0), plan.k, bounds, answer)
    }
}
