//! The journal: a backup in the object store of each index's metadata in etcd, from which `cluster recover` refills
//! etcd.
//!
//! It is a series of checkpoints under `UID/journal/`, where UID is the index's unique id. Each is one object, with the
//! index's state and the log entries that earlier checkpoints may lack. A write is acknowledged only once a checkpoint
//! covers it. Since a checkpoint covers all earlier writes as well, the journal has no gap even if a coordinator dies
//! between its etcd commit and its checkpoint. A dropped index leaves an empty object, the drop marker, which is never
//! removed.
//!
//! etcd always changes before the journal does. So a journal that is ahead of etcd proves that etcd was rolled back.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::cluster::Cluster;
use crate::cluster::metadata::records::{Entry, State, entry_key};
use crate::cluster::objects::{Prefix, encode_object};
use crate::error::{Code, Result, fail};

/// The name of the drop marker. It sorts after every checkpoint's name.
pub(crate) const DROP_MARKER: &str = "dropped";
/// How long a search waits for the comparison of etcd with the journal.
const SEARCH_CHECK_TIMEOUT: Duration = Duration::from_secs(1);
/// How long searches skip that comparison after it has failed or timed out.
const SEARCH_CHECK_BACKOFF: Duration = Duration::from_secs(10);

/// Orders the states of one index: by recoveries, then the last write, then the latest generation (snapshot). It never
/// decreases in etcd, so the checkpoint with the greatest is the newest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Progress {
    pub(crate) recoveries: u64,
    pub(crate) sequence: u64,
    pub(crate) generation: u64,
}

impl Progress {
    pub(crate) fn of(state: &State) -> Self {
        Self { recoveries: state.recoveries, sequence: state.head.sequence, generation: state.latest.number }
    }

    /// Parses the start of a checkpoint's name. `None` for any other object.
    pub(crate) fn from_name(name: &str) -> Option<Self> {
        let mut numbers = name.split('-').map(|number| number.parse().ok());
        Some(Self { recoveries: numbers.next()??, sequence: numbers.next()??, generation: numbers.next()?? })
    }
}

/// The start of a checkpoint's name. Names sort as the numbers do.
impl fmt::Display for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:010}-{:020}-{:020}", self.recoveries, self.sequence, self.generation)
    }
}

/// One object of the journal.
#[derive(Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    /// Tells apart clusters that share a store.
    pub(crate) cluster: String,
    /// The index's name.
    pub(crate) name: String,
    pub(crate) state: State,
    /// The log entries after `state.journaled`. Those that are merged into `state.latest` may be left out.
    pub(crate) entries: Vec<Entry>,
}

impl Checkpoint {
    /// The object's name, `RECOVERIES-SEQUENCE-GENERATION-CHECKSUM-JOURNALED`. Checkpoints that start or end at
    /// different entries get different names, so none overwrites one with more or other entries.
    pub(crate) fn object(&self) -> String {
        format!("{}-{}-{}", Progress::of(&self.state), last_write_checksum(&self.state), self.state.journaled)
    }
}

/// A checksum that distinguishes the last write of `state` from any other write with the same sequence number.
fn last_write_checksum(state: &State) -> String {
    format!("{:08x}", state.recent.last().map_or(0, |entry| crc32c::crc32c(entry.batch.as_bytes())))
}

/// Whether the journal object of this name shows a change that `state` lacks: a drop, more progress, or a different
/// write under the same sequence number (field 3 of the name is its checksum).
fn is_ahead_of(object: &str, state: &State) -> bool {
    let ours = Progress::of(state);
    let Some(theirs) = Progress::from_name(object) else { return object == DROP_MARKER };
    let is_same_position = (theirs.recoveries, theirs.sequence) == (ours.recoveries, ours.sequence);
    theirs > ours || (is_same_position && object.split('-').nth(3) != Some(&last_write_checksum(state)))
}

impl Cluster {
    /// Writes a checkpoint of `state`, or of a later state, given that the journal has the writes up to `journaled`.
    /// Returns the sequence number of the last write that it covers.
    pub(crate) async fn checkpoint(&self, name: &str, state: &State, journaled: u64) -> Result<u64> {
        let mut state = state.clone();
        let entries = loop {
            state.journaled = state.journaled.max(journaled).min(state.head.sequence);
            if let Some(entries) = self.unjournaled(&state).await? {
                break entries;
            }
            // A compaction has merged those entries since, and garbage collection has removed them from the log.
            let newer = self.view.read_index(name).await?.0;
            if newer.incarnation() != state.incarnation() || newer.latest == state.latest {
                fail!(Code::Unavailable, "etcd's log of {name:?} lacks entries before {}", state.head.sequence);
            }
            state = State::clone(&newer);
        };
        let checkpoint = Checkpoint { cluster: self.etcd.cluster.clone(), name: name.to_owned(), state, entries };
        let bytes = encode_object(&checkpoint);
        self.objects.put(&checkpoint.state.uid, Prefix::Journal, &checkpoint.object(), bytes).await?;
        Ok(checkpoint.state.head.sequence)
    }

