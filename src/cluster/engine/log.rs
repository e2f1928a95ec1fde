//! Appends a write to an index's log, in three steps:
//!
//! - The write's data, its batch, is put in the object store.
//! - One etcd transaction gives it the next sequence number, by compare-and-swap on the index's state. This is the
//!   commit point. The transaction also records the write's id, so that a retry is applied only once.
//! - A checkpoint in the [journal](crate::cluster::node::journal), etcd's backup in the store, records the commit. Only
//!   then is the write acknowledged.
//!
//! Every shard follows the same log, so a write is atomic across shards.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::index::ClusterEngine;
use crate::cluster::metadata::etcd::Item;
use crate::cluster::metadata::records::{Entry, Position, State, applied_write_key, entry_key};
use crate::cluster::metadata::view::conflict_backoff;
use crate::cluster::metadata::write_ids::WriteIdLeases;
use crate::cluster::node::batch::EncodedBatch;
use crate::cluster::objects::Prefix;
use crate::error::{Code, Error, Result, fail};
use crate::rpc::unique_id;
use crate::runtime::Backoff;

/// How many of the last log entries are copied into the index's state.
const RECENT_ENTRIES: usize = 4;
/// How long a transaction with an unknown outcome is retried, to learn whether it was applied.
const COMMIT_RETRY_PERIOD: Duration = Duration::from_secs(5);

/// A write that is ready to be appended.
pub(super) struct PendingWrite {
    pub(super) object: EncodedBatch,
    pub(super) rows: u64,
    /// The write id that the client gave.
    pub(super) id: Option<String>,
    /// How many rows it deletes, as counted just before the commit.
    pub(super) deleted: u64,
}

/// A write whose batch is in the store.
struct StagedWrite<'a> {
    write: &'a PendingWrite,
    /// The name of the batch's object.
    batch: String,
    /// The log's last sequence number as known when the batch was stored. The batch's name starts with it.
    base: u64,
    /// The etcd key that records the write's id once it is applied. A write without an id gets a random one.
    applied_key: &'a str,
}

enum Commit {
    /// The write is in the log at or before `sequence`, and deleted this many rows.
    Applied { sequence: u64, deleted: u64 },
    /// A compaction has merged writes beyond the batch's `base`. Garbage collection may therefore have removed the
    /// batch, and it must be stored again. This holds the newer state.
    BatchExpired(Arc<State>),
}

impl ClusterEngine {
    /// Commits `write`, unless one with its id was committed before. Returns how many rows the committed write deleted.
    pub(super) async fn append(&self, state: Arc<State>, write: PendingWrite) -> Result<u64> {
        let mut in_doubt = false;
        let outcome = self.append_durably(state, &write, &mut in_doubt).await;
        outcome.map_err(|error| match error.code() {
            _ if in_doubt => Error::Service {
                code: Code::OutcomeUnknown,
                message: format!("it is unknown whether the write was applied: {error}"),
            },
            code @ Code::Unavailable => Error::Service { code, message: format!("the write was not applied: {error}") },
            _ => error,
        })
    }

    /// Stores, commits and journals `write`. Sets `in_doubt` while the write may be in the log.
    async fn append_durably(&self, mut state: Arc<State>, write: &PendingWrite, in_doubt: &mut bool) -> Result<u64> {
        let (view, applied_key) =
            (&self.cluster.view, applied_write_key(&self.uid, &write.id.clone().unwrap_or_else(unique_id)));
        let interruptions = view.interruptions();
        let (sequence, deleted) = loop {
            let (base, batch) = (state.head.sequence, write.object.new_name(state.head.sequence));
            self.cluster.objects.put(&self.uid, Prefix::Batches, &batch, write.object.bytes.clone()).await?;
            match self.commit(&StagedWrite { write, batch, base, applied_key: &applied_key }, in_doubt).await? {
                Commit::Applied { sequence, deleted } => break (sequence, deleted),
                Commit::BatchExpired(newer) => state = newer,
            }
        };
        *in_doubt = true;
        self.journal.record(sequence, || self.last_seen()).await?;
        if view.interruptions() != interruptions {
            // Contact with etcd was lost meanwhile, so a recovery may have read the journal before the checkpoint was
            // there. This read fails if there was a recovery.
            self.state(false).await?;
        }
        Ok(deleted)
    }

