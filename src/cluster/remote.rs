//! An index of the cluster, as a coordinator reaches it. All that it holds can be read again from etcd and the store.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use super::Cluster;
use super::generation::Chart;
use super::log::{Batch, Pending, Turn};
use super::objects::sealed;
use super::peers::Peers;
use super::records::{Generation, Slice, State};
use super::select::attributes_in;
use crate::attributes::{Attributes, Filter, described};
use crate::error::{Code, Error, Result, fail};
use crate::index::Parts;
use crate::index::batch::check_count;
use crate::monitor::{Monitor, locked};
use crate::quantize::Space;
use crate::rpc::shard;
use crate::store::Change;
use crate::{Info, Vectors};

/// How long a read is tried again while slices are between nodes.
const PATIENCE: Duration = Duration::from_secs(3);
/// How long a compaction is waited for while no compactor is elected.
const LEADERLESS: Duration = Duration::from_secs(20);

pub(crate) struct Remote {
    pub(super) cluster: Arc<Cluster>,
    pub(super) peers: Arc<Peers>,
    pub(super) name: String,
    pub(crate) uid: String,
    pub(crate) space: Space,
    /// When the last read of etcd for this index began, and how it went.
    confirmed: tokio::sync::Mutex<Option<(Instant, Result<()>)>>,
    /// The newest generations that were asked for, newest first.
    charts: Mutex<Vec<Arc<Chart>>>,
    loading: tokio::sync::Mutex<()>,
    pub(super) turn: tokio::sync::Mutex<Turn>,
}

fn of_ids(ids: &[u64]) -> shard::LookupRequest {
    shard::LookupRequest { ids: ids.to_vec(), ..Default::default() }
}

impl Remote {
    pub(crate) fn new(cluster: Arc<Cluster>, peers: Arc<Peers>, name: &str, state: &State) -> Self {
        let (confirmed, charts, loading, turn) = Default::default();
        Self {
            cluster,
            peers,
            name: name.to_owned(),
            uid: state.uid.clone(),
            space: state.space,
            confirmed,
            charts,
            loading,
            turn,
        }
    }

    /// Refuses a state that is another index's.
    pub(super) fn own(&self, known: Result<(Arc<State>, i64)>) -> Result<(Arc<State>, i64)> {
        match known? {
            (state, _) if state.uid != self.uid => {
                fail!(Code::Unavailable, "the index was dropped and made again during the call")
            }
            known => Ok(known),
        }
    }

    /// The index with every write acknowledged before this call, unless the last known will do. Callers
    /// that arrive during one read of etcd share the next.
    pub(super) async fn state(&self, stale: bool) -> Result<Arc<State>> {
        if !stale {
            let (asked, mut last) = (Instant::now(), self.confirmed.lock().await);
            if last.as_ref().is_none_or(|(began, _)| *began <= asked) {
                *last = Some((Instant::now(), self.cluster.view.fresh(&self.name).await.map(drop)));
            }
            last.iter().try_for_each(|(_, outcome)| outcome.as_ref().copied().map_err(Error::duplicate))?;
        }
        Ok(self.own(self.cluster.view.index(&self.name))?.0)
    }

    pub(super) fn newest_chart(&self) -> Option<Arc<Chart>> {
        locked(&self.charts).first().cloned()
    }

    pub(super) async fn chart(&self, generation: &Generation) -> Result<Arc<Chart>> {
        let known = || locked(&self.charts).iter().find(|chart| chart.generation == *generation).cloned();
        if let Some(chart) = known() {
            return Ok(chart);
        }
        let _turn = self.loading.lock().await;
        if let Some(chart) = known() {
            return Ok(chart);
        }
        let chart = Arc::new(Chart::load(&self.cluster, &self.uid, generation, self.newest_chart()).await?);
        let mut charts = locked(&self.charts);
        charts.insert(0, chart.clone());
        charts.truncate(2);
        Ok(chart)
    }

    /// Loads what searches need now or soon will, so that none waits for it.
    pub(crate) async fn prepare(&self) -> Result<()> {
        for layout in self.state(true).await?.layouts() {
            self.chart(&layout.generation).await?;
        }
        Ok(())
    }

