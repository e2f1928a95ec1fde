//! Keeps writes flowing during a long job: a retraining or a calibration. It flushes the delta (the writes since the
//! snapshot) with the old model whenever that takes too much memory.
//!
//! A retraining does not see those writes. So the flusher keeps the logs that each flush retires open, and they are then
//! replayed into the retrained snapshot.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use super::committer::{Committer, LogSwitch, Trigger};
use crate::build::{Compaction, Encoder, FieldEncoders};
use crate::error::{Error, Result};
use crate::monitor::{Monitor, contain};
use crate::store::{Log, Snapshot, Version};

/// How often the size of the delta is looked at.
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// The most retired logs that are kept open, each with a file descriptor. After that, writers wait for the retraining.
const MAX_RETIRED_LOGS: usize = 256;
/// While logs are replayed, there is at most one flush for this many of them. The replay thus ends however fast writers are.
const LOGS_PER_FLUSH: usize = 2;

/// The writes that a retraining has not seen.
struct MissedWrites {
    /// The generation of the retrained files.
    generation: u64,
    /// Each retired log, positioned at its first such write, and its end.
    retired: VecDeque<(Log, u64)>,
    /// The current log, positioned likewise.
    current: Log,
}

pub(super) struct Flusher<'a> {
    committer: &'a Committer,
    monitor: &'a Arc<Monitor>,
    /// The highest generation that any file has. Flushes and the retraining take their numbers from here.
    last_generation: u64,
    missed: Option<MissedWrites>,
}

impl<'a> Flusher<'a> {
    pub(super) fn new(committer: &'a Committer, monitor: &'a Arc<Monitor>) -> Self {
        let last_generation = committer.current.load().snapshot.manifest.generation;
        Self { committer, monitor, last_generation, missed: None }
    }

