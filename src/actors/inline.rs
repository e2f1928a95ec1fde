//! Runs a small batch without the actors: the caller's thread calls the stage functions, and idle search threads take
//! queries from it, or parts of their scans. Waking an actor for each stage would take longer than such a search does.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use rayon::ThreadPool;

use crate::error::Result;
use crate::monitor::contain;
use crate::search::{Answer, Batch, Found};

/// A batch is small if its planned work is under this, in estimated nanoseconds of one core. A heuristic: inline work
/// cannot be interrupted.
const MAX_BATCH_NS: f64 = 4e6;
/// The limit for one Flat query, which the actors can split among threads.
const MAX_FLAT_QUERY_NS: f64 = 3e5;
/// The limit for a Flat batch whose queries probe the same lists. The verifier actor reads such a list once for all.
const MAX_OVERLAPPING_FLAT_BATCH_NS: f64 = 2e5;
/// A batch calls a helper beyond its queries' own threads for each so much planned work, in the same unit.
const NS_PER_HELPER: f64 = 4e4;
/// How often a thread polls for another's result before it sleeps.
const SPINS: usize = 4096;

pub(super) fn is_small(batch: &Batch) -> bool {
    let (plan, queries) = (&batch.plan, batch.queries.len());
    let overlaps = plan.keep.is_none() && queries > 1 && queries * plan.probes > batch.version.lists() / 2;
    let limit = if overlaps { MAX_OVERLAPPING_FLAT_BATCH_NS } else { MAX_BATCH_NS };
    (plan.keep.is_some() || plan.cost < MAX_FLAT_QUERY_NS) && plan.cost * (queries as f64) < limit
}

/// A batch whose queries several threads take one at a time.
struct Shared {
    batch: Batch,
    next: AtomicUsize,
    /// Each query's answer, or `None` if it failed.
    found: Vec<OnceLock<Option<Answer>>>,
}

fn search_one(batch: &Batch, query: usize) -> Result<Answer> {
    contain(|| batch.search_one(query))
}

impl Shared {
    /// Takes queries until none are left.
    fn work(&self) {
        while let query = self.next.fetch_add(1, Relaxed)
            && let Some(slot) = self.found.get(query)
        {
            let _ = slot.set(search_one(&self.batch, query).ok());
        }
    }

    /// Waits for a query that another thread has taken. That takes microseconds, so it spins before it sleeps.
    fn wait(&self, query: usize) -> &Option<Answer> {
        self.batch.helpers.iter().for_each(|helpers| helpers.help_until(|| self.found[query].get().is_some()));
        for _ in 0..SPINS {
            match self.found[query].get() {
                Some(found) => return found,
                None => std::hint::spin_loop(),
            }
        }
        self.found[query].wait()
    }
}

/// Answers `batch` on at most so many `threads`: this one, and others of `pool`.
pub(super) fn search(batch: Batch, pool: &ThreadPool, threads: usize) -> Result<Found> {
    let (count, mut all) = (batch.queries.len(), Found::default());
    if let Some(helpers) = batch.helpers.as_ref().filter(|_| count < threads) {
        helpers.call((batch.plan.cost * count as f64 / NS_PER_HELPER) as usize);
    }
    if count <= 1 || threads == 1 {
        (0..count).try_for_each(|query| search_one(&batch, query).map(|answer| all.push(&answer)))?;
        return Ok(all);
    }
    let shared =
        Arc::new(Shared { batch, next: AtomicUsize::new(0), found: (0..count).map(|_| OnceLock::new()).collect() });
    for _ in 1..threads.min(count) {
        let shared = shared.clone();
        pool.spawn(move || {
            shared.work();
            shared.batch.helpers.iter().for_each(|helpers| helpers.help_and_leave());
        });
    }
    shared.work();
    for query in 0..count {
        match shared.wait(query) {
            Some(answer) => all.push(answer),
            // Only the failure was kept, so the query is run again to get its error.
            None => all.push(&search_one(&shared.batch, query)?),
        }
    }
    Ok(all)
}
