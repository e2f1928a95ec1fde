//! A coordinator node's handle on one index, and the steps that all its reads share. It holds only caches of etcd and
//! the object store.
//!
//! A read gets the index's [`State`] from etcd. That fixes a version (the log's last sequence number) and a layout
//! (which shard nodes serve each slice, or range of segments). The read then asks a replica of each slice for exactly
//! that version, and starts again if a slice is unavailable.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use super::routing_table::RoutingTable;
use crate::actors::Observations;
use crate::cluster::metadata::records::{Generation, Slice, State};
use crate::cluster::metadata::write_ids::WriteIdLeases;
use crate::cluster::node::Cluster;
use crate::cluster::node::journal::Journal;
use crate::cluster::node::peers::Peers;
use crate::error::{Code, Error, Result, fail};
use crate::monitor::locked;
use crate::quantize::Space;
use crate::rpc::shard::{self, shard_client::ShardClient};
use crate::runtime::Backoff;

/// How long a read is retried after its first failure. This covers slices that are moving between nodes.
pub(super) const READ_RETRY_PERIOD: Duration = Duration::from_secs(3);
/// How long a read runs before it asks the shards to retain its version.
const FIRST_HOLD_DELAY: Duration = Duration::from_millis(100);
/// How often a read repeats that request, which a [replica](crate::cluster::node::replica) honors for a few seconds.
const HOLD_INTERVAL: Duration = Duration::from_secs(1);

/// A coordinator commits one write of an index at a time, under the lock on this.
#[derive(Default)]
pub(super) struct CommitState {
    pub(super) leases: WriteIdLeases,
    /// When a commit last gave up on etcd, and why. Writes that were queued behind it fail at once, and do not each
    /// wait for a timeout.
    pub(super) gave_up: Option<(Instant, Error)>,
}

pub(crate) struct ClusterEngine {
    pub(super) cluster: Arc<Cluster>,
    pub(super) peers: Arc<Peers>,
    pub(super) name: String,
    pub(super) uid: String,
    /// Identifies the index between two recoveries of etcd. `uid` identifies it for good, since a name can be reused.
    pub(crate) incarnation: String,
    pub(super) space: Space,
    /// When the last linearizable read of the index's state began, and its outcome.
    last_read: tokio::sync::Mutex<Option<(Instant, Result<()>)>>,
    /// The two most recently loaded routing tables (centroids and list locations, without rows), newest first.
    routing_tables: Mutex<Vec<Arc<RoutingTable>>>,
    /// Lets one task at a time load a routing table.
    loading: tokio::sync::Mutex<()>,
    pub(super) commit_state: tokio::sync::Mutex<CommitState>,
    pub(super) journal: Journal,
    pub(super) observations: Mutex<Observations>,
}

pub(super) fn lookup_request(ids: &[u64]) -> shard::LookupRequest {
    shard::LookupRequest { ids: ids.to_vec(), ..Default::default() }
}

impl ClusterEngine {
    pub(crate) fn new(cluster: Arc<Cluster>, peers: Arc<Peers>, name: &str, state: &State) -> Self {
        let (last_read, routing_tables, loading, commit_state, observations) = Default::default();
        Self {
            journal: Journal::new(cluster.clone(), name),
            cluster,
            peers,
            name: name.to_owned(),
            uid: state.uid.clone(),
            incarnation: state.incarnation(),
            space: state.space,
            last_read,
            routing_tables,
            loading,
            commit_state,
            observations,
        }
    }

    /// Passes on a state and its revision, unless the index was dropped and made again or etcd was recovered since this
    /// handle was made.
    pub(super) fn check_incarnation(&self, known: Result<(Arc<State>, i64)>) -> Result<(Arc<State>, i64)> {
        match known? {
            (state, _) if state.uid != self.uid => {
                fail!(Code::Unavailable, "the index was dropped and made again during the call")
            }
            (state, _) if state.incarnation() != self.incarnation => {
                fail!(Code::Unavailable, "etcd was recovered during the call")
            }
            known => Ok(known),
        }
    }

