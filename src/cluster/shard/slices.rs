//! Keeps a shard node's replicas in line with the layouts in etcd.
//!
//! An index's layout divides a generation (a snapshot) into slices (ranges of segments), and assigns each to some
//! nodes. A reconciliation loop runs one task for each slice that is assigned here, which loads it and applies the
//! index's log of writes. The node reports its ready slices in its etcd record, from which coordinators learn where to
//! send requests.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::cluster::metadata::records::{Generation, Slice, State};
use crate::cluster::node::Cluster;
use crate::cluster::node::cache::Cache;
use crate::cluster::node::replica::Replica;
use crate::cluster::node::session::Session;
use crate::cluster::node::steps::{StepInputs, StepRunner};
use crate::error::Result;
use crate::monitor::locked;
use crate::runtime::{Backoff, Supervised, blocking};
use crate::store::Version;

/// How long a slice is still served after it is no longer assigned here, for coordinators that have an older layout.
const UNASSIGNED_GRACE_PERIOD: Duration = Duration::from_secs(5);
/// How long after startup the files that were found in the cache are kept, since a restarted node may get its old
/// slices back.
const STARTUP_GRACE_PERIOD: Duration = Duration::from_secs(15);
/// The longest wait between two passes of a loop here. A change in etcd ends the wait sooner.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// A slice that this node serves or is loading.
#[derive(Default)]
pub(super) struct LocalSlice {
    /// `None` until the slice has loaded and caught up with the log.
    pub(super) replica: Option<Arc<Replica>>,
    /// Why the last attempt to load it or follow the log failed.
    last_error: Option<String>,
}

/// A slice that a layout assigns to this node.
#[derive(Clone)]
struct Assignment {
    /// The index's name.
    index: String,
    state: Arc<State>,
    generation: Generation,
    slice: Slice,
}

pub(super) struct Shard {
    pub(super) cluster: Arc<Cluster>,
    /// By [slice name](State::slice_name).
    pub(super) slices: Mutex<HashMap<String, LocalSlice>>,
    pub(super) step_inputs: StepInputs,
    pub(super) session: Arc<Session>,
    pub(super) cache: Cache,
}

impl Shard {
    /// Runs an encoded step of a compaction, and returns its answer.
    pub(super) async fn run_step(&self, request: Vec<u8>) -> Result<Vec<u8>> {
        let served = &|name: &str| locked(&self.slices).get(name).and_then(|local| local.replica.clone());
        StepRunner { cluster: &self.cluster, cache: &self.cache, inputs: &self.step_inputs, served }.run(request).await
    }

    /// The slices that any index's current or next layout assigns to this node, by slice name.
    fn assigned(&self) -> HashMap<String, Assignment> {
        let mut assigned = HashMap::new();
        for (index, state) in self.cluster.view.indexes() {
            for layout in state.layouts() {
                for slice in layout.slices.iter().filter(|slice| slice.nodes.contains(&self.session.name)) {
                    let (name, generation) = (state.slice_name(layout, slice), layout.generation.clone());
                    let (index, state, slice) = (index.clone(), state.clone(), slice.clone());
                    assigned.insert(name, Assignment { index, state, generation, slice });
                }
            }
        }
        assigned
    }

    /// Runs forever: starts a task for each newly assigned slice, stops those of unused slices, and evicts unused
    /// files.
    pub(super) async fn reconcile(self: Arc<Self>) {
        let (mut tasks, start) = (HashMap::<String, (Supervised, Instant)>::new(), Instant::now());
        let (mut last_eviction, found_at_start) = (start, self.cache.uids().unwrap_or_default());
        loop {
            for (name, assignment) in self.assigned() {
                if let Some((_, last_assigned)) = tasks.get_mut(&name) {
                    *last_assigned = Instant::now();
                    continue;
                }
                locked(&self.slices).entry(name.clone()).or_default();
                let (shard, slice_name) = (self.clone(), name.clone());
                let follow = move || shard.clone().follow(slice_name.clone(), assignment.clone());
                let task = self.cluster.workers.supervisor.spawn("log_follower", follow);
                tasks.insert(name, (task.expect("the runtime is running this task"), Instant::now()));
            }
            // Nothing is given up while etcd is unreachable, since coordinators may still be on an older layout.
            let is_unused = |name: &String, assigned: &Instant| {
                let is_read =
                    || locked(&self.slices).get(name).and_then(|local| local.replica.as_ref().map(|r| r.is_held()));
                assigned.elapsed() > UNASSIGNED_GRACE_PERIOD
                    && self.cluster.view.is_connected()
                    && is_read() != Some(true)
            };
            let stopping: Vec<_> =
                tasks.extract_if(|name, (_, last_assigned)| is_unused(name, last_assigned)).collect();
            for (_, (task, _)) in stopping {
                // The task holds the replica too, and must not be the last to drop it.
                task.stop().await;
            }
            let unused: Vec<_> = locked(&self.slices).extract_if(|name, _| !tasks.contains_key(name)).collect();
            if !unused.is_empty() {
                // Unmapping their files can take a while.
                tokio::task::spawn_blocking(|| drop(unused));
            }
            self.step_inputs.release_unused(&self.cluster.view);
            self.report();
            if last_eviction.elapsed() > 4 * POLL_INTERVAL && self.cluster.view.is_connected() {
                let uids = self.cluster.view.indexes().into_values().map(|state| state.uid.clone());
                let is_kept = |uid: &String| start.elapsed() < STARTUP_GRACE_PERIOD && found_at_start.contains(uid);
                let (keep, shard): (HashSet<_>, _) = (uids.filter(is_kept).collect(), self.clone());
                if let Err(error) = blocking(move || shard.cache.evict(&keep)).await {
                    tracing::warn!("old files stay in the cache: {error}");
                }
                last_eviction = Instant::now();
            }
            self.cluster.view.changed(POLL_INTERVAL).await;
        }
    }

