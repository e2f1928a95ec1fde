//! Where a distributed build keeps its objects: a folder that all workers share, or a prefix in an object store.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::error::{At, Result, printable};
use crate::monitor::Monitor;
use crate::store::absolute;

/// A flat set of named objects. Every call blocks.
pub(crate) trait Store: Send + Sync {
    /// The names of the objects, and of any subfolders.
    fn names(&self) -> Result<Vec<String>>;
    /// A small object, if it exists.
    fn get(&self, name: &str) -> Result<Option<Bytes>>;
    /// A range of bytes from each of some objects.
    fn read(&self, ranges: &[(String, Range<u64>)]) -> Result<Vec<Bytes>>;
    fn upload(&self, name: &str, file: &Path) -> Result<()>;
    /// Makes the object or subfolder `name` readable at the new local path `to`.
    fn download(&self, name: &str, to: &Path) -> Result<()>;
    /// Removes objects. One that is already gone is no error.
    fn remove(&self, names: &[String]) -> Result<()>;
}

/// Opens the store at a URL, given the build's memory limit in bytes, and a monitor that cancels long transfers.
pub(crate) type Connect = fn(&str, u64, &Arc<Monitor>) -> Result<Box<dyn Store>>;

/// A file or folder, in a form that means the same to every worker.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Location {
    /// An absolute path.
    Local(OsString),
    /// The URL of an object or a prefix, without a final slash.
    Remote(String),
}

impl Location {
    /// Parses a path, a `file://` URL or any other URL.
    pub(crate) fn parse(given: &Path) -> Result<Self> {
        let url = given.to_str().and_then(|text| text.split_once("://"));
        let path = match url.filter(|(scheme, _)| scheme.bytes().all(|byte| byte.is_ascii_alphanumeric())) {
            Some(("file", path)) => OsString::from_vec(percent_encoding::percent_decode_str(path).collect()).into(),
            Some((scheme, rest)) => return Ok(Self::Remote(format!("{scheme}://{}", rest.trim_end_matches('/')))),
            None => given.to_owned(),
        };
        Ok(Self::Local(absolute(&path)?.into()))
    }

    pub(super) fn open(&self, connect: Connect, memory: u64, monitor: &Arc<Monitor>) -> Result<Box<dyn Store>> {
        match self {
            Self::Local(path) => Ok(Box::new(Folder(path.into()))),
            Self::Remote(url) => connect(url, memory, monitor),
        }
    }
}

impl std::fmt::Display for Location {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&printable(match self {
            Self::Local(path) => path.as_ref(),
            Self::Remote(url) => url.as_ref(),
        }))
    }
}

/// A folder as a store. It is never created here, so a task that outlives its build cannot bring it back.
struct Folder(PathBuf);

fn if_present<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Store for Folder {
    fn names(&self) -> Result<Vec<String>> {
        let name = |entry: fs::DirEntry| String::from_utf8_lossy(entry.file_name().as_bytes()).into_owned();
        fs::read_dir(&self.0).and_then(|entries| entries.map(|entry| entry.map(name)).collect()).at(&self.0)
    }

    fn get(&self, name: &str) -> Result<Option<Bytes>> {
        let path = self.0.join(name);
        Ok(if_present(fs::read(&path)).at(&path)?.map(Bytes::from))
    }

    fn read(&self, ranges: &[(String, Range<u64>)]) -> Result<Vec<Bytes>> {
        let read = |(name, range): &(String, Range<u64>)| {
            let (path, mut bytes) = (self.0.join(name), vec![0; (range.end - range.start) as usize]);
            File::open(&path).and_then(|file| file.read_exact_at(&mut bytes, range.start)).at(&path)?;
            Ok(bytes.into())
        };
        ranges.iter().map(read).collect()
    }

    fn upload(&self, name: &str, file: &Path) -> Result<()> {
        let (path, mut from) = (self.0.join(name), File::open(file).at(file)?);
        // On a network file system, a write that failed is only reported by the sync.
        File::create_new(&path).and_then(|mut to| io::copy(&mut from, &mut to).and_then(|_| to.sync_all())).at(&path)
    }

    fn download(&self, name: &str, to: &Path) -> Result<()> {
        std::os::unix::fs::symlink(self.0.join(name), to).at(to)
    }

    fn remove(&self, names: &[String]) -> Result<()> {
        let mut paths = names.iter().map(|name| self.0.join(name));
        paths.try_for_each(|path| if_present(fs::remove_file(&path)).map(drop).at(&path))
    }
}
