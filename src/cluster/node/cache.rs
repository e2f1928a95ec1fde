//! A node's disk cache of index files from the object store, with a folder for each index's uid (unique id).
//!
//! A file is verified against its checksum before its first use, and is downloaded if it is missing or damaged. Files
//! are reference-counted: eviction removes those that no [`FileGuard`] covers.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use tempfile::TempDir;

use super::cluster::Cluster;
use crate::cluster::objects::is_uid;
use crate::error::{At, Error, Result, printable, refuse};
use crate::monitor::locked;
use crate::runtime::blocking;
use crate::store::{FileRef, FolderLock, check_file};

/// Marks a folder as a cache, so that eviction never deletes from a folder of the user's.
const MARKER_FILE: &str = "insitu-cache";

/// Which file has been verified at a path, if any. It is locked during a download, and its `Arc` counts the users.
type Slot = Arc<tokio::sync::Mutex<Option<FileRef>>>;

pub(crate) struct Cache {
    root: PathBuf,
    slots: Mutex<HashMap<PathBuf, Slot>>,
    _lock: FolderLock,
}

/// Protects files from eviction until it is dropped.
#[derive(Clone)]
pub(crate) struct FileGuard(Vec<Slot>);

/// A temporary folder in the cache. It is protected from eviction, and removed when this is dropped.
pub(crate) struct Scratch {
    folder: TempDir,
    _guard: Slot,
}

impl Scratch {
    pub(crate) fn path(&self) -> &Path {
        self.folder.path()
    }
}

impl Cache {
    pub(crate) fn open(root: &Path) -> Result<Self> {
        std::fs::create_dir_all(root).at(root)?;
        let _lock = match FolderLock::take(root) {
            Err(Error::Invalid(_)) => refuse!("{}: another node has this cache; give each its own", printable(root)),
            lock => lock?,
        };
        let mut entries = std::fs::read_dir(root).at(root)?;
        if !root.join(MARKER_FILE).exists()
            && entries.any(|entry| !entry.is_ok_and(|entry| entry.file_name() == "lost+found"))
        {
            refuse!("{}: the folder holds other files; name a new or empty one for the cache", printable(root));
        }
        std::fs::write(root.join(MARKER_FILE), "").at(root)?;
        Ok(Self { root: root.to_owned(), slots: Mutex::default(), _lock })
    }

    pub(crate) fn folder(&self, uid: &str) -> PathBuf {
        self.root.join(uid)
    }

    /// The uids of the indexes that have files here.
    pub(crate) fn uids(&self) -> Result<HashSet<String>> {
        let names = std::fs::read_dir(&self.root).and_then(|entries| entries.collect::<Result<Vec<_>, _>>());
        let names = names.at(&self.root)?.into_iter().filter_map(|entry| entry.file_name().into_string().ok());
        Ok(names.filter(|name| is_uid(name)).collect())
    }

    /// Makes an empty folder inside the index's own.
    pub(crate) fn scratch(&self, uid: &str) -> Result<Scratch> {
        if !is_uid(uid) {
            refuse!("the index names a file outside its folder");
        }
        let (parent, mut slots) = (self.folder(uid), locked(&self.slots));
        let folder = std::fs::create_dir_all(&parent).and_then(|()| tempfile::tempdir_in(&parent)).at(&parent)?;
        let _guard = slots.entry(parent.join(folder.path().file_name().unwrap_or_default())).or_default().clone();
        Ok(Scratch { folder, _guard })
    }

    /// Makes sure that `files` are in the index's folder and match their checksums, downloading them as needed.
    pub(crate) async fn fetch(&self, cluster: &Cluster, uid: &str, files: Vec<FileRef>) -> Result<FileGuard> {
        let folder = self.folder(uid);
        if !uid.bytes().all(|byte| byte.is_ascii_hexdigit()) || files.iter().any(|file| !file.has_safe_name()) {
            refuse!("the index names a file outside its folder");
        }
        let guard = FileGuard(
            files.iter().map(|file| locked(&self.slots).entry(folder.join(&file.name)).or_default().clone()).collect(),
        );
        std::fs::create_dir_all(&folder).at(&folder)?;
        for (file, slot) in files.into_iter().zip(&guard.0) {
            let (path, mut checked) = (folder.join(&file.name), slot.lock().await);
            let check = || {
                let (folder, file) = (folder.clone(), file.clone());
                blocking(move || check_file(&folder, &file))
            };
            if checked.as_ref() != Some(&file) && check().await.is_err() {
                // The old file may be memory-mapped, so it is unlinked and never overwritten.
                let _ = std::fs::remove_file(&path);
                cluster.objects.download(uid, &file, &path).await?;
                check().await?;
            }
            *checked = Some(file);
        }
        Ok(guard)
    }

    /// Removes all unguarded files, except those of the indexes whose uids are in `keep`.
    pub(crate) fn evict(&self, keep: &HashSet<String>) -> Result<()> {
        self.uids()?.difference(keep).try_for_each(|uid| self.evict_from(uid))
    }

    /// Removes everything unguarded from one index's folder.
    fn evict_from(&self, uid: &str) -> Result<()> {
        let (folder, mut slots) = (self.folder(uid), locked(&self.slots));
        slots.retain(|_, slot| Arc::strong_count(slot) > 1);
        if !slots.keys().any(|path| path.starts_with(&folder)) {
            return std::fs::remove_dir_all(&folder).at(&folder);
        }
        for entry in std::fs::read_dir(&folder).at(&folder)? {
            let path = entry.at(&folder)?.path();
            if !slots.contains_key(&path) {
                if path.is_dir() { std::fs::remove_dir_all(&path) } else { std::fs::remove_file(&path) }.at(&path)?;
            }
        }
        Ok(())
    }
}
