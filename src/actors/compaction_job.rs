//! One job of the compactor actor: the compactions that are due, each written and committed in turn.
//!
//! Flushing and merging take time in proportion to the memory limit, and writers may wait for them. Retraining and
//! calibrating take time in proportion to the index, so a [`Flusher`] runs beside them.

use std::sync::Arc;
use std::time::Duration;

use super::committer::Committer;
use super::flusher::Flusher;
use crate::build::{self, Compaction};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::store::{Log, Version};
use crate::vectors::Vectors;

/// How long a finished compaction waits for searches to release the old snapshot, in milliseconds.
const RELEASE_TIMEOUT_MS: usize = 200;

pub(super) struct Job<'a> {
    pub(super) committer: &'a Committer,
    /// Queries to calibrate on, now and later.
    pub(super) tuning: Option<&'a Vectors<'a>>,
    /// Whether a stalled writer waits for the job. It then leaves long work to the next one.
    pub(super) is_urgent: bool,
    pub(super) monitor: &'a Arc<Monitor>,
}

impl Job<'_> {
    pub(super) fn run(mut self) -> Result<()> {
        let current = || self.committer.current.load_full();
        // A dense field may be due for calibration with nothing new written. That is part of a merge.
        let has_due_field = current().dense.values().any(|field| build::needs_compaction(field));
        if self.tuning.is_some() || current().has_anything_to_compact() || has_due_field {
            self.step(|version, log| self.merge_or_retrain(version, log))?;
        }
        if !self.is_urgent && build::needs_calibration(&current().snapshot) {
            self.step(|version, _| self.calibrate(version))?;
            if current().snapshot.manifest.retraining.is_some() {
                self.tuning = None;
                self.step(|version, log| self.merge_or_retrain(version, log))?;
            }
        }
        Ok(())
    }

    /// Runs `work` on the current version and its log, and removes the files that are no longer needed.
    fn step(&self, work: impl FnOnce(&Version, Log) -> Result<()>) -> Result<()> {
        let (committer, (version, log)) = (self.committer, self.committer.pin()?);
        // An attempt that failed may have left files under the names that this one uses.
        version.snapshot.manifest.collect_garbage(&committer.directory)?;
        let outcome = work(&version, log);
        if let Err(error) = committer.current.load_full().snapshot.manifest.collect_garbage(&committer.directory) {
            tracing::warn!("old files stay until the next compaction: {error}");
        }
        committer.compacted.notify_waiters();
        // The thread that unmaps a deleted file last must wait while the system frees it. That should not be a search.
        for _ in 0..if outcome.is_ok() { RELEASE_TIMEOUT_MS } else { 0 } {
            if (Arc::strong_count(&version), Arc::strong_count(&version.snapshot)) == (1, 1) {
                break;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        outcome
    }

    fn merge_or_retrain(&self, version: &Version, log: Log) -> Result<()> {
        let Self { committer, tuning, monitor, .. } = *self;
        let generation = version.snapshot.manifest.generation + 1;
        let compaction = Compaction::new(version, tuning, generation, &committer.directory, monitor)?;
        let next = match compaction.merge(false)? {
            Some(merged) => merged,
            None if build::is_bulk_load(version) => compaction.retrain()?,
            None if self.is_urgent => {
                let mut flushed = compaction.flush()?;
                flushed.manifest.retraining = Some(generation + 1);
                flushed
            }
            None => return Flusher::new(committer, monitor).retrain(version, log, || compaction.retrain()),
        };
        committer.swap(version, log, next, monitor).map(drop)
    }

    fn calibrate(&self, version: &Version) -> Result<()> {
        let Self { committer, monitor, .. } = *self;
        let (stored, mut flusher) = (Version::from(version.snapshot.clone()), Flusher::new(committer, monitor));
        let generation = stored.snapshot.manifest.generation;
        let calibration = Compaction::new(&stored, None, generation, &committer.directory, monitor)?;
        let calibrated = flusher.during(|| calibration.calibrate())?;
        let (version, log) = committer.pin()?;
        let next = flusher.compaction(&version)?.flush_with_calibration(&calibrated)?;
        committer.swap(&version, log, next, monitor).map(drop)
    }
}
