//! The current version of an open index: followed in its folder, until this handle first writes.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use arc_swap::ArcSwapOption;

use super::OpenOptions;
use crate::actors::{Workers, Writer};
use crate::error::{At, Result, refuse, shown};
use crate::monitor::{Monitor, locked};
use crate::store::{Follower, Version, clear_leftovers};

pub(super) struct Live {
    pub(super) folder: PathBuf,
    pub(super) workers: Arc<Workers>,
    pub(super) options: OpenOptions,
    /// `None` once `kept` is set.
    follower: ArcSwapOption<Follower>,
    catching_up: Mutex<()>,
    /// The writer, for as long as any call is using it.
    borrowed: Mutex<Weak<Writer>>,
    /// The writer, from the first write on.
    kept: OnceLock<Arc<Writer>>,
}

impl Live {
    pub(super) fn open(path: &Path, workers: Arc<Workers>, options: &OpenOptions) -> Result<Self> {
        let follower = workers.run(&Monitor::default(), None, || Follower::open(path))?;
        if !options.read_only
            && let Err(error) = clear_leftovers(path, &follower.version.snapshot.manifest)
        {
            tracing::debug!("leftovers stay for the next writer: {error}");
        }
        Ok(Self {
            folder: std::path::absolute(path).at(path)?,
            workers,
            options: options.clone(),
            follower: ArcSwapOption::from_pointee(follower),
            catching_up: Mutex::default(),
            borrowed: Mutex::default(),
            kept: OnceLock::new(),
        })
    }

    /// The version that holds every write acknowledged so far, by any process.
    pub(super) fn version(&self) -> Result<Arc<Version>> {
        if self.kept.get().is_none() && self.follower.load().as_ref().is_some_and(|follower| follower.is_behind()) {
            self.workers.check_process()?;
            let _turn = locked(&self.catching_up);
            if let Some(follower) = self.follower.load_full().filter(|follower| follower.is_behind()) {
                let now = self.workers.run_beside(&Monitor::default(), None, || follower.caught_up())?;
                self.follower.store(Some(Arc::new(now)));
            }
        }
        Ok(self.last_seen())
    }

    /// As [`Live::version`], without looking at the folder.
    pub(super) fn last_seen(&self) -> Arc<Version> {
        match &*self.follower.load() {
            Some(follower) => follower.version.clone(),
            None => self.kept.wait().version(),
        }
    }

    pub(super) fn is_orphaned(&self) -> bool {
        self.follower.load().as_ref().is_some_and(|follower| follower.is_orphaned())
    }

    /// The writer, which lets go of the folder again unless this handle writes.
    pub(super) fn borrow_writer(&self) -> Result<Arc<Writer>> {
        if self.options.read_only {
            refuse!("{}: the index was opened read-only", shown(&self.folder));
        }
        self.workers.check_process()?;
        let mut borrowed = locked(&self.borrowed);
        if let Some(writer) = borrowed.upgrade() {
            return Ok(writer);
        }
        let watching = (self.options.interrupt.clone(), self.options.progress.clone());
        let writer = Arc::new(Writer::open(&self.folder, &self.last_seen().snapshot, self.workers.clone(), watching)?);
        *borrowed = Arc::downgrade(&writer);
        Ok(writer)
    }

    /// The writer, for good.
    pub(super) fn writer(&self) -> Result<&Writer> {
        if self.kept.get().is_none() {
            let (writer, _turn) = (self.borrow_writer()?, locked(&self.catching_up));
            let _ = self.kept.set(writer);
            self.follower.store(None);
        }
        Ok(self.kept.wait())
    }

    pub(super) fn kept_writer(&self) -> Option<&Writer> {
        self.kept.get().map(|writer| &**writer)
    }
}
