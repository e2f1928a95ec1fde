//! Fencing: stops a writer whose index has been removed, replaced or modified by someone else.
//!
//! An advisory lock cannot stop `rm`, `mv` or `cp`. So the writer publishes the expected state of the manifest and the
//! log, which is compared with the folder before each change, each acknowledgement and each search.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use arc_swap::ArcSwap;

use super::follower::{Follower, replaced_error};
use super::last_seen::LastSeen;
use crate::error::Result;
use crate::store::folder::{Directory, FileId, WriteLock, is_lock_file};
use crate::store::log::Log;
use crate::store::manifest::ManifestId;
use crate::store::version::Version;

/// What the writer is doing, which determines the differences in the folder that are legitimate.
#[derive(Clone, Copy, PartialEq)]
enum Activity {
    Idle,
    Appending,
    RenamingManifest,
}

/// The state of the files when the writer last finished a change, and what it is doing to them now.
struct Expected {
    seen: LastSeen,
    activity: Activity,
}

/// Shared by a writer and the searches on the same handle. It is lock-free, so searches never wait for the writer.
pub(crate) struct Fence {
    directory: Directory,
    /// The lock file that the writer holds.
    lock: FileId,
    expected: ArcSwap<Expected>,
    /// Set permanently by the first check that finds an outside change.
    tripped: AtomicBool,
}

impl Fence {
    pub(super) fn new(directory: Directory, lock: &WriteLock, seen: LastSeen) -> Self {
        let expected = ArcSwap::from_pointee(Expected { seen, activity: Activity::Idle });
        Self { directory, lock: lock.id(), expected, tripped: AtomicBool::new(false) }
    }

    /// Whether the path still leads to the writer's index, as the writer left it. It usually takes two system calls.
    pub(crate) fn is_intact(&self) -> Result<bool> {
        while !self.tripped.load(SeqCst) {
            let expected = self.expected.load();
            if self.matches_folder(&expected)? {
                return Ok(true);
            }
            // If the writer published a new state meanwhile, the difference may be its own work, so compare again.
            if Arc::ptr_eq(&expected, &self.expected.load()) {
                self.tripped.store(true, SeqCst);
            }
        }
        Ok(false)
    }

    /// Compares `expected` with the folder, ignoring whatever the writer is in the middle of changing.
    fn matches_folder(&self, expected: &Arc<Expected>) -> Result<bool> {
        let (directory, seen) = (&self.directory, &expected.seen);
        // `refreshed` is the slow check, by contents. It gives `None` if the index is another one.
        match expected.activity {
            Activity::RenamingManifest => directory.is_at_path(),
            Activity::Appending => Ok(seen.has_same_manifest(directory) || seen.refreshed(directory)?.is_some()),
            Activity::Idle if seen.is_unchanged(directory) => Ok(true),
            Activity::Idle => {
                let Some(seen) = seen.refreshed(directory)?.filter(|now| seen.has_log_length_of(now)) else {
                    return Ok(false);
                };
                // Only timestamps differ. Keeping the new ones makes the next check cheap again.
                self.expected.compare_and_swap(expected, Arc::new(Expected { seen, activity: Activity::Idle }));
                Ok(true)
            }
        }
    }

    /// Fails unless the writer may change the folder: [`Fence::is_intact`] is true, the path names the same directory (a
    /// copy made of hard links would pass the first test), and the lock file is still the writer's.
    pub(crate) fn check(&self) -> Result<()> {
        if self.is_intact()? && self.directory.is_at_path()? && is_lock_file(&self.directory, self.lock)? {
            return Ok(());
        }
        self.trip()
    }

    fn trip(&self) -> Result<()> {
        self.tripped.store(true, SeqCst);
        Err(replaced_error(&self.directory))
    }

    /// Runs `append` on the writer's `log`. It succeeds only if the index was the writer's both before and after.
    pub(super) fn guard_append(&self, log: &mut Log, append: impl FnOnce(&mut Log) -> Result<()>) -> Result<()> {
        let before = self.begin(Activity::Appending)?;
        let appended = append(log);
        let after = LastSeen::new(before.manifest, Some(log.clone()));
        self.end(after.as_ref().unwrap_or(&before).clone());
        appended.and(after)?;
        if log.is_intact_in(&self.directory)? { self.check() } else { self.trip() }
    }

    /// Runs `rename`, which commits `manifest`. If it succeeds, the fence expects that manifest and `log` from then on.
    pub(super) fn guard_rename(
        &self,
        manifest: ManifestId,
        log: &Log,
        rename: impl FnOnce(&Directory) -> Result<()>,
    ) -> Result<()> {
        let (after, before) = (LastSeen::new(manifest, Some(log.clone()))?, self.begin(Activity::RenamingManifest)?);
        let renamed = rename(&self.directory);
        self.end(if renamed.is_ok() { after } else { before });
        renamed
    }

    /// Checks the fence and announces `activity`. Returns the state expected before it.
    fn begin(&self, activity: Activity) -> Result<LastSeen> {
        self.check()?;
        let seen = self.expected.load().seen.clone();
        self.expected.store(Arc::new(Expected { seen: seen.clone(), activity }));
        Ok(seen)
    }

    fn end(&self, seen: LastSeen) {
        self.expected.store(Arc::new(Expected { seen, activity: Activity::Idle }));
    }

    /// A follower (a reader that tracks the files on disk) for a handle whose writer was fenced off at `version`. When
    /// it next catches up, it reads whichever index is at the path.
    pub(crate) fn follower(&self, version: Arc<Version>) -> Follower {
        Follower::replaced(self.directory.clone(), version)
    }
}
