//! How long work reports its progress and learns that it should stop.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::error::{Error, Result};

/// Asked now and then, on the calling thread, whether to give up.
pub(crate) type Interrupt = Arc<dyn Fn() -> bool + Send + Sync>;
/// Told the current stage, the work done in it, and its total if known.
pub(crate) type Progress = Arc<dyn Fn(&'static str, u64, Option<u64>) + Send + Sync>;

/// Shared between a caller who waits and the threads that work for it.
#[derive(Default)]
pub(crate) struct Monitor {
    stopped: AtomicBool,
    progress: Option<Progress>,
}

impl Monitor {
    pub(crate) fn new(progress: Option<Progress>) -> Self {
        Self { stopped: AtomicBool::new(false), progress }
    }

    pub(crate) fn stop(&self) {
        self.stopped.store(true, Ordering::Relaxed);
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.stopped.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }

    pub(crate) fn report(&self, stage: &'static str, done: u64, total: Option<u64>) -> Result<()> {
        if let Some(progress) = &self.progress {
            progress(stage, done, total);
        }
        self.check()
    }

    /// Waits for a result, and stops the work as soon as `interrupt` says so.
    pub(crate) fn wait<T>(&self, result: &Receiver<Result<T>>, interrupt: Option<&Interrupt>) -> Result<T> {
        loop {
            if self.check().is_ok() && interrupt.is_some_and(|interrupt| interrupt()) {
                self.stop();
            }
            if let Some(result) = poll(result) {
                return result;
            }
        }
    }
}

/// As [`Monitor::wait`], for work that borrows nothing from the caller, who need not see it end.
pub(crate) fn wait_or_leave<T>(result: &Receiver<Result<T>>, interrupt: Option<&Interrupt>) -> Result<T> {
    loop {
        match poll(result) {
            Some(result) => return result,
            None if interrupt.is_some_and(|interrupt| interrupt()) => return Err(Error::Interrupted),
            None => {}
        }
    }
}

fn poll<T>(result: &Receiver<Result<T>>) -> Option<Result<T>> {
    match result.recv_timeout(Duration::from_millis(50)) {
        Ok(result) => Some(result),
        Err(RecvTimeoutError::Timeout) => None,
        Err(RecvTimeoutError::Disconnected) => Some(Err(Error::Internal("the work was dropped".into()))),
    }
}

/// Runs `work`, turning a panic into an error.
pub(crate) fn contain<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(Error::Internal(message.unwrap_or("a panic").to_owned()))
    })
}

/// Locks `mutex` even if a panic has passed through it. What is kept in one here is replaced whole.
pub(crate) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
