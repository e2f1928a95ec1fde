//! A lock-free reader of the index at a path. It catches up by replaying new frames of the write-ahead log, and reopens
//! the files after a compaction or when another index replaces this one. A version is the index's contents at one
//! moment, and a generation is the number of a snapshot, which each compaction raises.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use super::last_seen::LastSeen;
use crate::error::{Error, Result, printable};
use crate::store::cache::Cache;
use crate::store::file::check_not_truncated;
use crate::store::folder::Directory;
use crate::store::log::Log;
use crate::store::manifest::{MANIFEST, Manifest, ManifestId, not_an_index};
use crate::store::snapshot::Snapshot;
use crate::store::version::Version;

/// The state of an index when it was last read, and what is needed to detect later changes.
#[derive(Clone)]
pub(crate) struct Follower {
    pub(crate) directory: Directory,
    pub(crate) version: Arc<Version>,
    /// `None` if the files are known to have changed.
    pub(super) seen: Option<LastSeen>,
    /// Whether the index that was first opened has been replaced since.
    replaced: bool,
}

impl Follower {
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        Self::open_with(folder, None)
    }

    /// Opens an index that is searched from disk through `cache`, if there is one.
    pub(crate) fn open_with(folder: &Path, cache: Option<Arc<Cache>>) -> Result<Self> {
        match Directory::open(folder) {
            Err(Error::Io { source, .. }) if source.kind() == ErrorKind::NotADirectory => Err(not_an_index(folder)),
            directory => Self::open_in(&directory?.with_cache(cache)),
        }
    }

    pub(crate) fn open_in(directory: &Directory) -> Result<Self> {
        Self::read(directory, None, false)
    }

    /// A follower that last saw `version` of an index which is no longer at its path.
    pub(super) fn replaced(directory: Directory, version: Arc<Version>) -> Self {
        Self { directory, version, seen: None, replaced: true }
    }

    /// Reads the index, sharing open files with `earlier` if that is the same index. With `write`, the log is opened
    /// for writing.
    pub(super) fn read(directory: &Directory, earlier: Option<&Self>, write: bool) -> Result<Self> {
        let mut last_failed = None;
        loop {
            let (manifest, id) = Manifest::read(directory)?;
            match Self::load(directory, manifest, id, earlier, write) {
                // A writer may have replaced the files or truncated the log during the read. Retry until the same
                // manifest fails twice in a row.
                Err(_) if last_failed.replace(id.checksum) != Some(id.checksum) => {}
                outcome => return outcome,
            }
        }
    }

    /// One attempt of [`Follower::read`]: opens the files of `manifest` and replays its log.
    fn load(
        directory: &Directory,
        manifest: Manifest,
        id: ManifestId,
        earlier: Option<&Self>,
        write: bool,
    ) -> Result<Self> {
        let log = manifest.has_log.then(|| Log::open(directory, manifest.generation, write)).transpose()?;
        let seen = LastSeen::new(id, log)?;
        let same = match earlier {
            Some(earlier) if earlier.is_continued_by(directory, &manifest, &seen)? => Some(earlier),
            _ => None,
        };
        let replaced = earlier.is_some() && same.is_none_or(|same| same.replaced);
        let snapshot = Snapshot::open(directory, manifest, same.map(|same| &*same.version.snapshot).as_slice())?;
        Self {
            directory: directory.clone(),
            version: Arc::new(Version::for_searches(snapshot, None)),
            seen: None,
            replaced,
        }
        .replay(seen)
    }

    /// Whether the index found on disk is a later state of this one, rather than a replacement. A restored backup has
    /// the same lineage (index id), but a different directory, an earlier generation or a different log file.
    fn is_continued_by(&self, directory: &Directory, manifest: &Manifest, found: &LastSeen) -> Result<bool> {
        let (own, Some(seen)) = (&self.version.snapshot.manifest, &self.seen) else { return Ok(false) };
        if !(manifest.is_same_index(own) && self.directory.is_same(directory)?) {
            return Ok(false);
        } else if manifest.generation != own.generation {
            return Ok(manifest.generation > own.generation);
        }
        let same_log = match seen.log.as_ref().zip(found.log.as_ref()) {
            // A missing last frame is normal if a writer rolled it back after a failed sync. Together with a rewritten
            // manifest, it means that the files were restored.
            Some((own, other)) => {
                own.is_same_file(other)? && (seen.manifest == found.manifest || own.has_last_frame()?)
            }
            None => true,
        };
        Ok(same_log && seen.manifest.checksum == found.manifest.checksum)
    }

    /// Applies the writes that follow the log cursor of `seen`.
    fn replay(mut self, mut seen: LastSeen) -> Result<Self> {
        if let Some(log) = &mut seen.log {
            let (version, path) = (Arc::make_mut(&mut self.version), log.path().to_owned());
            log.replay(|change| {
                if !version.can_apply(&change) {
                    return Err(Error::damaged(&path, "it holds a write that does not fit the index"));
                }
                version.apply(&change);
                Ok(())
            })?;
        }
        Ok(Self { seen: Some(seen), ..self })
    }

    /// Fails if a file of `version`, which was read from `directory`, has since been truncated.
    pub(crate) fn check_files(directory: &Directory, version: &Version) -> Result<()> {
        version.snapshot.manifest.files().try_for_each(|file| check_not_truncated(directory, file))
    }

    /// Whether the index may have been written, replaced or removed since. It takes two system calls.
    pub(crate) fn is_behind(&self) -> bool {
        !self.seen.as_ref().is_some_and(|seen| seen.is_unchanged(&self.directory))
    }

    pub(crate) fn is_replaced(&self) -> bool {
        self.replaced
    }

    /// Fails unless this is still the index that was first opened, which is the only one that a handle may write.
    pub(crate) fn check_original(&self) -> Result<()> {
        if self.replaced { Err(replaced_error(&self.directory)) } else { Ok(()) }
    }

    /// A follower of the index that is at the path now. If the log has only grown, only its new frames are read.
    pub(crate) fn caught_up(&self) -> Result<Self> {
        if let Some(seen) = &self.seen
            && let Ok(Some(seen)) = seen.refreshed(&self.directory)
            && let Ok(now) = self.clone().replay(seen)
        {
            return Ok(now);
        }
        loop {
            let directory = index_at_path(&self.directory)?;
            match Self::read(&directory, Some(self), false) {
                // The folder was replaced during the read, so try again.
                Err(_) if !index_at_path(&directory)?.is_same(&directory)? => {}
                outcome => return outcome,
            }
        }
    }
}

/// The directory that the path of `opened` names now, if it holds an index.
fn index_at_path(opened: &Directory) -> Result<Directory> {
    match opened.reopen()? {
        Some(directory) if directory.stamp(MANIFEST)?.is_some() => Ok(directory),
        _ => Err(Error::Removed(opened.path().to_owned())),
    }
}

/// The error for a write to an index that is no longer the one at the path of `opened`.
pub(super) fn replaced_error(opened: &Directory) -> Error {
    index_at_path(opened).err().unwrap_or_else(|| {
        Error::Invalid(format!(
            "{}: the index was replaced, or its files were changed, since it was opened; open it again",
            printable(opened.path())
        ))
    })
}
