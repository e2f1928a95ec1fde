//! The engine's errors as Python's, and Python's signals as the engine's interrupt.

use std::cell::Cell;

use insitu::Error;
use pyo3::exceptions::{PyKeyError, PyKeyboardInterrupt, PyOSError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;

pyo3::create_exception!(insitu, DamagedIndexError, PyValueError, "A file of an index is not what was written.");

thread_local! {
    /// What a signal handler raised while this thread waited for the engine.
    static RAISED: Cell<Option<PyErr>> = const { Cell::new(None) };
}

/// Runs pending signal handlers, and says whether one raised.
pub(crate) fn interrupted() -> bool {
    let raised = Python::attach(|py| py.check_signals()).err();
    raised.map(|error| RAISED.set(Some(error))).is_some()
}

/// Runs `work` without the GIL.
pub(crate) fn released<T: Send>(py: Python, work: impl FnOnce() -> insitu::Result<T> + Send) -> PyResult<T> {
    let result = py.detach(work);
    // The work may have finished just as the signal came, which must not swallow it.
    RAISED.take().map_or_else(|| result.map_err(raise), Err)
}

pub(crate) fn raise(error: Error) -> PyErr {
    let message = error.to_string();
    match error {
        Error::Invalid(_) => PyValueError::new_err(message),
        Error::Damaged { .. } => DamagedIndexError::new_err(message),
        // Given an errno, OSError becomes FileNotFoundError and the like.
        Error::Io { source, .. } => match source.raw_os_error() {
            Some(number) => PyOSError::new_err((number, message)),
            None => PyOSError::new_err(message),
        },
        Error::Absent(id) => PyKeyError::new_err(id),
        Error::Interrupted => PyKeyboardInterrupt::new_err(()),
        _ => PyRuntimeError::new_err(message),
    }
}
