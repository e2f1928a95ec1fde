//! The recall audit. It measures the recall that a server really delivers, by running a sample of live queries again as
//! exact searches. It uses at most a set share of one thread.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use crate::engine::{Caller, Engine};
use crate::error::Result;
use crate::monitor::locked;
use crate::request::{Deadline, Neighbors, Query, SearchOptions};
use crate::runtime::{Actor, ActorHandle, Supervisor, jitter};

/// The most queries of one request that are audited. They share one pass over the vectors.
const MAX_SAMPLE_QUERIES: usize = 16;
/// How many of an index's latest audited queries its observed recall is averaged over.
const WINDOW_QUERIES: usize = 1000;

/// An index, and the recall of each of its latest audited queries.
type Window = (Weak<dyn Engine>, VecDeque<f64>);

/// Some vectors of a request, as an exact query, and their positions in the request.
pub(super) struct Sample {
    exact: Query<'static>,
    rows: Vec<usize>,
}

/// A sample to audit, with the distances of the hits that were delivered for each of its vectors.
struct Audit {
    name: String,
    index: Arc<dyn Engine>,
    exact: Query<'static>,
    delivered: Vec<Vec<f32>>,
}

/// The state that outlives a restart of the actor.
#[derive(Default)]
struct Shared {
    /// False from the start of an audit until the pause after it has ended.
    is_idle: AtomicBool,
    /// By index name.
    windows: Mutex<HashMap<String, Window>>,
}

pub(super) struct Auditor {
    shared: Arc<Shared>,
    actor: ActorHandle<Audit>,
}

impl Auditor {
    /// `cpu_share` is the share of one thread's time that audits may take. With 0, there are none.
    pub(super) fn start(supervisor: &Supervisor, cpu_share: f64) -> Result<Self> {
        let shared = Arc::<Shared>::default();
        let for_actor = shared.clone();
        let actor = ActorHandle::spawn(supervisor, "auditor", move |_| {
            for_actor.is_idle.store(cpu_share > 0.0, Relaxed);
            AuditActor { shared: for_actor.clone(), cpu_share }
        })?;
        Ok(Self { shared, actor })
    }

    /// Copies a sample of `query` before it is searched, if the audit is idle.
    pub(super) fn sample(&self, query: &Query) -> Option<Sample> {
        let count = query.vectors.len();
        if !self.shared.is_idle.load(Relaxed) || count == 0 || query.options.radius.is_some() {
            return None;
        }
        // The start is random, so that a client that repeats one batch does not always have the same queries audited.
        let step = count.div_ceil(MAX_SAMPLE_QUERIES);
        let rows: Vec<_> = ((jitter() * step as f64) as usize..count).step_by(step).collect();
        let options = SearchOptions { filter: query.options.filter.clone(), ..SearchOptions::default().recall(1.0) };
        let mut exact = Query::new(query.vectors.pick(rows.iter().copied()), query.k, options);
        exact.execution.is_audit = true;
        // With a depth beyond k, the hits are not the k nearest, and cannot be compared with them.
        Some(Sample { exact, rows }).filter(|_| query.depth().is_ok_and(|depth| depth == query.k))
    }

    /// Audits `sample` against the hits that its request `found`, unless another audit has started meanwhile.
    pub(super) fn audit(&self, name: &str, index: Arc<dyn Engine>, Sample { exact, rows }: Sample, found: &Neighbors) {
        if self.shared.is_idle.swap(false, Relaxed) {
            let delivered = rows.into_iter().map(|row| found.distances(row).to_vec()).collect();
            self.actor.send(Audit { name: name.to_owned(), index, exact, delivered });
        }
    }

    /// The mean recall of an index's latest audited queries, if there are any, and their number.
    pub(super) fn observed(&self, name: &str, index: &Arc<dyn Engine>) -> (Option<f64>, usize) {
        match locked(&self.shared.windows).get(name) {
            Some((known, window)) if known.ptr_eq(&Arc::downgrade(index)) && !window.is_empty() => {
                (Some(window.iter().sum::<f64>() / window.len() as f64), window.len())
            }
            _ => (None, 0),
        }
    }
}

struct AuditActor {
    shared: Arc<Shared>,
    cpu_share: f64,
}

impl Actor for AuditActor {
    type Message = Audit;

    async fn handle(&mut self, Audit { name, index, exact, delivered }: Audit) {
        let (start, audited) = (Instant::now(), Arc::downgrade(&index));
        match index.search(exact, Caller::Task(Deadline(None))).await {
            Ok(truth) => self.record(name, audited, &delivered, &truth),
            Err(error) => tracing::debug!("an audit failed: {error}"),
        }
        let pause = start.elapsed().as_secs_f64() * (1.0 / self.cpu_share - 1.0);
        tokio::time::sleep(Duration::from_secs_f64(pause.clamp(0.001, 1e7))).await;
        self.shared.is_idle.store(true, Relaxed);
    }
}

impl AuditActor {
    fn record(&self, name: String, index: Weak<dyn Engine>, delivered: &[Vec<f32>], truth: &Neighbors) {
        let mut windows = locked(&self.shared.windows);
        // Forgets indexes that have been closed or replaced.
        windows.retain(|other, (known, _)| known.strong_count() > 0 && (*other != name || known.ptr_eq(&index)));
        let (_, window) = windows.entry(name).or_insert_with(|| (index, VecDeque::new()));
        for (query, delivered) in delivered.iter().enumerate() {
            // Hits are compared by distance, so that any of the neighbors tied for the last place counts.
            let truth = truth.distances(query);
            let correct =
                truth.last().map(|last| delivered.iter().filter(|&distance| distance <= last).count().min(truth.len()));
            window.extend(correct.map(|correct| correct as f64 / truth.len() as f64));
        }
        window.drain(..window.len().saturating_sub(WINDOW_QUERIES));
    }
}
