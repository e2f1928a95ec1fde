//! The process's memory budget for uncompacted writes, which all open indexes share, as the column families of RocksDB
//! share a write buffer manager.
//!
//! An index's fair share is the budget divided by the number of indexes that are open for writing. While the process as
//! a whole is past a threshold, an index that is past the same fraction of its share must compact, or stall its writes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::process::PerProcess;

/// The budget, unless an index's own memory limit is larger. It equals the default limit of one index.
const MIN_BUDGET_BYTES: u64 = 4 << 30;

#[derive(Default)]
struct Totals {
    bytes: AtomicU64,
    indexes: AtomicU64,
}

/// One index's account in the budget.
pub(crate) struct WriteBuffer {
    totals: Arc<Totals>,
    bytes: AtomicU64,
    budget: u64,
}

impl WriteBuffer {
    /// Opens an account for an index whose own memory limit is `index_limit` bytes.
    pub(crate) fn new(index_limit: u64) -> Self {
        static TOTALS: PerProcess<Totals> = PerProcess::new();
        Self::within(TOTALS.get(), index_limit.max(MIN_BUDGET_BYTES))
    }

    fn within(totals: Arc<Totals>, budget: u64) -> Self {
        totals.indexes.fetch_add(1, Relaxed);
        Self { totals, bytes: AtomicU64::new(0), budget }
    }

    /// Records the size of the index's uncompacted writes.
    pub(crate) fn set(&self, bytes: u64) {
        self.totals.bytes.fetch_add(bytes.wrapping_sub(self.bytes.swap(bytes, Relaxed)), Relaxed);
    }

    /// Whether the index should compact: the process has used a quarter of the budget, and the index of its share.
    pub(crate) fn needs_compaction(&self) -> bool {
        self.is_past(self.budget / 4)
    }

    /// Whether writes must wait for a compaction: the process has used half of the budget, and the index of its share.
    pub(crate) fn must_stall(&self) -> bool {
        self.is_past(self.budget / 2)
    }

    fn is_past(&self, threshold: u64) -> bool {
        let share = threshold.div_ceil(self.totals.indexes.load(Relaxed));
        self.totals.bytes.load(Relaxed) >= threshold && self.bytes.load(Relaxed) >= share
    }
}

impl Drop for WriteBuffer {
    fn drop(&mut self) {
        self.set(0);
        self.totals.indexes.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn indexes_that_each_fit_the_budget_compact_and_stall_when_together_they_do_not() {
        let totals = Arc::<Totals>::default();
        let [large, medium, small, _idle] = [(); 4].map(|()| WriteBuffer::within(totals.clone(), 1600));
        let state = |buffer: &WriteBuffer| (buffer.needs_compaction(), buffer.must_stall());
        large.set(390);
        assert_eq!(state(&large), (false, false));
        small.set(10);
        assert_eq!([&large, &small].map(state), [(true, false), (false, false)]);
        medium.set(150);
        large.set(700);
        assert_eq!([&large, &medium, &small].map(state), [(true, true), (true, false), (false, false)]);
        drop(large);
        assert_eq!(state(&medium), (false, false));
    }
}
