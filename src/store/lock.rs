//! The right to write in a folder.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::Duration;

use crate::error::{At, Result, refuse, shown};

/// An `flock` on the folder itself. The system releases it however the process ends.
pub(crate) struct FolderLock {
    folder: File,
    process: u32,
}

impl FolderLock {
    /// Waits a moment, for a writer that is closing or a reader that is clearing leftovers.
    pub(crate) fn take(folder: &Path) -> Result<Self> {
        for _ in 0..50 {
            match Self::try_take(folder)? {
                Some(lock) => return Ok(lock),
                None => std::thread::sleep(Duration::from_millis(10)),
            }
        }
        refuse!("{}: another writer has this index; an index takes one at a time", shown(folder))
    }

    pub(super) fn try_take(folder: &Path) -> Result<Option<Self>> {
        let file = File::open(folder).at(folder)?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Self { folder: file, process: std::process::id() })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).at(folder),
        }
    }
}

impl Drop for FolderLock {
    fn drop(&mut self) {
        // A forked child shares the lock. It must neither release it nor keep it alive.
        if self.process == std::process::id() {
            let _ = self.folder.unlock();
        }
    }
}
