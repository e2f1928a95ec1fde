//! Intercepts the system calls that change files, so that tests can observe them or make them fail.
//!
//! This binary defines `write`, `fsync`, `rename` and others itself, and those take precedence over the C library's.
//! The engine therefore needs no test hooks of its own.
#![allow(unsafe_code)]

use std::ffi::{CStr, OsStr, c_char, c_int, c_long, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, RwLock};

/// The kind of an intercepted system call.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Write,
    Sync,
    Rename,
    RenameDirectory,
    /// Truncating or unlinking a file, which needs no free space.
    Free,
}

/// Runs before each call, with the path that it affects. It returns an `errno` to make the call fail.
type Hook = Arc<dyn Fn(Call, &Path) -> Option<c_int> + Send + Sync>;

static HOOKS: RwLock<Vec<(PathBuf, Hook)>> = RwLock::new(Vec::new());

/// Removes the hook for its folder when it is dropped.
pub struct HookGuard(PathBuf);

/// Runs `hook` before each call on a path in `folder`. If it returns false, the call fails with `ENOSPC`.
pub fn watch(folder: &Path, hook: impl Fn(Call, &Path) -> bool + Send + Sync + 'static) -> HookGuard {
    intercept(folder, move |call, path| (!hook(call, path)).then_some(libc::ENOSPC))
}

/// Runs `hook` before each call on a path in `folder`. If it returns an `errno`, the call fails with that.
pub fn intercept(folder: &Path, hook: impl Fn(Call, &Path) -> Option<c_int> + Send + Sync + 'static) -> HookGuard {
    let folder = folder.canonicalize().unwrap();
    HOOKS.write().unwrap().push((folder.clone(), Arc::new(hook)));
    HookGuard(folder)
}

impl Drop for HookGuard {
    fn drop(&mut self) {
        // Hooks are dropped outside the lock, because dropping one may close an index and so make more calls.
        let removed: Vec<_> = HOOKS.write().unwrap().extract_if(.., |hook| hook.0 == self.0).collect();
        drop(removed);
    }
}

/// Runs the hook that covers `path`, if any, and returns the `errno` that it injects.
fn run_hook(call: Call, path: &Path) -> Option<c_int> {
    let hook = HOOKS.read().unwrap().iter().find(|hook| path.starts_with(&hook.0)).map(|hook| hook.1.clone());
    hook?(call, path)
}

fn path_of(file: c_int) -> Option<PathBuf> {
    std::fs::read_link(format!("/proc/self/fd/{file}")).ok()
}

/// Runs the hook for the file descriptor `file`. Standard input, output and error are never intercepted.
fn run_hook_for_fd(call: Call, file: c_int) -> Option<c_int> {
    run_hook(call, &(file > 2).then(|| path_of(file))??)
}

/// The path of `name` relative to the descriptor `directory`. With `AT_FDCWD`, it is `name` itself.
fn path_at(directory: c_int, name: *const c_char) -> PathBuf {
    // SAFETY: the C library's callers pass terminated strings.
    path_of(directory).unwrap_or_default().join(OsStr::from_bytes(unsafe { CStr::from_ptr(name) }.to_bytes()))
}

/// Makes the system call `number`. Given a `failure`, it sets `errno` to that and returns -1 instead.
fn forward(failure: Option<c_int>, number: c_long, arguments: [isize; 4]) -> isize {
    // SAFETY: the arguments are the caller's own, for the call that it asked for.
    unsafe {
        let Some(errno) = failure else {
            return libc::syscall(number, arguments[0], arguments[1], arguments[2], arguments[3]) as isize;
        };
        *libc::__errno_location() = errno;
    }
    -1
}

/// Makes a `write` or `pwrite64` system call. One that is to fail first writes half of its bytes (a torn write).
fn forward_write(number: c_long, file: c_int, bytes: *const c_void, count: usize, at: i64) -> isize {
    let failure = run_hook_for_fd(Call::Write, file);
    let stored = if failure.is_none() { count } else { count / 2 };
    let written = forward(None, number, [file as _, bytes as _, stored as _, at as _]);
    if failure.is_none() { written } else { forward(failure, number, [0; 4]) }
}

#[unsafe(no_mangle)]
extern "C" fn write(file: c_int, bytes: *const c_void, count: usize) -> isize {
    forward_write(libc::SYS_write, file, bytes, count, 0)
}

#[unsafe(no_mangle)]
extern "C" fn pwrite64(file: c_int, bytes: *const c_void, count: usize, at: i64) -> isize {
    forward_write(libc::SYS_pwrite64, file, bytes, count, at)
}

#[unsafe(no_mangle)]
extern "C" fn fsync(file: c_int) -> c_int {
    forward(run_hook_for_fd(Call::Sync, file), libc::SYS_fsync, [file as _, 0, 0, 0]) as _
}

#[unsafe(no_mangle)]
extern "C" fn fdatasync(file: c_int) -> c_int {
    forward(run_hook_for_fd(Call::Sync, file), libc::SYS_fdatasync, [file as _, 0, 0, 0]) as _
}

#[unsafe(no_mangle)]
extern "C" fn ftruncate64(file: c_int, len: i64) -> c_int {
    forward(run_hook_for_fd(Call::Free, file), libc::SYS_ftruncate, [file as _, len as _, 0, 0]) as _
}

#[unsafe(no_mangle)]
extern "C" fn renameat(old: c_int, from: *const c_char, new: c_int, to: *const c_char) -> c_int {
    let call = if path_at(old, from).is_dir() { Call::RenameDirectory } else { Call::Rename };
    forward(run_hook(call, &path_at(new, to)), libc::SYS_renameat, [old as _, from as _, new as _, to as _]) as _
}

#[unsafe(no_mangle)]
extern "C" fn rename(from: *const c_char, to: *const c_char) -> c_int {
    renameat(libc::AT_FDCWD, from, libc::AT_FDCWD, to)
}

#[unsafe(no_mangle)]
extern "C" fn unlinkat(directory: c_int, name: *const c_char, flags: c_int) -> c_int {
    forward(
        run_hook(Call::Free, &path_at(directory, name)),
        libc::SYS_unlinkat,
        [directory as _, name as _, flags as _, 0],
    ) as _
}

#[unsafe(no_mangle)]
extern "C" fn unlink(path: *const c_char) -> c_int {
    unlinkat(libc::AT_FDCWD, path, 0)
}
