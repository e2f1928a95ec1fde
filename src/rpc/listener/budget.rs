//! Admission control: a memory budget that all in-flight requests share. A request that does not fit is refused as
//! overloaded, unless the server is nearly idle. Callers charge for bodies, parsed values and answers.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::error::{Code, Result, fail};

/// An estimate of a request's fixed memory. Charging it also bounds how many requests can be in flight.
const BASE_CHARGE_BYTES: usize = 32 << 10;

/// The limit on the memory of all in-flight requests, and the amount in use. Both are in bytes.
pub(crate) struct Budget {
    limit: usize,
    used: AtomicUsize,
}

/// The bytes that one request has reserved from the budget. They are released on drop.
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

    /// Admits a request, and reserves its base charge. An `exempt` request, such as a health check, has no base charge,
    /// so it is admitted even when the budget is used up.
    pub(crate) fn admit(self: &Arc<Self>, exempt: bool) -> Result<Arc<Charge>> {
        let charge = Charge { budget: self.clone(), held: AtomicUsize::new(0) };
        charge.add(if exempt { 0 } else { BASE_CHARGE_BYTES }).map(|()| Arc::new(charge))
    }
}

impl Charge {
    /// Reserves `bytes` more, or fails as overloaded. The limit is waived while all other requests together hold at
    /// most eight base charges, as a few idle streams do. Without that, a request above the limit could never be served.
    pub(crate) fn add(&self, bytes: usize) -> Result<()> {
        let (Budget { limit, used }, own) = (&*self.budget, self.held.load(Relaxed));
        let fits = |used: usize| {
            (bytes == 0 || used + bytes <= *limit || used <= own + 8 * BASE_CHARGE_BYTES).then_some(used + bytes)
        };
        if used.fetch_update(Relaxed, Relaxed, fits).is_err() {
            fail!(
                Code::Overloaded,
                "the server is overloaded: requests under way hold all the memory set aside for them"
            );
        }
        self.held.fetch_add(bytes, Relaxed);
        Ok(())
    }

    /// Releases all but the base charge. A streaming call does this between its messages.
    pub(crate) fn release_to_base(&self) {
        let freed = self.held.fetch_min(BASE_CHARGE_BYTES, Relaxed).saturating_sub(BASE_CHARGE_BYTES);
        self.budget.used.fetch_sub(freed, Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(*self.held.get_mut(), Relaxed);
    }
}
