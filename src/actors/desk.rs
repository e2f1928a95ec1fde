//! Where writes and compactions meet: the one place that makes a new version durable and visible.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, OnceLock};

use arc_swap::ArcSwap;

use crate::build::Encoder;
use crate::error::{Error, Result};
use crate::monitor::{Monitor, contain, locked};
use crate::store::{Change, FileRef, Ledger, Log, Snapshot, Version};

/// Bytes of writes that a compaction carries over while it holds up writers.
const LAST_BYTES: u64 = 1 << 20;

/// How many deletes found a row, or `None` if the model changed after the rows were encoded.
type Outcome = Result<Option<u64>>;

struct Waiting {
    change: Change,
    model: FileRef,
    outcome: Arc<OnceLock<Outcome>>,
}

#[derive(Default)]
struct Queue {
    waiting: Vec<Waiting>,
    /// Whether some caller is committing what waited before.
    led: bool,
}

pub(super) struct Desk {
    pub(super) folder: PathBuf,
    pub(super) current: ArcSwap<Version>,
    /// Held while `current` is replaced. `None` once closed.
    ledger: Mutex<Option<Ledger>>,
    queue: Mutex<Queue>,
    committed: Condvar,
    /// The encoder of the latest model that was asked for.
    encoder: Mutex<Option<(FileRef, Arc<Encoder>)>>,
}

impl Desk {
    pub(super) fn open(folder: &Path, known: &Snapshot) -> Result<Self> {
        let (ledger, version) = Ledger::open(folder, known)?;
        Ok(Self {
            folder: folder.to_owned(),
            current: ArcSwap::new(version),
            ledger: Mutex::new(Some(ledger)),
            queue: Mutex::default(),
            committed: Condvar::new(),
            encoder: Mutex::default(),
        })
    }

    /// Releases the folder.
    pub(super) fn close(&self) {
        locked(&self.ledger).take();
    }

    fn with_ledger<T>(&self, work: impl FnOnce(&mut Ledger) -> Result<T>) -> Result<T> {
        locked(&self.ledger).as_mut().map_or(Err(Error::Interrupted), work)
    }

    /// The encoder of `snapshot`, which `make` is asked for once.
    pub(super) fn encoder(&self, snapshot: &Snapshot, make: impl FnOnce() -> Result<Encoder>) -> Result<Arc<Encoder>> {
        let mut kept = locked(&self.encoder);
        if let Some((_, encoder)) = kept.as_ref().filter(|kept| kept.0 == snapshot.manifest.model) {
            return Ok(encoder.clone());
        }
        Ok(kept.insert((snapshot.manifest.model.clone(), Arc::new(make()?))).1.clone())
    }

    /// Commits `change`, whose rows were encoded by `model`. Whoever finds no commit under way makes one
    /// for all who wait, so they share a sync.
    pub(super) fn commit(&self, change: Change, model: FileRef) -> Outcome {
        let (outcome, mut queue) = (Arc::new(OnceLock::new()), locked(&self.queue));
        queue.waiting.push(Waiting { change, model, outcome: outcome.clone() });
        queue = self
            .committed
            .wait_while(queue, |queue| queue.led && outcome.get().is_none())
            .unwrap_or_else(|poisoned| poisoned.into_inner());
        if outcome.get().is_none() {
            let group = std::mem::take(&mut queue.waiting);
            queue.led = true;
            drop(queue);
            let outcomes = contain(|| self.with_ledger(|ledger| self.commit_group(ledger, &group)));
            for (at, waiting) in group.iter().enumerate() {
                let _ = waiting.outcome.set(outcomes.as_ref().map(|each| each[at]).map_err(Error::duplicate));
            }
            locked(&self.queue).led = false;
            self.committed.notify_all();
        }
        outcome.wait().as_ref().copied().map_err(Error::duplicate)
    }

    fn commit_group(&self, ledger: &mut Ledger, group: &[Waiting]) -> Result<Vec<Option<u64>>> {
        let (mut next, mut changes) = (Version::clone(&self.current.load()), Vec::new());
        let apply = |waiting: &'_ Waiting| {
            let fits = waiting.change.records.is_empty() || waiting.model == next.snapshot.manifest.model;
            fits.then(|| next.apply(&waiting.change))
        };
        let outcomes: Vec<_> = group.iter().map(apply).collect();
        for (waiting, deleted) in group.iter().zip(&outcomes) {
            changes.extend(deleted.filter(|_| waiting.change.bytes() > 0).map(|_| &waiting.change));
        }
        if !changes.is_empty() {
            ledger.append(&changes)?;
            self.current.store(Arc::new(next));
        }
        Ok(outcomes)
    }

    /// The current version, and where in the log the writes after it will be.
    pub(super) fn pin(&self) -> Result<(Arc<Version>, Log)> {
        self.with_ledger(|ledger| Ok((self.current.load_full(), ledger.log().clone())))
    }

    /// Puts `next` in place of `old`, with the writes that came since `log` was pinned.
    pub(super) fn swap(&self, old: &Snapshot, mut log: Log, next: Snapshot, monitor: &Monitor) -> Result<()> {
        // Writers would otherwise wait for this.
        next.manifest.sync_files(&self.folder)?;
        let encoder = (next.manifest.model != old.manifest.model).then(|| Arc::new(Encoder::resume(&next)));
        let (mut new_log, mut version) = (Log::create(&self.folder, next.manifest.generation)?, Version::from(next));
        let mut carry = |log: &mut Log, until: u64| {
            while let Some(mut changes) = log.read_before(until)? {
                for change in &mut changes {
                    if let Some(encoder) = &encoder {
                        change.records = encoder.recode(&change.records, old.record_shape().size(), monitor)?;
                    }
                    version.apply(change);
                }
                new_log.write(&changes.iter().collect::<Vec<_>>())?;
            }
            monitor.check()
        };
        for _ in 0..3 {
            let until = self.with_ledger(|ledger| Ok(ledger.log().end()))?;
            if until - log.end() > LAST_BYTES {
                carry(&mut log, until)?;
            }
        }
        let mut ledger = locked(&self.ledger);
        let ledger = ledger.as_mut().ok_or(Error::Interrupted)?;
        carry(&mut log, ledger.log().end())?;
        ledger.replace(&version.snapshot.manifest, new_log)?;
        if let Some(encoder) = encoder {
            *locked(&self.encoder) = Some((version.snapshot.manifest.model.clone(), encoder));
        }
        self.current.store(Arc::new(version));
        Ok(())
    }
}
