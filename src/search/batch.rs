//! A batch of queries and the stages that search it.
//!
//! Routing picks each query's probes (the IVF lists to scan), the PQ filter scans their codes for candidates, and
//! verify ranks those by exact distance. Flat replaces the last two with a scan of the lists' vectors. A caller runs
//! either one stage at a time for the whole batch on all threads, or [`Batch::search_one`] for each query.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::flat;
use super::plan::Plan;
use super::pq_filter::{PqFilterScratch, pq_filter};
use super::probe::Probe;
use super::route::{route, select_probes};
use super::scanner::{Scan, Scanner};
use super::top_k::Hit;
use super::verify::{VerifyScratch, verify};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::quantize::RouteScratch;
use crate::ragged::Ragged;
use crate::simd::{Scored, capacity_bytes};
use crate::store::{RowAddress, Version};
use crate::vectors::Vectors;

/// The most bytes of scratch that a thread keeps between queries. Heuristic: it is enough to re-rank about 30,000
/// candidates, and a query that needs more runs for much longer than it takes to allocate them.
const MAX_RETAINED_SCRATCH_BYTES: usize = 4 << 20;

/// The stages of a search. A Flat scan is timed as `Verify`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stage {
    Route,
    PqFilter,
    Verify,
}

/// Nanoseconds spent in each [`Stage`], summed over all batches that share this.
#[derive(Default)]
pub(crate) struct StageTimes([AtomicU64; 3]);

impl StageTimes {
    pub(crate) fn get(&self) -> [Duration; 3] {
        self.0.each_ref().map(|nanos| Duration::from_nanos(nanos.load(Relaxed)))
    }
}

/// Queries that are searched together, under one plan and in one version (immutable state) of the index.
pub(crate) struct Batch {
    pub(crate) version: Arc<Version>,
    pub(crate) queries: Vectors<'static>,
    pub(crate) plan: Plan,
    /// Each query's probes, if a cluster's coordinator has routed them already.
    pub(crate) probes: Option<Ragged<Probe>>,
    /// Checked between queries, so that the batch can be cancelled.
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) times: Option<Arc<StageTimes>>,
}

/// One thread's buffers, reused from query to query.
#[derive(Default)]
pub(crate) struct Scratch {
    /// The query as padded `f32`, in the space of the centroids.
    point: Vec<f32>,
    route: RouteScratch,
    pq_filter: PqFilterScratch,
    verify: VerifyScratch,
    probes: Vec<Probe>,
    candidates: Vec<RowAddress>,
    scan: Option<Scan>,
    scanner: Scanner,
}

impl Scratch {
    /// Lends this thread's scratch to `work`. `work` must not call into rayon, which could run another query on this
    /// thread while the scratch is borrowed.
    pub(crate) fn with<T>(work: impl FnOnce(&mut Self) -> T) -> T {
        thread_local!(static SCRATCH: RefCell<Scratch> = RefCell::default());
        SCRATCH.with_borrow_mut(|scratch| {
            let result = work(scratch);
            if scratch.capacity_bytes() > MAX_RETAINED_SCRATCH_BYTES {
                scratch.release();
            }
            result
        })
    }

    /// Bytes of the buffers whose size the query decides. The others depend only on the index.
    fn capacity_bytes(&self) -> usize {
        let stages = self.route.capacity_bytes() + self.pq_filter.capacity_bytes() + self.verify.capacity_bytes();
        stages + self.scanner.capacity_bytes() + capacity_bytes(&self.probes) + capacity_bytes(&self.candidates)
    }

    #[cold]
    fn release(&mut self) {
        *self = Self::default();
    }
}

impl Batch {
    /// A batch that is not yet routed, cannot be cancelled and is not timed.
    pub(crate) fn new(version: Arc<Version>, queries: Vectors<'static>, plan: Plan) -> Self {
        Self { version, queries, plan, probes: None, monitor: Arc::default(), times: None }
    }

    /// Runs `work`, and adds its duration to the time of `stage`.
    pub(crate) fn timed<T>(&self, stage: Stage, work: impl FnOnce() -> T) -> T {
        let Some(times) = &self.times else { return work() };
        let (start, result) = (Instant::now(), work());
        times.0[stage as usize].fetch_add(start.elapsed().as_nanos() as u64, Relaxed);
        result
    }

    /// Writes query number `query` into `point` as padded `f32`, in the space of the centroids.
    fn embed(&self, query: usize, point: &mut Vec<f32>) {
        point.clear();
        point.resize(self.version.space().width(), 0.0);
        self.version.space().embed(self.queries.row(query), self.queries.dtype(), point);
    }

