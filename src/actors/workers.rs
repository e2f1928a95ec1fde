//! The threads of an index, and the choice of how a search uses them.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::channel;
use std::sync::{Arc, OnceLock};

use rayon::{ThreadPool, ThreadPoolBuilder};

use super::coordinator::Coordinator;
use super::direct;
use super::ticket::Answer;
use crate::error::{Error, Result, refuse};
use crate::monitor::{Interrupt, Monitor, contain};
use crate::ragged::Ragged;
use crate::search::{Batch, Hit};

const MAX_THREADS: usize = 1024;
/// Planned nanoseconds of a query, and of a batch, above which the pipeline is the better way.
const DIRECT_QUERY: f64 = 3e5;
const DIRECT_BATCH: f64 = 4e6;

/// One pool for all computing, and the actors that schedule searches on it.
pub(crate) struct Workers {
    pool: Arc<ThreadPool>,
    /// Started by the first batch that needs it.
    coordinator: OnceLock<Coordinator>,
    /// Searches under way.
    busy: AtomicUsize,
    process: u32,
}

impl Workers {
    /// By default there is a thread for each CPU that the process may use, container limits included.
    pub(crate) fn new(threads: Option<usize>) -> Result<Self> {
        crate::simd::select()?;
        let threads = threads
            .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, |cpus| cpus.get().min(MAX_THREADS)));
        if !(1..=MAX_THREADS).contains(&threads) {
            refuse!("threads is {threads}; it must be from 1 to {MAX_THREADS}");
        }
        let pool = ThreadPoolBuilder::new().num_threads(threads).thread_name(|at| format!("insitu-{at}")).build();
        let pool =
            Arc::new(pool.map_err(|error| Error::Internal(format!("{threads} threads did not start: {error}")))?);
        Ok(Self { pool, coordinator: OnceLock::new(), busy: AtomicUsize::new(0), process: std::process::id() })
    }

    pub(crate) fn threads(&self) -> usize {
        self.pool.current_num_threads()
    }

    /// Threads do not survive a fork, so waiting for them in the child would hang.
    fn check_process(&self) -> Result<()> {
        if self.process != std::process::id() {
            refuse!("this index was opened before the process forked; open it again in the child");
        }
        Ok(())
    }

    /// Runs `work` on the pool while this thread watches `interrupt`, and stops `monitor` for it.
    pub(crate) fn run<T: Send>(
        &self,
        monitor: &Monitor,
        interrupt: Option<&Interrupt>,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        self.check_process()?;
        let (reply, result) = channel();
        self.pool.in_place_scope(|scope| {
            scope.spawn(move |_| drop(reply.send(contain(work))));
            monitor.wait(&result, interrupt)
        })
    }

    pub(super) fn coordinator(&self) -> Result<&Coordinator> {
        self.check_process()?;
        if let Some(coordinator) = self.coordinator.get() {
            return Ok(coordinator);
        }
        let started = Coordinator::start(self.pool.clone())?;
        Ok(self.coordinator.get_or_init(|| started))
    }

    /// Answers one batch: on this thread if it is small and there are threads to spare.
    pub(crate) fn search(&self, batch: Batch, interrupt: Option<&Interrupt>) -> Answer {
        self.check_process()?;
        let others = self.busy.fetch_add(1, Relaxed);
        // Flat gains from sharing lists between queries, which only the pipeline does.
        let count = batch.queries.len();
        let shares = batch.plan.keep.is_none() && count > 1 && count * batch.plan.probes > batch.version.lists() / 2;
        let small = batch.plan.cost < DIRECT_QUERY
            && batch.plan.cost * (count as f64) < DIRECT_BATCH / if shares { 20.0 } else { 1.0 };
        let answer = if small && others < self.threads() {
            direct::search(batch, &self.pool, if others == 0 { self.threads() - 1 } else { 0 })
        } else {
            let (monitor, mut all) = (batch.monitor.clone(), Ragged::default());
            self.pipeline([batch].into_iter(), 1, &monitor, interrupt, |hits| all = hits).map(|()| all)
        };
        self.busy.fetch_sub(1, Relaxed);
        answer
    }

    /// Keeps `depth` of `batches` in the pipeline, and gives `take` their answers in order.
    pub(crate) fn pipeline(
        &self,
        mut batches: impl Iterator<Item = Batch>,
        depth: usize,
        monitor: &Monitor,
        interrupt: Option<&Interrupt>,
        mut take: impl FnMut(Ragged<Hit>),
    ) -> Result<()> {
        let (coordinator, mut flying) = (self.coordinator()?, VecDeque::new());
        loop {
            flying.extend(batches.by_ref().take(depth - flying.len()).map(|batch| coordinator.submit(batch)));
            let Some(oldest) = flying.pop_front() else { return Ok(()) };
            take(monitor.wait(&oldest, interrupt).inspect_err(|_| monitor.stop())?);
        }
    }
}