    /// Updates this node's record in etcd: at once if the set of ready slices changed, and otherwise with the next
    /// heartbeat.
    fn report(&self) {
        let all = locked(&self.slices);
        let slices: BTreeMap<_, _> =
            all.iter().filter_map(|(name, local)| Some((name.clone(), local.replica.as_ref()?.newest().0))).collect();
        self.session.report(|node| {
            let urgent = node.slices.keys().ne(slices.keys());
            (node.slices, node.last_error) = (slices, all.values().find_map(|local| local.last_error.clone()));
            urgent
        });
    }

    /// Loads a slice, reports it as ready once it has caught up, and keeps applying the log while a layout uses its
    /// generation.
    async fn follow(self: Arc<Self>, name: String, Assignment { index, state, generation, slice }: Assignment) {
        // The uid is the index's unique id. Its incarnation also changes with each recovery of etcd.
        let (cluster, uid, incarnation) = (&self.cluster, &state.uid, state.incarnation());
        let (mut replica, mut backoff) = (None, Backoff::new(POLL_INTERVAL, 16 * POLL_INTERVAL));
        let for_searches = |snapshot| Version::for_searches(snapshot, None);
        loop {
            let step = async {
                let replica = match &replica {
                    Some(replica) => replica,
                    None => &*replica.insert(Arc::new(
                        Replica::load(cluster, &self.cache, uid, &generation, slice.segments.clone(), for_searches)
                            .await?,
                    )),
                };
                let in_use = |state: &Arc<State>| {
                    state.incarnation() == incarnation && state.layouts().any(|layout| layout.generation == generation)
                };
                if let Some(state) = cluster.view.index(&index).ok().map(|known| known.0).filter(in_use) {
                    replica.catch_up(cluster, state.head.sequence, &state.recent).await?;
                }
                replica.prune_history();
                Ok(replica.clone())
            };
            let outcome: Result<Arc<Replica>> = step.await;
            let last_error = outcome.as_ref().err().map(|error| format!("{index:?}: {error}"));
            let newly_ready = {
                let mut all = locked(&self.slices);
                // This task may run for a moment longer after its slice has been given up.
                let Some(local) = all.get_mut(&name) else { return };
                local.last_error.clone_from(&last_error);
                outcome.is_ok_and(|ready| local.replica.replace(ready).is_none())
            };
            if newly_ready {
                tracing::info!("serving segments {:?} of {index:?}, generation {}", slice.segments, generation.number);
                self.report();
            }
            if let Some(last_error) = last_error {
                tracing::warn!("{last_error}");
                backoff.wait().await;
            } else {
                backoff.reset();
                cluster.view.changed(POLL_INTERVAL).await;
            }
        }
    }

    /// Marks this node as draining, and waits until no slice is assigned to it. Returns early if no handover is
    /// possible, for lack of etcd, a compactor or another shard node.
    pub(super) async fn drain(&self) {
        let view = &self.cluster.view;
        self.session.report(|node| !std::mem::replace(&mut node.draining, true));
        let can_hand_over = || {
            view.is_connected()
                && view.leader().is_some()
                && view.active_shards().iter().any(|other| *other != self.session.name)
        };
        while !self.assigned().is_empty() && can_hand_over() {
            view.changed(POLL_INTERVAL).await;
        }
    }
}
