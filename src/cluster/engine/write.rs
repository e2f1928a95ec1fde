//! A coordinator's writes: upsert, set attributes, delete, and the request for a compaction.
//!
//! Each write is encoded here as one batch, which [`super::log`] stores and appends to the index's log. Shard nodes
//! apply it from there. Throughout, `ids` are row ids, and `id` is the client's write id, which makes a retry safe.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::index::{ClusterEngine, READ_RETRY_PERIOD, lookup_request};
use super::log::PendingWrite;
use crate::Vectors;
use crate::attributes::{Attributes, Filter};
use crate::cluster::metadata::records::State;
use crate::cluster::node::replica::LogBatch;
use crate::cluster::objects::encode_object;
use crate::error::{Code, Error, Result, fail};
use crate::monitor::Monitor;
use crate::request::{Operation, Write, check_row_count};
use crate::rpc::shard;
use crate::store::Change;

/// How long a request for compaction waits while etcd, a compactor or all shard nodes are missing.
const NO_COMPACTOR_TIMEOUT: Duration = Duration::from_secs(20);

impl ClusterEngine {
    /// Appends a [normalized](Write::normalized) write to the log, and returns how many rows it deleted.
    pub(super) async fn apply(&self, write: Write<'static>) -> Result<u64> {
        let attributes = write.attribute_rows();
        match write.operation {
            Operation::Upsert { ids, vectors, .. } => {
                self.upsert(ids.into_ints()?, vectors, attributes, write.id).await
            }
            Operation::SetAttributes { .. } => self.set_attributes(attributes, write.id).await,
            Operation::Delete(ids) => self.delete(ids.into_ints()?, None, write.id).await,
            Operation::Alter(_) | Operation::UpdateAttributes { .. } => {
                crate::error::refuse!("fields are not available yet")
            }
            Operation::DeleteMatching(filter) => self.delete(Vec::new(), Some(filter), write.id).await,
        }
    }

    async fn upsert(
        &self,
        ids: Vec<u64>,
        vectors: Vectors<'static>,
        attributes: Vec<(u64, Attributes)>,
        id: Option<String>,
    ) -> Result<u64> {
        let (state, table) = self
            .read_with_retry(false, |state| async move {
                Ok((state.clone(), self.routing_table(&state.current.generation).await?))
            })
            .await?;
        let (snapshot, encoder, rows) =
            (table.version.snapshot.clone(), table.encoder(&self.cluster).await?, ids.len() as u64);
        Self::check_backlog(&state, snapshot.manifest.training.build_params.memory)?;
        let encode = move || {
            let change = Change {
                records: encoder.records(&vectors, &ids, &Monitor::default())?,
                attributes,
                ..Change::default()
            };
            Ok(encode_object(&LogBatch {
                model: snapshot.manifest.model.clone(),
                record_bytes: snapshot.record_shape().size(),
                change,
            }))
        };
        self.append(state, PendingWrite { object: self.cluster.compute(encode).await?, rows, id, deleted: 0 }).await
    }

    async fn set_attributes(&self, attributes: Vec<(u64, Attributes)>, id: Option<String>) -> Result<u64> {
        let ids: Vec<u64> = attributes.iter().map(|row| row.0).collect();
        let (state, answers) = self.lookup(lookup_request(&ids)).await?;
        let found: HashSet<_> = answers.into_iter().flat_map(|answer| answer.found).collect();
        if let Some((&absent, _)) = ids.iter().zip(0..).find(|(_, at)| !found.contains(at)) {
            return Err(Error::Absent(absent));
        }
        self.append_change(state, Change { attributes, ..Change::default() }, id, 0).await
    }

    /// Deletes `ids`, or the rows that match `condition`. It first asks the shards which rows those are, to log their
    /// ids and to return their number.
    async fn delete(&self, mut ids: Vec<u64>, condition: Option<Filter>, id: Option<String>) -> Result<u64> {
        ids.sort_unstable();
        ids.dedup();
        let filter = condition.as_ref().map(Filter::to_string).unwrap_or_default();
        let request = shard::LookupRequest { filter, with_matching_ids: condition.is_some(), ..lookup_request(&ids) };
        let (state, answers) = self.lookup(request).await?;
        let deleted = answers.iter().map(|answer| (answer.found.len() + answer.matching_ids.len()) as u64).sum();
        ids.extend(answers.into_iter().flat_map(|answer| answer.matching_ids));
        check_row_count(ids.len(), 0)?;
        self.append_change(state, Change { deletes: ids, condition, ..Change::default() }, id, deleted).await
    }

    /// Appends a change that has no vectors to the log. `deleted` is the number of rows that it deletes.
    async fn append_change(&self, state: Arc<State>, change: Change, id: Option<String>, deleted: u64) -> Result<u64> {
        let snapshot = self.routing_table(&state.current.generation).await?.version.snapshot.clone();
        Self::check_backlog(&state, snapshot.manifest.training.build_params.memory)?;
        let rows = (change.deletes.len() + change.attributes.len()) as u64;
        let object = encode_object(&LogBatch { model: snapshot.manifest.model.clone(), record_bytes: 0, change });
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
