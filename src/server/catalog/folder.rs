//! The catalog of `insitu serve DIR`. Each subfolder of `DIR` that holds an index is served under its own name. If
//! `DIR` is itself an index, only that one is served.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;

use super::interface::Catalog;
use super::open_indexes::OpenIndexes;
use crate::actors::Workers;
use crate::engine::{Engine, LocalEngine};
use crate::error::{At, Code, Result, fail, printable, refuse};
use crate::quantize::Space;
use crate::record::RecordSchema;
use crate::rpc::{check_name, no_such_index};
use crate::runtime::blocking;
use crate::store::{absolute, is_index, remove_index};
use crate::{BuildOptions, Index, OpenOptions};

pub(crate) struct FolderCatalog(Arc<Folder>);

/// The catalog's state. Its methods do blocking I/O, so async callers run them on a blocking thread.
struct Folder {
    path: PathBuf,
    /// If the folder is itself an index, that index's name.
    single_index: Option<String>,
    workers: Arc<Workers>,
    /// Shared by all indexes, as is any cache in them.
    options: OpenOptions,
    open: OpenIndexes,
}

impl FolderCatalog {
    /// Opens the indexes in `path`, up to `max_open`. One that fails to open is logged and skipped, unless `path` is itself
    /// that index.
    pub(crate) fn open_with(path: &Path, workers: Arc<Workers>, options: OpenOptions, max_open: usize) -> Result<Self> {
        if !options.read_only && !path.exists() {
            std::fs::create_dir_all(path).at(path)?;
            tracing::info!("made the folder {}", printable(path));
        }
        // The stored path keeps its symbolic links, so that a link can be pointed at another index while the server
        // runs.
        let (absolute_path, resolved) = (absolute(path)?, path.canonicalize().at(path)?);
        let name = path.file_name().or(resolved.file_name()).unwrap_or_default().to_string_lossy().into_owned();
        let single_index = is_index(&absolute_path).then_some(name);
        let (open, options) = (OpenIndexes::new(max_open, options.cache.clone()), options.audit(true));
        let folder = Folder { path: absolute_path, single_index, workers, options, open };
        let names = folder.names()?;
        if names.len() > max_open {
            tracing::info!("serving {} indexes, of which {max_open} are kept open", names.len());
        }
        for name in names.iter().take(max_open).take_while(|_| !folder.open.is_full()) {
            match check_name(name).and_then(|()| folder.index(name)) {
                Ok(local) => tracing::info!("serving {name:?}, with {} vectors", local.live.last_seen().rows),
                Err(error) if folder.single_index.is_some() => return Err(error),
                Err(error) => tracing::error!("{name:?} cannot be served: {error}"),
            }
        }
        Ok(Self(Arc::new(folder)))
    }
}

impl Folder {
    fn names(&self) -> Result<Vec<String>> {
        if let Some(single_index) = &self.single_index {
            return Ok(vec![single_index.clone()]);
        }
        let entries: Vec<_> = std::fs::read_dir(&self.path).and_then(Iterator::collect).at(&self.path)?;
        let names = entries
            .iter()
            .filter(|entry| is_index(&entry.path()))
            .filter_map(|entry| entry.file_name().into_string().ok());
        let mut names: Vec<_> = names.filter(|name| check_name(name).is_ok()).collect();
        names.sort_unstable();
        Ok(names)
    }

    /// The folder for the index `name`, or `None` if this catalog serves a single index of another name.
    fn path_of(&self, name: &str) -> Option<PathBuf> {
        self.single_index.as_ref().map_or_else(
            || Some(self.path.join(name)),
            |single_index| (single_index == name).then(|| self.path.clone()),
        )
    }

    /// Returns the index `name`. It is opened if it is not open, or was built, moved or copied into the folder since the
    /// last call. Others may be closed to make room.
    fn index(&self, name: &str) -> Result<Arc<LocalEngine>> {
        let open_if_current = || self.open.get(name).filter(|local| local.live.is_original());
        if let Some(local) = open_if_current() {
            return Ok(local);
        }
        let guard = self.open.lock(name);
        if let Some(local) = open_if_current() {
            return Ok(local);
        }
        self.open.close(name);
        let path = self.path_of(name).filter(|path| is_index(path)).ok_or_else(|| no_such_index(name))?;
        let (options, start) = (&self.options, Instant::now());
        let local = LocalEngine::open(|| options.follow(&path), self.workers.clone(), options)?;
        // The write lock is taken now, so that a compaction that is needed starts without a write.
        if !options.read_only
            && let Err(error) = local.live.writer().map(|writer| writer.check_compaction())
        {
            tracing::warn!("writes to {name:?} will fail for as long as this holds: {error}");
        }
        self.open.insert(name, local.clone(), start);
        drop(guard);
        self.open.trim();
        Ok(local)
    }

    /// Refuses to create or drop an index if the catalog serves a single one.
    fn check_multi_index(&self) -> Result<()> {
        if self.single_index.is_some() {
            fail!(
                Code::PermissionDenied,
                "this server holds a single index; serve a folder of indexes to make or drop them"
            );
        }
        Ok(())
    }

    fn create(&self, name: &str, space: Space, records: RecordSchema) -> Result<bool> {
        let _guard = self.open.lock(name);
        if self.path_of(name).is_some_and(|path| is_index(&path)) {
            return Ok(false);
        }
        self.check_multi_index()?;
        if self.path.join(name).is_symlink() {
            refuse!("{name:?} is a link in the data folder, and a new index is not made through one");
        }
        let options = BuildOptions {
            overwrite: None,
            records,
            ..BuildOptions::default().metric(space.metric).threads(1).device(crate::Device::Cpu)
        };
        Index::create(self.path.join(name), space.dim, space.dtype, &options).map(|_| true)
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.check_multi_index()?;
        let (_guard, path) = (self.open.lock(name), self.path.join(name));
        self.open.close(name);
        if is_index(&path) { remove_index(&path) } else { Err(no_such_index(name)) }
    }
}

#[async_trait]
impl Catalog for FolderCatalog {
    async fn names(&self) -> Result<Vec<String>> {
        let folder = self.0.clone();
        blocking(move || folder.names()).await
    }

    async fn index(&self, name: &str) -> Result<Arc<dyn Engine>> {
        // Fast path: the index is open and its files have not changed, so no blocking thread is needed.
        if let Some(local) = self.0.open.get(name).filter(|local| local.live.is_unchanged()) {
            return Ok(local);
        }
        let (folder, name) = (self.0.clone(), name.to_owned());
        Ok(blocking(move || folder.index(&name)).await?)
    }

    fn open_if_full(&self) -> Option<Vec<(String, Arc<dyn Engine>)>> {
        self.0.open.is_full().then(|| self.0.open.all().into_iter().map(|(name, local)| (name, local as _)).collect())
    }

    async fn create(&self, name: &str, space: Space, schema: RecordSchema) -> Result<bool> {
        let (folder, name) = (self.0.clone(), name.to_owned());
        blocking(move || folder.create(&name, space, schema)).await
    }

    async fn remove(&self, name: &str) -> Result<()> {
        let (folder, name) = (self.0.clone(), name.to_owned());
        blocking(move || folder.remove(&name)).await
    }

    fn is_loaded(&self) -> bool {
        true
    }

    async fn close(&self) {
        let folder = self.0.clone();
        let _ = tokio::task::spawn_blocking(move || folder.open.close_all()).await;
    }
}
