//! Group commit for one index: the one place where a new version becomes durable and visible, whether it comes from
//! writes or from a compaction.
//!
//! A writer that finds no commit under way becomes the leader. It logs the writes of all who are waiting with one sync,
//! and publishes the new version with one atomic store.

use std::sync::{Arc, Condvar, Mutex, OnceLock};

use arc_swap::ArcSwap;
use tokio::sync::Notify;

use crate::build::{self, Encoder, FieldEncoders};
use crate::error::{Error, Result};
use crate::monitor::{Monitor, contain, locked};
use crate::runtime::WriteBuffer;
use crate::store::{Change, Directory, Fence, FileRef, Follower, Log, LogWriter, Snapshot, Version};

/// A compaction copies the writes made meanwhile into its new log. It blocks writers only for this many last bytes,
/// unless they outpace it for so many rounds.
const MAX_BLOCKING_COPY_BYTES: u64 = 1 << 20;
const MAX_COPY_ROUNDS: usize = 3;

/// How many rows a write deleted, or `None` if it must be encoded again because the model has changed.
type Outcome = Result<Option<u64>>;

/// A condition under which to compact.
#[derive(Clone, Copy)]
pub(crate) enum Trigger {
    /// There is any write since the snapshot, or an earlier release built the snapshot.
    AnyWrite,
    /// Enough has changed for a background compaction to pay.
    Threshold,
    /// The writes take so much memory that they cannot wait for a retraining or a calibration to end.
    Flush,
    /// So much has changed that writes must wait.
    WriteStall,
}

/// A write that is ready to be committed.
pub(super) struct Pending {
    pub(super) change: Change,
    /// The model that its rows were encoded by.
    pub(super) model: FileRef,
    /// With an id, it is applied once however often it is sent.
    pub(super) write_id: Option<String>,
}

/// Where a compaction has ended the old log, and a reader of the new log that is positioned after the same write.
pub(super) struct LogSwitch {
    pub(super) old_end: u64,
    pub(super) new: Log,
}

#[derive(Default)]
struct Queue {
    waiting: Vec<(Pending, Arc<OnceLock<Outcome>>)>,
    /// Whether a leader is committing an earlier group.
    has_leader: bool,
}

pub(super) struct Committer {
    pub(super) directory: Directory,
    pub(super) fence: Arc<Fence>,
    pub(super) current: ArcSwap<Version>,
    /// Held while `current` is replaced. `None` once closed.
    log_writer: Mutex<Option<LogWriter>>,
    queue: Mutex<Queue>,
    committed: Condvar,
    /// The encoder of the latest model that was asked for.
    encoder: Mutex<Option<(FileRef, Arc<Encoder>)>>,
    pub(super) field_encoders: FieldEncoders,
    /// This index's account in the process's memory budget.
    write_buffer: WriteBuffer,
    /// Notified after each compaction, which may be only one step of a long job.
    pub(super) compacted: Notify,
}

impl Committer {
    pub(super) fn open(known: &Follower) -> Result<Self> {
        let (log_writer, version) = LogWriter::open(known)?;
        let write_buffer = WriteBuffer::new(version.snapshot.manifest.training.build_params.memory);
        write_buffer.set(version.backlog.bytes);
        Ok(Self {
            write_buffer,
            directory: log_writer.directory().clone(),
            fence: log_writer.fence().clone(),
            current: ArcSwap::new(version),
            log_writer: Mutex::new(Some(log_writer)),
            queue: Mutex::default(),
            committed: Condvar::new(),
            encoder: Mutex::default(),
            field_encoders: FieldEncoders::default(),
            compacted: Notify::new(),
        })
    }

    fn publish(&self, version: Version) {
        self.write_buffer.set(version.backlog.bytes);
        self.current.store(Arc::new(version));
    }