    /// The newest state of the index that this node has seen.
    pub(super) fn last_seen(&self) -> Result<Arc<State>> {
        Ok(self.check_incarnation(self.cluster.view.index(&self.name))?.0)
    }

    /// The index's state, with every write that was acknowledged before this call. With `stale`, the cached state is
    /// returned without asking etcd. Callers that arrive during one read of etcd share the next.
    pub(super) async fn state(&self, stale: bool) -> Result<Arc<State>> {
        if !stale {
            let (asked, mut last) = (Instant::now(), self.last_read.lock().await);
            if last.as_ref().is_none_or(|(began, _)| *began <= asked) {
                let read =
                    async { self.journal.check_for_search(&self.cluster.view.read_index(&self.name).await?.0).await };
                *last = Some((Instant::now(), read.await));
            }
            last.iter().try_for_each(|(_, outcome)| match outcome {
                Err(error) if error.code() == Code::Unavailable => {
                    fail!(Code::Unavailable, "{error}; meanwhile only searches with allow_stale are answered")
                }
                outcome => outcome.as_ref().copied().map_err(Error::duplicate),
            })?;
        }
        self.last_seen()
    }

    pub(super) fn newest_routing_table(&self) -> Option<Arc<RoutingTable>> {
        locked(&self.routing_tables).first().cloned()
    }

    /// The routing table of a generation (a snapshot of the index), loaded from the store unless it is cached.
    pub(super) async fn routing_table(&self, generation: &Generation) -> Result<Arc<RoutingTable>> {
        let cached = || locked(&self.routing_tables).iter().find(|table| table.generation == *generation).cloned();
        if let Some(table) = cached() {
            return Ok(table);
        }
        let _guard = self.loading.lock().await;
        if let Some(table) = cached() {
            return Ok(table);
        }
        let table =
            Arc::new(RoutingTable::load(&self.cluster, &self.uid, generation, self.newest_routing_table()).await?);
        let mut routing_tables = locked(&self.routing_tables);
        routing_tables.insert(0, table.clone());
        routing_tables.truncate(2);
        Ok(table)
    }

    /// Loads the routing tables of the current and next layouts, so that no search waits for them. The first call also
    /// writes a checkpoint to the journal (etcd's backup in the store), so that an index which was stored without a
    /// journal becomes recoverable.
    pub(crate) async fn preload(&self) -> Result<()> {
        let state = self.last_seen()?;
        let journaling = self.journal.record(0, || self.last_seen());
        let loading = async {
            for layout in state.layouts() {
                self.routing_table(&layout.generation).await?;
            }
            Ok(())
        };
        let (journaled, loaded) = tokio::join!(journaling, loading);
        journaled.and(loaded)
    }

    /// Runs `read` on the index's state. While it fails as unavailable, which a change of layout can cause, it is
    /// retried on a new state for up to [`READ_RETRY_PERIOD`].
    pub(super) async fn read_with_retry<T, F: Future<Output = Result<T>>>(
        &self,
        stale: bool,
        read: impl Fn(Arc<State>) -> F,
    ) -> Result<T> {
        let (mut first_failure, mut backoff) = (None, Backoff::new(Duration::from_millis(5), READ_RETRY_PERIOD / 20));
        loop {
            let state = self.state(stale).await?;
            let outcome = tokio::select! {
                biased;
                outcome = read(state.clone()) => outcome,
                never = self.hold_version(&state, stale) => match never {},
            };
            let is_transient = outcome.as_ref().is_err_and(|error| error.code() == Code::Unavailable);
            if !is_transient || first_failure.get_or_insert_with(Instant::now).elapsed() >= READ_RETRY_PERIOD {
                return outcome;
            }
            backoff.wait().await;
        }
    }

