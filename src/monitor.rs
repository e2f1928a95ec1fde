//! Progress reports and cancellation for long work, and containment of panics.

use std::any::Any;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::error::{Error, Result};

/// How often a waiting caller polls its [`Interrupt`].
pub(crate) const INTERRUPT_INTERVAL: Duration = Duration::from_millis(50);

/// A user's callback that returns true to cancel a call. It is polled on the calling thread.
pub(crate) type Interrupt = Arc<dyn Fn() -> bool + Send + Sync>;
/// A callback that is given the current stage's name, the work done in it, and its total if known.
pub(crate) type Progress = Arc<dyn Fn(&'static str, u64, Option<u64>) + Send + Sync>;

/// A cancellation flag and a progress callback, shared by a waiting caller and the threads that work for it.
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

    /// Fails with [`Error::Interrupted`] once the work has been stopped.
    pub(crate) fn check(&self) -> Result<()> {
        if self.stopped.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }

    /// Reports progress, and fails once the work has been stopped.
    pub(crate) fn report(&self, stage: &'static str, done: u64, total: Option<u64>) -> Result<()> {
        if let Some(progress) = &self.progress {
            progress(stage, done, total);
        }
        self.check()
    }

    /// Waits for the work's result. If `interrupt` returns true meanwhile, it stops the work and waits for that to end.
    pub(crate) fn wait<T>(&self, result: &Receiver<Result<T>>, interrupt: Option<&Interrupt>) -> Result<T> {
        loop {
            if self.check().is_ok() && interrupt.is_some_and(|interrupt| interrupt()) {
                self.stop();
            }
            match result.recv_timeout(INTERRUPT_INTERVAL) {
                Ok(result) => return result,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Err(Error::Internal("the work was dropped".into())),
            }
        }
    }
}

/// Stops a monitor when dropped, so that cancelling a future also cancels the work that it gave to other threads.
#[derive(Default)]
pub(crate) struct StopOnDrop(pub(crate) Arc<Monitor>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.stop();
    }
}

/// Runs `work`, and turns a panic into an error.
pub(crate) fn contain<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|panic| Err(panic_error(&*panic)))
}

/// The error that reports a caught panic's message.
pub(crate) fn panic_error(panic: &(dyn Any + Send)) -> Error {
    let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
    Error::Internal(message.unwrap_or("a panic").to_owned())
}

/// Locks `mutex` even if it is poisoned. This crate replaces what a mutex guards whole, so a panic leaves it consistent.
pub(crate) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Waits until `condition` is true, and fails the test if that takes over a minute.
#[cfg(test)]
pub(crate) fn eventually(mut condition: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "the condition did not become true in time");
        std::thread::sleep(Duration::from_millis(1));
    }
}
