//! An open directory. File operations are relative to its descriptor (`openat` and the like), so they cannot affect
//! another directory that has since replaced it at the same path.

use std::ffi::{CString, OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Weak};

use rustix::fs::{AtFlags, CWD, Dir, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

use crate::error::{At, Result};
use crate::store::cache::Cache;

/// `O_PATH` needs no permission to list the directory.
#[cfg(target_os = "linux")]
const HANDLE_FLAGS: OFlags = OFlags::PATH.union(OFlags::DIRECTORY);
#[cfg(not(target_os = "linux"))]
const HANDLE_FLAGS: OFlags = OFlags::DIRECTORY;

/// A device and an inode number. They identify a file for as long as it is open.
pub(in crate::store) type FileId = (u64, u64);

/// The parts of a file's `stat` that change when it is written, replaced or unlinked.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::store) struct Stamp {
    pub(in crate::store) id: FileId,
    pub(in crate::store) len: u64,
    pub(in crate::store) kind: FileType,
    /// The modification time, in seconds and nanoseconds.
    modified: (i64, i64),
    /// Whether the file still has a name in some directory.
    linked: bool,
}

impl From<Stat> for Stamp {
    #[allow(clippy::unnecessary_cast, reason = "the types of these fields differ between platforms")]
    fn from(stat: Stat) -> Self {
        Self {
            id: (stat.st_dev as u64, stat.st_ino as u64),
            len: stat.st_size as u64,
            kind: FileType::from_raw_mode(stat.st_mode),
            modified: (stat.st_mtime as i64, stat.st_mtime_nsec as i64),
            linked: stat.st_nlink > 0,
        }
    }
}

impl Stamp {
    /// The stamp of an open file, or `None` if its handle is stale, as on NFS after another client removed it.
    pub(in crate::store) fn of(file: &File) -> io::Result<Option<Self>> {
        Self::if_present(rustix::fs::fstat(file))
    }

    fn if_present(stat: rustix::io::Result<Stat>) -> io::Result<Option<Self>> {
        match stat {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::STALE) => Ok(None),
            stat => Ok(Some(stat?.into())),
        }
    }
}

/// A check that runs before a file is created, renamed or removed. An error cancels the operation.
type Guard = Arc<dyn Fn() -> Result<()> + Send + Sync>;

/// An open directory, and the path that it was opened by. Clones share the descriptor.
#[derive(Clone)]
pub(crate) struct Directory {
    handle: Arc<File>,
    /// As the user gave it, for messages.
    path: Arc<Path>,
    /// The same path, independent of the working directory. Symbolic links are not resolved.
    absolute: Arc<Path>,
    guard: Option<Guard>,
    /// What the segments that are opened here are searched through. With `None`, that is their memory maps.
    cache: Option<Arc<Cache>>,
}

/// A directory's descriptor, which this does not keep open.
pub(in crate::store) struct WeakDirectory(Weak<File>);

impl WeakDirectory {
    /// Opens a file for reading. `None` if that fails, or the directory has been closed.
    pub(in crate::store) fn open_file(&self, name: &str) -> Option<File> {
        open_at(self.0.upgrade()?, Path::new(name), OFlags::RDONLY).ok()
    }
}

