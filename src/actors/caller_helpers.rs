//! The helpers of the thread that calls a search. If that thread searches in a loop, they stay from one batch to the next.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rayon::ThreadPool;

use crate::search::Helpers;

/// A thread is in a loop if it starts a batch this soon after its last one ended.
const MAX_LOOP_GAP: Duration = Duration::from_micros(60);

thread_local! {
    /// This thread's helpers, and when its last batch with them ended.
    static LAST: Cell<Option<(Arc<Helpers>, Instant)>> = const { Cell::new(None) };
}

/// The helpers of one batch. They leave when it is dropped, unless the thread is in a loop.
pub(super) struct CallerHelpers {
    pub(super) helpers: Arc<Helpers>,
    pub(super) is_in_loop: bool,
}

impl CallerHelpers {
    /// Allows so many `threads` of `pool` to help. Unless they `may_stay`, the thread never counts as being in a loop.
    pub(super) fn new(pool: &Arc<ThreadPool>, threads: usize, may_stay: bool) -> Self {
        let last = LAST.try_with(Cell::take).ok().flatten().filter(|last| last.0.are_from(pool));
        let is_in_loop = may_stay && last.as_ref().is_some_and(|last| last.1.elapsed() < MAX_LOOP_GAP);
        let helpers = last.map_or_else(|| Helpers::new(pool), |last| last.0);
        helpers.allow(threads);
        Self { helpers, is_in_loop }
    }
}

impl Drop for CallerHelpers {
    fn drop(&mut self) {
        if !self.is_in_loop {
            self.helpers.allow(0);
        }
        let _ = LAST.try_with(|last| last.set(Some((self.helpers.clone(), Instant::now()))));
    }
}
