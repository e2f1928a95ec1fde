//! The election of the compactor, and the loops that the winner runs: placement, compaction and garbage collection.
//!
//! A node is elected by putting the leader key under its etcd lease. Each change that it makes to an index's state is
//! conditional on that key, so a leader that was paused or partitioned can waste work, but publish none.
//!
//! An index is served from a layout: a generation (a snapshot) divided into slices, each assigned to some shard nodes.
//! After a compaction or a change of nodes, the leader stages a new layout as `next`, and makes it `current` once the
//! shards have loaded it. An incarnation is one index between two recoveries of etcd.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::{JoinError, JoinSet};

use super::compaction::{compact, may_be_due};
use super::gc::{IndexGc, collect_dropped};
use super::term::Term;
use crate::cluster::metadata::records::{Generation, LEADER, Layout, Leader, State};
use crate::cluster::node::Cluster;
use crate::cluster::node::cache::Cache;
use crate::cluster::node::peers::Peers;
use crate::cluster::node::session::Session;
use crate::cluster::options::PeerOptions;
use crate::cluster::placement::{place, repartition_target};
use crate::cluster::recover::warn_of_lost_indexes;
use crate::error::Result;
use crate::rpc::unique_id;
use crate::runtime::Backoff;
use crate::store::SnapshotMetadata;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// How long the set of shard nodes must stay the same before that alone starts a repartition.
const STABLE_MEMBERS_PERIOD: Duration = Duration::from_secs(3);
/// How long a staged layout waits for all its replicas. After that, one replica of each slice is enough.
const REPLICA_LOAD_TIMEOUT: Duration = Duration::from_secs(60);

/// Makes this node a candidate for compactor. `folder` is for the models and tombstones that a compaction works on.
pub(crate) fn start_compactor(
    cluster: &Arc<Cluster>,
    session: &Arc<Session>,
    peers: &PeerOptions,
    folder: &Path,
) -> Result<()> {
    let (candidate, session) = (cluster.clone(), session.clone());
    // These connections are not a coordinator's, whose searches would avoid a shard that has a step in flight.
    let (cache, peers) = (Arc::new(Cache::open(folder)?), Arc::new(Peers::new(peers)?));
    cluster.spawn("compactor", move || campaign(candidate.clone(), session.clone(), cache.clone(), peers.clone()))
}

/// Tries to take the leader key whenever it is free, and does the leader's work for as long as it has the key.
async fn campaign(cluster: Arc<Cluster>, session: Arc<Session>, cache: Arc<Cache>, peers: Arc<Peers>) {
    // A transaction that got no answer may still have won, so the term id changes only after a term has been served.
    let mut me = Leader { node: session.name.clone(), term: unique_id() };
    let mut backoff = failure_backoff();
    loop {
        match (cluster.view.leader(), session.lease()) {
            (Some(leader), _) if leader == me => {
                tracing::info!("elected as the compactor");
                Arc::new(Term { cluster: cluster.clone(), cache: cache.clone(), peers: peers.clone(), leader })
                    .serve()
                    .await;
                tracing::info!("no longer the compactor");
                me.term = unique_id();
            }
            // A key that names this node under an earlier term is served by no one, so it is replaced.
            (leader, Some(lease)) if leader.as_ref().is_none_or(|leader| leader.node == me.node) => {
                let bid = match &leader {
                    Some(leader) => cluster.etcd.transaction().if_equals(LEADER, leader),
                    None => cluster.etcd.transaction().if_absent(LEADER),
                };
                if cluster.view.is_connected() {
                    match bid.put(LEADER, &me, Some(lease)).commit().await {
                        Ok(_) => backoff.reset(),
                        Err(_) => backoff.wait().await,
                    }
                }
            }
            _ => {}
        }
        cluster.view.changed(POLL_INTERVAL).await;
    }
}

fn failure_backoff() -> Backoff {
    Backoff::new(2 * POLL_INTERVAL, 32 * POLL_INTERVAL)
}

