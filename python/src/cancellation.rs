//! Lets one thread stop the engine calls of another. `insitu.aio` cancels its calls with this.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use pyo3::prelude::*;

pyo3::import_exception!(concurrent.futures, CancelledError);

thread_local! {
    /// The flag of the [`Cancellation`] whose `run` this thread is in.
    static CURRENT: RefCell<Option<Arc<AtomicBool>>> = const { RefCell::new(None) };
}

#[pyclass(frozen, module = "insitu._insitu")]
pub(crate) struct Cancellation(Arc<AtomicBool>);

#[pymethods]
impl Cancellation {
    #[new]
    fn new() -> Self {
        Self(Arc::default())
    }

    /// Calls `function`. After `cancel`, the engine calls that it makes raise `concurrent.futures.CancelledError`.
    fn run<'py>(&self, function: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let outer = CURRENT.replace(Some(self.0.clone()));
        let result = function.call0();
        CURRENT.set(outer);
        result
    }

    fn cancel(&self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Raises `CancelledError` if this thread's call has been cancelled.
pub(crate) fn check_cancelled() -> PyResult<()> {
    let is_cancelled = CURRENT.with_borrow(|flag| flag.as_ref().is_some_and(|flag| flag.load(Ordering::Relaxed)));
    if is_cancelled { Err(CancelledError::new_err(())) } else { Ok(()) }
}
