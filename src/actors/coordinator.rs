//! The way into the pipeline: runs its actors, and admits only so many batches at once.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};

use ractor::Actor;
use rayon::ThreadPool;
use tokio::runtime::{Builder, Handle};
use tokio::sync::{Semaphore, oneshot};

use super::router::Route;
use super::supervisor::Supervisor;
use super::ticket::{Address, Answer, Stages, Ticket};
use crate::error::{Error, Result};
use crate::gpu::Gpu;
use crate::search::Batch;

/// A running pipeline. Dropping it stops the actors and their thread.
pub(super) struct Coordinator {
    pub(super) stages: Arc<Stages>,
    pub(super) permits: Arc<Semaphore>,
    pub(super) runtime: Handle,
    _running: oneshot::Sender<()>,
}

impl Coordinator {
    pub(super) fn start(pool: Arc<ThreadPool>, gpu: Option<(Arc<Gpu>, ThreadPool)>) -> Result<Self> {
        let failed =
            |error: &dyn std::fmt::Display| Error::Internal(format!("the search actors did not start: {error}"));
        // Enough for every thread to have a small batch, and every stage a large one.
        let permits = Arc::new(Semaphore::new(pool.current_num_threads() + 3));
        let stages = Arc::new(Stages {
            pool,
            gpu,
            router: Address::default(),
            pq_filter: Address::default(),
            verifier: Address::default(),
        });
        let runtime = Builder::new_current_thread().enable_time().build().map_err(|error| failed(&error))?;
        let (handle, shared, (running, stop), (report, started)) =
            (runtime.handle().clone(), stages.clone(), oneshot::channel(), channel());
        let host = async move {
            let supervisor = Actor::spawn(None, Supervisor, shared).await;
            let _ = report.send(supervisor.as_ref().map(drop).map_err(ToString::to_string));
            let _ = stop.await;
            if let Ok((supervisor, ended)) = supervisor {
                supervisor.stop(None);
                let _ = ended.await;
            }
        };
        std::thread::Builder::new()
            .name("insitu-actors".into())
            .spawn(move || runtime.block_on(host))
            .map_err(|error| failed(&error))?;
        started.recv().map_err(|error| failed(&error))?.map_err(|error| failed(&error))?;
        Ok(Self { stages, permits, runtime: handle, _running: running })
    }

    /// Sends `batch` to the router once it has a permit. Its answer arrives on the returned channel.
    pub(super) fn submit(&self, batch: Batch) -> Receiver<Answer> {
        let ((reply, answer), stages, permits) = (channel(), self.stages.clone(), self.permits.clone());
        self.runtime.spawn(async move {
            if let Ok(permit) = permits.acquire_owned().await {
                stages.router.send(Route(Ticket { batch, reply, _permit: permit }));
            }
        });
        answer
    }
}