/// Logs a failure, and waits before the next try.
async fn back_off_on_failure(outcome: Result<()>, activity: &str, backoff: &mut Backoff) {
    match outcome {
        Ok(()) => backoff.reset(),
        Err(error) => {
            tracing::warn!("{activity} failed, and is tried again: {error}");
            backoff.wait().await;
        }
    }
}

impl Term {
    /// Runs garbage collection, and placement and compaction for each index, until this node is no longer the leader.
    /// If one of those tasks panics, so does this, and the supervisor restarts the campaign.
    async fn serve(self: Arc<Self>) {
        let (view, mut tasks, mut index_tasks) = (&self.cluster.view, JoinSet::new(), HashMap::new());
        tasks.spawn(self.clone().gc_loop());
        while view.leader().as_ref() == Some(&self.leader) {
            let indexes = view.indexes();
            for (name, state) in &indexes {
                index_tasks.entry(state.incarnation()).or_insert_with_key(|incarnation| {
                    let (term, name, incarnation) = (self.clone(), name.clone(), incarnation.clone());
                    tasks.spawn(async move {
                        let placement = term.placement_loop(&name, &incarnation);
                        tokio::join!(placement, term.compaction_loop(&name, &incarnation));
                    })
                });
            }
            let live: HashSet<_> = indexes.values().map(|state| state.incarnation()).collect();
            index_tasks.extract_if(|incarnation, _| !live.contains(incarnation)).for_each(|(_, task)| task.abort());
            while let Some(ended) = tasks.try_join_next() {
                if let Err(Ok(panic)) = ended.map_err(JoinError::try_into_panic) {
                    std::panic::resume_unwind(panic);
                }
            }
            view.changed(POLL_INTERVAL).await;
        }
    }

    /// The index's cached state, unless it is gone, is another incarnation, or etcd is unreachable.
    fn state(&self, name: &str, incarnation: &str) -> Option<Arc<State>> {
        let (state, _) = self.cluster.view.index(name).ok()?;
        (state.incarnation() == incarnation && self.cluster.view.is_connected()).then_some(state)
    }

