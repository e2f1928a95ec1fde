//! What the router, PQ-filter and verifier actors share: the batch in flight, and the threads that do their work.

use std::sync::Arc;

use rayon::ThreadPool;
use tokio::sync::oneshot;

use crate::error::Result;
use crate::gpu::Gpu;
use crate::monitor::contain;
use crate::runtime::Pools;
use crate::search::{Batch, Stage};

/// A search from disk uses more threads only if its cache has this much for each search thread, because their read buffers
/// are taken from the cache. Heuristic.
const MIN_CACHE_BYTES_PER_THREAD: u64 = 16 << 20;

/// Where the work of a batch's stages runs.
pub(super) struct Executor {
    pub(super) pools: Arc<Pools>,
    /// The index's GPU, and threads that wait for it, so that the search threads need not.
    pub(super) gpu: Option<(Arc<Gpu>, Arc<ThreadPool>)>,
}

impl Executor {
    fn pool_for(&self, batch: &Batch) -> Result<Arc<ThreadPool>> {
        let (pools, cache) = (&self.pools, batch.version.vectors.cache());
        let has_room = cache.is_some_and(|cache| cache.limit() >= MIN_CACHE_BYTES_PER_THREAD * pools.threads() as u64);
        // A Flat search makes few, large reads, and keeps a top k for each query on every thread.
        if has_room && batch.plan.keep.is_some() { pools.disk_search() } else { Ok(pools.search.clone()) }
    }
}

/// A batch on its way through the stages, and the channel for its result `R`.
pub(super) struct InFlight<R> {
    pub(super) batch: Arc<Batch>,
    pub(super) executor: Arc<Executor>,
    pub(super) reply: oneshot::Sender<Result<R>>,
}

impl<R: Send + 'static> InFlight<R> {
    pub(super) fn answer(self, result: Result<R>) {
        // The caller may have gone.
        let _ = self.reply.send(result);
    }

    /// Runs `work` on a search pool and passes its output to `then`. An error or a panic fails this batch alone.
    pub(super) fn on_cpu<T>(
        self,
        work: impl FnOnce(&Batch) -> Result<T> + Send + 'static,
        then: impl FnOnce(Self, T) + Send + 'static,
    ) {
        let pool = match self.executor.pool_for(&self.batch) {
            Ok(pool) => pool,
            Err(error) => return self.answer(Err(error)),
        };
        pool.spawn_fifo(move || match contain(|| work(&self.batch)) {
            Ok(output) => then(self, output),
            Err(error) => self.answer(Err(error)),
        });
    }

    /// Runs `work` on the GPU and passes its output to `then`. That gets `None` if there is no GPU, or `work` declines.
    pub(super) fn try_gpu<T>(
        self,
        stage: Stage,
        work: impl FnOnce(&Arc<Gpu>, &Batch) -> Result<Option<T>> + Send + 'static,
        then: impl FnOnce(Self, Option<T>) + Send + 'static,
    ) {
        let Some((gpu, waiters)) = self.executor.gpu.clone() else { return then(self, None) };
        waiters.spawn_fifo(move || match contain(|| self.batch.timed(stage, || work(&gpu, &self.batch))) {
            Ok(output) => then(self, output),
            Err(error) => self.answer(Err(error)),
        });
    }
}
