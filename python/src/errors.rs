//! The engine's errors as Python's, and Python's signals as the engine's interrupt.

use std::cell::Cell;

use insitu::{Code, Error};
use pyo3::exceptions::{
    PyConnectionError, PyFileExistsError, PyFileNotFoundError, PyKeyError, PyKeyboardInterrupt, PyOSError,
    PyPermissionError, PyRuntimeError, PyTimeoutError, PyValueError,
};
use pyo3::prelude::*;

pyo3::create_exception!(insitu, DamagedIndexError, PyValueError, "A file of an index is not what was written.");
pyo3::create_exception!(
    insitu,
    OutcomeUnknownError,
    PyOSError,
    "A write was applied whole or not at all, and it is not known which."
);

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
        other => match other.code() {
            Code::TooLarge => PyValueError::new_err(message),
            Code::Damaged => DamagedIndexError::new_err(message),
            Code::Unauthenticated | Code::PermissionDenied => PyPermissionError::new_err(message),
            Code::NotFound => PyFileNotFoundError::new_err(message),
            Code::AlreadyExists => PyFileExistsError::new_err(message),
            Code::Overloaded | Code::Unavailable => PyConnectionError::new_err(message),
            Code::DeadlineExceeded | Code::TooSlow => PyTimeoutError::new_err(message),
            Code::OutcomeUnknown => OutcomeUnknownError::new_err(message),
            Code::Storage => PyOSError::new_err(message),
            _ => PyRuntimeError::new_err(message),
        },
    }
}
