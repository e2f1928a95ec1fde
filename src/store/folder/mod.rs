//! An index's folder: file access through one open directory descriptor, and the write lock.

mod directory;
mod lock;
mod uninherited;

pub(crate) use self::directory::{Directory, absolute};
pub(super) use self::directory::{FileId, Stamp, WeakDirectory, same_file};
pub(crate) use self::lock::FolderLock;
pub(super) use self::lock::{LOCK_FILE, WriteLock, is_lock_file};
