//! The interface between the coordinator and the shards of an index, the local shard, and the merge of top-K lists.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use crate::actors::pq_filter::Prune;
use crate::actors::router::Route;
use crate::actors::stage::{Executor, InFlight};
use crate::actors::verifier::Verify;
use crate::error::{Code, Result};
use crate::ragged::Ragged;
use crate::runtime::{ActorHandle, restarted};
use crate::search::{Batch, Hit, Probe, SearchParams};

/// The shards that hold one version of an index.
pub(crate) trait Shards: Send + Sync {
    /// Makes one call for each shard that holds any of the probed lists. Without `probes`, all lists are scanned.
    fn scatter(&self, batch: Arc<Batch>, probes: Option<Ragged<Probe>>, params: &SearchParams) -> Scattered;
}

/// The calls of one batch to its shards.
pub(crate) struct Scattered {
    /// Each call, with the number of rows that its shard holds.
    pub(crate) calls: Vec<(u64, BoxFuture<'static, Result<ShardHits>>)>,
    /// The rows of all shards, also of those that were not called.
    pub(crate) total_rows: u64,
    /// Whether to answer without the shards that are unavailable.
    pub(crate) allow_partial: bool,
    /// Whether two shards can return the same id. That takes a row that has moved, and shards at different versions.
    pub(crate) may_repeat_ids: bool,
}

/// One shard's top-K for those queries of a batch that were sent to it.
pub(crate) struct ShardHits {
    /// For each row of `hits`, the query's position in the batch. In ascending order.
    pub(crate) queries: Vec<usize>,
    pub(crate) hits: Ragged<Hit>,
}

/// The merged top-K of each query of a batch.
pub(crate) struct BatchHits {
    pub(crate) hits: Ragged<Hit>,
    /// The share of the index's rows that was not on an unavailable shard.
    pub(crate) coverage: f64,
}

/// The stage actors of this process.
pub(in crate::actors) struct Stages {
    pub(in crate::actors) router: ActorHandle<Route>,
    pub(in crate::actors) pq_filter: ActorHandle<Prune>,
    pub(in crate::actors) verifier: Arc<ActorHandle<Verify>>,
}

/// The one shard of an index in this process: the PQ-filter and verifier actors.
pub(super) struct LocalShard {
    pub(super) stages: Arc<Stages>,
    pub(super) executor: Arc<Executor>,
}

impl Shards for LocalShard {
    fn scatter(&self, batch: Arc<Batch>, probes: Option<Ragged<Probe>>, _: &SearchParams) -> Scattered {
        let (queries, (reply, answer)) = ((0..batch.queries.len()).collect(), oneshot::channel());
        let flight = InFlight { batch, executor: self.executor.clone(), reply };
        match probes {
            Some(probes) if flight.batch.plan.keep.is_some() => self.stages.pq_filter.send(Prune(flight, probes)),
            probes => self.stages.verifier.send(Verify::Lists(flight, probes)),
        }
        let call =
            async { Ok(ShardHits { queries, hits: answer.await.map_err(|_| restarted("PQ filter or verifier"))?? }) };
        Scattered { calls: vec![(1, Box::pin(call))], total_rows: 1, allow_partial: false, may_repeat_ids: false }
    }
}

/// The shards' answers, and the share of `total_rows` that they cover. With `allow_partial`, an unavailable shard is
/// left out, unless that leaves nothing. Any other failure fails the batch.
pub(super) fn usable_answers(
    outcomes: impl Iterator<Item = (u64, Result<ShardHits>)>,
    total_rows: u64,
    allow_partial: bool,
) -> Result<(Vec<ShardHits>, f64)> {
    let (mut answers, mut lost_rows) = (Vec::new(), 0);
    for (rows, outcome) in outcomes {
        match outcome {
            Ok(answer) => answers.push(answer),
            Err(error) if allow_partial && error.code() == Code::Unavailable && lost_rows + rows < total_rows => {
                lost_rows += rows
            }
            Err(error) => return Err(error),
        }
    }
    Ok((answers, 1.0 - lost_rows as f64 / total_rows.max(1) as f64))
}

impl ShardHits {
    /// Whether one shard has answered all the `queries`, so that there is nothing to merge.
    pub(super) fn is_whole(answers: &[Self], queries: usize) -> bool {
        matches!(answers, [only] if only.queries.len() == queries)
    }
}

/// The `k` nearest hits of each of a batch's `queries`, from all shards' answers.
pub(crate) fn merge_top_k(mut answers: Vec<ShardHits>, queries: usize, k: usize, may_repeat_ids: bool) -> Ragged<Hit> {
    if ShardHits::is_whole(&answers, queries) {
        return answers.remove(0).hits;
    }
    let mut cursors: Vec<_> =
        answers.iter().map(|answer| answer.queries.iter().zip(answer.hits.rows()).peekable()).collect();
    let (mut merged, mut hits) = (Ragged::default(), Vec::<Hit>::new());
    for query in 0..queries {
        hits.extend(
            cursors.iter_mut().filter_map(|cursor| cursor.next_if(|row| *row.0 == query)).flat_map(|row| row.1),
        );
        if may_repeat_ids {
            hits.sort_unstable_by_key(|hit| hit.id);
            hits.dedup_by_key(|hit| hit.id);
        }
        // The stable sort finds the shards' sorted runs and merges them.
        hits.sort();
        merged.push(hits.drain(..).take(k));
    }
    merged
}