impl Directory {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let (absolute, handle) = (absolute(path)?, open_at(CWD, path, HANDLE_FLAGS).at(path)?);
        Ok(Self { handle: Arc::new(handle), path: path.into(), absolute: absolute.into(), guard: None, cache: None })
    }

    pub(crate) fn with_cache(self, cache: Option<Arc<Cache>>) -> Self {
        Self { cache, ..self }
    }

    pub(in crate::store) fn cache(&self) -> Option<&Arc<Cache>> {
        self.cache.as_ref()
    }

    pub(in crate::store) fn downgrade(&self) -> WeakDirectory {
        WeakDirectory(Arc::downgrade(&self.handle))
    }

    /// Opens the directory that is at this one's path now, which may be the same one. `None` if there is none.
    pub(in crate::store) fn reopen(&self) -> Result<Option<Self>> {
        if self.is_at_path()? {
            return Ok(Some(self.clone()));
        }
        match open_at(CWD, &self.absolute, HANDLE_FLAGS) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
            opened => Ok(Some(Self { handle: Arc::new(opened.at(&self.path)?), guard: None, ..self.clone() })),
        }
    }

    /// Opens the subdirectory `name`, creating it if it is missing.
    pub(in crate::store) fn make_child(&self, name: impl AsRef<OsStr>) -> io::Result<Self> {
        let name = Path::new(name.as_ref());
        match rustix::fs::mkdirat(&self.handle, name, Mode::from_raw_mode(0o777)) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(error) => return Err(error.into()),
        }
        let handle = Arc::new(open_at(&self.handle, name, HANDLE_FLAGS)?);
        let path = if *self.path == *Path::new(".") { name.to_owned() } else { self.path.join(name) };
        Ok(Self {
            handle,
            path: path.into(),
            absolute: self.absolute.join(name).into(),
            guard: None,
            cache: self.cache.clone(),
        })
    }

    /// A handle with updated paths, for use after this directory was renamed to `name` within its parent.
    pub(in crate::store) fn renamed(&self, name: &OsStr) -> Self {
        let [path, absolute] = [&self.path, &self.absolute].map(|path| path.with_file_name(name).into());
        Self { path, absolute, ..self.clone() }
    }

    /// A handle to this directory that runs `guard` before each file is created, renamed or removed.
    pub(in crate::store) fn guarded(&self, guard: impl Fn() -> Result<()> + Send + Sync + 'static) -> Self {
        Self { guard: Some(Arc::new(guard)), ..self.clone() }
    }

    fn check_guard(&self) -> Result<()> {
        self.guard.as_ref().map_or(Ok(()), |guard| guard())
    }

    /// The path for messages. It may name another directory by now.
    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn path_of(&self, name: impl AsRef<OsStr>) -> PathBuf {
        self.path.join(name.as_ref())
    }

    /// Where to create anonymous temporary files, so that they are on the index's file system.
    pub(crate) fn scratch_path(&self) -> &Path {
        if self.absolute.is_dir() { &self.absolute } else { &self.path }
    }

    pub(in crate::store) fn is_same(&self, other: &Self) -> Result<bool> {
        same_file(&self.handle, Stamp::of(&other.handle)).at(&self.path)
    }

    /// Whether the path still names this directory.
    pub(in crate::store) fn is_at_path(&self) -> Result<bool> {
        same_file(&self.handle, self.stamp_by_path(".")).at(&self.path)
    }

    /// Whether the entry `name` still refers to the open `file`.
    pub(in crate::store) fn refers_to(&self, name: &str, file: &File) -> Result<bool> {
        same_file(file, Ok(self.stamp(name)?)).at(&self.path)
    }

    /// The stamp of this directory's entry `name`, if there is one.
    pub(in crate::store) fn stamp(&self, name: impl AsRef<OsStr>) -> Result<Option<Stamp>> {
        let stat = rustix::fs::statat(&self.handle, name.as_ref(), AtFlags::empty());
        Stamp::if_present(stat).or_else(|error| Err(error).at(&self.path_of(name)))
    }

    /// The stamp of `name` in whichever directory the path names now.
    pub(in crate::store) fn stamp_by_path(&self, name: &str) -> io::Result<Option<Stamp>> {
        Stamp::if_present(match rustix::fs::stat(self.absolute.join(name)) {
            // Without search permission on an ancestor, as after dropping privileges, fall back to the descriptor.
            Err(Errno::ACCESS) => rustix::fs::statat(&self.handle, name, AtFlags::empty()),
            stat => stat,
        })
    }

    /// Makes a network or FUSE mount refresh a file's cached size and times, which another client may have changed.
    #[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
    pub(in crate::store) fn drop_cached_attributes(&self, name: impl AsRef<OsStr>) {
        // Errors are ignored: the file may be missing, or the kernel may lack `statx`.
        #[cfg(target_os = "linux")]
        let _ = rustix::fs::statx(
            &self.handle,
            name.as_ref(),
            AtFlags::STATX_FORCE_SYNC,
            rustix::fs::StatxFlags::BASIC_STATS,
        );
    }

    /// The names of the directory's entries, without `.` and `..`.
    pub(in crate::store) fn names(&self) -> Result<Vec<OsString>> {
        let list = || -> io::Result<Vec<OsString>> {
            let entries = Dir::new(self.open_file(".")?)?;
            entries.map(|entry| Ok(OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned())).collect()
        };
        Ok(list().at(&self.path)?.into_iter().filter(|name| name != "." && name != "..").collect())
    }

    /// Opens a file for reading.
    pub(crate) fn open_file(&self, name: impl AsRef<OsStr>) -> io::Result<File> {
        self.open_with(name, OFlags::RDONLY)
    }

    pub(crate) fn open_with(&self, name: impl AsRef<OsStr>, flags: OFlags) -> io::Result<File> {
        open_at(&self.handle, Path::new(name.as_ref()), flags)
    }

    /// Creates a file for reading and writing. Fails if it exists, since truncating a mapped file would crash readers.
    pub(crate) fn create(&self, name: &str) -> Result<File> {
        self.check_guard()?;
        self.open_with(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL).at(&self.path_of(name))
    }

    /// Makes a file's contents durable.
    pub(in crate::store) fn sync_file(&self, name: &str) -> Result<()> {
        self.open_file(name).and_then(|file| file.sync_all()).at(&self.path_of(name))
    }

    /// Makes the directory's entries durable.
    pub(in crate::store) fn sync(&self) -> Result<()> {
        self.open_file(".").and_then(|directory| directory.sync_all()).at(&self.path)
    }

    /// Removes a file, if it is there.
    pub(crate) fn remove(&self, name: impl AsRef<OsStr>) -> Result<()> {
        self.unlink(name.as_ref(), 0)
    }

    /// Removes an empty subdirectory, if it is there.
    pub(in crate::store) fn remove_child(&self, name: impl AsRef<OsStr>) -> Result<()> {
        self.unlink(name.as_ref(), libc::AT_REMOVEDIR)
    }

    // `unlinkat` and `renameat` go through the C library, where the crash tests intercept them. rustix bypasses it.
    #[allow(unsafe_code)]
    fn unlink(&self, name: &OsStr, flags: libc::c_int) -> Result<()> {
        self.check_guard()?;
        let c_name = c_string(name).at(&self.path)?;
        // SAFETY: the descriptor is open, and the name is terminated and outlives the call.
        match check_status(unsafe { libc::unlinkat(self.handle.as_raw_fd(), c_name.as_ptr(), flags) }) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.at(&self.path_of(name)),
        }
    }

    /// Renames this directory's entry `from` to the entry `to` of `target`.
    #[allow(unsafe_code)]
    pub(in crate::store) fn rename(&self, from: impl AsRef<OsStr>, target: &Self, to: impl AsRef<OsStr>) -> Result<()> {
        target.check_guard()?;
        let (old, new) = (c_string(from.as_ref()).at(&self.path)?, c_string(to.as_ref()).at(&target.path)?);
        // SAFETY: both descriptors are open, and both names are terminated and outlive the call.
        let status =
            unsafe { libc::renameat(self.handle.as_raw_fd(), old.as_ptr(), target.handle.as_raw_fd(), new.as_ptr()) };
        check_status(status).at(&target.path_of(to))
    }
}

