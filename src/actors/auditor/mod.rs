//! The auditor actor. It measures the recall that an index really delivers, by running a sample of live queries again both
//! as they were asked and exactly, and it corrects a shortfall. It uses at most a set share of one thread.

mod controller;
mod observations;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use async_trait::async_trait;

pub(crate) use self::observations::Observations;
use crate::error::Result;
use crate::monitor::locked;
use crate::quantize::Space;
use crate::request::{Neighbors, Query, RunsOn, SearchOptions};
use crate::runtime::{Actor, ActorHandle, Supervisor, jitter};
use crate::vectors::{Dtype, Vectors};

/// The share of one thread's time that audits take, unless a server is told otherwise.
pub(crate) const DEFAULT_AUDIT_SHARE: f64 = 0.02;
/// The most queries of one request that are audited.
const MAX_REQUEST_QUERIES: usize = 16;
/// A sample takes no more requests once it has this many queries. They share one pass over the vectors.
const FULL_SAMPLE_QUERIES: usize = 32;

/// An index whose searches are audited.
#[async_trait]
pub(crate) trait Audited: Send + Sync {
    /// Its name in the log.
    fn name(&self) -> String;

    fn observations(&self) -> &Mutex<Observations>;

    /// What the share of neighbors that a query may miss is divided by. It is 1 or more.
    fn correction(&self) -> f32;

    /// Applies a correction to all later searches, and stores it.
    async fn set_correction(self: Arc<Self>, correction: f32) -> Result<()>;

    /// Answers two queries, which differ in their recall options alone, from one version of the index.
    async fn search_twice(self: Arc<Self>, queries: [Query<'static>; 2]) -> Result<[Neighbors; 2]>;
}

/// Query vectors from one or more requests that ask the same of one index.
struct Sample {
    index: Weak<dyn Audited>,
    k: usize,
    options: SearchOptions,
    dtype: Dtype,
    dim: usize,
    bytes: Vec<u8>,
}

/// The state that outlives a restart of the actor.
#[derive(Default)]
struct Shared {
    /// The next sample, which is collected during the audit and the pause before it.
    sample: Mutex<Option<Sample>>,
    /// Whether it takes more queries. Most searches read only this.
    has_room: AtomicBool,
}

pub(super) struct Auditor {
    shared: Arc<Shared>,
    /// It gets one message for each sample.
    actor: ActorHandle<()>,
}

impl Auditor {
    /// `cpu_share` is the share of one thread's time that audits may take. With 0, there are none.
    pub(super) fn start(supervisor: &Supervisor, cpu_share: f64) -> Result<Self> {
        let shared = Arc::new(Shared { has_room: AtomicBool::new(cpu_share > 0.0), ..Shared::default() });
        let for_actor = shared.clone();
        let actor = ActorHandle::spawn(supervisor, "auditor", move |myself| {
            // After a restart, the message for a waiting sample was lost with the old mailbox.
            myself.send(());
            AuditActor { shared: for_actor.clone(), cpu_share }
        })?;
        Ok(Self { shared, actor })
    }

    /// Copies some vectors of `query` into the next sample, if that has room and its other queries ask the same.
    pub(super) fn sample(&self, index: &Arc<impl Audited + 'static>, space: Space, query: &Query) {
        let (count, asked) = (query.vectors.len(), &query.options);
        if !self.shared.has_room.load(Relaxed) || count == 0 || asked.radius.is_some() {
            return;
        }
        let (Ok(mut slot), Ok(k)) = (self.shared.sample.try_lock(), query.depth()) else { return };
        let (index, dtype, dim) =
            (Arc::downgrade(index) as Weak<dyn Audited>, query.vectors.dtype(), query.vectors.dim());
        let fits = |sample: &Sample| {
            let has_same_options = sample.options.params() == asked.params() && sample.options.filter == asked.filter;
            sample.index.ptr_eq(&index) && (sample.k, sample.dtype, sample.dim) == (k, dtype, dim) && has_same_options
        };
        if !slot.as_ref().is_none_or(fits) {
            return;
        }
        // The start is random, so that a client that repeats one batch does not always have the same queries audited.
        let step = count.div_ceil(MAX_REQUEST_QUERIES);
        let picked = query.vectors.pick(((jitter() * step as f64) as usize..count).step_by(step));
        if crate::request::check_queries(space, &picked).is_err() {
            return;
        }
        let sample = slot.get_or_insert_with(|| {
            self.actor.send(());
            let SearchOptions { recall, mode, probes, rerank, filter, .. } = asked.clone();
            let options = SearchOptions { recall, mode, probes, rerank, filter, ..SearchOptions::default() };
            Sample { index, k, options, dtype, dim, bytes: Vec::new() }
        });
        sample.bytes.extend(picked.bytes());
        self.shared.has_room.store(sample.bytes.len() < FULL_SAMPLE_QUERIES * picked.row_bytes(), Relaxed);
    }
}

struct AuditActor {
    shared: Arc<Shared>,
    cpu_share: f64,
}

impl Actor for AuditActor {
    type Message = ();

    async fn handle(&mut self, (): ()) {
        let sample = {
            let mut slot = locked(&self.shared.sample);
            let Some(sample) = slot.take() else { return };
            self.shared.has_room.store(true, Relaxed);
            sample
        };
        let start = Instant::now();
        if let Err(error) = audit(sample).await {
            tracing::debug!("an audit failed: {error}");
        }
        let pause = start.elapsed().as_secs_f64() * (1.0 / self.cpu_share - 1.0);
        tokio::time::sleep(Duration::from_secs_f64(pause.clamp(0.001, 1e7))).await;
    }
}

async fn audit(Sample { index, k, options, dtype, dim, bytes }: Sample) -> Result<()> {
    let Some(index) = index.upgrade() else { return Ok(()) };
    let (vectors, params, correction) = (Vectors::from_bytes(bytes, dtype, dim)?, options.params(), index.correction());
    let exact = SearchOptions { filter: options.filter.clone(), ..SearchOptions::default().recall(1.0) };
    let queries = [options, exact].map(|options| {
        let mut query = Query::new(vectors.clone(), k, options);
        query.execution.runs_on = RunsOn::AuditThread;
        query
    });
    let [found, truth] = index.clone().search_twice(queries).await?;
    let recalls = (0..truth.len()).filter_map(|query| {
        // Hits are compared by distance, so that any of the neighbors tied for the last place counts.
        let (found, truth) = (found.distances(query), truth.distances(query));
        let correct = found.partition_point(|distance| truth.last().is_some_and(|last| distance <= last));
        (!truth.is_empty()).then(|| correct.min(truth.len()) as f64 / truth.len() as f64)
    });
    let target = (params.probes.is_none() && params.rerank.is_none()).then_some(params.recall);
    let Some(change) = locked(index.observations()).record(recalls, target, k, correction) else { return Ok(()) };
    let (name, recall, target) = (index.name(), change.recall, change.target);
    if change.is_first_shortfall {
        tracing::warn!(
            "{name}: audited queries had a recall of {recall:.3} against a target of {target:.3}, so searches are now \
             widened; `info` shows by how much"
        );
    } else {
        tracing::debug!("{name}: the recall correction is now {:.2}, after a recall of {recall:.3}", change.correction);
    }
    let stored = index.set_correction(change.correction).await;
    stored.inspect_err(|error| tracing::warn!("{name}: the recall correction could not be stored: {error}"))
}
