//! Advisory file locks that allow one writer per folder. The kernel releases them however the process ends.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{FlockOperation, OFlags, fcntl_lock};
use rustix::io::Errno;

use super::directory::{Directory, FileId, Stamp, same_file};
use super::uninherited::UninheritedFile;
use crate::error::{At, Result, printable, refuse};

/// An empty file that exists only to be locked. It is left in an index for good: if it were removed, one writer on a
/// network mount could lock the cached old file while another locked a new one.
pub(in crate::store) const LOCK_FILE: &str = "write.lock";

/// Retrying gives a writer that is closing, or a reader that is collecting garbage, time to release the lock.
const LOCK_ATTEMPTS: usize = 50;
const LOCK_RETRY_INTERVAL: Duration = Duration::from_millis(10);

/// The exclusive right to write an index, until it is dropped.
pub(in crate::store) struct WriteLock {
    /// The locked [`LOCK_FILE`]. Network and FUSE mounts forward locks on regular files, but not on directories.
    _file: UninheritedFile,
    /// A shared `flock` on the directory. It excludes release 0.1.0, whose writers take an exclusive one.
    _directory: UninheritedFile,
    /// The identity of the locked file, to detect that it was removed or replaced.
    id: FileId,
}

impl WriteLock {
    /// Takes the lock, or fails if another writer does not release it within half a second.
    pub(in crate::store) fn take(directory: &Directory) -> Result<Self> {
        take_with_retries(directory.path(), || Self::try_take(directory))
    }

    /// Takes the lock without waiting. `None` if another writer has it, or the lock file was replaced meanwhile.
    pub(in crate::store) fn try_take(directory: &Directory) -> Result<Option<Self>> {
        let Some(_directory) = lock_directory(directory, File::try_lock_shared)? else { return Ok(None) };
        let (present, mut id) = (directory.stamp(LOCK_FILE)?, None);
        let file = UninheritedFile::open(|held| {
            // If this process already holds the file, do not open it again: closing the second descriptor would release
            // the POSIX record lock.
            for other in held {
                if same_file(other, Ok(present)).unwrap_or(false) {
                    return Ok(None);
                }
            }
            let file = open_lock_file(directory)?;
            id = Stamp::of(&file)?.map(|stamp| stamp.id);
            Ok(try_lock_file(&file)?.then_some(file))
        });
        let Some((_file, id)) = file.at(&directory.path_of(LOCK_FILE))?.zip(id) else { return Ok(None) };
        directory.drop_cached_attributes(LOCK_FILE);
        Ok(is_lock_file(directory, id)?.then_some(Self { _file, _directory, id }))
    }

    pub(in crate::store) fn id(&self) -> FileId {
        self.id
    }

    /// Whether the lock still excludes other writers. It does not if its file was removed or replaced.
    pub(in crate::store) fn is_held(&self, directory: &Directory) -> Result<bool> {
        is_lock_file(directory, self.id)
    }
}

/// Whether the [`LOCK_FILE`] in `directory` is the file `id`.
pub(in crate::store) fn is_lock_file(directory: &Directory, id: FileId) -> Result<bool> {
    Ok(directory.stamp(LOCK_FILE)?.is_some_and(|stamp| stamp.id == id))
}

fn open_lock_file(directory: &Directory) -> io::Result<File> {
    match directory.open_with(LOCK_FILE, OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW) {
        // Another user, such as root, may own the file. A local `flock` also works on a read-only descriptor.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => directory.open_file(LOCK_FILE).or(Err(error)),
        opened => opened,
    }
}

/// Takes both a POSIX record lock and an `flock`, since a FUSE file system may forward only one kind. Returns false if
/// another writer holds either.
fn try_lock_file(file: &File) -> io::Result<bool> {
    let record_locked = match fcntl_lock(file, FlockOperation::NonBlockingLockExclusive) {
        Err(Errno::AGAIN | Errno::ACCESS) => return Ok(false),
        outcome => outcome.is_ok(),
    };
    match file.try_lock() {
        // NFS and SMB implement `flock` as a record lock, which conflicts with ours. Retry with the `flock` alone.
        Err(TryLockError::WouldBlock) if record_locked => {
            fcntl_lock(file, FlockOperation::NonBlockingUnlock)?;
            acquired(file.try_lock())
        }
        // `flock` failed outright, as where it is not supported, so the record lock has to do.
        Err(TryLockError::Error(_)) if record_locked => Ok(true),
        outcome => acquired(outcome),
    }
}

/// An exclusive `flock` on a local folder that is not an index, such as a node's cache.
pub(crate) struct FolderLock {
    _directory: UninheritedFile,
}

impl FolderLock {
    pub(crate) fn take(folder: &Path) -> Result<Self> {
        let directory = Directory::open(folder)?;
        take_with_retries(folder, || lock_directory(&directory, File::try_lock)).map(|_directory| Self { _directory })
    }
}

fn lock_directory(
    directory: &Directory,
    lock: fn(&File) -> Result<(), TryLockError>,
) -> Result<Option<UninheritedFile>> {
    let locked = UninheritedFile::open(|_| {
        let file = directory.open_file(".")?;
        Ok(acquired(lock(&file))?.then_some(file))
    });
    locked.at(directory.path())
}

fn acquired(outcome: Result<(), TryLockError>) -> io::Result<bool> {
    match outcome {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

fn take_with_retries<T>(folder: &Path, try_take: impl Fn() -> Result<Option<T>>) -> Result<T> {
    for _ in 0..LOCK_ATTEMPTS {
        match try_take()? {
            Some(lock) => return Ok(lock),
            None => std::thread::sleep(LOCK_RETRY_INTERVAL),
        }
    }
    refuse!("{}: another writer has this index; an index takes one at a time", printable(folder))
}
