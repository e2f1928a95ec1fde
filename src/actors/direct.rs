//! The short way for a small batch: the stage functions on the caller's thread, with idle pool
//! threads helping. Waking an actor for each stage would take longer than the search.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use rayon::ThreadPool;

use super::ticket::Answer;
use crate::error::Result;
use crate::monitor::contain;
use crate::ragged::Ragged;
use crate::search::{Batch, Hit, Scratch};

struct Shared {
    batch: Batch,
    next: AtomicUsize,
    /// Each query's hits, or `None` if it failed.
    found: Vec<OnceLock<Option<Vec<Hit>>>>,
}

fn search_one(batch: &Batch, query: usize) -> Result<Vec<Hit>> {
    let mut hits = Vec::new();
    contain(|| Scratch::with(|scratch| batch.search_one(query, scratch, &mut hits))).map(|()| hits)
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

    /// Waits for a query that another thread has taken. That is microseconds, less than a sleep costs.
    fn wait(&self, query: usize) -> &Option<Vec<Hit>> {
        for _ in 0..4096 {
            match self.found[query].get() {
                Some(found) => return found,
                None => std::hint::spin_loop(),
            }
        }
        self.found[query].wait()
    }
}

/// Answers `batch` with the help of at most `helpers` threads of `pool`.
pub(super) fn search(batch: Batch, pool: &ThreadPool, helpers: usize) -> Answer {
    let (count, mut all) = (batch.queries.len(), Ragged::default());
    if count <= 1 || helpers == 0 {
        (0..count).try_for_each(|query| search_one(&batch, query).map(|hits| all.push(hits)))?;
        return Ok(all);
    }
    let shared =
        Arc::new(Shared { batch, next: AtomicUsize::new(0), found: (0..count).map(|_| OnceLock::new()).collect() });
    for _ in 0..helpers.min(count - 1) {
        let shared = shared.clone();
        pool.spawn(move || shared.work());
    }
    shared.work();
    for query in 0..count {
        match shared.wait(query) {
            Some(hits) => all.push(hits.iter().copied()),
            // Meeting the fault again gives the caller the error itself.
            None => all.push(search_one(&shared.batch, query)?),
        }
    }
    Ok(all)
}
