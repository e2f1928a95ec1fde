//! The one elected compactor: places slices, compacts, and sweeps.
//!
//! It is elected by putting a key under its lease, and every change that it commits is conditional on that
//! key. One that was paused or cut off can therefore waste work, but publish none.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use super::Cluster;
use super::cache::Cache;
use super::compaction::{compact, may_be_due, wanted_cut};
use super::placement::place;
use super::records::{Generation, LEADER, Layout, Leader, State};
use super::session::Session;
use super::sweep::{sweep_dropped, sweep_index};
use crate::error::Result;
use crate::rpc::unique_id;
use crate::store::Outline;

const TICK: Duration = Duration::from_millis(250);
/// How long the shard nodes must stay the same before segments are cut anew for them.
const SETTLED: Duration = Duration::from_secs(3);
/// How long a layout waits for its last replicas, once each slice has one.
const STRAGGLERS: Duration = Duration::from_secs(60);

/// Stands for election for as long as the future is kept. Its copies of indexes go in `folder`.
pub(crate) fn lead(
    cluster: Arc<Cluster>,
    session: Arc<Session>,
    folder: &Path,
) -> Result<impl Future<Output = ()> + use<>> {
    let cache = Arc::new(Cache::open(folder)?);
    Ok(async move {
        // A bid that got no answer may have won, so a term is renewed only once it has been served.
        let mut me = Leader { node: session.name.clone(), term: unique_id() };
        loop {
            match (cluster.view.leader(), session.lease()) {
                (Some(leader), _) if leader == me => {
                    tracing::info!("elected as the compactor");
                    Arc::new(Term { cluster: cluster.clone(), cache: cache.clone(), leader }).serve().await;
                    tracing::info!("no longer the compactor");
                    me.term = unique_id();
                }
                (None, Some(lease)) => {
                    drop(cluster.etcd.transaction().if_absent(LEADER).put(LEADER, &me, Some(lease)).commit().await)
                }
                _ => {}
            }
            cluster.view.changed(TICK).await;
        }
    })
}

struct Term {
    cluster: Arc<Cluster>,
    cache: Arc<Cache>,
    leader: Leader,
}

/// Logs a failure, and waits before the next try.
async fn shrug(outcome: Result<()>, doing: &str) {
    if let Err(error) = outcome {
        tracing::warn!("{doing} failed, and is tried again: {error}");
        tokio::time::sleep(4 * TICK).await;
    }
}

impl Term {
    async fn serve(self: Arc<Self>) {
        let (view, mut tasks, mut tended) = (&self.cluster.view, JoinSet::new(), HashMap::new());
        tasks.spawn(self.clone().keep_sweeping());
        while view.leader().as_ref() == Some(&self.leader) {
            let indexes = view.indexes();
            for (name, state) in &indexes {
                tended.entry(state.uid.clone()).or_insert_with(|| {
                    let (term, name, uid) = (self.clone(), name.clone(), state.uid.clone());
                    tasks.spawn(async move {
                        tokio::join!(term.keep_placing(&name, &uid), term.keep_compacting(&name, &uid));
                    })
                });
            }
            let gone = tended.extract_if(|uid, _| indexes.values().all(|state| state.uid != *uid));
            gone.for_each(|(_, task)| task.abort());
            while tasks.try_join_next().is_some() {}
            view.changed(TICK).await;
        }
    }

    fn state(&self, name: &str, uid: &str) -> Option<Arc<State>> {
        let view = &self.cluster.view;
        view.index(name).ok().map(|known| known.0).filter(|state| state.uid == uid && view.is_connected())
    }

