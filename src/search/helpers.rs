//! Idle threads that help one caller: they take queries of its small batches, and parts of a single query's work.
//!
//! One core cannot read memory as quickly as several can. But waking a thread takes about as long as a whole query, so a
//! helper that is awake polls for the next job for a short while. A caller never waits for one to arrive.

use std::sync::atomic::{
    AtomicUsize,
    Ordering::{Acquire, Relaxed, Release},
};
use std::sync::{Arc, OnceLock, RwLock, Weak};
use std::time::{Duration, Instant};

use rayon::ThreadPool;

use crate::monitor::contain;

/// A helper leaves once it has had nothing to do for this long.
const MAX_IDLE: Duration = Duration::from_micros(150);
/// A helper polls this many times, and then lets any other thread that wants its CPU run.
const POLLS_PER_YIELD: usize = 128;

/// Work in parts, each of which goes to the first thread that asks. Its owner does any part that no helper finishes.
pub(crate) trait Job: Send + Sync {
    /// Does parts until none is left.
    fn take_parts(&self);

    /// Whether any part is left.
    fn has_parts(&self) -> bool;
}

#[derive(Default)]
pub(crate) struct Helpers {
    pool: Weak<ThreadPool>,
    /// The threads that have been called and have not left, and the most that may be.
    called: AtomicUsize,
    allowed: AtomicUsize,
    /// The threads that are polling for a job.
    polling: AtomicUsize,
    /// The latest job, and how many there have been. Nobody waits for the lock.
    job: RwLock<Option<Weak<dyn Job>>>,
    jobs: AtomicUsize,
}

impl Helpers {
    /// Helpers from `pool`, of which none is allowed yet.
    pub(crate) fn new(pool: &Arc<ThreadPool>) -> Arc<Self> {
        Arc::new(Self { pool: Arc::downgrade(pool), ..Self::default() })
    }

    pub(crate) fn are_from(&self, pool: &Arc<ThreadPool>) -> bool {
        self.pool.as_ptr() == Arc::as_ptr(pool)
    }

    /// Sets how many threads may be called. Any beyond that leave.
    pub(crate) fn allow(&self, threads: usize) {
        if self.allowed.load(Relaxed) != threads {
            self.allowed.store(threads, Relaxed);
        }
    }

    /// Calls threads until `wanted` have been called, as far as that is allowed. Returns how many it called.
    pub(crate) fn call_up_to(self: &Arc<Self>, wanted: usize) -> usize {
        let wanted = wanted.min(self.allowed.load(Relaxed));
        let raised = self.called.try_update(Relaxed, Relaxed, |called| (called < wanted).then_some(wanted));
        let missing = raised.map_or(0, |called| wanted - called);
        for pool in (0..missing).filter_map(|_| self.pool.upgrade()) {
            let helpers = self.clone();
            pool.spawn(move || {
                let leave = |called| (called > helpers.allowed.load(Relaxed)).then(|| called - 1);
                if !helpers.help_until(|| helpers.called.try_update(Relaxed, Relaxed, leave).is_ok()) {
                    helpers.called.fetch_sub(1, Relaxed);
                }
            });
        }
        missing
    }

    /// How many threads would take a part of a job at once.
    pub(super) fn polling(&self) -> usize {
        self.polling.load(Relaxed)
    }

    /// Lets the helpers take parts of `job`, unless parts of the job before it are still left.
    pub(crate) fn offer(&self, job: &Arc<impl Job + 'static>) {
        if let Ok(mut latest) = self.job.try_write()
            && !latest.as_ref().and_then(Weak::upgrade).is_some_and(|latest| latest.has_parts())
        {
            *latest = Some(Arc::downgrade(job) as Weak<dyn Job>);
        }
        self.jobs.fetch_add(1, Release);
    }

    /// Takes parts of jobs until `is_done`, and returns true, or until there has been none for a while.
    pub(crate) fn help_until(&self, is_done: impl Fn() -> bool) -> bool {
        let (mut seen, mut idle_since, mut polls) = (0, Instant::now(), 0);
        self.polling.fetch_add(1, Relaxed);
        let was_done = loop {
            polls += 1;
            if is_done() {
                break true;
            } else if let jobs = self.jobs.load(Acquire)
                && jobs != std::mem::replace(&mut seen, jobs)
                && let Some(job) = self.job.try_read().ok().and_then(|latest| latest.as_ref()?.upgrade())
            {
                self.polling.fetch_sub(1, Relaxed);
                // After a panic, the job's owner does the part again, and reports the fault.
                let _ = contain(|| {
                    job.take_parts();
                    Ok(())
                });
                self.polling.fetch_add(1, Relaxed);
                (idle_since, polls) = (Instant::now(), 0);
            } else if polls % POLLS_PER_YIELD != 0 {
                std::hint::spin_loop();
            } else if idle_since.elapsed() < MAX_IDLE {
                std::thread::yield_now();
            } else {
                break false;
            }
        };
        self.polling.fetch_sub(1, Relaxed);
        was_done
    }

    #[cfg(test)]
    pub(super) fn jobs_offered(&self) -> usize {
        self.jobs.load(Relaxed)
    }
}

/// Polls for a helper's `result` until `deadline`. A thread that has lost its CPU may be gone for milliseconds, so the
/// caller then does the work itself.
pub(super) fn wait_until<T>(deadline: Instant, result: &OnceLock<T>) -> Option<&T> {
    while result.get().is_none() && Instant::now() < deadline {
        std::hint::spin_loop();
    }
    result.get()
}
