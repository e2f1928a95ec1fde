//! The writer of an index: it encodes each write, commits it, and asks the compactor to run when that is needed.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use tokio::sync::oneshot;

use super::committer::{Committer, Pending, Trigger};
use super::compactor::{Compactor, Control, Message, Task};
use super::workers::Workers;
use crate::build::Encoder;
use crate::error::{Error, Result};
use crate::monitor::{Interrupt, Monitor, Progress, StopOnDrop};
use crate::request::{Operation, Write, check_patched, check_row_count};
use crate::runtime::{ActorHandle, block_on, restarted};
use crate::store::{Change, Follower, Version};
use crate::vectors::Vectors;

/// Holds the write lock of an index's folder. Dropping it releases the lock and cancels any compaction.
pub(crate) struct Writer {
    committer: Arc<Committer>,
    /// `None` once the writer is closed.
    pub(super) compactor: ArcSwapOption<ActorHandle<Message>>,
    control: Arc<Control>,
    workers: Arc<Workers>,
    progress: Option<Progress>,
}

impl Writer {
    /// Takes the write lock of the index that `known` follows, and starts its compactor.
    pub(crate) fn open(known: &Follower, workers: Arc<Workers>, progress: Option<Progress>) -> Result<Self> {
        let committer = Arc::new(workers.pools.run_write(&Monitor::default(), None, || Committer::open(known))?);
        let control = Arc::new(Control::default());
        let shared = (committer.clone(), control.clone(), workers.clone());
        let compactor = ActorHandle::spawn(&workers.supervisor, "compactor", move |myself| {
            let (committer, control, workers) = shared.clone();
            Compactor::new(myself, committer, control, workers)
        })?;
        Ok(Self { committer, compactor: ArcSwapOption::from_pointee(compactor), control, workers, progress })
    }

    /// Whether the index at the path is still the one that this writer opened. Once it is not, all writes fail.
    pub(crate) fn is_current(&self) -> Result<bool> {
        self.committer.fence.is_intact()
    }

    /// A reader that continues from this writer's last version, for when the writer is no longer current.
    pub(crate) fn follower(&self) -> Follower {
        self.committer.fence.follower(self.version())
    }

    pub(crate) fn version(&self) -> Arc<Version> {
        self.committer.current.load_full()
    }

    /// Makes a [normalized](Write::normalized) write durable and visible, and returns how many rows it deleted. It first
    /// waits for a compaction if too many writes are uncompacted.
    pub(crate) fn write(&self, write: &Write, interrupt: Option<&Interrupt>) -> Result<u64> {
        self.workers.pools.check_process()?;
        if let Some(deleted) = write.id.as_ref().and_then(|id| self.version().applied_writes.get(id)) {
            return Ok(deleted);
        }
        while self.committer.meets(Trigger::WriteStall) {
            self.compact_if(Trigger::WriteStall, interrupt)?;
        }
        // A compaction can replace the model between encoding and committing. The write is then encoded again.
        loop {
            let version = self.version();
            let (change, model) = (self.encode(write, &version, interrupt)?, version.snapshot.manifest.model.clone());
            drop(version);
            if let Some(deleted) = self.committer.commit(Pending { change, model, write_id: write.id.clone() })? {
                self.check_compaction();
                return Ok(deleted);
            }
        }
    }

    /// The log record of `write`, with its vectors assigned to lists and encoded by the model of `version`.
    fn encode(&self, write: &Write, version: &Version, interrupt: Option<&Interrupt>) -> Result<Change> {
        let (pools, monitor) = (&self.workers.pools, Monitor::default());
        let mut change = write.to_change(|vectors, ids| {
            let make = || pools.run_write(&monitor, None, || Ok(Encoder::from_snapshot(&version.snapshot)));
            let encoder = self.committer.encoder(&version.snapshot, make)?;
            pools.run_write(&monitor, interrupt, || encoder.records(vectors, ids, &monitor))
        })?;
        if !change.dense.is_empty() {
            let encoders = &self.committer.field_encoders;
            pools.run_write(&monitor, interrupt, || encoders.encode(&mut change, &version.snapshot, &monitor))?;
        }
        monitor.check()?;
        match &write.operation {
            Operation::SetAttributes { ids, .. } => drop(version.find_all(ids)?),
            Operation::UpdateAttributes { ids, patches } => {
                let stored = version.find_all(ids)?.into_iter().map(|address| version.attributes.get(address));
                check_patched(ids, patches, stored)?;
            }
            // The commit tests the filter again, so a row that stops matching meanwhile stays.
            Operation::DeleteMatching(filter) => change.deletes = matching_ids(&version.filtered(filter)?)?,
            Operation::Upsert { .. } | Operation::Delete(_) | Operation::Alter(_) => {}
        }
        Ok(change)
    }

    /// Starts a background compaction if one is needed.
    pub(crate) fn check_compaction(&self) {
        if self.control.claim_check(&self.committer) {
            self.send(Message::Check);
        }
    }

    /// Whether a background compaction is running, or waiting for its turn or for a retry.
    pub(crate) fn has_compaction_pending(&self) -> bool {
        self.control.is_check_pending()
    }

    /// Compacts if the index meets `trigger`, and waits for that.
    pub(crate) fn compact_if(&self, trigger: Trigger, interrupt: Option<&Interrupt>) -> Result<()> {
        if self.committer.meets(trigger) { self.run(Task::CompactIf(trigger), interrupt) } else { Ok(()) }
    }

    /// Compacts, and calibrates on `queries` now and in later compactions.
    pub(crate) fn tune(&self, queries: Vectors<'static>, interrupt: Option<&Interrupt>) -> Result<()> {
        self.run(Task::Tune(queries), interrupt)
    }

    fn send(&self, message: Message) {
        if let Some(compactor) = &*self.compactor.load() {
            compactor.send(message);
        }
    }

    fn run(&self, task: Task, interrupt: Option<&Interrupt>) -> Result<()> {
        self.workers.pools.check_process()?;
        let (monitor, (reply, done)) = (StopOnDrop(Arc::new(Monitor::new(self.progress.clone()))), oneshot::channel());
        let is_stalled = matches!(task, Task::CompactIf(Trigger::WriteStall));
        self.send(Message::Run(task, monitor.0.clone(), reply));
        let unanswered = |_| if self.control.is_closed() { Error::Interrupted } else { restarted("compactor") };
        let outcome = async {
            tokio::select! {
                biased;
                outcome = done => outcome.map_err(unanswered)?,
                // The task may be queued behind a long job, which flushes as it goes.
                () = self.committer.stall_ended(), if is_stalled => Ok(()),
            }
        };
        block_on(outcome, interrupt)
    }

    /// Cancels any compaction and releases the write lock. Writes fail from here on.
    pub(crate) fn close(&self) {
        // A forked child has none of the threads that this would wait for.
        if self.workers.pools.check_process().is_ok() {
            self.control.close();
            self.compactor.store(None);
            self.committer.close();
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.close();
    }
}

/// The ids of the rows in the match set of `version`, unless they are too many for one write.
pub(crate) fn matching_ids(version: &Version) -> Result<Vec<u64>> {
    check_row_count(version.matching_rows() as usize, 0)?;
    let id = |address| version.vectors.id(address);
    Ok(match version.match_set.as_ref().and_then(|match_set| match_set.listed()) {
        Some(rows) => rows.iter().copied().map(id).collect(),
        None => version.live_rows(|_| true).map(id).collect(),
    })
}
