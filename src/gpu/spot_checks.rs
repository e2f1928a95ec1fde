//! Spot checks: samples the queries whose results from the GPU are compared with the CPU's. The rates are heuristic.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::error::{Error, Result};

/// This many queries must pass before a batch may go unchecked.
const FIRST_CHECKS: usize = 8;

/// After the first checks, one query in this many is checked. It is prime, so that the position in the batch varies.
const CHECK_INTERVAL: usize = 61;

/// The most checks in one batch after the first checks, which keeps the CPU's share of a large batch small.
const MAX_CHECKS_PER_BATCH: usize = 2;

/// Counts the queries seen and the checks passed, for one upload of centroids or codes.
#[derive(Default)]
pub(super) struct SpotChecks {
    seen: AtomicUsize,
    passed: AtomicUsize,
}

impl SpotChecks {
    /// Calls `agrees` with the positions of the sampled queries in a batch of `queries`, and fails if it returns false.
    /// `stage` names the work in the error, where "its" means the device's: `Gpu::try_on_device` prepends what failed.
    pub(super) fn run(&self, stage: &str, queries: usize, agrees: impl Fn(usize) -> Result<bool>) -> Result<()> {
        let before = self.seen.fetch_add(queries, Relaxed);
        let checks = if self.passed.load(Relaxed) < FIRST_CHECKS {
            queries.min(FIRST_CHECKS)
        } else {
            ((before + queries) / CHECK_INTERVAL - before / CHECK_INTERVAL).min(MAX_CHECKS_PER_BATCH)
        };
        for check in 0..checks {
            // Spread the checks evenly over the batch, from a start that shifts as more queries are seen.
            if !agrees((before / CHECK_INTERVAL + check * queries / checks) % queries)? {
                return Err(Error::Device(format!("its {stage} disagrees with the CPU's")));
            }
        }
        self.passed.fetch_add(checks, Relaxed);
        Ok(())
    }
}
