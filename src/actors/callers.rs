//! Counts the local searches under way, so that each can take its share of the threads.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The peak falls by one over this many searches. A caller that is between two searches thus keeps its share.
const SEARCHES_PER_DECAY: usize = 16;

#[derive(Default)]
pub(super) struct Callers {
    searching: AtomicUsize,
    /// The recent peak of `searching`, times [`SEARCHES_PER_DECAY`].
    peak: AtomicUsize,
}

/// Counts a search as under way until it is dropped.
pub(super) struct Caller<'a> {
    searching: &'a AtomicUsize,
    /// The searches that were under way when it began.
    pub(super) others: usize,
    /// The most that have lately been under way at once. At least 1.
    pub(super) recent_peak: usize,
}

impl Callers {
    pub(super) fn enter(&self) -> Caller<'_> {
        let others = self.searching.fetch_add(1, Relaxed);
        // A lost update only delays the decay or the rise by one search.
        let peak = self.peak.load(Relaxed).saturating_sub(1).max((others + 1) * SEARCHES_PER_DECAY);
        self.peak.store(peak, Relaxed);
        Caller { searching: &self.searching, others, recent_peak: peak.div_ceil(SEARCHES_PER_DECAY) }
    }
}

impl Drop for Caller<'_> {
    fn drop(&mut self) {
        self.searching.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_peak_outlasts_concurrent_searches_for_a_while() {
        let callers = Callers::default();
        let three = [callers.enter(), callers.enter(), callers.enter()];
        assert_eq!(three.each_ref().map(|caller| (caller.others, caller.recent_peak)), [(0, 1), (1, 2), (2, 3)]);
        drop(three);
        let peaks: Vec<_> = (0..2 * SEARCHES_PER_DECAY).map(|_| callers.enter().recent_peak).collect();
        assert_eq!((peaks[0], peaks[SEARCHES_PER_DECAY], peaks.last()), (3, 2, Some(&1)));
    }
}