    /// Whether the current version meets `trigger`, by the index's own limits or by the process's memory budget.
    pub(super) fn meets(&self, trigger: Trigger) -> bool {
        let version = self.current.load();
        match trigger {
            Trigger::AnyWrite => version.has_anything_to_compact(),
            Trigger::Threshold => build::needs_compaction(&version) || self.write_buffer.needs_compaction(),
            Trigger::Flush => {
                build::needs_flush(&version)
                    || build::must_stall_writes(&version)
                    || self.write_buffer.needs_compaction()
            }
            Trigger::WriteStall => build::must_stall_writes(&version) || self.write_buffer.must_stall(),
        }
    }

    /// Returns once a compaction has ended the need for writes to wait.
    pub(super) async fn stall_ended(&self) {
        loop {
            let compacted = self.compacted.notified();
            if !self.meets(Trigger::WriteStall) {
                return;
            }
            compacted.await;
        }
    }

    /// Releases the folder's write lock.
    pub(super) fn close(&self) {
        locked(&self.log_writer).take();
    }

    fn with_log_writer<T>(&self, work: impl FnOnce(&mut LogWriter) -> Result<T>) -> Result<T> {
        locked(&self.log_writer).as_mut().map_or(Err(Error::Interrupted), work)
    }

    /// The encoder for the model of `snapshot`. `make` is called only if the last one was for another model.
    pub(super) fn encoder(&self, snapshot: &Snapshot, make: impl FnOnce() -> Result<Encoder>) -> Result<Arc<Encoder>> {
        let mut kept = locked(&self.encoder);
        if let Some((_, encoder)) = kept.as_ref().filter(|kept| kept.0 == snapshot.manifest.model) {
            return Ok(encoder.clone());
        }
        Ok(kept.insert((snapshot.manifest.model.clone(), Arc::new(make()?))).1.clone())
    }

    /// Returns when `write` is durable and visible, as the leader of its group or as a follower.
    pub(super) fn commit(&self, write: Pending) -> Outcome {
        let (outcome, mut queue) = (Arc::new(OnceLock::new()), locked(&self.queue));
        queue.waiting.push((write, outcome.clone()));
        queue = self
            .committed
            .wait_while(queue, |queue| queue.has_leader && outcome.get().is_none())
            .unwrap_or_else(|poisoned| poisoned.into_inner());
        if outcome.get().is_none() {
            let (group, slots): (Vec<_>, Vec<_>) = std::mem::take(&mut queue.waiting).into_iter().unzip();
            queue.has_leader = true;
            drop(queue);
            let outcomes = contain(|| self.with_log_writer(|log_writer| self.commit_group(log_writer, group)));
            for (at, slot) in slots.iter().enumerate() {
                let _ = slot.set(outcomes.as_ref().map(|each| each[at]).map_err(Error::duplicate));
            }
            locked(&self.queue).has_leader = false;
            self.committed.notify_all();
        }
        outcome.wait().as_ref().copied().map_err(Error::duplicate)
    }

    fn commit_group(&self, log_writer: &mut LogWriter, group: Vec<Pending>) -> Result<Vec<Option<u64>>> {
        let (mut next, mut changes, mut outcomes) = (Version::clone(&self.current.load()), Vec::new(), Vec::new());
        for Pending { mut change, model, write_id } in group {
            let earlier = write_id.as_ref().and_then(|id| next.applied_writes.get(id));
            let has_models =
                (change.records.is_empty() || model == next.snapshot.manifest.model) && next.has_models_of(&change);
            if earlier.is_some() || !has_models {
                outcomes.push(earlier);
                continue;
            }
            outcomes.push(Some(next.apply_new(&mut change, write_id.as_deref())));
            if change.bytes() > 0 {
                changes.push(change);
            }
        }
        if !changes.is_empty() {
            log_writer.append(&changes.iter().collect::<Vec<_>>())?;
            self.publish(next);
        }
        Ok(outcomes)
    }

