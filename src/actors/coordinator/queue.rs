//! Admission control for a server's search requests: a queue that groups them into batches and sheds load.
//!
//! A fixed number of groups run at once, each in a slot. A request starts at once if a slot is free. Requests are
//! grouped only while all slots are busy, so grouping never delays one, and only with those that have the same index,
//! k and options. A request that would wait too long is refused.
//!
//! Work is measured in the planner's unit, estimated nanoseconds of one core. Timing the groups turns it into seconds.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use crate::error::{Code, Error, Result};
use crate::request::{Deadline, Neighbors, Query};
use crate::runtime::contain_async;
use crate::search::StageTimes;
use crate::vectors::Vectors;

/// A group takes no more requests once it is expected to run for this many seconds.
const MAX_GROUP_SECONDS: f64 = 0.02;
/// How many requests of other kinds a group looks past in the queue.
const MAX_SKIPPED: usize = 1024;
/// The weight that the timing of earlier groups keeps when one more is added.
const DECAY: f64 = 0.95;
/// Heuristic: a predicate is not evaluated until its search runs, and is assumed to multiply the work by this.
const PREDICATE_WORK_FACTOR: f64 = 3.0;
/// Heuristic: nanoseconds for each query outside the search itself, to copy it and to encode its hits.
const QUERY_OVERHEAD_NS: f64 = 2000.0;

/// A request that is expected to take less than this runs on the async thread, if it is alone. Handing it to another thread
/// and back would add a good part of its time.
const MAX_INLINE_SECONDS: f64 = 4e-4;
/// It counts as alone if so many requests in a row found the server idle.
const MIN_LONE_REQUESTS: usize = 4;

/// An index that queued requests run against.
pub(crate) trait Searchable: Send + Sync {
    /// The planned work for each vector of `query`, ignoring its predicate. Fails if there is no such plan.
    fn cost(&self, query: &Query) -> Result<f64>;
    /// Answers `query` now, without queueing it.
    fn run(self: Arc<Self>, query: Query<'static>) -> BoxFuture<'static, Result<Neighbors>>;

    /// Answers a short `query` on this thread, unless it might block or take much longer than planned.
    fn run_inline(&self, _query: &mut Query<'static>) -> Option<Result<Neighbors>> {
        None
    }
}

/// Receives the queue's measurements.
pub(crate) trait Observer: Send + Sync {
    fn queue_depth(&self, requests: usize);
    /// A request has left the queue after this time.
    fn waited(&self, time: Duration);
    /// A group of so many query vectors took these times to route, PQ-filter and verify.
    fn searched(&self, queries: usize, times: [Duration; 3]);
}

/// The queue's settings. The default admits nothing, and suits a process that serves no requests.
#[derive(Clone, Default)]
pub(crate) struct Admission {
    pub(crate) slots: usize,
    pub(crate) max_wait: Duration,
    pub(crate) observer: Option<Arc<dyn Observer>>,
    /// The share of one thread's time that the recall audit may take. With 0, there are no audits.
    pub(crate) audit_share: f64,
}

pub(in crate::actors) struct Request {
    index: Arc<dyn Searchable>,
    query: Query<'static>,
    work: f64,
    arrived: Instant,
    deadline: Deadline,
    /// Closed once the caller has gone.
    reply: oneshot::Sender<Result<Neighbors>>,
}

impl Request {
    /// `query` must have been checked against `index`.
    pub(in crate::actors) fn new(
        index: Arc<dyn Searchable>,
        query: Query<'static>,
        deadline: Deadline,
        reply: oneshot::Sender<Result<Neighbors>>,
    ) -> Result<Self> {
        let factor = if query.options.filter.is_some() { PREDICATE_WORK_FACTOR } else { 1.0 };
        let work = (index.cost(&query)? * factor + QUERY_OVERHEAD_NS) * query.vectors.len().max(1) as f64;
        Ok(Self { index, query, work, arrived: Instant::now(), deadline, reply })
    }

    /// Reads the clock, because on a busy server the caller's timer can fire late.
    fn is_abandoned(&self) -> bool {
        self.reply.is_closed() || self.deadline.has_passed()
    }

    fn can_group_with(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.query, &other.query);
        Arc::ptr_eq(&self.index, &other.index)
            && (ours.k, ours.vectors.dtype(), &ours.options) == (theirs.k, theirs.vectors.dtype(), &theirs.options)
    }
}

pub(super) struct Queue {
    admission: Admission,
    waiting: VecDeque<Request>,
    waiting_work: f64,
    running_groups: usize,
    /// How many requests in a row have found no other waiting or running.
    lone_requests: usize,
    /// Decaying sums of the seconds that groups took, and of their work.
    recent_seconds: f64,
    recent_work: f64,
}

impl Queue {
    pub(super) fn new(admission: Admission) -> Self {
        // Until a group has been timed, the planner's nanoseconds are taken at face value.
        Self {
            admission,
            waiting: VecDeque::new(),
            waiting_work: 0.0,
            running_groups: 0,
            lone_requests: 0,
            recent_seconds: 1e-3,
            recent_work: 1e6,
        }
    }

    pub(super) fn observer(&self) -> Option<Arc<dyn Observer>> {
        self.admission.observer.clone()
    }

    fn seconds(&self, work: f64) -> f64 {
        work * self.recent_seconds / self.recent_work
    }

