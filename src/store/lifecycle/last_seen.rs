//! Detects cheaply that an index's files have changed since a handle read them, by comparing stamps (`stat` results).

use crate::error::Result;
use crate::store::folder::{Directory, Stamp};
use crate::store::log::Log;
use crate::store::manifest::{MANIFEST, ManifestId};

/// The two files of an index that change, the manifest and the log, as a handle last saw them.
#[derive(Clone)]
pub(super) struct LastSeen {
    pub(super) manifest: ManifestId,
    /// A cursor after the last frame that was read or written. `None` in format 1, which has no log.
    pub(super) log: Option<Log>,
    log_stamp: Option<Stamp>,
}

impl LastSeen {
    /// Takes the log's stamp now. A reader must call this before replaying the log, or it could miss a concurrent
    /// append.
    pub(super) fn new(manifest: ManifestId, log: Option<Log>) -> Result<Self> {
        Ok(Self { log_stamp: log.as_ref().map(Log::stamp).transpose()?.flatten(), manifest, log })
    }

    /// Whether the path leads to the same, unmodified manifest. It takes one `stat`.
    pub(super) fn has_same_manifest(&self, directory: &Directory) -> bool {
        directory.stamp_by_path(MANIFEST).is_ok_and(|now| now == Some(self.manifest.stamp))
    }

    /// Whether neither the manifest nor the log has changed. Every search calls this: it is one `stat` and one `fstat`.
    pub(super) fn is_unchanged(&self, directory: &Directory) -> bool {
        let same_log = |log: &Log| log.stamp().is_ok_and(|now| now.is_some() && now == self.log_stamp);
        self.has_same_manifest(directory) && self.log.as_ref().is_none_or(same_log)
    }

    /// Whether the log has the same length in `later`.
    pub(super) fn has_log_length_of(&self, later: &Self) -> bool {
        self.log_stamp.map(|stamp| stamp.len) == later.log_stamp.map(|stamp| stamp.len)
    }

    /// A copy with fresh stamps, provided that the files have at most been touched or appended to. `None` if the
    /// directory or the log was replaced, the manifest's contents differ, or the last frame seen is gone.
    pub(super) fn refreshed(&self, directory: &Directory) -> Result<Option<Self>> {
        let Some(stamp) = directory.stamp(MANIFEST)? else { return Ok(None) };
        // A manifest with a new stamp but the same checksum is unchanged. An unreadable one counts as changed.
        let manifest =
            if stamp == self.manifest.stamp { Some(self.manifest) } else { ManifestId::read(directory).ok() };
        let Some(manifest) = manifest.filter(|now| now.checksum == self.manifest.checksum) else { return Ok(None) };
        let same_log = self.log.as_ref().map_or(Ok(true), |log| log.is_intact_in(directory));
        (directory.is_at_path()? && same_log?).then(|| Self::new(manifest, self.log.clone())).transpose()
    }
}
