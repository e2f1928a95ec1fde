//! Open files that a forked child does not inherit.
//!
//! An `flock` lasts until every copy of its descriptor is closed, and `fork` copies all descriptors. A forked worker
//! that outlived a killed writer would therefore keep the index locked. `O_CLOEXEC` helps only if the child calls
//! `exec`, so these files are kept in one table, which a `pthread_atfork` handler empties in the child.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, OnceLock};

use crate::monitor::locked;

type Table = Vec<(u64, File)>;

static TABLE: Mutex<Table> = Mutex::new(Vec::new());
static NEXT_KEY: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// The forking thread holds the table's mutex across the fork, so that the child sees a consistent table.
    static FORK_GUARD: Cell<Option<MutexGuard<'static, Table>>> = const { Cell::new(None) };
}

extern "C" fn before_fork() {
    let _ = FORK_GUARD.try_with(|held| held.set(Some(locked(&TABLE))));
}

extern "C" fn after_fork_in_parent() {
    let _ = FORK_GUARD.try_with(Cell::take);
}

extern "C" fn after_fork_in_child() {
    if let Ok(Some(mut table)) = FORK_GUARD.try_with(Cell::take) {
        table.clear();
    }
}

#[allow(unsafe_code)]
fn install_fork_handlers() -> io::Result<()> {
    static STATUS: OnceLock<libc::c_int> = OnceLock::new();
    // SAFETY: the handlers do not unwind, and the child's only closes descriptors and unlocks a mutex that it holds.
    match *STATUS.get_or_init(|| unsafe {
        libc::pthread_atfork(Some(before_fork), Some(after_fork_in_parent), Some(after_fork_in_child))
    }) {
        0 => Ok(()),
        number => Err(io::Error::from_raw_os_error(number)),
    }
}

/// The key of a file in the table. Dropping it closes the file and releases its locks.
pub(super) struct UninheritedFile(u64);

impl UninheritedFile {
    /// Calls `open` with the files already in the table, and adds the file that it returns, if any.
    pub(in crate::store) fn open(
        open: impl FnOnce(&mut dyn Iterator<Item = &File>) -> io::Result<Option<File>>,
    ) -> io::Result<Option<Self>> {
        install_fork_handlers()?;
        // Holding the mutex keeps a fork from happening between opening the file and adding it to the table.
        let mut table = locked(&TABLE);
        let Some(file) = open(&mut table.iter().map(|entry| &entry.1))? else { return Ok(None) };
        let key = NEXT_KEY.fetch_add(1, Relaxed);
        table.push((key, file));
        Ok(Some(Self(key)))
    }
}

impl Drop for UninheritedFile {
    fn drop(&mut self) {
        // In a forked child the table has no such entry, and the parent's lock is left alone.
        for (_, file) in locked(&TABLE).extract_if(.., |entry| entry.0 == self.0) {
            // Unlock explicitly: `posix_spawn` runs no fork handlers, so a child may hold a copy until its `exec`.
            let _ = file.unlock();
        }
    }
}
