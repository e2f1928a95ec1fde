//! Connects the driver of one compaction to the cluster: sends its steps to shard nodes, and moves its files.
//!
//! A step on a slice goes to a node that the slice is assigned to, and to the next if that one fails or stops answering.
//! If none is left, the compaction fails. A compactor that lacks the shards' credentials runs the steps itself.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::runtime::Handle;

use crate::build::sharded::{Input, Shards, Task};
use crate::cluster::metadata::records::State;
use crate::cluster::node::Cluster;
use crate::cluster::node::cache::Cache;
use crate::cluster::node::peers::Peers;
use crate::cluster::node::step_request::{StepInput, StepRequest};
use crate::cluster::node::steps::{StepInputs, StepRunner};
use crate::cluster::objects::encode_object;
use crate::cluster::placement::{place, repartition_target, segment_count};
use crate::error::{Error, Result};
use crate::monitor::{INTERRUPT_INTERVAL, Monitor};
use crate::rpc::shard::CompactRequest;
use crate::rpc::shard::shard_client::ShardClient;
use crate::rpc::unique_id;
use crate::store::{FileRef, SnapshotMetadata};

pub(super) struct ShardCalls {
    cluster: Arc<Cluster>,
    peers: Arc<Peers>,
    cache: Arc<Cache>,
    /// `None` if the shards run the steps.
    local_inputs: Option<StepInputs>,
    attempt: String,
    /// The index's name.
    index: String,
    /// The state when the compaction began. Its head is the last write that is merged.
    state: State,
    monitor: Arc<Monitor>,
    runtime: Handle,
}

impl ShardCalls {
    pub(super) fn new(
        cluster: Arc<Cluster>,
        (peers, cache): (Arc<Peers>, Arc<Cache>),
        (index, state): (&str, &State),
        monitor: Arc<Monitor>,
    ) -> Self {
        let (index, state) = (index.to_owned(), state.clone());
        let is_refused = !peers.has_credentials() && cluster.view.nodes().values().any(|node| node.needs_credentials);
        let (local_inputs, attempt) = (is_refused.then(StepInputs::default), unique_id());
        Self { cluster, peers, cache, local_inputs, attempt, index, state, monitor, runtime: Handle::current() }
    }

    /// Whether this node runs the steps itself, and so needs room for the whole index.
    pub(super) fn is_local(&self) -> bool {
        self.local_inputs.is_some()
    }

    /// Runs `work` to its end, or drops it once the compaction is cancelled.
    fn wait<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.runtime.block_on(async {
            let mut work = std::pin::pin!(work);
            loop {
                self.monitor.check()?;
                if let Ok(outcome) = tokio::time::timeout(INTERRUPT_INTERVAL, &mut work).await {
                    return outcome;
                }
            }
        })
    }

    /// The numbers of shard nodes and of replicas.
    fn shape(&self) -> (usize, usize) {
        (self.cluster.view.active_shards().len(), self.state.replicas)
    }

    async fn call(&self, Task { input, models, is_quick, message }: Task) -> Result<Vec<u8>> {
        let state = &self.state;
        let (input, nodes, is_reused) = match input {
            Input::Slice(number) => {
                let slice = &state.current.slices[number];
                let (name, segments) = (state.slice_name(&state.current, slice), slice.segments.clone());
                let input =
                    StepInput::Slice { name, segments, sequence: state.head.sequence, recent: state.recent.clone() };
                // The quick step decides whether to compact at all, and is often the only one.
                (input, slice.nodes.clone(), !is_quick)
            }
            Input::Files { manifest, nodes, is_reused } => (
                StepInput::Files(manifest),
                if nodes.is_empty() { self.cluster.view.active_shards() } else { nodes },
                is_reused,
            ),
        };
        let (attempt, index, uid, generation) =
            (self.attempt.clone(), self.index.clone(), state.uid.clone(), state.latest.clone());
        let request = StepRequest { attempt, index, uid, generation, input, is_reused, models, is_quick, message };
        if let Some(inputs) = &self.local_inputs {
            let runner = StepRunner { cluster: &self.cluster, cache: &self.cache, inputs, served: &|_| None };
            return runner.run(encode_object(&request).into()).await;
        }
        let request = CompactRequest { request: encode_object(&request).into() };
        let send = |mut stub: ShardClient<_>, request| async move { stub.compact(request).await };
        let failed = |error: Error| Error::Service {
            code: error.code(),
            message: format!("no shard could compact some segments of {:?}: {error}", self.index),
        };
        self.peers.call_any(nodes, request, None, send).await.map(|response| response.answer).map_err(failed)
    }
}

impl Shards for ShardCalls {
    fn slices(&self) -> Vec<Vec<String>> {
        self.state.current.slices.iter().map(|slice| slice.nodes.clone()).collect()
    }

    fn run(&self, tasks: Vec<Task>) -> Result<Vec<Vec<u8>>> {
        // A call goes to the node with the fewest in flight, so each shard has about one at a time.
        let calls =
            stream::iter(tasks).enumerate().map(async |(at, task)| self.call(task).await.map(|answer| (at, answer)));
        let mut answers: Vec<_> = self.wait(calls.buffer_unordered(self.shape().0.max(1)).try_collect())?;
        answers.sort_unstable_by_key(|answer| answer.0);
        Ok(answers.into_iter().map(|answer| answer.1).collect())
    }

    fn upload(&self, file: &FileRef, from: &Path) -> Result<()> {
        self.wait(self.cluster.objects.upload_from(&self.state.uid, file, from))
    }

    fn download(&self, file: &FileRef, to: &Path) -> Result<()> {
        self.wait(self.cluster.objects.download(&self.state.uid, file, to))
    }

    fn place(&self, metadata: &SnapshotMetadata) -> Vec<(Range<u32>, Vec<String>)> {
        let (State { uid, latest, replicas, current, .. }, members) = (&self.state, self.cluster.view.active_shards());
        let layout =
            place(latest.clone(), &metadata.sizes(), members, *replicas, Some(current), State::placement_seed(uid));
        layout.slices.into_iter().map(|slice| (slice.segments, slice.nodes)).collect()
    }

    fn segment_count(&self, rows: u64, planned_rows: usize) -> usize {
        segment_count(rows, planned_rows, self.shape())
    }

    fn repartition_target(&self, metadata: &SnapshotMetadata) -> Option<usize> {
        repartition_target(metadata, self.shape())
    }
}
