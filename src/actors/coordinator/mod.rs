//! The coordinator actor. It admits each batch of queries, has it routed, scatters the probes to the shards, and merges
//! their top-K. It repeats that for the queries that need another round. An index in this process has one local shard,
//! and an index of a cluster has many remote ones.
//!
//! On a server, requests first wait in the actor's [queue](queue), which groups them and sheds load.

mod queue;
mod shards;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::sync::{Semaphore, oneshot};
use tokio::task::JoinSet;

pub(super) use self::queue::Request;
pub(crate) use self::queue::{Admission, Observer, Searchable};
use self::queue::{Queue, run_group};
use self::shards::LocalShard;
pub(super) use self::shards::Stages;
pub(crate) use self::shards::{BatchHits, Scattered, ShardHits, Shards, merge_top_k};
use super::pq_filter::{PqFilter, Prune};
use super::router::{Route, Router};
use super::stage::Executor;
use super::verifier::Verifier;
use crate::error::Result;
use crate::runtime::{Actor, ActorHandle, Mailbox, Supervisor, contain_async, offload};
use crate::search::{Batch, Explanation, Hit, Probe, SearchParams};

/// The stages of a search. With a batch in flight for each and one for each thread, nothing stands idle.
const STAGES: usize = 3;
/// Queries that the CPU routes in about the time that a GPU needs to start. For remote shards, routing is all that the
/// GPU would do, so it is not worth using for fewer.
const MIN_QUERIES_FOR_GPU_ROUTING: usize = 64;

pub(super) enum Message {
    /// A server's request, to be queued.
    Enqueue(Box<Request>),
    /// A group of requests has ended. It did so much planned work (0 if it failed or was abandoned) in so much time.
    GroupDone(f64, Duration),
    /// A planned batch, to be run.
    Submit(Box<Job>),
}

/// A batch, the shards to search for it, and the channel for its hits.
pub(super) struct Job {
    pub(super) batch: Batch,
    /// What the batch was planned from.
    pub(super) params: SearchParams,
    /// `None` is the one local shard.
    pub(super) remote: Option<Arc<dyn Shards>>,
    pub(super) executor: Arc<Executor>,
    pub(super) reply: oneshot::Sender<Result<BatchHits>>,
}

struct Coordinator {
    myself: Mailbox<Message>,
    stages: Arc<Stages>,
    queue: Queue,
    /// One permit for each batch in flight, handed out in order of arrival.
    permits: Arc<Semaphore>,
    /// The groups and batches under way. They are cancelled if this actor dies.
    tasks: JoinSet<()>,
}

/// Starts the coordinator and the stage actors under `supervisor`, for a process with so many search `threads`.
pub(super) fn start(
    supervisor: &Supervisor,
    threads: usize,
    admission: Admission,
) -> Result<(ActorHandle<Message>, Arc<Stages>)> {
    let max_batches = (threads + STAGES).max(admission.slots + 1);
    let verifier = Arc::new(ActorHandle::spawn(supervisor, "verifier", |_| Verifier)?);
    let next = verifier.clone();
    let pq_filter = ActorHandle::spawn(supervisor, "pq_filter", move |_| PqFilter { verifier: next.clone() })?;
    let stages =
        Arc::new(Stages { router: ActorHandle::spawn(supervisor, "router", |_| Router)?, pq_filter, verifier });
    let shared = stages.clone();
    let coordinator = ActorHandle::spawn(supervisor, "coordinator", move |myself| Coordinator {
        myself,
        stages: shared.clone(),
        queue: Queue::new(admission.clone()),
        permits: Arc::new(Semaphore::new(max_batches)),
        tasks: JoinSet::new(),
    });
    Ok((coordinator?, stages))
}

impl Actor for Coordinator {
    type Message = Message;

    async fn handle(&mut self, message: Message) {
        while self.tasks.try_join_next().is_some() {}
        match message {
            Message::Enqueue(request) => self.queue.push(*request),
            Message::GroupDone(work, took) => self.queue.finish_group(work, took),
            Message::Submit(job) => return self.admit(*job),
        }
        while let Some(group) = self.queue.start_group() {
            let (myself, observer, start) = (self.myself.clone(), self.queue.observer(), Instant::now());
            let is_inline = self.queue.is_short_and_alone(&group);
            self.tasks.spawn(async move {
                let work = contain_async(run_group(group, is_inline, observer)).await;
                myself.send(Message::GroupDone(work.unwrap_or(0.0), start.elapsed()));
            });
        }
    }
}

