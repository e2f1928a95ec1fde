//! Runs and counts batches of read requests: through io_uring where there is one, and otherwise by `pread` on a few
//! threads.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::request::Request;
#[cfg(target_os = "linux")]
use super::ring::Ring;
use crate::error::Result;
use crate::monitor::locked;

/// If this environment variable is `pread`, io_uring is not used.
pub(crate) const IO_VARIABLE: &str = "INSITU_IO";
/// Without io_uring, a thread is started for each so many requests, up to the second number. Starting one takes a
/// fraction of the time of a read from a solid-state drive.
const REQUESTS_PER_THREAD: usize = 4;
const MAX_THREADS: usize = 8;

#[derive(Default)]
pub(super) struct Reads {
    /// `None` if io_uring is not used.
    #[cfg(target_os = "linux")]
    idle_rings: Option<Mutex<Vec<Ring>>>,
    requests: AtomicU64,
    bytes: AtomicU64,
}

impl Reads {
    pub(super) fn from_environment() -> Self {
        Self::new(std::env::var_os(IO_VARIABLE).is_none_or(|value| value != "pread"))
    }

    #[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
    pub(super) fn new(tries_io_uring: bool) -> Self {
        Self {
            #[cfg(target_os = "linux")]
            idle_rings: tries_io_uring.then(Mutex::default),
            ..Self::default()
        }
    }

    /// The requests so far, and their bytes.
    pub(super) fn counts(&self) -> (u64, u64) {
        (self.requests.load(Relaxed), self.bytes.load(Relaxed))
    }

    pub(super) fn run(&self, mut requests: Vec<Request>) -> Result<()> {
        if requests.is_empty() {
            return Ok(());
        }
        self.requests.fetch_add(requests.len() as u64, Relaxed);
        self.bytes.fetch_add(requests.iter().map(|request| request.buffer.len() as u64).sum(), Relaxed);
        #[cfg(target_os = "linux")]
        if let Some(idle) = self.idle_rings.as_ref().filter(|_| requests.len() > 1) {
            let ring = locked(idle).pop();
            let ring = ring.or_else(Ring::new).and_then(|ring| ring.read(&mut requests));
            locked(idle).extend(ring);
        }
        // A request that failed or came back short is repeated here, which gives its error.
        requests.retain(|request| !request.is_done);
        pread_all(requests)
    }
}

fn pread_all(requests: Vec<Request>) -> Result<()> {
    let threads = (requests.len() / REQUESTS_PER_THREAD).min(MAX_THREADS);
    let queue = Mutex::new(requests.into_iter());
    let work = || std::iter::from_fn(|| locked(&queue).next()).try_for_each(|mut request| request.pread());
    std::thread::scope(|scope| {
        // If a thread cannot be started, the others take its requests.
        let start = |_| std::thread::Builder::new().name("insitu-read".into()).spawn_scoped(scope, work).ok();
        let others: Vec<_> = (1..threads).filter_map(start).collect();
        let outcomes = others.into_iter().map(|thread| thread.join().expect("reading does not panic"));
        work().and(outcomes.collect())
    })
}
