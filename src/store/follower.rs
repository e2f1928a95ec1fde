//! Reads an index from its folder, and keeps up with a writer in another process. It takes no lock.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::log::Log;
use super::manifest::{MANIFEST, Manifest};
use super::snapshot::Snapshot;
use super::version::Version;
use crate::error::{At, Error, Result};

/// A file that any later write changes or unlinks: the log, or in format 1 the manifest.
#[derive(Clone)]
struct Watch {
    file: Arc<File>,
    seen: Option<[i64; 3]>,
}

impl Watch {
    fn new(file: Arc<File>) -> Self {
        Self { seen: Self::stamp(&file), file }
    }

    /// `None` once the file is unlinked.
    fn stamp(file: &File) -> Option<[i64; 3]> {
        let now = file.metadata().ok().filter(|now| now.nlink() > 0)?;
        Some([now.len() as i64, now.mtime_nsec(), now.nlink() as i64])
    }
}

/// An index as it was read.
#[derive(Clone)]
pub(crate) struct Follower {
    folder: PathBuf,
    pub(crate) version: Arc<Version>,
    pub(super) log: Option<Log>,
    /// `None` once the index is gone or has been replaced. What was read of it is then kept.
    watch: Option<Watch>,
}

impl Follower {
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        Self::read(folder, None, false)
    }

    /// Reads the index, but for the files that `earlier` has open. With `write`, its log can be appended to.
    pub(super) fn read(folder: &Path, earlier: Option<&Snapshot>, write: bool) -> Result<Self> {
        let mut failed = None;
        loop {
            let watched = File::open(folder.join(MANIFEST));
            let manifest = Manifest::read(folder)?;
            let generation = manifest.generation;
            match watched.at(folder).and_then(|watched| Self::load(folder, manifest, watched, earlier, write)) {
                // A writer may have replaced the files, or cut off a torn tail, while they were read.
                Err(_) if failed.replace(generation) != Some(generation) => {}
                outcome => return outcome,
            }
        }
    }

    fn load(folder: &Path, manifest: Manifest, watched: File, earlier: Option<&Snapshot>, write: bool) -> Result<Self> {
        let log = manifest.logged.then(|| Log::open(folder, manifest.generation, write)).transpose()?;
        let version = Arc::new(Snapshot::load(folder, manifest, earlier.as_slice())?.into());
        let watch = Some(Watch::new(Arc::new(watched)));
        Self { folder: std::path::absolute(folder).at(folder)?, version, log, watch }.read_on()
    }

    fn read_on(mut self) -> Result<Self> {
        let Some(log) = &mut self.log else { return Ok(self) };
        self.watch = Some(Watch::new(log.file.clone()));
        let (version, path) = (Arc::make_mut(&mut self.version), log.path().to_owned());
        log.read_on(|change| {
            if !change.fits(version.snapshot.record_shape(), version.lists()) {
                return Err(Error::damaged(&path, "it holds a write that does not fit the index"));
            }
            version.apply(&change);
            Ok(())
        })?;
        Ok(self)
    }

    /// Whether anything was written since. It takes one system call.
    pub(crate) fn is_behind(&self) -> bool {
        self.watch.as_ref().is_some_and(|watch| watch.seen.is_none() || Watch::stamp(&watch.file) != watch.seen)
    }

    pub(crate) fn is_orphaned(&self) -> bool {
        self.watch.is_none()
    }

    /// The index as it is now.
    pub(crate) fn caught_up(&self) -> Result<Self> {
        let (snapshot, links) = (&self.version.snapshot, |stamp: Option<[i64; 3]>| stamp.map(|stamp| stamp[2]));
        if let (Some(log), Some(watch @ Watch { seen: Some(_), .. })) = (&self.log, &self.watch)
            && links(Watch::stamp(&watch.file)) == links(watch.seen)
            && log.still_holds()?
            && let Ok(now) = self.clone().read_on()
        {
            return Ok(now);
        }
        let present = self.folder.join(MANIFEST).try_exists().at(&self.folder)?;
        if present && Manifest::read(&self.folder)?.is_kin(&snapshot.manifest) {
            let now = Self::read(&self.folder, Some(snapshot), false)?;
            if now.version.snapshot.manifest.is_kin(&snapshot.manifest) {
                return Ok(now);
            }
        }
        Ok(Self { watch: None, ..self.clone() })
    }
}
