//! The rayon thread pools.
//!
//! A rayon thread takes no new job until it runs out of work, so a long job would hold up every search queued behind
//! it. Each kind of work therefore has its own threads, and the operating system shares the CPUs among them.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::channel;
use std::sync::{Arc, OnceLock};

use rayon::{ThreadPool, ThreadPoolBuilder};
use tokio::sync::{Semaphore, oneshot};

use super::process::{PerProcess, process_id};
use crate::error::{Error, Result, refuse};
use crate::monitor::{Interrupt, Monitor, contain};

const MAX_THREADS: usize = 1024;
/// How many compactions of large indexes run at once in a process, and as many of small ones. This bounds their threads
/// and memory, and a small index never waits for a large one.
const MAX_COMPACTIONS: usize = 2;
/// Searches from disk get this many threads for each search thread, since they wait for reads over half of the time.
const DISK_THREADS_PER_THREAD: usize = 2;
/// An index of up to this size counts as small. It is compacted in seconds.
const MAX_SMALL_INDEX_BYTES: u64 = 256 << 20;

/// The permits of the process's compactions: for small indexes, and for large ones.
struct CompactionSlots([Arc<Semaphore>; 2]);

impl Default for CompactionSlots {
    fn default() -> Self {
        Self([(); 2].map(|()| Arc::new(Semaphore::new(MAX_COMPACTIONS))))
    }
}

/// Checks a number of threads. The default is one for each CPU that the process may use, container limits included.
pub(crate) fn thread_count(threads: Option<usize>) -> Result<usize> {
    let cpus = || std::thread::available_parallelism().map_or(1, |cpus| cpus.get().min(MAX_THREADS));
    match threads.unwrap_or_else(cpus) {
        threads @ 1..=MAX_THREADS => Ok(threads),
        threads => refuse!("threads is {threads}; it must be from 1 to {MAX_THREADS}"),
    }
}

fn new_pool(threads: usize, name: &'static str) -> Result<ThreadPool> {
    let pool = ThreadPoolBuilder::new().num_threads(threads).thread_name(move |at| format!("{name}-{at}")).build();
    pool.map_err(|error| Error::Internal(format!("{threads} threads did not start: {error}")))
}

pub(crate) struct Pools {
    pub(crate) search: Arc<ThreadPool>,
    /// Started by first use, as are the next three.
    write: OnceLock<Arc<ThreadPool>>,
    disk_search: OnceLock<Arc<ThreadPool>>,
    audit: OnceLock<Arc<ThreadPool>>,
    gpu_waiters: OnceLock<Arc<ThreadPool>>,
    /// Threads of each compaction.
    compaction_threads: usize,
    running_compactions: Arc<AtomicUsize>,
    process: u32,
}

impl Pools {
    pub(crate) fn new(threads: Option<usize>) -> Result<Self> {
        let threads = thread_count(threads)?;
        Ok(Self {
            search: Arc::new(new_pool(threads, "insitu")?),
            write: OnceLock::new(),
            disk_search: OnceLock::new(),
            audit: OnceLock::new(),
            gpu_waiters: OnceLock::new(),
            compaction_threads: threads.div_ceil(2),
            running_compactions: Arc::default(),
            process: process_id(),
        })
    }

    /// Gives each compaction all the threads and not half, for a process that runs no searches meanwhile.
    pub(crate) fn for_compaction(self) -> Self {
        Self { compaction_threads: self.threads(), ..self }
    }

    /// Threads that launch GPU kernels and wait for them. Two let one batch be routed while another is pruned.
    pub(crate) fn gpu_waiters(&self) -> Result<Arc<ThreadPool>> {
        get_or_start(&self.gpu_waiters, self.threads().div_ceil(4).max(2), "insitu-gpu").cloned()
    }

    /// Threads for searches that read from disk. While some wait, the others keep the CPUs and the disk busy.
    pub(crate) fn disk_search(&self) -> Result<Arc<ThreadPool>> {
        get_or_start(&self.disk_search, DISK_THREADS_PER_THREAD * self.threads(), "insitu-disk").cloned()
    }

    pub(crate) fn threads(&self) -> usize {
        self.search.current_num_threads()
    }

    /// Search threads that do not compete with a compaction for a CPU. At least one.
    pub(crate) fn idle_threads(&self) -> usize {
        self.threads().saturating_sub(self.running_compactions.load(Relaxed) * self.compaction_threads).max(1)
    }

    /// Fails in a forked child, which has none of these threads and would wait for them forever.
    pub(crate) fn check_process(&self) -> Result<()> {
        if self.process != process_id() {
            refuse!("this index was opened before the process forked; open it again in the child");
        }
        Ok(())
    }

    /// Runs a long job that a user waits for, such as a build or a backup, on threads that end with it.
    pub(crate) fn run_job<T: Send>(
        &self,
        monitor: &Monitor,
        interrupt: Option<&Interrupt>,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        self.check_process()?;
        run_on(&new_pool(self.threads(), "insitu-job")?, monitor, interrupt, work)
    }

    /// Runs short work other than a search, such as encoding a write or reading a log.
    pub(crate) fn run_write<T: Send>(
        &self,
        monitor: &Monitor,
        interrupt: Option<&Interrupt>,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        self.check_process()?;
        run_on(get_or_start(&self.write, self.threads(), "insitu-write")?, monitor, interrupt, work)
    }

    /// Runs a search of the recall audit, on one thread.
    pub(crate) fn run_audit<T: Send>(
        &self,
        monitor: &Monitor,
        interrupt: Option<&Interrupt>,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        run_on(get_or_start(&self.audit, 1, "insitu-audit")?, monitor, interrupt, work)
    }

    /// Waits for one of the process's compaction slots for an index of `index_bytes`, then runs `work` on threads that end with it.
    pub(crate) async fn run_compaction<T: Send + 'static>(
        &self,
        index_bytes: u64,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        static SLOTS: PerProcess<CompactionSlots> = PerProcess::new();
        let slot = SLOTS.get().0[usize::from(index_bytes > MAX_SMALL_INDEX_BYTES)].clone().acquire_owned().await;
        let pool = new_pool(self.compaction_threads, "insitu-compact")?;
        let (running, (reply, done)) = (self.running_compactions.clone(), oneshot::channel());
        running.fetch_add(1, Relaxed);
        pool.spawn(move || {
            let outcome = contain(work);
            running.fetch_sub(1, Relaxed);
            drop((slot, reply.send(outcome)));
        });
        done.await.unwrap_or_else(|_| Err(Error::Internal("a compaction was dropped".into())))
    }
}

fn get_or_start<'a>(
    slot: &'a OnceLock<Arc<ThreadPool>>,
    threads: usize,
    name: &'static str,
) -> Result<&'a Arc<ThreadPool>> {
    slot.get().map_or_else(|| new_pool(threads, name).map(|pool| slot.get_or_init(|| pool.into())), Ok)
}

/// Runs `work` on `pool`. Meanwhile this thread polls `interrupt`, and stops `monitor` when it returns true.
fn run_on<T: Send>(
    pool: &ThreadPool,
    monitor: &Monitor,
    interrupt: Option<&Interrupt>,
    work: impl FnOnce() -> Result<T> + Send,
) -> Result<T> {
    let (reply, result) = channel();
    pool.in_place_scope(|scope| {
        scope.spawn(move |_| drop(reply.send(contain(work))));
        monitor.wait(&result, interrupt)
    })
}
