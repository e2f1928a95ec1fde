//! Values that exist once in each process, the tokio runtime among them.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwapOption;
use tokio::runtime::{Builder, Handle, Runtime};

use crate::error::{Error, Result};

/// Async threads only move messages and bytes, so one keeps this many computing threads busy.
const COMPUTE_THREADS_PER_ASYNC_THREAD: usize = 4;

/// The id of this process. Every search checks it, so it is cached, and a `pthread_atfork` handler clears the cache.
#[allow(unsafe_code)]
pub(crate) fn process_id() -> u32 {
    static CACHED: AtomicU32 = AtomicU32::new(0);
    extern "C" fn forget() {
        CACHED.store(0, Relaxed);
    }
    if let id @ 1.. = CACHED.load(Relaxed) {
        return id;
    }
    let id = std::process::id();
    // SAFETY: the handler only stores to an atomic, which is safe in a forked child. Adding it twice is harmless.
    if unsafe { libc::pthread_atfork(None, None, Some(forget)) } == 0 {
        CACHED.store(id, Relaxed);
    }
    id
}

/// A lazily made global. A forked child gets a new value, because it has none of the parent's threads, and a lock that
/// one of them held would never be released.
pub(crate) struct PerProcess<T>(ArcSwapOption<(u32, Arc<T>)>);

impl<T: Default> PerProcess<T> {
    pub(crate) const fn new() -> Self {
        Self(ArcSwapOption::const_empty())
    }

    pub(crate) fn get(&self) -> Arc<T> {
        let process = process_id();
        loop {
            let current = self.0.load_full();
            match current.as_deref() {
                Some((owner, value)) if *owner == process => return value.clone(),
                _ => drop(self.0.compare_and_swap(&current, Some(Arc::new((process, Arc::default()))))),
            }
            // Dropping the parent's value could wait for the parent's threads.
            std::mem::forget(current);
        }
    }
}

/// The runtime on which all actors, clients and listeners run. The first call starts it.
pub(crate) fn runtime() -> Result<Handle> {
    runtime_for(None)
}

/// The process's runtime. If this call starts it, it is sized for `compute_threads`, or else for all CPUs.
pub(crate) fn runtime_for(compute_threads: Option<usize>) -> Result<Handle> {
    static RUNTIME: PerProcess<OnceLock<std::io::Result<Runtime>>> = PerProcess::new();
    let start = || {
        let threads = compute_threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        let threads = threads.div_ceil(COMPUTE_THREADS_PER_ASYNC_THREAD);
        Builder::new_multi_thread().worker_threads(threads).thread_name("insitu-async").enable_all().build()
    };
    match RUNTIME.get().get_or_init(start) {
        Ok(runtime) => Ok(runtime.handle().clone()),
        Err(error) => Err(Error::Internal(format!("the async threads did not start: {error}"))),
    }
}
