//! The single writer of an index: holds the write lock, appends to the write-ahead log, and commits new snapshots.
//!
//! Every change goes through a [`Fence`], which fails it if someone else has removed or replaced the index. Each
//! snapshot has a number, its generation, and a log of its own.

use std::path::Path;
use std::sync::Arc;

use super::fence::Fence;
use super::follower::{Follower, replaced_error};
use super::last_seen::LastSeen;
use crate::error::Result;
use crate::store::file::FORMAT;
use crate::store::folder::{Directory, WriteLock};
use crate::store::log::{Change, Log};
use crate::store::manifest::{FileName, MANIFEST, Manifest, NEXT_MANIFEST};
use crate::store::snapshot::Snapshot;
use crate::store::version::Version;

pub(crate) struct LogWriter {
    /// Checks `fence` before each file is created, renamed or removed.
    directory: Directory,
    fence: Arc<Fence>,
    log: Log,
    generation: u64,
    /// The previous generation, until the current manifest is known to be durable and the previous log is removed.
    /// Writes wait for both. Readers of release 0.1.0 notice a new manifest only by the removal of the old log.
    old_generation: Option<u64>,
    _lock: WriteLock,
}

impl LogWriter {
    /// Locks the index that `known` has read, and returns the writer and the latest version. Fails if the index has
    /// been replaced since.
    pub(crate) fn open(known: &Follower) -> Result<(Self, Arc<Version>)> {
        let _lock = WriteLock::take(&known.directory)?;
        if !known.directory.is_at_path()? {
            return Err(replaced_error(&known.directory));
        }
        let now = Follower::read(&known.directory, Some(known), true)?;
        now.check_original()?;
        let seen: LastSeen = now.seen.expect("a follower that was just read has seen its files");
        let (log, fence) = (seen.log.clone(), Arc::new(Fence::new(now.directory.clone(), &_lock, seen)));
        let directory = now.directory.guarded({
            let fence = fence.clone();
            move || fence.check()
        });
        let manifest = &now.version.snapshot.manifest;
        manifest.collect_garbage(&directory)?;
        let (log, version) = match log {
            Some(log) if manifest.format() == FORMAT => (log, now.version),
            _ => upgrade_format(&directory, &fence, &now.version)?,
        };
        // The previous writer may have died between renaming the manifest and syncing the directory.
        let generation = version.snapshot.manifest.generation;
        Ok((
            Self { directory, fence, log, generation, old_generation: Some(generation.wrapping_sub(1)), _lock },
            version,
        ))
    }

    /// The index's directory. Changes to it fail once the index has been replaced.
    pub(crate) fn directory(&self) -> &Directory {
        &self.directory
    }

    pub(crate) fn fence(&self) -> &Arc<Fence> {
        &self.fence
    }

    /// The log, positioned after the last acknowledged write.
    pub(crate) fn log(&self) -> &Log {
        &self.log
    }

    /// Makes `changes` durable, all or none.
    pub(crate) fn append(&mut self, changes: &[&Change]) -> Result<()> {
        self.retire_old_generation()?;
        self.fence.guard_append(&mut self.log, |log| log.append(changes))
    }

    /// Commits `manifest` and its `log` in place of the current ones. After an error, the current ones remain. The
    /// caller must have synced the new immutable files.
    pub(crate) fn replace(&mut self, manifest: &Manifest, log: Log) -> Result<()> {
        self.retire_old_generation()?;
        log.seal();
        commit_manifest(&self.directory, &self.fence, manifest, &log)?;
        (self.log, self.old_generation, self.generation) = (log, Some(self.generation), manifest.generation);
        // Both manifests cover every write so far, so a failure here loses nothing. The next write retries and reports
        // it.
        let _ = self.retire_old_generation();
        Ok(())
    }

    /// Makes the last manifest rename durable, and then removes the previous generation's log.
    fn retire_old_generation(&mut self) -> Result<()> {
        if let Some(generation) = self.old_generation {
            self.directory.sync()?;
            self.directory.remove(FileName::Log.of(generation))?;
            self.old_generation = None;
        }
        Ok(())
    }
}

/// Commits the files of `version` again under a manifest and a log of the current format. An older release then refuses
/// the index, and so cannot misread the writes that follow.
fn upgrade_format(directory: &Directory, fence: &Fence, version: &Version) -> Result<(Log, Arc<Version>)> {
    let manifest = version.snapshot.manifest.at_generation(version.snapshot.manifest.generation + 1);
    let change = version.to_change()?;
    let log = Log::create_with(directory, manifest.generation, &change)?;
    manifest.sync_files(directory)?;
    let mut upgraded = Version::for_searches(Snapshot::open(directory, manifest, &[&version.snapshot])?, None);
    upgraded.apply(&change);
    commit_manifest(directory, fence, &upgraded.snapshot.manifest, &log)?;
    Ok((log, Arc::new(upgraded)))
}

fn commit_manifest(directory: &Directory, fence: &Fence, manifest: &Manifest, log: &Log) -> Result<()> {
    fence
        .guard_rename(manifest.stage(directory)?, log, |directory| directory.rename(NEXT_MANIFEST, directory, MANIFEST))
}

/// Removes unreferenced files, such as a killed writer's, from the index that `opened` has just read. Does nothing if a
/// writer holds the lock.
pub(crate) fn try_collect_garbage(opened: &Follower) -> Result<()> {
    let directory = &opened.directory;
    if !opened.version.snapshot.manifest.garbage(directory)?.is_empty()
        && let Some(_lock) = WriteLock::try_take(directory)?
    {
        Manifest::read(directory)?.0.collect_garbage(directory)?;
    }
    Ok(())
}

pub(crate) fn is_index(folder: &Path) -> bool {
    folder.join(MANIFEST).is_file()
}