    /// Prepares a compaction of `version` under an unused generation.
    pub(super) fn compaction<'v>(&mut self, version: &'v Version) -> Result<Compaction<'v>>
    where
        'a: 'v,
    {
        self.last_generation += 1;
        Compaction::new(version, None, self.last_generation, &self.committer.directory, self.monitor)
    }

    /// Runs `work` on this thread, and flushes on other threads meanwhile. If a flush fails, `work` is cancelled.
    pub(super) fn during<T>(&mut self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let (threads, monitor) = (rayon::current_num_threads(), self.monitor);
        std::thread::scope(|scope| {
            let (working, ended) = channel::<()>();
            let flush_until_ended = move || {
                while ended.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                    if self.is_due() {
                        let pool = rayon::ThreadPoolBuilder::new().thread_name(|at| format!("insitu-flush-{at}"));
                        let pool = pool.num_threads(threads).build();
                        pool.map_err(|error| Error::Internal(error.to_string()))?.install(|| self.flush())?;
                    }
                }
                Ok(())
            };
            let flushing = scope.spawn(|| contain(flush_until_ended).inspect_err(|_| monitor.stop()));
            let outcome = work();
            drop(working);
            flushing.join().expect("its panics are contained").and(outcome)
        })
    }

    fn is_due(&self) -> bool {
        let has_room = self.missed.as_ref().is_none_or(|missed| missed.retired.len() < MAX_RETIRED_LOGS);
        has_room && self.committer.meets(Trigger::Flush)
    }

    fn flush(&mut self) -> Result<()> {
        let (committer, (version, log)) = (self.committer, self.committer.pin()?);
        let mut next = self.compaction(&version)?.flush()?;
        next.manifest.retraining = self.missed.as_ref().map(|missed| missed.generation);
        let manifest = next.manifest.clone();
        let LogSwitch { old_end, new } = committer.swap(&version, log, next, self.monitor)?;
        if let Some(MissedWrites { retired, current, .. }) = &mut self.missed {
            retired.push_back((std::mem::replace(current, new), old_end));
        }
        committer.compacted.notify_waiters();
        version.snapshot.manifest.remove_replaced_files(&manifest, &committer.directory)
    }

    /// Runs `retrain`, which writes the generation after that of `pinned`, and commits its snapshot with all later writes.
    /// `pinned` and `log` come from [`Committer::pin`].
    pub(super) fn retrain(
        mut self,
        pinned: &Version,
        log: Log,
        retrain: impl FnOnce() -> Result<Snapshot>,
    ) -> Result<()> {
        self.last_generation += 1;
        self.missed = Some(MissedWrites { generation: self.last_generation, retired: VecDeque::new(), current: log });
        let (mut next, mut applied_writes) = (self.during(retrain)?, pinned.applied_writes.clone());
        let (mut encoder, field_encoders, mut replayed) = (None, FieldEncoders::default(), LOGS_PER_FLUSH);
        while let Some((mut log, end)) = self.missed.as_mut().and_then(|missed| missed.retired.pop_front()) {
            // The flush comes first, since the generation that is committed last must be the highest.
            if replayed >= LOGS_PER_FLUSH && self.is_due() {
                self.flush()?;
                replayed = 0;
            }
            let encoder = encoder.get_or_insert_with(|| Encoder::from_snapshot(&next));
            let mut version = Version::from(next);
            version.applied_writes = applied_writes;
            while let Some(changes) = log.read_before(end)? {
                for mut change in changes {
                    change.records =
                        encoder.recode(&change.records, pinned.snapshot.record_shape().size(), self.monitor)?;
                    field_encoders.encode(&mut change, &version.snapshot, self.monitor)?;
                    version.apply(&change);
                }
            }
            next = self.compaction(&version)?.flush()?;
            version.snapshot.manifest.remove_replaced_files(&next.manifest, &self.committer.directory)?;
            (applied_writes, replayed) = (version.applied_writes, replayed + 1);
        }
        // The version that `next` replaces: the current snapshot, and the write ids up to the current log's position.
        let mut replaced = Version::clone(&self.committer.current.load());
        replaced.applied_writes = applied_writes;
        let log = self.missed.take().expect("it was set above").current;
        self.committer.swap(&replaced, log, next, self.monitor).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::actors::committer::Pending;
    use crate::build::fixture::{Fixture, rows_of, vectors};
    use crate::monitor::eventually;
    use crate::store::{Change, Directory, Follower};
    use crate::{BuildOptions, Index};

    /// Upserts 500 rows and deletes 10. Its deletes of absent ids take a quarter of the memory limit, if it `fills`.
    fn write(committer: &Committer, number: u64, fills: bool) {
        let (version, ids) = (committer.current.load_full(), Vec::from_iter(1800 + 400 * number..2300 + 400 * number));
        let values = vectors(&Vec::from_iter(ids.iter().map(|id| id + 100_000 * number)));
        let records = Encoder::from_snapshot(&version.snapshot).records(&values, &ids, &Monitor::default()).unwrap();
        let mut deletes = Vec::from_iter(10 * number..10 * number + 10);
        deletes.resize(if fills { 1 << 20 } else { 10 }, 1 << 30);
        let (change, model) =
            (Change { deletes, records, ..Change::default() }, version.snapshot.manifest.model.clone());
        committer.commit(Pending { change, model, write_id: Some(number.to_string()) }).unwrap().unwrap();
    }

    #[test]
    fn writes_are_flushed_during_a_retraining_and_then_replayed() {
        let Fixture { directory, monitor, .. } = &Fixture::new(2000, BuildOptions::default().memory(32 << 20));
        let (committer, crashed) =
            (&Committer::open(&Follower::open_in(directory).unwrap()).unwrap(), tempfile::tempdir().unwrap());
        let ((pinned, log), mut expected) = (committer.pin().unwrap(), Vec::new());
        let retrain = || {
            let trained = Compaction::new(&pinned, None, 2, &committer.directory, monitor)?.retrain()?;
            for number in 0..2 {
                write(committer, number, true);
                eventually(|| !directory.path_of(format!("segment-{}-0", [1, 3][number as usize])).exists());
            }
            write(committer, 2, false);
            expected = rows_of(&committer.current.load());
            for file in std::fs::read_dir(directory.path()).unwrap().map(|entry| entry.unwrap()) {
                std::fs::copy(file.path(), crashed.path().join(file.file_name())).unwrap();
            }
            Ok(trained)
        };
        Flusher::new(committer, monitor).retrain(&pinned, log, retrain).unwrap();
        let version = Follower::open_in(directory).unwrap().version;
        let manifest = &version.snapshot.manifest;
        assert_eq!((&*manifest.model.name, manifest.generation, manifest.retraining), ("model-2", 6, None));
        assert!(expected.len() == 3070 && rows_of(&version) == expected);
        assert!(["0", "1", "2"].iter().all(|id| version.applied_writes.get(id) == Some(10)));

        // A crash leaves the old model with every write. The retraining's files are removed, and it is begun again.
        std::fs::write(crashed.path().join("spill-2-0"), "rows").unwrap();
        let index = Index::open(crashed.path()).unwrap();
        let stored = || Follower::open_in(&Directory::open(crashed.path()).unwrap()).unwrap().version;
        assert!(["spill-2-0", "model-2"].iter().all(|name| !crashed.path().join(name).exists()));
        assert!(rows_of(&stored()) == expected && crate::build::needs_compaction(&stored()));
        index.compact().unwrap();
        assert!(rows_of(&stored()) == expected && stored().snapshot.manifest.model.name == "model-5");
    }
}