    /// Runs the etcd transaction, and retries it after conflicts and after errors that leave its outcome unknown.
    async fn commit(&self, staged: &StagedWrite<'_>, in_doubt: &mut bool) -> Result<Commit> {
        let (queued, mut commit_state) = (Instant::now(), self.commit_state.lock().await);
        if let Some((_, error)) = commit_state.gave_up.as_ref().filter(|(when, _)| *when > queued) {
            return Err(error.duplicate());
        }
        let (began, mut conflicts) = (Instant::now(), conflict_backoff());
        let mut failures = Backoff::new(COMMIT_RETRY_PERIOD / 100, COMMIT_RETRY_PERIOD / 5);
        let mut conflict_count = 0;
        loop {
            let (known, revision) = self.check_incarnation(self.cluster.view.index(&self.name))?;
            if known.latest.merged.sequence > staged.base {
                return Ok(Commit::BatchExpired(known));
            }
            // A write must not extend a log that was rolled back.
            self.journal.check(&known).await?;
            match self.try_commit(staged, (&known, revision), &mut commit_state.leases, in_doubt).await {
                Ok(Some(applied)) => return Ok(applied),
                // A conflict brings the newer state with it, so the first few tries follow at once.
                Ok(None) if conflict_count < 3 => conflict_count += 1,
                Ok(None) => conflicts.wait().await,
                Err(error) => {
                    commit_state.leases.discard();
                    let is_transient = error.code() == Code::Unavailable && self.cluster.view.rollback().is_none();
                    if !(*in_doubt && is_transient && began.elapsed() < COMMIT_RETRY_PERIOD) {
                        commit_state.gave_up = is_transient.then(|| (Instant::now(), error.duplicate()));
                        return Err(error);
                    }
                    failures.wait().await;
                }
            }
        }
    }

    /// One transaction that appends to the log after the state `known`. Returns `None` if the index's key is no longer
    /// at `revision`.
    async fn try_commit(
        &self,
        &StagedWrite { write, ref batch, applied_key, .. }: &StagedWrite<'_>,
        (known, revision): (&State, i64),
        leases: &mut WriteIdLeases,
        in_doubt: &mut bool,
    ) -> Result<Option<Commit>> {
        let (etcd, view, mut state) = (&self.cluster.etcd, &self.cluster.view, known.clone());
        let (sequence, Position { rows, bytes, .. }) = (known.head.sequence + 1, known.head);
        let entry =
            Entry { sequence, batch: batch.clone(), applied_write: write.id.clone().map(|id| (id, write.deleted)) };
        state.head = Position { sequence, rows: rows + write.rows, bytes: bytes + write.object.bytes.len() as u64 };
        state.journaled = state.journaled.max(self.journal.journaled());
        state.recent.drain(..state.recent.len().saturating_sub(RECENT_ENTRIES - 1));
        state.recent.push(entry.clone());
        let transaction = (etcd.transaction().if_absent(applied_key).or_read(applied_key))
            .put(applied_key, &write.deleted, Some(leases.next(etcd).await?))
            .put(&entry_key(&self.uid, sequence), &entry, None);
        let already_applied = |item: &Item| -> Result<Option<Commit>> {
            let deleted = item.value.as_ref().map(|_| item.parse()).transpose()?;
            let sequence = self.last_seen()?.head.sequence;
            Ok(deleted.map(|deleted| Commit::Applied { sequence, deleted }))
        };
        let was_in_doubt = std::mem::replace(in_doubt, true);
        match view.commit(&self.name, Some(revision), Some(state), transaction).await {
            Ok(Ok(())) => Ok(Some(Commit::Applied { sequence, deleted: write.deleted })),
            Ok(Err(read)) => {
                // No copy of this or an earlier transaction can be applied later, since the revision has moved on.
                *in_doubt = read.iter().any(|item| item.value.is_some());
                read.first().map_or(Ok(None), already_applied)
            }
            // The transaction that takes etcd over its quota is applied, and yet answered with this error.
            Err(error) if error.code() == Code::Storage => {
                let item = etcd.get(applied_key).await?;
                view.read_index(&self.name).await?;
                *in_doubt = was_in_doubt || item.value.is_some();
                already_applied(&item)?.map_or(Err(error), |applied| Ok(Some(applied)))
            }
            Err(error) => Err(error),
        }
    }

    /// Backpressure: refuses a write while the unmerged writes take half of the index's `memory` limit, in bytes.
    pub(super) fn check_backlog(state: &State, memory: u64) -> Result<()> {
        if state.head.bytes - state.current.generation.merged.bytes >= memory / 2 {
            fail!(
                Code::Overloaded,
                "writes have outrun the compactor; `insitu cluster status` shows whether one is at work"
            );
        }
        Ok(())
    }
}
