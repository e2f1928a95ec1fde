//! A coordinator's writes: upserts, changes of attributes and of the schema, deletes, and the request for a compaction.
//!
//! Each write is encoded here as one batch, which [`super::log`] stores and appends to the index's log. Shard nodes
//! apply it from there. Throughout, `ids` are row ids, and `id` is the client's write id, which makes a retry safe.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::index::{ClusterEngine, READ_RETRY_PERIOD, lookup_request};
use super::log::PendingWrite;
use crate::cluster::metadata::records::State;
use crate::cluster::node::batch::LogBatch;
use crate::engine::Fields;
use crate::error::{Code, Result, fail};
use crate::monitor::Monitor;
use crate::record::{Alteration, Ids};
use crate::request::{Operation, Write, check_patched, check_row_count};
use crate::rpc::shard;
use crate::runtime::blocking;
use crate::store::Change;

/// How long a request for compaction waits while etcd, a compactor or all shard nodes are missing.
const NO_COMPACTOR_TIMEOUT: Duration = Duration::from_secs(20);

impl ClusterEngine {
    /// Checks `write`, appends it to the log, and returns how many rows it deleted.
    pub(super) async fn apply(self: &Arc<Self>, write: Write<'static>) -> Result<u64> {
        // The type of the ids never changes, so only a write that involves fields needs the latest schema.
        let involves_fields = match &write.operation {
            Operation::Upsert { fields, .. } => !fields.is_empty(),
            other => matches!(other, Operation::Alter(_)),
        };
        let (schema, space) = (self.record_schema(!involves_fields).await?, self.space);
        let write = blocking(move || write.normalized(space, &schema)).await?;
        let (mut deletes, mut deleted) = (Vec::new(), 0);
        let state = match &write.operation {
            Operation::Upsert { .. } => return self.upsert(write).await,
            Operation::SetAttributes { ids, .. } => {
                self.records(ids, Fields { vectors: false, attributes: false }).await?.0
            }
            Operation::UpdateAttributes { ids, patches } => {
                let (state, stored) = self.records(ids, Fields { vectors: false, attributes: true }).await?;
                check_patched(ids, patches, stored.attributes.into_iter().map(Ok)).map(|()| state)?
            }
            // A delete first asks the shards which rows it names, to return their number.
            Operation::Delete(ids) => {
                let (state, answers) = self.lookup_ids(ids, lookup_request(&[])).await?;
                let found = answers.iter().flat_map(|answer| &answer.found).filter(|&&at| (at as usize) < ids.len());
                deleted = found.map(|&at| ids.get(at as usize)).collect::<HashSet<_>>().len();
                state
            }
            Operation::DeleteMatching(filter) => {
                let request =
                    shard::LookupRequest { filter: filter.to_string(), with_matching_ids: true, ..lookup_request(&[]) };
                let (state, answers) = self.lookup(request).await?;
                deletes.extend(answers.into_iter().flat_map(|answer| answer.matching_ids));
                deleted = deletes.len();
                check_row_count(deleted, 0).map(|()| state)?
            }
            Operation::Alter(alteration) => return self.alter(alteration, write.id).await,
        };
        let mut change = write.to_change(|_, _| Ok(Vec::new()))?;
        change.deletes.extend(deletes);
        self.append_change(state, change, write.id, deleted as u64).await
    }

    async fn upsert(&self, write: Write<'static>) -> Result<u64> {
        let (state, table) = self
            .read_with_retry(false, |state| async move {
                Ok((state.clone(), self.routing_table(&state.current.generation).await?))
            })
            .await?;
        let (snapshot, encoder) = (table.version.snapshot.clone(), table.encoder(&self.cluster).await?);
        Self::check_backlog(&state, snapshot.manifest.training.build_params.memory)?;
        let (rows, id) = (write.operation.ids().map_or(0, Ids::len) as u64, write.id.clone());
        let slices = state.current.slices.clone();
        let encode = move || {
            let change = write.to_change(|vectors, ids| encoder.records(vectors, ids, &Monitor::default()))?;
            let (shape, slices) = (snapshot.record_shape(), table.list_slices(&slices));
            let batch = LogBatch::new(snapshot.manifest.model.clone(), shape.size(), change);
            // The first of a list's parts is in the slice that stores its new rows.
            let slice_of = |list| slices.of(list)[0].slice;
            Ok(if slices.slices() > 1 { batch.encode_by_slice(shape, slice_of) } else { batch.encode() })
        };
        self.append(state, PendingWrite { object: self.cluster.compute(encode).await?, rows, id, deleted: 0 }).await
    }

    /// Logs a change of the schema, and waits for the compaction that puts it into effect.
    async fn alter(&self, alteration: &Alteration, id: Option<String>) -> Result<u64> {
        let (schema, state) = (self.record_schema(false).await?, self.state(false).await?);
        // Unmerged writes may hold another alteration, which this one would undo.
        if schema.altered(alteration)? != schema || state.head != state.current.generation.merged {
            self.append_change(state, Change { alterations: vec![alteration.clone()], ..Change::default() }, id, 0)
                .await?;
            self.request_compaction().await?;
        }
        // This fails if another call has meanwhile added a different field of the same name.
        self.record_schema(true).await?.altered(alteration).map(|_| 0)
    }

    /// Appends a change that has no vectors to the log. `deleted` is the number of rows that it deletes.
    async fn append_change(&self, state: Arc<State>, change: Change, id: Option<String>, deleted: u64) -> Result<u64> {
        let snapshot = self.routing_table(&state.current.generation).await?.version.snapshot.clone();
        Self::check_backlog(&state, snapshot.manifest.training.build_params.memory)?;
        let rows = (change.deletes.len() + change.attributes.len() + change.patches.len()) as u64;
        let object = LogBatch::new(snapshot.manifest.model.clone(), 0, change).encode();
        self.append(state, PendingWrite { object, rows, id, deleted }).await
    }

    /// Asks the compactor to merge all writes so far into a new generation (snapshot), and waits until searches use it.
    pub(super) async fn request_compaction(&self) -> Result<()> {
        let state = self.state(false).await?;
        if state.head == state.latest.merged
            && self.routing_table(&state.latest).await?.version.snapshot.needs_upgrade()
        {
            // An empty write gives the compactor something to merge, and the merge upgrades the index.
            self.append_change(state, Change::default(), None, 0).await?;
        }
        let (view, head) = (&self.cluster.view, self.state(false).await?.head.sequence);
        view.update((&self.name, &self.incarnation), None, |state| {
            std::mem::replace(&mut state.compact_to, head) < head
        })
        .await?;
        let mut last_possible = Instant::now();
        while self.state(true).await?.current.generation.merged.sequence < head {
            view.check_no_rollback()?;
            if view.is_connected() && view.leader().is_some() && !view.active_shards().is_empty() {
                last_possible = Instant::now();
            } else if last_possible.elapsed() > NO_COMPACTOR_TIMEOUT {
                fail!(
                    Code::Unavailable,
                    "a compaction needs etcd, a shard and a compactor; `insitu cluster status` shows which are there"
                );
            }
            view.changed(READ_RETRY_PERIOD / 10).await;
        }
        Ok(())
    }
}