    /// Queues `request`, or refuses it if it would wait too long.
    pub(super) fn push(&mut self, request: Request) {
        while let Some(request) = self.waiting.pop_front_if(|request| request.is_abandoned()) {
            self.discard(request);
        }
        self.lone_requests = if self.running_groups + self.waiting.len() == 0 { self.lone_requests + 1 } else { 0 };
        let wait = self.seconds(self.waiting_work) / self.admission.slots as f64;
        if wait > self.admission.max_wait.as_secs_f64() {
            let message = format!("the server is overloaded: {wait:.2} s of searches are waiting");
            return drop(request.reply.send(Err(Error::Service { code: Code::Overloaded, message })));
        }
        self.waiting_work += request.work;
        self.waiting.push_back(request);
    }

    /// If a slot is free, fills it with the oldest request and those that can be grouped with it.
    pub(super) fn start_group(&mut self) -> Option<Vec<Request>> {
        let group = if self.running_groups < self.admission.slots { self.take_group() } else { Vec::new() };
        self.admission.observer.iter().for_each(|observer| observer.queue_depth(self.waiting.len()));
        self.running_groups += usize::from(!group.is_empty());
        Some(group).filter(|group| !group.is_empty())
    }

    /// Whether `group`, which has just been started, should run on the async thread.
    pub(super) fn is_short_and_alone(&self, group: &[Request]) -> bool {
        let work: f64 = group.iter().map(|request| request.work).sum();
        self.lone_requests >= MIN_LONE_REQUESTS && self.seconds(work).max(work / 1e9) < MAX_INLINE_SECONDS
    }

    pub(super) fn finish_group(&mut self, work: f64, took: Duration) {
        self.running_groups -= 1;
        if work > 0.0 {
            self.recent_seconds = DECAY * self.recent_seconds + took.as_secs_f64();
            self.recent_work = DECAY * self.recent_work + work;
        }
    }

    fn take_group(&mut self) -> Vec<Request> {
        // A group takes at most one slot's share of the waiting work, so that the next free slots have some too.
        let enough = MAX_GROUP_SECONDS.min(self.seconds(self.waiting_work) / self.admission.slots as f64);
        let (mut group, mut skipped, mut work) = (Vec::<Request>::new(), Vec::new(), 0.0);
        while let Some(request) = self.waiting.pop_front() {
            let fits = self.seconds(work + request.work) <= MAX_GROUP_SECONDS;
            if request.is_abandoned() {
                self.discard(request);
            } else if group.first().is_none_or(|first| fits && first.can_group_with(&request)) {
                work += request.work;
                group.push(request);
            } else {
                skipped.push(request);
            }
            if !group.is_empty() && (self.seconds(work) >= enough || skipped.len() == MAX_SKIPPED) {
                break;
            }
        }
        skipped.into_iter().rev().for_each(|request| self.waiting.push_front(request));
        self.waiting_work = if self.waiting.is_empty() { 0.0 } else { self.waiting_work - work };
        group
    }

    /// Drops an abandoned request that has left the queue. If its caller still listens, its deadline has passed.
    fn discard(&mut self, request: Request) {
        self.waiting_work -= request.work;
        drop(request.reply.send(Err(Deadline::error(false))));
    }
}

/// Answers all requests of `group` with one search, and returns the work of those that succeeded.
pub(super) async fn run_group(
    mut group: Vec<Request>,
    is_inline: bool,
    observer: Option<Arc<dyn Observer>>,
) -> Result<f64> {
    observer.iter().for_each(|observer| group.iter().for_each(|request| observer.waited(request.arrived.elapsed())));
    let (first, times) = (&group[0].query, Arc::new(StageTimes::default()));
    let bytes = group.iter().map(|request| request.query.vectors.bytes()).collect::<Vec<_>>().concat();
    let vectors = Vectors::from_bytes(bytes, first.vectors.dtype(), first.vectors.dim())?;
    let (count, mut joined) = (vectors.len(), Query::new(vectors, first.k, first.options.clone()));
    joined.execution.times = Some(times.clone());
    if is_inline {
        // Requests that have arrived meanwhile get to the queue first, which tells it that they are not alone.
        tokio::task::yield_now().await;
    }
    let index = group[0].index.clone();
    let search = async {
        match is_inline.then(|| index.run_inline(&mut joined)).flatten() {
            Some(found) => found,
            None => index.run(joined).await,
        }
    };
    let all_gone = async {
        for request in &mut group {
            request.reply.closed().await;
        }
    };
    let found = tokio::select! { biased; () = all_gone => return Ok(0.0), found = contain_async(search) => found };
    observer.iter().for_each(|observer| observer.searched(count, times.get()));
    let (mut next_row, mut work_done) = (0, 0.0);
    for Request { index, query, work, reply, .. } in group {
        let rows = next_row..next_row + query.vectors.len();
        next_row = rows.end;
        let own = match &found {
            Ok(found) => Ok(found.select(rows, |hits| 0..hits.len())),
            // Another request's vectors may have caused the error, so this one is tried alone.
            Err(Error::Damaged { .. } | Error::Invalid(_) | Error::Internal(_)) if rows.len() < count => {
                index.run(query).await
            }
            Err(error) => Err(error.duplicate()),
        };
        work_done += if own.is_ok() { work } else { 0.0 };
        drop(reply.send(own));
    }
    Ok(work_done)
}
