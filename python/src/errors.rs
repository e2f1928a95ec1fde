//! Turns the engine's errors into Python exceptions, and lets Python's signal handlers (Ctrl-C) interrupt the engine.

use std::cell::Cell;

use insitu::{Code, Error};
use pyo3::exceptions::{
    PyConnectionError, PyFileExistsError, PyFileNotFoundError, PyKeyError, PyKeyboardInterrupt, PyOSError,
    PyPermissionError, PyRuntimeError, PyTimeoutError, PyValueError,
};
use pyo3::prelude::*;

use crate::cancellation::check_cancelled;

pyo3::create_exception!(insitu, DamagedIndexError, PyValueError, "A file of an index is not what was written.");
pyo3::create_exception!(
    insitu,
    OutcomeUnknownError,
    PyOSError,
    "A write was applied whole or not at all, and it is not known which."
);

thread_local! {
    /// The exception that a signal handler raised while this thread waited for the engine.
    static SIGNAL_EXCEPTION: Cell<Option<PyErr>> = const { Cell::new(None) };
}

/// The engine's interrupt callback. It runs Python's pending signal handlers, and returns true if one raised an
/// exception or the call was cancelled. The exception is kept for [`without_gil`] to raise.
pub(crate) fn check_signals() -> bool {
    let raised = check_cancelled().and_then(|()| Python::attach(|py| py.check_signals())).err();
    raised.map(|error| SIGNAL_EXCEPTION.set(Some(error))).is_some()
}

/// Runs `work` with the GIL released, and converts its error. An exception from a signal handler takes precedence.
pub(crate) fn without_gil<T: Send>(py: Python, work: impl FnOnce() -> insitu::Result<T> + Send) -> PyResult<T> {
    check_cancelled()?;
    let result = py.detach(work);
    // The work may have succeeded just as the signal came. The exception is raised even then, so Ctrl-C is not lost.
    SIGNAL_EXCEPTION.take().map_or_else(|| result.map_err(to_exception), Err)
}

/// The Python exception for an engine error.
pub(crate) fn to_exception(error: Error) -> PyErr {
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
        Error::AbsentString(id) => PyKeyError::new_err(id),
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
