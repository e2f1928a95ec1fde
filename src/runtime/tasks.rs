//! Bridges between async tasks and threads that may block or compute.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::Thread;
use std::time::Instant;

use futures_util::FutureExt;

use crate::error::{Error, Result};
use crate::monitor::{INTERRUPT_INTERVAL, Interrupt, StopOnDrop, contain, panic_error};

/// Work on at most this much data takes microseconds, which is less than moving it to another thread does.
const MAX_INLINE_BYTES: usize = 64 << 10;

/// Runs `work` on tokio's blocking threads. A panic becomes an error.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(|| contain(work)).await.unwrap_or(Err(Error::Interrupted))
}

/// Runs `work`, which processes about `bytes` of data: in place if that is little, and otherwise on a blocking thread.
pub(crate) async fn offload<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    if bytes <= MAX_INLINE_BYTES { contain(work) } else { blocking(work).await }
}

/// Runs `work` on a blocking thread, with an interrupt that returns true once this future has been dropped.
pub(crate) async fn cancellable<T: Send + 'static>(
    work: impl FnOnce(&Interrupt) -> Result<T> + Send + 'static,
) -> Result<T> {
    let guard = StopOnDrop::default();
    let monitor = guard.0.clone();
    let interrupt: Interrupt = Arc::new(move || monitor.check().is_err());
    blocking(move || if interrupt() { Err(Error::Interrupted) } else { work(&interrupt) }).await
}

/// Awaits `work`, and turns a panic into an error.
pub(crate) async fn contain_async<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|panic| Err(panic_error(&*panic)))
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Runs `work` to its end on this thread, and drops it if `interrupt` returns true while it waits.
///
/// Unlike tokio's `block_on`, this may be called from inside a user's own runtime, and it starts no thread.
pub(crate) fn block_on<T>(work: impl Future<Output = Result<T>>, interrupt: Option<&Interrupt>) -> Result<T> {
    // Inside a user's task, tokio's cooperative budget would otherwise leave a channel pending forever.
    let mut work = std::pin::pin!(tokio::task::unconstrained(work));
    // Most calls end without waiting, and need no waker. One that does wait is polled again below, with the real one.
    if let Poll::Ready(result) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        return result;
    }
    let waker = Waker::from(Arc::new(Unpark(std::thread::current())));
    let mut checked = None;
    loop {
        if let Poll::Ready(result) = work.as_mut().poll(&mut Context::from_waker(&waker)) {
            return result;
        }
        if checked.get_or_insert_with(Instant::now).elapsed() >= INTERRUPT_INTERVAL {
            checked = Some(Instant::now());
            if interrupt.is_some_and(|interrupt| interrupt()) {
                return Err(Error::Interrupted);
            }
        }
        std::thread::park_timeout(INTERRUPT_INTERVAL);
    }
}
