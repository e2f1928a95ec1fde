//! The memory that all requests under way may hold together.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::error::{Code, Result, fail};

/// What any request is taken to hold, so that their number is bounded too.
const OVERHEAD: usize = 32 << 10;

pub(crate) struct Budget {
    limit: usize,
    used: AtomicUsize,
}

/// One request's part of the budget, given back when it is dropped.
pub(crate) struct Charge {
    budget: Arc<Budget>,
    held: AtomicUsize,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0) })
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// Lets one more request in. One that only asks after the server is `free` to come even when it is full.
    pub(crate) fn admit(self: &Arc<Self>, free: bool) -> Result<Arc<Charge>> {
        let charge = Charge { budget: self.clone(), held: AtomicUsize::new(0) };
        charge.add(if free { 0 } else { OVERHEAD }).map(|()| Arc::new(charge))
    }
}

impl Charge {
    /// Takes `bytes` more. A request that is alone gets them in any case, or it could never be served.
    pub(crate) fn add(&self, bytes: usize) -> Result<()> {
        let (Budget { limit, used }, own) = (&*self.budget, self.held.load(Relaxed));
        let fits =
            |used: usize| (bytes == 0 || used + bytes <= *limit || used <= own + 8 * OVERHEAD).then_some(used + bytes);
        if used.fetch_update(Relaxed, Relaxed, fits).is_err() {
            fail!(
                Code::Overloaded,
                "the server is overloaded: requests under way hold all the memory set aside for them"
            );
        }
        self.held.fetch_add(bytes, Relaxed);
        Ok(())
    }

    /// Gives back all but the overhead, between the messages of a stream.
    pub(crate) fn relax(&self) {
        let freed = self.held.fetch_min(OVERHEAD, Relaxed).saturating_sub(OVERHEAD);
        self.budget.used.fetch_sub(freed, Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(*self.held.get_mut(), Relaxed);
    }
}
