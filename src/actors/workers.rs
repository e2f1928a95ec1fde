//! What runs an index's searches: the threads and actors that all open indexes of a process share, and the index's GPU.

use std::sync::{Arc, Mutex, OnceLock, Weak};

use tokio::sync::oneshot;

use super::auditor::{Audited, Auditor, DEFAULT_AUDIT_SHARE};
use super::caller_helpers::CallerHelpers;
use super::callers::{Caller, Callers};
use super::coordinator::{self, Admission, BatchHits, Job, Message, Request, Searchable, Shards, Stages};
use super::inline::{self, CallHelpers};
use super::stage::Executor;
use crate::error::{Error, Result};
use crate::gpu::{Device, Gpu};
use crate::monitor::{Interrupt, locked};
use crate::quantize::Space;
use crate::request::{Deadline, Neighbors, Query};
use crate::runtime::{ActorHandle, PerProcess, Pools, Supervisor, block_on, offload, restarted, thread_count};
use crate::search::{Batch, Found, SearchParams};

/// Dereferences to the part that is shared.
pub(crate) struct Workers {
    shared: Arc<Shared>,
    /// Not shared, so that closing an index frees its device memory.
    executor: Arc<Executor>,
}

pub(crate) struct Shared {
    pub(crate) pools: Arc<Pools>,
    pub(crate) supervisor: Supervisor,
    admission: Admission,
    /// Started by the first search that needs them.
    actors: OnceLock<(ActorHandle<Message>, Arc<Stages>)>,
    /// Started by the first query that may be audited, or with a server.
    auditor: OnceLock<Result<Auditor>>,
    callers: Callers,
}

impl Shared {
    fn new(pools: Pools, admission: Admission) -> Arc<Self> {
        let (supervisor, actors, auditor, callers) = Default::default();
        Arc::new(Self { pools: pools.into(), supervisor, admission, actors, auditor, callers })
    }
}

impl std::ops::Deref for Workers {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl Workers {
    /// Workers on the process's pools of so many `threads`. Those are started by their first user, and end with the last.
    pub(crate) fn new(threads: Option<usize>, device: Device) -> Result<Arc<Self>> {
        static STARTED: PerProcess<Mutex<Vec<Weak<Shared>>>> = PerProcess::new();
        let (threads, started) = (thread_count(threads)?, STARTED.get());
        let mut started = locked(&started);
        started.retain(|shared| shared.strong_count() > 0);
        let shared = match started.iter().filter_map(Weak::upgrade).find(|shared| shared.pools.threads() == threads) {
            Some(shared) => shared,
            None => {
                let admission = Admission { audit_share: DEFAULT_AUDIT_SHARE, ..Admission::default() };
                let shared = Shared::new(Pools::new(Some(threads))?, admission);
                started.push(Arc::downgrade(&shared));
                shared
            }
        };
        drop(started);
        Self::on(shared, device)
    }

    /// Workers with their own `pools` and `admission`, for a server or a command, which has the process to itself.
    pub(crate) fn dedicated(pools: Pools, admission: Admission, device: Device) -> Result<Arc<Self>> {
        Self::on(Shared::new(pools, admission), device)
    }

    fn on(shared: Arc<Shared>, device: Device) -> Result<Arc<Self>> {
        crate::simd::select()?;
        let gpu = Gpu::open(device)?.map(|gpu| shared.pools.gpu_waiters().map(|waiters| (gpu, waiters))).transpose()?;
        Ok(Arc::new(Self { executor: Arc::new(Executor { pools: shared.pools.clone(), gpu }), shared }))
    }

    fn gpu(&self) -> Option<&Gpu> {
        self.executor.gpu.as_ref().map(|gpu| &*gpu.0)
    }

    pub(crate) fn threads(&self) -> usize {
        self.pools.threads()
    }

    pub(crate) fn has_gpu(&self) -> bool {
        self.gpu().is_some()
    }

    /// The name of the GPU in use, or `cpu`.
    pub(crate) fn device(&self) -> String {
        self.gpu().and_then(|gpu| gpu.name()).unwrap_or("cpu").to_owned()
    }

    /// Starts the actors, and loads the kernels of a GPU that the user named, so that a server fails at its start and
    /// not at its first search.
    pub(crate) fn start(&self) -> Result<()> {
        self.gpu().map_or(Ok(()), Gpu::prepare)?;
        if self.admission.slots > 0 {
            self.auditor().as_ref().map_err(Error::duplicate)?;
        }
        self.actors().map(drop)
    }

    fn auditor(&self) -> &Result<Auditor> {
        self.auditor.get_or_init(|| Auditor::start(&self.supervisor, self.admission.audit_share))
    }

