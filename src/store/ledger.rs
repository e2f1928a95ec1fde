//! The writer's hold on a folder: appends to the log, and replaces the snapshot.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::follower::Follower;
use super::lock::FolderLock;
use super::log::Log;
use super::manifest::{MANIFEST, Manifest, Name, remove, sync};
use super::record::Change;
use super::snapshot::Snapshot;
use super::version::Version;
use crate::error::{At, Result, folder_of, refuse, shown};

pub(crate) struct Ledger {
    folder: PathBuf,
    log: Log,
    /// The generation before the manifest's, until the manifest is known to be durable and that
    /// generation's log is gone, which is how followers learn of the new one. Writes wait for both.
    retiring: Option<u64>,
    _lock: FolderLock,
}

impl Ledger {
    /// Takes the folder of the index that `known` is a snapshot of, and reads what it now holds.
    pub(crate) fn open(folder: &Path, known: &Snapshot) -> Result<(Self, Arc<Version>)> {
        let _lock = FolderLock::take(folder)?;
        let Follower { version, log, .. } = Follower::read(folder, Some(known), true)?;
        let mut manifest = version.snapshot.manifest.clone();
        if !manifest.is_kin(&known.manifest) {
            refuse!("{}: the index was replaced since it was opened; open it again", shown(folder));
        }
        manifest.sweep(folder)?;
        let (log, version) = match log {
            Some(log) => (log, version),
            // Format 1 lacks only a log, and a manifest that earlier releases refuse.
            None => {
                (manifest.logged, manifest.generation) = (true, manifest.generation + 1);
                let log = Log::create(folder, manifest.generation)?;
                manifest.put(folder)?;
                (log, Arc::new(Snapshot::load(folder, manifest.clone(), &[&version.snapshot])?.into()))
            }
        };
        // The last writer may have died between its rename and its sync.
        let retiring = Some(manifest.generation.wrapping_sub(1));
        Ok((Self { folder: folder.to_owned(), log, retiring, _lock }, version))
    }

    /// A position after the last acknowledged write.
    pub(crate) fn log(&self) -> &Log {
        &self.log
    }

    /// Makes `changes` durable, all or none.
    pub(crate) fn append(&mut self, changes: &[&Change]) -> Result<()> {
        self.retire()?;
        self.log.append(changes)
    }

    /// Makes `manifest` and its `log` the index. After an error the old ones still are.
    pub(crate) fn replace(&mut self, manifest: &Manifest, log: Log) -> Result<()> {
        self.retire()?;
        log.seal();
        manifest.put(&self.folder)?;
        (self.log, self.retiring) = (log, Some(manifest.generation - 1));
        // Either manifest holds every write so far, so a failure here is the next write's to report.
        let _ = self.retire();
        Ok(())
    }

    fn retire(&mut self) -> Result<()> {
        if let Some(generation) = self.retiring {
            sync(&self.folder)?;
            remove(&self.folder.join(Name::Log.of(generation)))?;
            self.retiring = None;
        }
        Ok(())
    }
}

/// Removes what a killed writer left in `folder`, unless a writer is at work there.
pub(crate) fn clear_leftovers(folder: &Path, manifest: &Manifest) -> Result<()> {
    if !manifest.leftovers(folder)?.is_empty()
        && let Some(_lock) = FolderLock::try_take(folder)?
    {
        Manifest::read(folder)?.sweep(folder)?;
    }
    Ok(())
}

pub(crate) fn is_index(folder: &Path) -> bool {
    folder.join(MANIFEST).is_file()
}

/// Removes an index that has no writer, at one stroke. Of a link to one, only the link goes.
pub(crate) fn remove_index(folder: &Path) -> Result<()> {
    let (_lock, parent) = (FolderLock::take(folder)?, folder_of(folder));
    let bin = tempfile::Builder::new().prefix(".dropped").tempdir_in(parent).at(parent)?;
    std::fs::rename(folder, bin.path().join("index")).at(folder)?;
    sync(parent).and_then(|()| bin.close().at(parent))
}
