//! The async threads of a node, and the ways off them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::signal::unix::{SignalKind, signal};

use crate::error::{Error, Result};
use crate::monitor::{Interrupt, contain};

/// Runs `work` to its end, for a process that computes on so many `threads`.
pub(crate) fn host<T>(threads: usize, work: impl Future<Output = Result<T>>) -> Result<T> {
    // These threads only move bytes, and one keeps several computing threads busy.
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(threads.div_ceil(4))
        .thread_name("insitu-net")
        .enable_all()
        .build();
    let runtime = runtime.map_err(|error| Error::Internal(format!("the network's threads did not start: {error}")))?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

/// Runs `work` on `bytes` of data: here if that is over in microseconds, and otherwise off the async threads.
pub(crate) async fn offload<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    if bytes <= 64 << 10 { contain(work) } else { blocking(work).await }
}

/// Runs `work` where it may block.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(|| contain(work)).await.unwrap_or(Err(Error::Interrupted))
}

/// Runs `work` where it may block, with an interrupt that says when this future has been dropped.
pub(crate) async fn while_wanted<T: Send + 'static>(
    work: impl FnOnce(&Interrupt) -> Result<T> + Send + 'static,
) -> Result<T> {
    struct Wanted(Arc<AtomicBool>);
    impl Drop for Wanted {
        fn drop(&mut self) {
            self.0.store(false, Relaxed);
        }
    }
    let wanted = Wanted(Arc::new(AtomicBool::new(true)));
    let flag = wanted.0.clone();
    let interrupt: Interrupt = Arc::new(move || !flag.load(Relaxed));
    blocking(move || if interrupt() { Err(Error::Interrupted) } else { work(&interrupt) }).await
}

/// Is over at the first SIGTERM or Ctrl-C. A second ends the process at once.
pub(crate) fn stop_signal() -> Result<impl Future<Output = ()>> {
    let catch = |kind| signal(kind).map_err(|error| Error::Internal(format!("signals cannot be caught: {error}")));
    let (mut terminate, mut interrupt) = (catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?);
    let (stop, stopped) = tokio::sync::oneshot::channel();
    tokio::spawn(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        let _ = stop.send(());
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        std::process::exit(130);
    });
    Ok(async { drop(stopped.await) })
}
