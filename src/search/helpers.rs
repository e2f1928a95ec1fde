//! Threads without a query of their own, which take parts of the long scans of a batch.
//!
//! One core cannot read memory as quickly as several can. But waking a thread takes about as long as a whole query, so a
//! helper that is awake polls for the next scan for a short while. A query never waits for one to arrive.

use std::sync::Arc;
use std::sync::atomic::{
    AtomicUsize,
    Ordering::{Acquire, Relaxed, Release},
};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use rayon::ThreadPool;

use super::scan_list::ScanList;
use super::split_scan::SplitScan;
use crate::monitor::{Monitor, contain};
use crate::simd::{CodeRun, Table};
use crate::store::Version;

/// The fewest bytes of codes in a part of a scan. They take about 2 µs to read, as does handing them over.
const MIN_PART_BYTES: usize = 40 << 10;
/// A sleeping thread is woken for each so many bytes of a scan. They take about as long to read as it takes to wake.
const BYTES_PER_WOKEN_THREAD: usize = 1 << 20;
/// A helper leaves once it has had nothing to do for this long.
const MAX_IDLE: Duration = Duration::from_micros(200);
/// A helper polls this many times, and then lets any other thread that wants its CPU run.
const POLLS_PER_YIELD: usize = 128;

pub(crate) struct Helpers {
    version: Arc<Version>,
    /// It is stopped when the batch ends.
    monitor: Arc<Monitor>,
    pool: Arc<ThreadPool>,
    /// How many more threads may be called.
    spare: AtomicUsize,
    /// The helpers that are polling.
    polling: AtomicUsize,
    /// The latest scan, and how many there have been.
    scan: ArcSwapOption<SplitScan>,
    scans: AtomicUsize,
}

impl Helpers {
    /// Helpers for a batch on `version`, which may call up to `spare` threads of `pool`.
    pub(crate) fn new(version: Arc<Version>, monitor: Arc<Monitor>, pool: Arc<ThreadPool>, spare: usize) -> Arc<Self> {
        let (polling, scan, scans) = Default::default();
        Arc::new(Self { version, monitor, pool, spare: spare.into(), polling, scan, scans })
    }

    /// Calls up to `count` of the spare threads, and returns how many.
    pub(crate) fn call(self: &Arc<Self>, count: usize) -> usize {
        let count = self.spare.update(Relaxed, Relaxed, |spare| spare.saturating_sub(count)).min(count);
        for _ in 0..count {
            let helpers = self.clone();
            self.pool.spawn(move || helpers.help_and_leave());
        }
        count
    }

    /// Helps on this thread of the pool, which afterwards counts as spare.
    pub(crate) fn help_and_leave(&self) {
        self.help_until(|| false);
        self.spare.fetch_add(1, Relaxed);
    }

    /// Takes parts of scans until `is_done`, until the batch ends, or until there has been none for a while.
    pub(crate) fn help_until(&self, is_done: impl Fn() -> bool) {
        let (mut seen, mut idle_since) = (0, Instant::now());
        self.polling.fetch_add(1, Relaxed);
        for poll in 1.. {
            if is_done() || self.monitor.check().is_err() {
                break;
            } else if let scans = self.scans.load(Acquire)
                && scans != std::mem::replace(&mut seen, scans)
                && let Some(scan) = &*self.scan.load()
            {
                // After a panic, the query's own thread scans the part again, and reports the fault.
                let _ = contain(|| {
                    scan.take_parts();
                    Ok(())
                });
                idle_since = Instant::now();
            } else if poll % POLLS_PER_YIELD != 0 {
                std::hint::spin_loop();
            } else if idle_since.elapsed() < MAX_IDLE {
                std::thread::yield_now();
            } else {
                break;
            }
        }
        self.polling.fetch_sub(1, Relaxed);
    }

    #[cfg(test)]
    pub(super) fn shared_scans(&self) -> usize {
        self.scans.load(Relaxed)
    }

    /// Offers the helpers a scan, if there are any and it is long enough. The caller must then [finish](SplitScan::finish) it.
    pub(super) fn share(
        self: &Arc<Self>,
        (scan_list, runs): (&ScanList, &[CodeRun]),
        table: &Table,
        wanted: (usize, f32),
    ) -> Option<Arc<SplitScan>> {
        let (bytes, polling) = (runs.iter().map(|run| run.blocks.len()).sum::<usize>(), self.polling.load(Relaxed));
        let missing = (bytes / BYTES_PER_WOKEN_THREAD).saturating_sub(1 + polling);
        let called = if missing > 0 { self.call(missing) } else { 0 };
        let parts = (1 + polling + called).min(bytes / MIN_PART_BYTES);
        (parts > 1).then(|| {
            let scan = Arc::new(SplitScan::new(self.version.clone(), (scan_list, runs), table, wanted, (bytes, parts)));
            self.scan.store(Some(scan.clone()));
            self.scans.fetch_add(1, Release);
            scan
        })
    }
}