    /// The current version, and a reader of the log that is positioned after its last write.
    pub(super) fn pin(&self) -> Result<(Arc<Version>, Log)> {
        self.with_log_writer(|log_writer| Ok((self.current.load_full(), log_writer.log().clone())))
    }

    /// Commits a compaction: replaces the snapshot of `pinned` by `next`, and carries over the writes since, which it reads
    /// from `log`. Both come from [`Committer::pin`].
    pub(super) fn swap(&self, pinned: &Version, mut log: Log, next: Snapshot, monitor: &Monitor) -> Result<LogSwitch> {
        let old = &pinned.snapshot;
        // Synced now, so that writers need not wait for it under the lock below.
        next.manifest.sync_new_files(&old.manifest, &self.directory)?;
        let encoder = (next.manifest.model != old.manifest.model).then(|| Arc::new(Encoder::from_snapshot(&next)));
        let mut new_log = Log::create(&self.directory, next.manifest.generation)?;
        let mut version = Version::for_searches(next, Some(pinned));
        version.applied_writes = pinned.applied_writes.clone();
        let earlier_writes = pinned.applied_writes.to_vec();
        if !earlier_writes.is_empty() {
            new_log.write(&[&Change { earlier_writes, ..Change::default() }])?;
        }
        let field_encoders = FieldEncoders::default();
        let mut carry = |log: &mut Log, until: u64| {
            while let Some(mut changes) = log.read_before(until)? {
                for change in &mut changes {
                    if let Some(encoder) = &encoder {
                        change.records = encoder.recode(&change.records, old.record_shape().size(), monitor)?;
                    }
                    field_encoders.encode(change, &version.snapshot, monitor)?;
                    version.apply(change);
                }
                new_log.write(&changes.iter().collect::<Vec<_>>())?;
            }
            monitor.check()
        };
        for _ in 0..MAX_COPY_ROUNDS {
            let until = self.with_log_writer(|log_writer| Ok(log_writer.log().end()))?;
            if until - log.end() > MAX_BLOCKING_COPY_BYTES {
                carry(&mut log, until)?;
            }
        }
        let mut log_writer = locked(&self.log_writer);
        let log_writer = log_writer.as_mut().ok_or(Error::Interrupted)?;
        carry(&mut log, log_writer.log().end())?;
        log_writer.replace(&version.snapshot.manifest, new_log)?;
        if let Some(encoder) = encoder {
            *locked(&self.encoder) = Some((version.snapshot.manifest.model.clone(), encoder));
        }
        self.publish(version);
        Ok(LogSwitch { old_end: log.end(), new: log_writer.log().clone() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::actors::tests::built;
    use crate::monitor::eventually;

    /// Six writes wait behind a first. Two of them have the same id.
    #[test]
    fn writes_that_wait_together_share_one_frame_and_so_one_sync() {
        let folder = built();
        let committer = Committer::open(&Follower::open(folder.path()).unwrap()).unwrap();
        let (version, mut log) = committer.pin().unwrap();
        let delete = |id: u64| {
            let (change, model) =
                (Change { deletes: vec![id], ..Change::default() }, version.snapshot.manifest.model.clone());
            committer.commit(Pending { change, model, write_id: Some(id.to_string()) }).unwrap()
        };
        std::thread::scope(|scope| {
            let log_writer = locked(&committer.log_writer);
            scope.spawn(|| delete(0));
            eventually(|| locked(&committer.queue).has_leader);
            for id in [1, 2, 3, 4, 5, 5] {
                scope.spawn(move || assert_eq!(delete(id), Some(1)));
            }
            eventually(|| locked(&committer.queue).waiting.len() == 6);
            drop(log_writer);
        });
        let end = committer.pin().unwrap().1.end();
        let frames = std::iter::from_fn(|| log.read_before(end).unwrap());
        assert_eq!(frames.map(|changes| changes.len()).collect::<Vec<_>>(), [1, 5]);
    }
}