/// Makes `path` absolute. Leading `..` components are resolved now, so that the result stays valid even if the working
/// directory is removed.
pub(crate) fn absolute(path: &Path) -> Result<PathBuf> {
    if !path.starts_with("..") {
        return std::path::absolute(path).at(path);
    }
    let (mut base, mut rest) = (std::env::current_dir().at(path)?, path.components().peekable());
    while rest.next_if_eq(&Component::ParentDir).is_some() {
        base.pop();
    }
    base.extend(rest);
    Ok(base)
}

/// Whether the stamp `other` is of the open `file`. Pass a fresh stamp, because overlayfs may change a file's inode
/// number when it copies the file up.
pub(in crate::store) fn same_file(file: &File, other: io::Result<Option<Stamp>>) -> io::Result<bool> {
    Ok(Stamp::of(file)?.zip(other?).is_some_and(|(own, other)| own.id == other.id))
}

fn open_at(base: impl std::os::fd::AsFd, path: &Path, flags: OFlags) -> io::Result<File> {
    let open = || rustix::fs::openat(&base, path, flags | OFlags::CLOEXEC, Mode::from_raw_mode(0o666));
    Ok(rustix::io::retry_on_intr(open)?.into())
}

fn c_string(name: &OsStr) -> io::Result<CString> {
    Ok(CString::new(name.as_bytes())?)
}

fn check_status(status: libc::c_int) -> io::Result<()> {
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
