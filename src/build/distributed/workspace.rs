//! What the driver or one run of a task works with: the build's settings, the store, and a local scratch folder.
//!
//! Intermediate data is stored as *blocks*: checksummed MessagePack values, of which an object holds one or several.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::Write;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use super::store::{Connect, Location, Store};
use crate::build::options::BuildOptions;
use crate::error::{At, Error, Result, refuse};
use crate::monitor::{Monitor, locked};
use crate::store::{BuildParams, Directory, FileName, FileRef, Manifest, Snapshot, check_file};
use crate::vectors::Metric;

/// Blocks are read together until they take this fraction of the memory limit.
const READ_MEMORY_DIVISOR: u64 = 32;

/// The settings that all tasks of a build share.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Job {
    /// A random number that tells this build from any other at the same place.
    pub(super) id: u64,
    pub(super) store: Location,
    /// The number of the new snapshot, which is part of the name of every object that the build writes.
    pub(super) generation: u64,
    pub(super) params: BuildParams,
    pub(super) metric: Option<Metric>,
    pub(super) lists: Option<usize>,
    pub(super) threads: Option<usize>,
    pub(super) device: String,
}

impl Job {
    pub(super) fn new(store: Location, generation: u64, options: &BuildOptions) -> Self {
        let BuildOptions { metric, lists, threads, device, build_params: params, .. } = *options;
        Self { id: random_id(), store, generation, params, metric, lists, threads, device: device.to_string() }
    }

    /// The options that training depends on.
    pub(super) fn options(&self) -> BuildOptions {
        BuildOptions { lists: self.lists, ..BuildOptions::from_params(self.params) }
    }

    fn object_name(&self, object: u64) -> String {
        FileName::Spill(object as usize).of(self.generation)
    }
}

/// The name of the *marker*: an object that holds a build's id for as long as the build wants its tasks' results.
pub(super) fn marker_name(generation: u64) -> String {
    FileName::Spill(0).of(generation)
}

/// A forked worker starts with its parent's hash keys, so the process and the time are mixed in.
fn random_id() -> u64 {
    RandomState::new().hash_one((std::process::id(), SystemTime::now())).max(1)
}

pub(super) fn encode(value: &impl Serialize) -> Vec<u8> {
    rmp_serde::to_vec_named(value).expect("plain data always encodes")
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    rmp_serde::from_slice(bytes).or_else(|error| refuse!("this is not a message of a distributed build: {error}"))
}

/// Where a block is, and how many rows it is about.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Block {
    object: u64,
    offset: u64,
    pub(super) bytes: u64,
    crc: u32,
    pub(super) rows: u32,
}

pub(super) struct Workspace {
    pub(super) job: Job,
    pub(super) store: Box<dyn Store>,
    pub(super) connect: Connect,
    pub(super) monitor: Arc<Monitor>,
    /// The scratch folder.
    pub(super) directory: Directory,
    _scratch: TempDir,
    /// The objects that were uploaded from here.
    uploaded: Mutex<Vec<String>>,
}

impl Workspace {
    pub(super) fn open(job: Job, connect: Connect, monitor: Arc<Monitor>) -> Result<Self> {
        let store = job.store.open(connect, job.params.memory, &monitor)?;
        let scratch = TempDir::with_prefix("insitu-build-").at(&std::env::temp_dir())?;
        let directory = Directory::open(scratch.path())?;
        Ok(Self { job, store, connect, monitor, directory, _scratch: scratch, uploaded: Mutex::default() })
    }

    /// The memory limit, in bytes.
    pub(super) fn memory(&self) -> usize {
        self.job.params.memory as usize
    }

    /// Stores a small object.
    pub(super) fn put(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let path = self.directory.path_of(name);
        std::fs::write(&path, bytes).at(&path).and_then(|()| self.store.upload(name, &path))
    }

    pub(super) fn put_marker(&self) -> Result<()> {
        self.put(&marker_name(self.job.generation), &self.job.id.to_le_bytes())
    }

    /// Whether the marker is this build's, or `None` if there is none.
    pub(super) fn owns_marker(&self) -> Result<Option<bool>> {
        Ok(self.store.get(&marker_name(self.job.generation))?.map(|id| *id == self.job.id.to_le_bytes()))
    }

    /// Fails unless the build is still running.
    pub(super) fn check_marker(&self) -> Result<()> {
        if self.owns_marker()? != Some(true) {
            refuse!(
                "{}: this build is not running there; either it has ended, another build has replaced it, or the \
                 workers do not share this location",
                self.job.store
            );
        }
        Ok(())
    }

    /// Removes what was uploaded from here.
    pub(super) fn remove_uploads(&self) -> Result<()> {
        self.store.remove(&std::mem::take(&mut *locked(&self.uploaded)))
    }