    /// Offers the recall audit a `query` on an `index` of this `space`. It takes a sample if it has time for one.
    pub(crate) fn audit(&self, index: &Arc<impl Audited + 'static>, space: Space, query: &Query) {
        self.auditor().iter().for_each(|auditor| auditor.sample(index, space, query));
    }

    pub(super) fn actors(&self) -> Result<&(ActorHandle<Message>, Arc<Stages>)> {
        self.pools.check_process()?;
        if let Some(actors) = self.actors.get() {
            return Ok(actors);
        }
        let actors = coordinator::start(&self.supervisor, self.threads(), self.admission.clone())?;
        Ok(self.actors.get_or_init(|| actors))
    }

    /// Checks a server's request against the index's `space`, and answers it when the coordinator's queue reaches it.
    pub(crate) async fn enqueue(
        &self,
        index: Arc<dyn Searchable>,
        space: Space,
        query: Query<'_>,
        deadline: Deadline,
    ) -> Result<Neighbors> {
        let query = query.into_owned();
        let query = offload(query.vectors.bytes().len(), move || query.check(space).map(|()| query)).await?;
        let (reply, answer) = oneshot::channel();
        self.actors()?.0.send(Message::Enqueue(Box::new(Request::new(index, query, deadline, reply)?)));
        answer.await.map_err(|_| restarted("coordinator"))?
    }

    /// Sends a planned batch to the coordinator now, for `remote` shards or else the local one. The future gives its hits.
    pub(crate) fn submit(
        &self,
        batch: Batch,
        params: SearchParams,
        remote: Option<Arc<dyn Shards>>,
    ) -> Result<impl Future<Output = Result<BatchHits>> + use<>> {
        let (reply, answer) = oneshot::channel();
        self.actors()?.0.send(Message::Submit(Box::new(Job {
            batch,
            params,
            remote,
            executor: self.executor.clone(),
            reply,
        })));
        Ok(async { answer.await.map_err(|_| restarted("coordinator"))? })
    }

    /// Gives `batch` helpers from the share of the threads that `caller` may use, of which it uses so many `itself`.
    fn add_helpers(&self, caller: &Caller, batch: &mut Batch, itself: usize, may_stay: bool) -> Option<CallerHelpers> {
        // A thread that loses its CPU to another search or a compaction would hold the batch up for milliseconds.
        let threads = self.pools.idle_threads() / caller.recent_peak;
        let added =
            (threads > 1).then(|| CallerHelpers::new(&self.pools.search, threads.saturating_sub(itself), may_stay))?;
        batch.helpers = Some(added.helpers.clone()).filter(|_| threads > itself);
        Some(added)
    }

    /// Answers one batch from the local shard without any actor, whatever its size.
    pub(crate) fn search_inline(&self, mut batch: Batch) -> Result<Found> {
        let caller = self.callers.enter();
        // A server needs its other cores for the connections, so helpers do not wait there for the next batch.
        let _helpers = self.add_helpers(&caller, &mut batch, 1, false);
        inline::search(batch, CallHelpers::ForLongScans)
    }

    /// Answers one batch from the local shard, and blocks until then. A small batch runs on this thread while there are
    /// CPUs to spare, and an audit's on the audit's thread. Any other goes to the coordinator.
    pub(crate) fn search_locally(
        &self,
        mut batch: Batch,
        is_audit: bool,
        interrupt: Option<&Interrupt>,
    ) -> Result<BatchHits> {
        self.pools.check_process()?;
        let whole = |found| BatchHits { found, coverage: 1.0 };
        if is_audit {
            let monitor = batch.monitor.clone();
            let search = || {
                if batch.needs_routing() { inline::search(batch, CallHelpers::ForLongScans) } else { batch.scan(None) }
            };
            return self.pools.run_audit(&monitor, interrupt, search).map(whole);
        }
        let caller = self.callers.enter();
        let must_use_gpu = self.gpu().is_some_and(|gpu| gpu.is_required());
        if inline::is_small(&batch) && !must_use_gpu && caller.others < self.threads() {
            let helpers = self.add_helpers(&caller, &mut batch, 1, true);
            let is_in_loop = helpers.as_ref().is_some_and(|helpers| helpers.is_in_loop);
            return inline::search(batch, if is_in_loop { CallHelpers::InLoop } else { CallHelpers::ForMuchWork })
                .map(whole);
        }
        let queries = batch.queries.len();
        let _helpers = self.add_helpers(&caller, &mut batch, queries, false);
        if interrupt.is_some_and(|interrupt| interrupt()) {
            return Err(Error::Interrupted);
        }
        let monitor = batch.monitor.clone();
        block_on(self.submit(batch, SearchParams::default(), None)?, interrupt).inspect_err(|_| monitor.stop())
    }
}