    /// The outline of the latest generation, which `kept` remembers.
    async fn outline<'a>(&self, state: &State, kept: &'a mut Option<(Generation, Outline)>) -> Result<&'a Outline> {
        let outline = match kept.take().filter(|kept| kept.0 == state.latest) {
            Some((_, outline)) => outline,
            None => self.cluster.outline(&state.uid, &state.latest).await?,
        };
        Ok(&kept.insert((state.latest.clone(), outline)).1)
    }

    async fn keep_placing(&self, name: &str, uid: &str) {
        let (mut outline, mut staged) = (None, Instant::now());
        loop {
            if let Some(state) = self.state(name, uid) {
                shrug(self.place(name, &state, &mut outline, &mut staged).await, "placing").await;
            }
            self.cluster.view.changed(TICK).await;
        }
    }

    /// Stages a layout for the latest generation and the nodes that there are, or makes the staged one current.
    async fn place(
        &self,
        name: &str,
        state: &State,
        outline: &mut Option<(Generation, Outline)>,
        staged: &mut Instant,
    ) -> Result<()> {
        let (view, members, newest) =
            (&self.cluster.view, self.cluster.view.members(), state.next.as_ref().unwrap_or(&state.current));
        let (current, next) = if members.is_empty() {
            return Ok(());
        } else if (&newest.generation, &newest.members) != (&state.latest, &members) {
            let (sizes, seed) =
                (self.outline(state, outline).await?.sizes(), crc32c::crc32c(state.uid.as_bytes()) as usize);
            *staged = Instant::now();
            (
                state.current.clone(),
                Some(place(state.latest.clone(), &sizes, members, state.replicas, Some(&state.current), seed)),
            )
        } else if state.next.is_some() && self.is_ready(state, newest, staged.elapsed()) {
            (newest.clone(), None)
        } else {
            return Ok(());
        };
        let change = |now: &mut State| {
            let same = (&now.current, &now.next, &now.latest) == (&state.current, &state.next, &state.latest);
            (now.current, now.next) = (current.clone(), next.clone());
            same
        };
        view.update((name, &state.uid), Some(&self.leader), change).await.map(drop)
    }

    /// Whether searches are better off with `next` than with the current layout.
    fn is_ready(&self, state: &State, next: &Layout, waited: Duration) -> bool {
        let holders = |layout: &Layout| {
            let each = layout
                .slices
                .iter()
                .map(|slice| (slice, self.cluster.view.holders(&layout.name_of(&state.uid, slice))));
            each.map(|(slice, holders)| (!holders.is_empty(), slice.nodes.iter().all(|node| holders.contains(node))))
                .fold((true, true), |all, one| (all.0 && one.0, all.1 && one.1))
        };
        let (covered, whole) = holders(next);
        whole || (covered && (waited > STRAGGLERS || !holders(&state.current).0))
    }

    async fn keep_compacting(&self, name: &str, uid: &str) {
        let (mut outline, mut copy, mut members) = (None, None, (Vec::new(), Instant::now()));
        // What was last looked at and found to need nothing.
        let mut seen = None;
        loop {
            if self.cluster.view.members() != members.0 {
                members = (self.cluster.view.members(), Instant::now());
            }
            // One generation at a time, so that shards keep up.
            if let Some(state) =
                self.state(name, uid).filter(|state| state.next.is_none() && state.current.generation == state.latest)
            {
                let nodes = Some(members.0.len()).filter(|_| members.1.elapsed() > SETTLED);
                let situation = Some((state.latest.number, state.head.sequence, state.compact_to, nodes));
                let step = async {
                    let outline = self.outline(&state, &mut outline).await?;
                    let uneven = nodes.is_some_and(|nodes| wanted_cut(outline, (nodes, state.replicas)).is_some());
                    if uneven || may_be_due(&state) {
                        compact(&self.cluster, &self.cache, &self.leader, (name, &state), uneven, &mut copy).await?;
                    }
                    Ok(())
                };
                if seen != situation {
                    let outcome = step.await;
                    seen = situation.filter(|_| outcome.is_ok());
                    shrug(outcome, "compacting").await;
                }
            }
            copy.iter().for_each(|copy| copy.forget_old());
            tokio::time::sleep(TICK).await;
        }
    }

    async fn keep_sweeping(self: Arc<Self>) {
        // For each index, the generation that was current at its last sweep.
        let mut swept = HashMap::new();
        loop {
            tokio::time::sleep(8 * TICK).await;
            let (indexes, cache) = (self.cluster.view.indexes(), self.cache.clone());
            swept.retain(|uid, _| indexes.values().any(|state| state.uid == *uid));
            for (name, state) in &indexes {
                if swept.get(&state.uid) != Some(&state.current.generation.number) {
                    let outcome = sweep_index(&self.cluster, name, &state.uid).await;
                    swept.extend(outcome.is_ok().then(|| (state.uid.clone(), state.current.generation.number)));
                    shrug(outcome, "sweeping").await;
                }
            }
            let spared = indexes.values().map(|state| state.uid.clone()).collect();
            shrug(
                sweep_dropped(&self.cluster).await.and(crate::rpc::blocking(move || cache.evict(&spared)).await),
                "sweeping",
            )
            .await;
        }
    }
}