    /// Uploads the scratch file `file` as the object `name`.
    fn upload(&self, name: &str, file: &str) -> Result<()> {
        self.check_marker()?;
        locked(&self.uploaded).push(name.to_owned());
        self.store.upload(name, &self.directory.path_of(file))
    }

    /// Uploads an index file from the scratch folder, under its name and a random suffix.
    pub(super) fn upload_file(&self, file: &FileRef) -> Result<FileRef> {
        self.upload_file_as(file, &file.name)
    }

    /// Uploads an index file from the scratch folder, under `name` and a random suffix.
    pub(super) fn upload_file_as(&self, file: &FileRef, name: &str) -> Result<FileRef> {
        let stored = FileRef { name: format!("{name}-{}", random_id()), ..file.clone() };
        self.upload(&stored.name, &file.name).map(|()| stored)
    }

    /// Downloads an index file to the scratch folder, and verifies it.
    pub(super) fn download_file(&self, file: &FileRef) -> Result<()> {
        self.store.download(&file.name, &self.directory.path_of(&file.name))?;
        check_file(self.directory.path(), file)
    }

    /// Downloads the files of `manifest`, and opens them.
    pub(super) fn open_snapshot(&self, manifest: Manifest) -> Result<Snapshot> {
        manifest.files().try_for_each(|file| self.download_file(file))?;
        Snapshot::open(&self.directory, manifest, &[])
    }

    pub(super) fn new_object(&self) -> Result<ObjectWriter<'_>> {
        let object = random_id();
        Ok(ObjectWriter {
            workspace: self,
            file: self.directory.create(&self.job.object_name(object))?,
            object,
            end: 0,
        })
    }

    /// Stores an object of one block.
    pub(super) fn write(&self, value: &impl Serialize, rows: usize) -> Result<Block> {
        let mut object = self.new_object()?;
        let block = object.push(value, rows)?;
        object.finish().map(|()| block)
    }

    pub(super) fn read<T: DeserializeOwned>(&self, block: Block) -> Result<T> {
        let mut found = None;
        self.for_each(&[block], |_, value| {
            found = Some(value);
            Ok(())
        })?;
        Ok(found.expect("one block was read"))
    }

    /// Calls `work` with the position and the value of each of `blocks`, in order. Small blocks are read together.
    pub(super) fn for_each<T: DeserializeOwned>(
        &self,
        blocks: &[Block],
        mut work: impl FnMut(usize, T) -> Result<()>,
    ) -> Result<()> {
        let mut position = 0;
        for batch in groups(blocks, self.job.params.memory / READ_MEMORY_DIVISOR, |block| block.bytes) {
            let range = |block: &Block| (self.job.object_name(block.object), block.offset..block.offset + block.bytes);
            let ranges: Vec<_> = batch.iter().map(range).collect();
            for ((bytes, block), (name, _)) in self.store.read(&ranges)?.into_iter().zip(batch).zip(&ranges) {
                self.monitor.check()?;
                if crc32c::crc32c(&bytes) != block.crc {
                    let path = format!("{}/{name}", self.job.store);
                    return Err(Error::damaged(path.as_ref(), "this intermediate object fails its checksum"));
                }
                let value = decode(&bytes)?;
                drop(bytes);
                work(position, value)?;
                position += 1;
            }
        }
        Ok(())
    }
}

/// An object that is being written in the scratch folder.
pub(super) struct ObjectWriter<'a> {
    workspace: &'a Workspace,
    file: File,
    object: u64,
    end: u64,
}

impl ObjectWriter<'_> {
    pub(super) fn push(&mut self, value: &impl Serialize, rows: usize) -> Result<Block> {
        let (bytes, offset) = (encode(value), self.end);
        self.file.write_all(&bytes).at(self.workspace.directory.path())?;
        self.end += bytes.len() as u64;
        Ok(Block {
            object: self.object,
            offset,
            bytes: bytes.len() as u64,
            crc: crc32c::crc32c(&bytes),
            rows: rows as u32,
        })
    }

    /// Moves the object to the store.
    pub(super) fn finish(self) -> Result<()> {
        let name = self.workspace.job.object_name(self.object);
        self.workspace.upload(&name, &name).and_then(|()| self.workspace.directory.remove(&name))
    }
}

/// Cuts `items` into consecutive groups whose sizes add up to at most `limit`. A larger item is a group by itself.
pub(super) fn groups<T>(mut items: &[T], limit: u64, size: impl Fn(&T) -> u64) -> impl Iterator<Item = &[T]> {
    std::iter::from_fn(move || {
        let mut total = 0;
        let fitting = items.iter().take_while(|item| {
            total += size(item);
            total <= limit
        });
        items.split_off(..fitting.count().max(1))
    })
}
