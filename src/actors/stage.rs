//! What the router, PQ-filter and verifier actors share: the batch in flight, and the threads that do their work.

use std::sync::Arc;

use rayon::ThreadPool;
use tokio::sync::oneshot;

use crate::error::Result;
use crate::gpu::Gpu;
use crate::monitor::contain;
use crate::search::{Batch, Stage};

/// Where the work of a batch's stages runs.
pub(super) struct Executor {
    pub(super) pool: Arc<ThreadPool>,
    /// The index's GPU, and threads that wait for it, so that the search threads need not.
    pub(super) gpu: Option<(Arc<Gpu>, Arc<ThreadPool>)>,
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

    /// Runs `work` on the search pool and passes its output to `then`. An error or a panic fails this batch alone.
    pub(super) fn on_cpu<T>(
        self,
        stage: Stage,
        work: impl FnOnce(&Batch) -> Result<T> + Send + 'static,
        then: impl FnOnce(Self, T) + Send + 'static,
    ) {
        self.executor.pool.clone().spawn_fifo(move || {
            match contain(|| self.batch.timed(stage, || work(&self.batch))) {
                Ok(output) => then(self, output),
                Err(error) => self.answer(Err(error)),
            }
        });
    }

    /// Runs `on_gpu` if there is a GPU, and `on_cpu` if there is none or `on_gpu` declines with `None`. `then` gets
    /// `input` back, with the output.
    pub(super) fn on_gpu_or_cpu<I: Send + 'static, T: 'static>(
        self,
        stage: Stage,
        input: I,
        on_gpu: fn(&Arc<Gpu>, &Batch, &I) -> Result<Option<T>>,
        on_cpu: fn(&Batch, &I) -> Result<T>,
        then: impl FnOnce(Self, (I, T)) + Send + 'static,
    ) {
        let cpu_work = move |input| move |batch: &Batch| on_cpu(batch, &input).map(|output| (input, output));
        let Some((gpu, waiters)) = self.executor.gpu.clone() else { return self.on_cpu(stage, cpu_work(input), then) };
        waiters.spawn_fifo(move || match contain(|| self.batch.timed(stage, || on_gpu(&gpu, &self.batch, &input))) {
            Ok(Some(output)) => then(self, (input, output)),
            Ok(None) => self.on_cpu(stage, cpu_work(input), then),
            Err(error) => self.answer(Err(error)),
        });
    }
}
