//! Runs a small batch without the actors: the caller's thread calls the stage functions, and idle search threads take
//! queries from it, or parts of their scans. Waking an actor for each stage would take longer than such a search does.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crate::error::Result;
use crate::monitor::contain;
use crate::search::{Answer, Batch, Found, Job, Products, QUERIES_PER_PRODUCT};

/// A batch is small if its planned work is under this, in estimated nanoseconds of one core. A heuristic: inline work
/// cannot be interrupted.
const MAX_BATCH_NS: f64 = 4e6;
/// The limit for one Flat query, which the actors can split among threads.
const MAX_FLAT_QUERY_NS: f64 = 3e5;
/// The limit for a Flat batch whose queries probe the same lists. The verifier actor reads such a list once for all.
const MAX_OVERLAPPING_FLAT_BATCH_NS: f64 = 2e5;
/// A batch calls a helper beyond its queries' own threads for each so much planned work, in the same unit.
const NS_PER_HELPER: f64 = 4e4;
/// A helper that stays for a loop of batches is worth calling for this much work.
const MIN_LOOP_NS: f64 = 8e3;

/// When a batch calls helpers beyond one for each of its queries.
#[derive(Clone, Copy)]
pub(super) enum CallHelpers {
    /// Only when a scan turns out to be long.
    ForLongScans,
    /// Also at its start, if much work is planned.
    ForMuchWork,
    /// Even for little work, since the caller's next batch is likely to follow at once.
    InLoop,
}

pub(super) fn is_small(batch: &Batch) -> bool {
    let (plan, queries) = (&batch.plan, batch.queries.len());
    let overlaps = plan.keep.is_none() && queries > 1 && queries * plan.probes > batch.version.lists() / 2;
    let limit = if overlaps { MAX_OVERLAPPING_FLAT_BATCH_NS } else { MAX_BATCH_NS };
    (plan.keep.is_some() || plan.cost < MAX_FLAT_QUERY_NS) && plan.cost * (queries as f64) < limit
}

/// A batch that several threads work on. For each few queries, its parts are their two products and then each query.
struct Shared {
    batch: Batch,
    products: Vec<Products>,
    next_part: AtomicUsize,
    /// Each query's answer, or `None` if it failed.
    found: Vec<OnceLock<Option<Answer>>>,
}

impl Shared {
    fn new(batch: Batch) -> Self {
        let count = batch.queries.len();
        let products = (0..count)
            .step_by(QUERIES_PER_PRODUCT)
            .map(|first| Products::new(first..count.min(first + QUERIES_PER_PRODUCT)));
        Self {
            batch,
            products: products.collect(),
            next_part: 0.into(),
            found: (0..count).map(|_| OnceLock::new()).collect(),
        }
    }

    fn parts(&self) -> usize {
        self.found.len() + 2 * self.products.len()
    }
}

impl Job for Shared {
    fn has_parts(&self) -> bool {
        self.next_part.load(Relaxed) < self.parts()
    }

    fn take_parts(&self) {
        while let part = self.next_part.fetch_add(1, Relaxed)
            && part < self.parts()
        {
            let products = &self.products[part / (QUERIES_PER_PRODUCT + 2)];
            match part % (QUERIES_PER_PRODUCT + 2) {
                0 => self.batch.score_groups(products),
                1 => self.batch.project(products),
                at => {
                    let query = products.queries.start + at - 2;
                    let _ = self.found[query].set(contain(|| self.batch.search_one(query, Some(products))).ok());
                }
            }
        }
    }
}

/// Answers `batch` on this thread and on its helpers, if it has any.
pub(super) fn search(batch: Batch, when: CallHelpers) -> Result<Found> {
    let (count, mut all) = (batch.queries.len(), Found::default());
    let planned_ns = batch.plan.keep.map_or(0.0, |_| batch.plan.cost * count as f64);
    let for_parts = match when {
        CallHelpers::ForLongScans => 0.0,
        CallHelpers::ForMuchWork => planned_ns / NS_PER_HELPER,
        CallHelpers::InLoop => (planned_ns / NS_PER_HELPER).max((planned_ns / MIN_LOOP_NS).min(1.0)),
    };
    let wanted = count.saturating_sub(1) + for_parts as usize;
    if count == 1 {
        batch.helpers.iter().for_each(|helpers| _ = helpers.call_up_to(wanted));
        return contain(|| batch.search_one(0, None)).map(|answer| [&answer].into_iter().collect());
    }
    let shared = Arc::new(Shared::new(batch));
    if let Some(helpers) = &shared.batch.helpers {
        helpers.offer(&shared);
        helpers.call_up_to(wanted);
    }
    contain(|| {
        shared.take_parts();
        Ok(())
    })?;
    for (query, found) in shared.found.iter().enumerate() {
        if let Some(helpers) = shared.batch.helpers.as_ref().filter(|_| found.get().is_none()) {
            helpers.help_until(|| found.get().is_some());
        }
        match found.wait() {
            Some(answer) => all.push(answer),
            // Only the failure was kept, so the query is run again to get its error.
            None => all.push(&contain(|| shared.batch.search_one(query, None))?),
        }
    }
    Ok(all)
}