impl Coordinator {
    /// Runs a batch once it has a permit, unless its caller goes away first.
    fn admit(&mut self, Job { batch, params, remote, executor, mut reply }: Job) {
        let (local, permits) = (LocalShard { stages: self.stages.clone(), executor }, self.permits.clone());
        self.tasks.spawn(async move {
            let run = async {
                let _permit = permits.acquire().await;
                search(Arc::new(local), Arc::new(batch), params, remote).await
            };
            tokio::select! {
                biased;
                () = reply.closed() => {}
                hits = contain_async(run) => drop(reply.send(hits)),
            }
        });
    }
}

/// Runs all the rounds of `batch`.
async fn search(
    local: Arc<LocalShard>,
    batch: Arc<Batch>,
    params: SearchParams,
    remote: Option<Arc<dyn Shards>>,
) -> Result<BatchHits> {
    let (is_remote, shards) = (remote.is_some(), remote.unwrap_or(local.clone()));
    // Remote shards each get a copy of their part of a round. The local one gets the round itself.
    let query_bytes = batch.version.space().row_bytes() + batch.plan.probes * size_of::<Probe>();
    let copied_bytes = if is_remote { query_bytes } else { 0 };
    if !batch.needs_routing() {
        let (is_exact, lists) = (batch.round.is_none(), batch.version.lists());
        let mut answer = scatter_gather(shards, batch, params, copied_bytes).await?;
        // Remote shards report only the rows that they scanned.
        let reports = answer.found.reports.iter_mut().take_while(|_| is_exact);
        reports.for_each(|report| report.work = Explanation::exact(lists, report.work.rows_verified));
        return Ok(answer);
    }
    let (router, queries) = ((&local.stages.router, "router"), batch.queries.len());
    let may_use_gpu = !is_remote || queries >= MIN_QUERIES_FOR_GPU_ROUTING;
    let mut rounds = local.ask(router, batch.clone(), |flight| Route::First { flight, may_use_gpu }).await?;
    if !is_remote && batch.plan.keep.is_some() && local.executor.gpu.is_none() {
        let found = local.ask((&local.stages.pq_filter, "PQ filter"), batch, |flight| Prune::AllRounds(flight, rounds));
        return Ok(BatchHits { found: found.await?, coverage: 1.0 });
    }
    let mut coverage: f64 = 1.0;
    loop {
        let (whole, active) = (batch.clone(), rounds.active());
        let (round, mut waiting) =
            offload(active * query_bytes, move || Ok((rounds.next_round(&whole), rounds))).await?;
        let (answer, whole) =
            (scatter_gather(shards.clone(), Arc::new(round), params, copied_bytes).await?, batch.clone());
        coverage = coverage.min(answer.coverage);
        let finish_round = move || Ok((waiting.finish_round(&whole, &answer.found), waiting));
        rounds = match offload(queries * batch.plan.k * size_of::<Hit>(), finish_round).await? {
            (Some(found), _) => return Ok(BatchHits { found, coverage }),
            (None, rounds) => local.ask(router, batch.clone(), |flight| Route::Next(flight, rounds)).await?,
        };
    }
}

/// Runs one round or an exact search on `shards`. Scattering it copies about `copied_bytes` for each query.
async fn scatter_gather(
    shards: Arc<dyn Shards>,
    batch: Arc<Batch>,
    params: SearchParams,
    copied_bytes: usize,
) -> Result<BatchHits> {
    let (queries, k) = (batch.queries.len(), batch.plan.k);
    let scatter = move || Ok(shards.scatter(batch, &params));
    let Scattered { calls, total_rows, allow_partial, may_repeat_ids } =
        offload(queries * copied_bytes, scatter).await?;

    let (rows, calls): (Vec<_>, Vec<_>) = calls.into_iter().unzip();
    let (answers, coverage) =
        shards::usable_answers(rows.into_iter().zip(join_all(calls).await), total_rows, allow_partial)?;
    let merged_bytes = if ShardHits::is_whole(&answers, queries) { 0 } else { queries * k * size_of::<Hit>() };
    let found = offload(merged_bytes, move || Ok(merge_top_k(answers, queries, k, may_repeat_ids))).await?;
    Ok(BatchHits { found, coverage })
}