    /// Prepares one query for exact distances, reusing the allocations in `scan`.
    fn single_scan<'s>(&self, query: usize, scan: &'s mut Option<Scan>) -> &'s Scan {
        let (space, row) = (self.version.space(), self.queries.slice(query..query + 1));
        scan.iter_mut().for_each(|scan| scan.reset(space, &row, self.plan.k));
        scan.get_or_insert_with(|| Scan::new(space, &row, self.plan.k))
    }

    /// Runs `work` for every query on all threads, in `order` if given. The results are always in query order.
    fn for_each_query<T: Copy + Send + Sync>(
        &self,
        order: Option<Vec<u32>>,
        work: impl Fn(usize, &mut Scratch, &mut Vec<T>) -> Result<()> + Sync,
    ) -> Result<Ragged<T>> {
        let done = Ragged::par_from_fn(self.queries.len(), |at, out| {
            self.monitor.check()?;
            Scratch::with(|scratch| work(order.as_ref().map_or(at, |order| order[at] as usize), scratch, out))
        })?;
        let Some(order) = order else { return Ok(done) };
        let (mut position, mut restored) = (vec![0; order.len()], Ragged::default());
        order.iter().enumerate().for_each(|(at, &query)| position[query as usize] = at);
        position.into_iter().for_each(|at| restored.push(done.row(at).iter().copied()));
        Ok(restored)
    }

    /// Each query's probes, or `None` for an exact search, which needs none.
    pub(crate) fn route(&self) -> Result<Option<Ragged<Probe>>> {
        if self.probes.is_some() {
            return Ok(self.probes.clone());
        }
        let routed = (!self.plan.is_exact(&self.version)).then(|| {
            self.for_each_query(None, |query, scratch, probes| {
                self.embed(query, &mut scratch.point);
                route(&self.version, &self.plan, &scratch.point, &mut scratch.route, probes);
                Ok(())
            })
        });
        routed.transpose()
    }

    /// Picks each query's probes from its `count` nearest lists, which a GPU ranked and `nearest` holds query after
    /// query. A query that needs more lists than that is routed again on the CPU.
    pub(crate) fn route_from(&self, nearest: &[Scored], count: usize) -> Result<Ragged<Probe>> {
        self.for_each_query(None, |query, scratch, probes| {
            if select_probes(&self.version, &self.plan, (&nearest[query * count..][..count], count), probes).is_err() {
                self.embed(query, &mut scratch.point);
                route(&self.version, &self.plan, &scratch.point, &mut scratch.route, probes);
            }
            Ok(())
        })
    }

    /// Scans the codes of each query's probes. Returns its candidates, in order of estimated distance.
    pub(crate) fn pq_filter(&self, probes: &Ragged<Probe>) -> Result<Ragged<RowAddress>> {
        // Nearby centroids have nearby list numbers, so in order of nearest list, consecutive queries share cached
        // codes.
        let mut order: Vec<u32> = (0..self.queries.len() as u32).collect();
        order.sort_by_cached_key(|&query| probes.row(query as usize).first().map(|probe| probe.list));
        self.for_each_query(Some(order), |query, scratch, candidates| {
            self.embed(query, &mut scratch.point);
            pq_filter(
                &self.version,
                &scratch.point,
                probes.row(query),
                (&self.plan, true),
                &mut scratch.pq_filter,
                candidates,
            )
        })
    }

    /// Each query's k nearest among its candidates, by exact distance.
    pub(crate) fn verify(&self, probes: &Ragged<Probe>, candidates: &Ragged<RowAddress>) -> Result<Ragged<Hit>> {
        self.for_each_query(None, |query, scratch, hits| {
            let scan = self.single_scan(query, &mut scratch.scan);
            let found = (probes.row(query), candidates.row(query));
            verify(&self.version, &self.plan, scan.query(0), found, &mut scratch.verify, hits);
            Ok(())
        })
    }

    /// Flat: each query's k nearest among all vectors of its probes, or of the whole index if `probes` is `None`.
    pub(crate) fn scan(&self, probes: Option<&Ragged<Probe>>) -> Result<Ragged<Hit>> {
        let scan = Scan::new(self.version.space(), &self.queries, self.plan.k);
        flat::search(&self.version, &scan, self.queries.len(), probes, &self.monitor)
    }

    /// Runs every stage for one query on this thread, and fills `hits` with its k nearest.
    pub(crate) fn search_one(&self, query: usize, scratch: &mut Scratch, hits: &mut Vec<Hit>) -> Result<()> {
        let version = &*self.version;
        let Scratch { point, probes, candidates, scanner, scan, .. } = scratch;
        let exact = self.plan.is_exact(version);
        if let Some(given) = &self.probes {
            given.row(query).clone_into(probes);
            self.embed(query, point);
        } else if !exact {
            self.timed(Stage::Route, || {
                self.embed(query, point);
                route(version, &self.plan, point, &mut scratch.route, probes);
            });
        }
        // `keep` is `None` for Flat, which has no PQ filter.
        if self.plan.keep.is_some() {
            let buffers = &mut scratch.pq_filter;
            self.timed(Stage::PqFilter, || {
                pq_filter(version, point, probes, (&self.plan, false), buffers, candidates)
            })?;
        }
        self.timed(Stage::Verify, || {
            let scan = self.single_scan(query, scan);
            if self.plan.keep.is_some() {
                return verify(version, &self.plan, scan.query(0), (probes, candidates), &mut scratch.verify, hits);
            }
            // `scan` holds only this query, so its position there is 0.
            scanner.clear();
            if exact {
                flat::run_tasks(version, scan, scanner, flat::all_tasks(version, &[0]));
            } else {
                let tasks = probes.iter().flat_map(|probe| flat::list_tasks(version, probe.list, &[0]));
                flat::run_tasks(version, scan, scanner, tasks);
            }
            scan.merge_one(std::slice::from_ref(scanner), 0, hits);
        });
        Ok(())
    }
}
