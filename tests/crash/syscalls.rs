//! Stands between this program and the calls that change files, by defining the C library's names for them.
//! The engine has no hooks, so no write of its can go around this.
#![allow(unsafe_code)]

use std::ffi::{CStr, OsStr, c_char, c_int, c_long, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, RwLock};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Write,
    Sync,
    Rename,
    /// Cutting or unlinking a file.
    Free,
}

/// Sees each call before it is made. False fails it as a full disk would.
type Hook = Arc<dyn Fn(Call, &Path) -> bool + Send + Sync>;

static HOOKS: RwLock<Vec<(PathBuf, Hook)>> = RwLock::new(Vec::new());

/// Watches a folder until it is dropped.
pub struct Watching(PathBuf);

pub fn watch(folder: &Path, hook: impl Fn(Call, &Path) -> bool + Send + Sync + 'static) -> Watching {
    let folder = folder.canonicalize().unwrap();
    HOOKS.write().unwrap().push((folder.clone(), Arc::new(hook)));
    Watching(folder)
}

impl Drop for Watching {
    fn drop(&mut self) {
        let gone: Vec<_> = HOOKS.write().unwrap().extract_if(.., |hook| hook.0 == self.0).collect();
        drop(gone);
    }
}

fn allows(call: Call, path: &Path) -> bool {
    let hook = HOOKS.read().unwrap().iter().find(|hook| path.starts_with(&hook.0)).map(|hook| hook.1.clone());
    hook.is_none_or(|hook| hook(call, path))
}

fn allows_on(call: Call, file: c_int) -> bool {
    file <= 2 || std::fs::read_link(format!("/proc/self/fd/{file}")).map_or(true, |path| allows(call, &path))
}

fn allows_at(call: Call, path: *const c_char) -> bool {
    // SAFETY: the C library's callers pass terminated strings.
    allows(call, Path::new(OsStr::from_bytes(unsafe { CStr::from_ptr(path) }.to_bytes())))
}

/// Makes the system call if `allowed`.
fn pass(allowed: bool, number: c_long, arguments: [isize; 4]) -> isize {
    // SAFETY: the arguments are the caller's own, for the call that it asked for.
    unsafe {
        if allowed {
            return libc::syscall(number, arguments[0], arguments[1], arguments[2], arguments[3]) as isize;
        }
        *libc::__errno_location() = libc::ENOSPC;
    }
    -1
}

/// A write that fails has stored half of its bytes.
fn pass_write(number: c_long, file: c_int, bytes: *const c_void, count: usize, at: i64) -> isize {
    let allowed = allows_on(Call::Write, file);
    let written = pass(true, number, [file as _, bytes as _, (if allowed { count } else { count / 2 }) as _, at as _]);
    if allowed { written } else { pass(false, number, [0; 4]) }
}

#[unsafe(no_mangle)]
extern "C" fn write(file: c_int, bytes: *const c_void, count: usize) -> isize {
    pass_write(libc::SYS_write, file, bytes, count, 0)
}

#[unsafe(no_mangle)]
extern "C" fn pwrite64(file: c_int, bytes: *const c_void, count: usize, at: i64) -> isize {
    pass_write(libc::SYS_pwrite64, file, bytes, count, at)
}

#[unsafe(no_mangle)]
extern "C" fn fsync(file: c_int) -> c_int {
    pass(allows_on(Call::Sync, file), libc::SYS_fsync, [file as _, 0, 0, 0]) as _
}

#[unsafe(no_mangle)]
extern "C" fn fdatasync(file: c_int) -> c_int {
    pass(allows_on(Call::Sync, file), libc::SYS_fdatasync, [file as _, 0, 0, 0]) as _
}

#[unsafe(no_mangle)]
extern "C" fn ftruncate64(file: c_int, len: i64) -> c_int {
    pass(allows_on(Call::Free, file), libc::SYS_ftruncate, [file as _, len as _, 0, 0]) as _
}

#[unsafe(no_mangle)]
extern "C" fn rename(from: *const c_char, to: *const c_char) -> c_int {
    let here = libc::AT_FDCWD as _;
    pass(allows_at(Call::Rename, to), libc::SYS_renameat, [here, from as _, here, to as _]) as _
}

#[unsafe(no_mangle)]
extern "C" fn unlink(path: *const c_char) -> c_int {
    pass(allows_at(Call::Free, path), libc::SYS_unlinkat, [libc::AT_FDCWD as _, path as _, 0, 0]) as _
}