    /// Has `read` try the index's state again and again, for as long as it may be only a change of layout that fails it.
    pub(super) async fn reading<T, F: Future<Output = Result<T>>>(
        &self,
        stale: bool,
        read: impl Fn(Arc<State>) -> F,
    ) -> Result<T> {
        let (start, mut pause) = (Instant::now(), Duration::from_millis(5));
        loop {
            match read(self.state(stale).await?).await {
                Err(error) if error.code() == Code::Unavailable && start.elapsed() < PATIENCE => {
                    tokio::time::sleep(pause).await
                }
                outcome => return outcome,
            }
            pause = (pause * 2).min(PATIENCE / 20);
        }
    }

    /// Names a slice at the version of `state`, and gives the nodes that hold it.
    pub(super) fn pin(&self, state: &State, slice: &Slice, or_later: bool) -> (Option<shard::Pin>, Vec<String>) {
        let (slice, recent) = (
            state.current.name_of(&self.uid, slice),
            serde_json::to_vec(&state.recent).expect("plain data always encodes"),
        );
        let holders = self.cluster.view.holders(&slice);
        (Some(shard::Pin { slice, sequence: state.head.sequence, or_later, recent }), holders)
    }

    pub(super) fn unreachable(&self, state: &State, slice: &Slice, error: Error) -> Error {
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

    /// What every slice says at the version of `state`.
    pub(super) async fn ask_all(
        &self,
        state: &State,
        request: shard::LookupRequest,
        stale: bool,
    ) -> Vec<Result<shard::LookupResponse>> {
        let calls = state.current.slices.iter().map(|slice| {
            let (pin, holders) = self.pin(state, slice, stale);
            let work =
                2000.0 * request.ids.len() as f64 + if request.filter.is_empty() { 0.0 } else { slice.rows as f64 };
            let request = shard::LookupRequest { pin, ..request.clone() };
            let answer = self
                .peers
                .ask(holders, request, Some(work), |mut stub, request| async move { stub.lookup(request).await });
            async move { answer.await.map_err(|error| self.unreachable(state, slice, error)) }
        });
        join_all(calls.collect::<Vec<_>>()).await
    }

    /// What every slice says at the latest version.
    pub(super) async fn lookup(
        &self,
        request: shard::LookupRequest,
    ) -> Result<(Arc<State>, Vec<shard::LookupResponse>)> {
        let request = &request;
        self.reading(false, |state| async move {
            let answers = self.ask_all(&state, request.clone(), false).await.into_iter().collect::<Result<_>>()?;
            Ok((state, answers))
        })
        .await
    }

    pub(crate) async fn get(&self, ids: &[u64], parts: Parts) -> Result<(Vectors<'static>, Vec<Attributes>)> {
        let request =
            shard::LookupRequest { with_vectors: parts.vectors, with_attributes: parts.attributes, ..of_ids(ids) };
        let (answers, mut rows) =
            (self.lookup(request).await?.1, vec![None; if parts.vectors { ids.len() } else { 0 }]);
        for answer in &answers {
            for (&at, row) in answer.found.iter().zip(answer.vectors.chunks_exact(self.space.row_bytes())) {
                rows.get_mut(at as usize).into_iter().for_each(|slot| *slot = Some(row));
            }
        }
        let rows: Vec<_> =
            rows.into_iter().zip(ids).map(|(row, &id)| row.ok_or(Error::Absent(id))).collect::<Result<_>>()?;
        let attributes = if parts.attributes { attributes_in(&answers, ids)? } else { Vec::new() };
        Ok((Vectors::from_bytes(rows.concat(), self.space.dtype, self.space.dim)?, attributes))
    }

    pub(crate) async fn info(&self) -> Result<Info> {
        let (state, answers) = self.lookup(of_ids(&[])).await?;
        let (chart, sum) = (self.chart(&state.current.generation).await?, |part: fn(&shard::LookupResponse) -> u64| {
            answers.iter().map(part).sum()
        });
        let info = Info::of(&chart.version, &self.cluster.workers);
        let bytes = info.bytes + state.head.bytes - state.current.generation.folded.bytes;
        Ok(Info {
            count: sum(|answer| answer.rows),
            delta: sum(|answer| answer.delta),
            tombstones: sum(|answer| answer.tombstones),
            bytes,
            attributes: answers
                .first()
                .and_then(|answer| serde_json::from_str(&answer.schema).ok())
                .map(|schema| described(&schema))
                .unwrap_or_default(),
            ..info
        })
    }

    /// The rows are as they are to be stored.
    pub(crate) async fn upsert(
        &self,
        ids: Vec<u64>,
        vectors: Vectors<'static>,
        attributes: Vec<(u64, Attributes)>,
        id: Option<String>,
    ) -> Result<()> {
        let (state, chart) = self
            .reading(false, |state| async move { Ok((state.clone(), self.chart(&state.current.generation).await?)) })
            .await?;
        let (snapshot, encoder, rows) =
            (chart.version.snapshot.clone(), chart.encoder(&self.cluster).await?, ids.len() as u64);
        Self::check_room(&state, snapshot.manifest.training.recipe.memory)?;
        let encode = move || {
            let change = Change {
                records: encoder.records(&vectors, &ids, &Monitor::default())?,
                attributes,
                ..Change::default()
            };
            Ok(sealed(&Batch {
                model: snapshot.manifest.model.clone(),
                record_bytes: snapshot.record_shape().size(),
                change,
            }))
        };
        self.append(state, Pending { object: self.cluster.beside(encode).await?, rows, id, deleted: 0 }).await.map(drop)
    }

    pub(crate) async fn amend(&self, attributes: Vec<(u64, Attributes)>, id: Option<String>) -> Result<()> {
        let ids: Vec<u64> = attributes.iter().map(|row| row.0).collect();
        let (state, answers) = self.lookup(of_ids(&ids)).await?;
        let found: HashSet<_> = answers.into_iter().flat_map(|answer| answer.found).collect();
        if let Some((&absent, _)) = ids.iter().zip(0..).find(|(_, at)| !found.contains(at)) {
            return Err(Error::Absent(absent));
        }
        self.change(state, Change { attributes, ..Change::default() }, id, 0).await.map(drop)
    }

    /// With a filter, it finds the ids itself.
    pub(crate) async fn delete(&self, mut ids: Vec<u64>, condition: Option<Filter>, id: Option<String>) -> Result<u64> {
        ids.sort_unstable();
        ids.dedup();
        let filter = condition.as_ref().map(Filter::to_string).unwrap_or_default();
        let request = shard::LookupRequest { filter, with_matching_ids: condition.is_some(), ..of_ids(&ids) };
        let (state, answers) = self.lookup(request).await?;
        let deleted = answers.iter().map(|answer| (answer.found.len() + answer.matching_ids.len()) as u64).sum();
        ids.extend(answers.into_iter().flat_map(|answer| answer.matching_ids));
        check_count(ids.len(), 0)?;
        self.change(state, Change { deletes: ids, condition, ..Change::default() }, id, deleted).await
    }

    /// Commits a change that has no records.
    async fn change(&self, state: Arc<State>, change: Change, id: Option<String>, deleted: u64) -> Result<u64> {
        let snapshot = self.chart(&state.current.generation).await?.version.snapshot.clone();
        Self::check_room(&state, snapshot.manifest.training.recipe.memory)?;
        let rows = (change.deletes.len() + change.attributes.len()) as u64;
        let object = sealed(&Batch { model: snapshot.manifest.model.clone(), record_bytes: 0, change });
        self.append(state, Pending { object, rows, id, deleted }).await
    }

    /// Asks the compactor to fold in all writes so far, and waits until searches use the result.
    pub(crate) async fn compact(&self) -> Result<()> {
        let (view, head) = (&self.cluster.view, self.state(false).await?.head.sequence);
        view.update((&self.name, &self.uid), None, |state| std::mem::replace(&mut state.compact_to, head) < head)
            .await?;
        let mut led = Instant::now();
        while self.state(true).await?.current.generation.folded.sequence < head {
            if view.is_connected() && view.leader().is_some() && !view.members().is_empty() {
                led = Instant::now();
            } else if led.elapsed() > LEADERLESS {
                fail!(
                    Code::Unavailable,
                    "a compaction needs etcd, a shard and a compactor; `insitu cluster status` shows which are there"
                );
            }
            view.changed(PATIENCE / 10).await;
        }
        Ok(())
    }
}