    /// Has every replica retain the version of `state` for as long as this future is polled. A read may take several
    /// round trips, and each must find the same version, however long the previous one took.
    async fn hold_version(&self, state: &State, stale: bool) -> Infallible {
        tokio::time::sleep(FIRST_HOLD_DELAY).await;
        let mut holds = Vec::new();
        for slice in &state.current.slices {
            // Only the pin matters. The dummy id keeps the shard from answering with the whole schema.
            let (pin, ready_nodes) = self.pin(state, slice, stale);
            let request =
                shard::LookupRequest { pin: pin.map(|pin| shard::Pin { hold: true, ..pin }), ..lookup_request(&[0]) };
            holds.extend(ready_nodes.into_iter().map(|node| (node, request.clone())));
        }
        let hold = |(node, request): (String, shard::LookupRequest)| async move {
            loop {
                let send = |mut stub: ShardClient<_>, request| async move { stub.lookup(request).await };
                // Errors are ignored: a replica that has lost the version fails the read's next call, which then goes
                // to another.
                let _ = self.peers.call_any(vec![node.clone()], request.clone(), None, send).await;
                tokio::time::sleep(HOLD_INTERVAL).await;
            }
        };
        let _: Vec<()> = join_all(holds.into_iter().map(hold).collect::<Vec<_>>()).await;
        std::future::pending().await
    }

    /// The pin (the request field that names a slice and a version) for `state`, and the nodes that can serve the
    /// slice. With `or_later`, a replica may answer from a newer version.
    pub(super) fn pin(&self, state: &State, slice: &Slice, or_later: bool) -> (Option<shard::Pin>, Vec<String>) {
        let slice = state.slice_name(&state.current, slice);
        let recent = serde_json::to_vec(&state.recent).expect("plain data always encodes");
        let ready_nodes = self.cluster.view.ready_nodes(&slice);
        (Some(shard::Pin { slice, sequence: state.head.sequence, or_later, recent, hold: false }), ready_nodes)
    }

    /// Adds to an `Unavailable` error which slice could not be reached. Other errors pass unchanged.
    pub(super) fn slice_error(&self, state: &State, slice: &Slice, error: Error) -> Error {
        if error.code() != Code::Unavailable {
            return error;
        }
        let number = 1 + state.current.slices.iter().position(|other| other == slice).unwrap_or(0);
        let message = format!(
            "the lists of slice {number} of {} of {:?} have no live replica: {error}",
            state.current.slices.len(),
            self.name
        );
        Error::Service { code: Code::Unavailable, message }
    }

    /// Sends `request` to one replica of every slice, at the version of `state`. Returns each slice's outcome.
    pub(super) async fn lookup_at(
        &self,
        state: &State,
        request: shard::LookupRequest,
        stale: bool,
    ) -> Vec<Result<shard::LookupResponse>> {
        let calls = state.current.slices.iter().map(|slice| {
            let (pin, ready_nodes) = self.pin(state, slice, stale);
            // In rough nanoseconds: 2,000 for each id, and 1 for each row that a predicate is evaluated on.
            let work =
                2000.0 * request.ids.len() as f64 + if request.filter.is_empty() { 0.0 } else { slice.rows as f64 };
            let request = shard::LookupRequest { pin, ..request.clone() };
            let send = |mut stub: ShardClient<_>, request| async move { stub.lookup(request).await };
            let answer = self.peers.call_any(ready_nodes, request, Some(work), send);
            async move { answer.await.map_err(|error| self.slice_error(state, slice, error)) }
        });
        join_all(calls.collect::<Vec<_>>()).await
    }

    /// Sends `request` to every slice at the latest version, with retries. Returns that state and all answers.
    pub(super) async fn lookup(
        &self,
        request: shard::LookupRequest,
    ) -> Result<(Arc<State>, Vec<shard::LookupResponse>)> {
        let request = &request;
        self.read_with_retry(false, |state| async move {
            let answers = self.lookup_at(&state, request.clone(), false).await.into_iter().collect::<Result<_>>()?;
            Ok((state, answers))
        })
        .await
    }
}