    /// The entries that a checkpoint of `state` needs, unless etcd no longer has them all.
    async fn unjournaled(&self, state: &State) -> Result<Option<Vec<Entry>>> {
        let recent: Vec<_> = state.recent.iter().filter(|entry| entry.sequence > state.journaled).cloned().collect();
        let first = state.journaled.max(state.latest.merged.sequence) + 1;
        let end = recent.first().map_or(state.head.sequence + 1, |entry| entry.sequence);
        let older = if first < end { self.log_entries(&state.uid, first..end).await? } else { Vec::new() };
        Ok((older.len() as u64 == end.saturating_sub(first)).then(|| [older, recent].concat()))
    }

    /// The entries in the range `sequences` that an index's log in etcd still has.
    pub(crate) async fn log_entries(&self, uid: &str, sequences: std::ops::Range<u64>) -> Result<Vec<Entry>> {
        let [first, end] = [sequences.start, sequences.end].map(|sequence| entry_key(uid, sequence));
        self.etcd.range(&first..&end).await?.0.iter().map(|item| item.parse()).collect()
    }

    /// Records permanently that an index was dropped, so that no recovery brings it back.
    pub(crate) async fn write_drop_marker(&self, uid: &str) -> Result<()> {
        self.objects.put(uid, Prefix::Journal, DROP_MARKER, Bytes::new()).await
    }

    /// Fails if the journal is ahead of etcd, and then stops this node from following etcd. This is how a node detects
    /// a rollback if it never saw the lost changes.
    pub(crate) async fn check_against_journal(&self, name: &str, state: &State) -> Result<()> {
        let start = Progress { generation: 0, ..Progress::of(state) }.to_string();
        let later = self.objects.names_after(&state.uid, Prefix::Journal, &start).await?;
        let is_behind = |now: &State| now.uid == state.uid && later.iter().any(|object| is_ahead_of(object, now));
        // etcd changes before the journal does, so a read that starts now must show whatever was listed.
        if is_behind(state) && is_behind(&self.view.read_index(name).await?.0) {
            self.view.refresh().await?;
            if is_behind(&self.view.index(name)?.0) {
                let evidence = format!("etcd's revision went back: the store has later changes to {name:?}");
                self.view.report_rollback(evidence);
            }
        }
        self.view.check_no_rollback()
    }
}

/// A coordinator's writer for the journal of one [incarnation](State::incarnation) of an index. Concurrent writes share
/// checkpoints, as in group commit.
pub(crate) struct Journal {
    cluster: Arc<Cluster>,
    name: String,
    /// The last write that this node knows the journal to have.
    journaled: AtomicU64,
    /// Whether this node has written a checkpoint. It is locked while one is written.
    has_written: Mutex<bool>,
    /// The view's count of interruptions (losses of contact with etcd) at the last successful [`Journal::check`], or
    /// `u64::MAX` before the first.
    checked: AtomicU64,
    /// When a search last gave up on [`Journal::check`]. It is locked during a search's check.
    search_check_failed: Mutex<Option<Instant>>,
}

impl Journal {
    pub(crate) fn new(cluster: Arc<Cluster>, name: &str) -> Self {
        let (journaled, has_written, search_check_failed) = Default::default();
        Self { cluster, name: name.to_owned(), journaled, has_written, checked: u64::MAX.into(), search_check_failed }
    }

    pub(crate) fn journaled(&self) -> u64 {
        self.journaled.load(Relaxed)
    }

    /// Returns once the journal has write `sequence`. The first call always writes a checkpoint. `latest` gives the
    /// newest known state, so all callers that queue behind one checkpoint are covered by the next.
    pub(crate) async fn record(&self, sequence: u64, latest: impl Fn() -> Result<Arc<State>>) -> Result<()> {
        let mut has_written = self.has_written.lock().await;
        if !*has_written || self.journaled() < sequence {
            let state = latest()?;
            self.check(&state).await?;
            let journaled = self.cluster.checkpoint(&self.name, &state, self.journaled()).await?;
            self.journaled.fetch_max(journaled, Relaxed);
            *has_written = true;
        }
        if self.journaled() < sequence {
            fail!(Code::Unavailable, "etcd was replaced while write {sequence} was committed");
        }
        Ok(())
    }

    /// Checks that etcd is not behind the journal. It asks the store only if contact with etcd was interrupted since
    /// the last check.
    pub(crate) async fn check(&self, state: &State) -> Result<()> {
        let interruptions = self.cluster.view.interruptions();
        if self.checked.load(Relaxed) != interruptions {
            self.cluster.check_against_journal(&self.name, state).await?;
            self.checked.store(interruptions, Relaxed);
        }
        Ok(())
    }

    /// Calls [`Journal::check`], but tolerates a store that is slow or down, since searches do not otherwise need it.
    pub(crate) async fn check_for_search(&self, state: &State) -> Result<()> {
        if self.checked.load(Relaxed) != self.cluster.view.interruptions() {
            let mut failed = self.search_check_failed.lock().await;
            if failed.is_none_or(|when| when.elapsed() > SEARCH_CHECK_BACKOFF) {
                let outcome = tokio::time::timeout(SEARCH_CHECK_TIMEOUT, self.check(state)).await;
                *failed = (!matches!(outcome, Ok(Ok(())))).then(Instant::now);
            }
        }
        self.cluster.view.check_no_rollback()
    }
}
