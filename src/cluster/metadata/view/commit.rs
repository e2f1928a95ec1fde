//! Compare-and-swap updates of an index's state in etcd.
//!
//! They go through the [`View`], this node's cache of etcd. It supplies the revision to compare with, and is updated
//! from each outcome without waiting for its watch.

use std::sync::Arc;
use std::time::Duration;

use super::record_cache::Record;
use super::watch::View;
use crate::cluster::metadata::etcd::{Item, Transaction};
use crate::cluster::metadata::records::{EPOCH, INDEXES, LEADER, Leader, State};
use crate::error::Result;
use crate::monitor::locked;
use crate::runtime::Backoff;

/// The back-off between attempts at a transaction that conflicted with another node's.
pub(crate) fn conflict_backoff() -> Backoff {
    Backoff::new(Duration::from_micros(250), Duration::from_millis(16))
}

impl View {
    /// Sets the state of the index `name`, or deletes it if `state` is `None`, atomically with the rest of
    /// `transaction`. The index's key must still be at `revision`, or be absent if that is `None`.
    ///
    /// `Ok(Err(items))` means that a condition failed. The view then has the index's newer state, and `items` are the
    /// keys that `transaction` named with [`Transaction::or_read`].
    pub(crate) async fn commit(
        &self,
        name: &str,
        revision: Option<i64>,
        state: Option<State>,
        transaction: Transaction<'_>,
    ) -> Result<Result<(), Vec<Item>>> {
        self.check_no_rollback()?;
        let key = format!("{INDEXES}{name}");
        let (baseline, epoch) = {
            let cache = locked(&self.cache);
            (cache.baseline(), cache.epoch().cloned())
        };
        let transaction = match revision {
            Some(revision) => transaction.if_unchanged(&key, revision),
            None => transaction.if_absent(&key),
        };
        // A recovery changes the epoch. After one, the same revision number may stand for another value.
        let transaction = match epoch {
            Some(epoch) => transaction.if_equals(EPOCH, &epoch),
            None => transaction.if_absent(EPOCH),
        };
        let transaction = match &state {
            Some(state) => transaction.put(&key, state, None),
            None => transaction.remove(&key),
        };
        let outcome = transaction.or_read(&key).or_read(LEADER).or_read(EPOCH).run().await?;
        let Some(mut read) = outcome.conflict else {
            self.record_contact();
            let record = state.map_or(Record::Absent, |state| Record::Index(Arc::new(state)));
            self.update_cache(baseline, |cache| cache.insert(key, outcome.revision, record));
            return Ok(Ok(()));
        };
        // The last three keys are those added above. The rest are the caller's.
        let for_view = read.split_off(read.len().saturating_sub(3));
        self.observe(baseline, outcome.revision, &for_view).await.map(|()| Err(read))
    }

    /// Applies `change` to an index's state, retrying on conflicts, and returns whether it was committed. It is not if
    /// `change` returns false, if the index's [incarnation](State::incarnation) differs, or if `leader` is given and is
    /// no longer the elected compactor.
    ///
    /// After an etcd failover, `change` may be called on a state that it has already been applied to.
    pub(crate) async fn update(
        &self,
        (name, incarnation): (&str, &str),
        leader: Option<&Leader>,
        change: impl Fn(&mut State) -> bool,
    ) -> Result<bool> {
        let (mut known, mut backoff) = (self.read_index(name).await?, conflict_backoff());
        loop {
            let mut state = State::clone(&known.0);
            if state.incarnation() != incarnation || !change(&mut state) {
                return Ok(false);
            }
            let fenced = leader
                .into_iter()
                .fold(self.etcd.transaction(), |transaction, leader| transaction.if_equals(LEADER, leader));
            if self.commit(name, Some(known.1), Some(state), fenced).await?.is_ok() {
                return Ok(true);
            }
            if leader.is_some() && self.leader().as_ref() != leader {
                return Ok(false);
            }
            backoff.wait().await;
            known = self.index(name)?;
        }
    }
}
