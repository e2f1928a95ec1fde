//! Appends to an index's log. A write puts its batch in the store, and then one transaction gives it the
//! next sequence number. Every shard follows that one log, so a write is atomic across them.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use etcdrs::LeaseId;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::objects::Shelf;
use super::records::{Entry, Position, State, done_key, entry_key};
use super::remote::Remote;
use crate::error::{Code, Error, Result, fail};
use crate::rpc::unique_id;
use crate::store::{Change, FileRef};

/// Entries that an index's state repeats.
const RECENT: usize = 4;
/// The least time for which a write's id is remembered.
const MEMORY: Duration = Duration::from_secs(900);
/// How long a transaction that got no answer is asked after.
const PERSISTENCE: Duration = Duration::from_secs(5);

/// A write in the store. The coordinator picks each row's lists, so all shards agree on whose row it is.
#[derive(Serialize, Deserialize)]
pub(super) struct Batch {
    /// The model that the rows were encoded by, and the size of its records.
    pub(super) model: FileRef,
    pub(super) record_bytes: usize,
    pub(super) change: Change,
}

/// The lease that keeps write ids, and when it was granted. Holding it is a coordinator's turn to commit.
#[derive(Default)]
pub(super) struct Turn(Option<(LeaseId, Instant)>);

/// A write on its way to the log.
pub(super) struct Pending {
    pub(super) object: Bytes,
    pub(super) rows: u64,
    pub(super) id: Option<String>,
    /// How many rows it deletes, as of just before.
    pub(super) deleted: u64,
}

impl Remote {
    /// Commits `write`, unless one with its id has been, and gives how many rows that one deleted.
    pub(super) async fn append(&self, mut state: Arc<State>, write: Pending) -> Result<u64> {
        let (done, mut doubt) = (done_key(&self.uid, &write.id.clone().unwrap_or_else(unique_id)), None);
        let outcome = loop {
            let (base, name) = (state.head.sequence, format!("{}-{}", state.head.sequence, unique_id()));
            if let Err(error) = self.cluster.objects.put(&self.uid, Shelf::Batches, &name, write.object.clone()).await {
                break Err(error);
            }
            match self.commit(&write, (base, name), &done, &mut doubt).await {
                Ok(Err(newer)) => state = newer,
                Ok(Ok(deleted)) => break Ok(deleted),
                Err(error) => break Err(error),
            }
        };
        outcome.map_err(|error| match doubt {
            Some(_) => Error::Service {
                code: Code::OutcomeUnknown,
                message: format!("it is unknown whether the write was applied: {error}"),
            },
            None if error.code() == Code::Unavailable => {
                Error::Service { code: Code::Unavailable, message: format!("the write was not applied: {error}") }
            }
            None => error,
        })
    }

    /// Gives the newer state instead if a compaction has passed `base`, since the batch may then have been swept.
    async fn commit(
        &self,
        write: &Pending,
        (base, batch): (u64, String),
        done: &str,
        doubt: &mut Option<Instant>,
    ) -> Result<Result<u64, Arc<State>>> {
        let (etcd, view, mut turn) = (&self.cluster.etcd, &self.cluster.view, self.turn.lock().await);
        let lease = match turn.0.filter(|(_, since)| since.elapsed() < MEMORY) {
            Some((lease, _)) => lease,
            None => turn.0.insert((etcd.grant(2 * MEMORY).await?, Instant::now())).0,
        };
        loop {
            let (known, revision) = self.own(view.index(&self.name))?;
            if known.latest.folded.sequence > base {
                return Ok(Err(known));
            }
            let (mut state, Position { sequence, rows, bytes }) = (State::clone(&known), known.head);
            let entry = Entry { sequence: sequence + 1, batch: batch.clone() };
            state.head = Position {
                sequence: entry.sequence,
                rows: rows + write.rows,
                bytes: bytes + write.object.len() as u64,
            };
            state.recent.drain(..state.recent.len().saturating_sub(RECENT - 1));
            state.recent.push(entry.clone());
            let transaction = etcd.transaction().if_absent(done).put(done, &write.deleted, Some(lease));
            match view
                .commit(
                    &self.name,
                    Some(revision),
                    state,
                    transaction.put(&entry_key(&self.uid, entry.sequence), &entry, None),
                )
                .await
            {
                Ok(true) => return Ok(Ok(write.deleted)),
                Ok(false) => {
                    let (earlier, now) = tokio::join!(etcd.get(done), view.fresh(&self.name));
                    if let earlier @ super::etcd::Item { value: Some(_), .. } = earlier? {
                        return earlier.parse().map(Ok);
                    }
                    now?;
                }
                // Whether it was made or not, making it again is safe.
                Err(_) if doubt.get_or_insert_with(Instant::now).elapsed() < PERSISTENCE => {
                    tokio::time::sleep(PERSISTENCE / 50).await
                }
                Err(error) => return Err(error).inspect_err(|_| turn.0 = None),
            }
        }
    }

    /// Refuses a write while as many wait to be folded in as the index's memory allows.
    pub(super) fn check_room(state: &State, memory: u64) -> Result<()> {
        if state.head.bytes - state.current.generation.folded.bytes >= memory / 2 {
            fail!(
                Code::Overloaded,
                "writes have outrun the compactor; `insitu cluster status` shows whether one is at work"
            );
        }
        Ok(())
    }
}