    /// The snapshot metadata of the latest generation, from `cached` or else from the store.
    async fn latest_metadata<'a>(
        &self,
        state: &State,
        cached: &'a mut Option<(Generation, SnapshotMetadata)>,
    ) -> Result<&'a SnapshotMetadata> {
        let metadata = match cached.take().filter(|cached| cached.0 == state.latest) {
            Some((_, metadata)) => metadata,
            None => self.cluster.snapshot_metadata(&state.uid, &state.latest).await?,
        };
        Ok(&cached.insert((state.latest.clone(), metadata)).1)
    }

    async fn placement_loop(&self, name: &str, incarnation: &str) {
        let (mut metadata, mut staged_at, mut backoff) = (None, Instant::now(), failure_backoff());
        loop {
            if let Some(state) = self.state(name, incarnation) {
                let outcome = self.place(name, &state, &mut metadata, &mut staged_at).await;
                back_off_on_failure(outcome, "placing", &mut backoff).await;
            }
            self.cluster.view.changed(POLL_INTERVAL).await;
        }
    }

    /// One step of placement. Stages a new layout if the latest generation or the set of shard nodes has changed, and
    /// otherwise makes the staged layout current if it is ready.
    async fn place(
        &self,
        name: &str,
        state: &State,
        metadata: &mut Option<(Generation, SnapshotMetadata)>,
        staged_at: &mut Instant,
    ) -> Result<()> {
        let (view, members, newest) =
            (&self.cluster.view, self.cluster.view.active_shards(), state.next.as_ref().unwrap_or(&state.current));
        let (current, next) = if members.is_empty() {
            return Ok(());
        } else if (&newest.generation, &newest.members) != (&state.latest, &members) {
            let (sizes, seed) =
                (self.latest_metadata(state, metadata).await?.sizes(), State::placement_seed(&state.uid));
            *staged_at = Instant::now();
            let next = place(state.latest.clone(), &sizes, members, state.replicas, Some(&state.current), seed);
            (state.current.clone(), Some(next))
        } else if state.next.is_some() && self.is_ready(state, newest, staged_at.elapsed()) {
            (newest.clone(), None)
        } else {
            return Ok(());
        };
        // This edits a copy, which is discarded if it returns false because the layouts have changed meanwhile.
        let change = |now: &mut State| {
            let same = (&now.current, &now.next, &now.latest) == (&state.current, &state.next, &state.latest);
            (now.current, now.next) = (current.clone(), next.clone());
            same
        };
        view.update((name, &state.incarnation()), Some(&self.leader), change).await.map(drop)
    }

    /// Whether to switch to `next`, which normally needs all its replicas to be ready. One of each slice is enough
    /// after [`REPLICA_LOAD_TIMEOUT`], or if a slice of the current layout has none.
    fn is_ready(&self, state: &State, next: &Layout, waited: Duration) -> bool {
        // Whether each slice has some ready replica, and whether each has all its assigned ones.
        let readiness = |layout: &Layout| {
            let ready_nodes = |slice| self.cluster.view.ready_nodes(&state.slice_name(layout, slice));
            let each = layout.slices.iter().map(|slice| (slice, ready_nodes(slice)));
            each.map(|(slice, ready)| (!ready.is_empty(), slice.nodes.iter().all(|node| ready.contains(node))))
                .fold((true, true), |all, one| (all.0 && one.0, all.1 && one.1))
        };
        let (covered, complete) = readiness(next);
        complete || (covered && (waited > REPLICA_LOAD_TIMEOUT || !readiness(&state.current).0))
    }

    async fn compaction_loop(&self, name: &str, incarnation: &str) {
        let (mut metadata, mut members) = (None, (Vec::new(), Instant::now()));
        // The inputs of the last successful pass. There is nothing to do until they change.
        let (mut last_inputs, mut backoff) = (None, failure_backoff());
        loop {
            if self.cluster.view.active_shards() != members.0 {
                members = (self.cluster.view.active_shards(), Instant::now());
            }
            // The shards compact the slices that they serve, so wait until the last generation is placed on those that are up.
            let is_settled = |state: &Arc<State>| {
                state.next.is_none()
                    && (&state.current.generation, &state.current.members) == (&state.latest, &members.0)
            };
            if let Some(state) = self.state(name, incarnation).filter(is_settled) {
                let nodes = Some(members.0.len()).filter(|_| members.1.elapsed() > STABLE_MEMBERS_PERIOD);
                let inputs = Some((state.latest.number, state.head.sequence, state.compact_to, nodes));
                let step = async {
                    let metadata = self.latest_metadata(&state, &mut metadata).await?;
                    let repartition =
                        nodes.is_some_and(|nodes| repartition_target(metadata, (nodes, state.replicas)).is_some());
                    if repartition || may_be_due(&state) {
                        compact(self, (name, &state), &metadata.manifest, repartition).await?;
                    }
                    Ok(())
                };
                if last_inputs != inputs {
                    let outcome = step.await;
                    last_inputs = inputs.filter(|_| outcome.is_ok());
                    back_off_on_failure(outcome, "compacting", &mut backoff).await;
                }
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    async fn gc_loop(self: Arc<Self>) {
        let (view, mut collectors, mut backoff) = (&self.cluster.view, HashMap::<_, IndexGc>::new(), failure_backoff());
        if let Err(error) = warn_of_lost_indexes(&self.cluster).await {
            tracing::warn!("the store was not compared with etcd: {error}");
        }
        loop {
            if view.is_connected() {
                let (indexes, cache, mut outcome) = (view.indexes(), self.cache.clone(), Ok(()));
                let mut previous = std::mem::take(&mut collectors);
                for (name, state) in &indexes {
                    let gc = previous.remove(&state.incarnation()).unwrap_or_default();
                    let gc = collectors.entry(state.incarnation()).or_insert(gc);
                    outcome = outcome.and(gc.run(&self.cluster, name, state).await);
                }
                outcome = outcome.and(collect_dropped(&self.cluster).await);
                outcome = outcome.and(crate::runtime::blocking(move || cache.evict(&HashSet::new())).await);
                back_off_on_failure(outcome, "sweeping", &mut backoff).await;
            }
            tokio::time::sleep(8 * POLL_INTERVAL).await;
        }
    }
}
