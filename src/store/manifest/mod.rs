//! The manifest: the file that lists the files of an index's current snapshot. Renaming a new manifest into place
//! atomically commits a build or a compaction. `Error::damaged` and `require` put the file's path before their message.

mod calibration;
mod field_files;
mod file_name;
mod model;
mod training;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io::ErrorKind;
use std::path::Path;

use serde::{Deserialize, Serialize};

pub(crate) use self::calibration::{AdaptiveProbing, CALIBRATED_KS, Calibration, Curve, RECALL_TARGETS, SearchSetting};
pub(super) use self::field_files::BySegment;
pub(crate) use self::field_files::DenseFiles;
use self::field_files::FieldFiles;
pub(crate) use self::file_name::FileName;
pub(crate) use self::model::Model;
pub(super) use self::training::read_queries;
pub(crate) use self::training::{AssignmentParams, BuildParams, Training, write_queries};
use crate::attributes::Schema;
use crate::error::{At, Error, Result, printable};
use crate::quantize::{MAX_ENTRIES, Space};
use crate::record::RecordSchema;
use crate::store::file::{FORMAT, FileRef, FileWriter, MappedFile, is_index_file};
use crate::store::folder::{Directory, Stamp};
use crate::vectors::MAX_DIM;

pub(super) const MANIFEST: &str = "manifest";
/// The name that a new manifest has until it is committed.
pub(super) const NEXT_MANIFEST: &str = "manifest-next";

/// The files and metadata of one snapshot. Fields marked `serde(default)` may be absent from earlier formats.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) space: Space,
    /// The snapshot's sequence number. It is part of the name of each file written for the snapshot.
    pub(crate) generation: u64,
    /// The maximum number of IVF lists in which one vector has a code.
    #[serde(rename = "most_entries")]
    pub(crate) max_entries: usize,
    pub(crate) model: FileRef,
    pub(crate) segments: Vec<FileRef>,
    pub(crate) calibration: Calibration,
    /// Whether this generation has a write-ahead log. False only in format 1.
    #[serde(default, rename = "logged")]
    pub(crate) has_log: bool,
    /// Tells this index from another built at the same path. A build derives it from its files, and compactions keep
    /// it.
    #[serde(default)]
    pub(crate) lineage: u64,
    #[serde(default)]
    pub(crate) training: Training,
    /// The user's queries that the index was tuned on, if any.
    #[serde(default)]
    pub(crate) queries: Option<FileRef>,
    /// The attribute index file of each segment that has attributes, by the segment's file name.
    #[serde(default)]
    pub(crate) attributes: BTreeMap<String, FileRef>,
    /// The attribute names and kinds of the whole index, even in a shard's manifest, which lists only some segments.
    #[serde(default)]
    pub(crate) schema: Schema,
    /// The format number, or 0 in formats 1 and 2, which did not store it here. [`Self::format`] covers those too.
    #[serde(default)]
    pub(crate) format: u32,
    /// The file of the segments' dead rows, if they have any.
    #[serde(default)]
    pub(crate) tombstones: Option<FileRef>,
    /// The file names of the segments that have yet to be merged into the base level. Their lists overlap the others'.
    #[serde(default)]
    pub(crate) upper_segments: BTreeSet<String>,
    /// Set while a retraining is due or under way. Unreferenced files of this generation and later ones are its own.
    #[serde(default)]
    pub(crate) retraining: Option<u64>,
    /// The type of the ids, and the declared fields.
    #[serde(default)]
    pub(crate) records: RecordSchema,
    #[serde(default, skip_serializing_if = "FieldFiles::is_empty")]
    pub(crate) field_files: FieldFiles<Manifest>,
}

impl Manifest {
    /// The manifest of a newly trained index in the current format, with no segments and no calibration.
    pub(crate) fn new(space: Space, generation: u64, max_entries: usize, model: FileRef) -> Self {
        Self {
            space,
            generation,
            max_entries,
            model,
            segments: Vec::new(),
            calibration: Calibration::default(),
            has_log: true,
            lineage: 0,
            training: Training::default(),
            queries: None,
            attributes: BTreeMap::new(),
            records: RecordSchema::default(),
            field_files: FieldFiles::default(),
            schema: Schema::default(),
            format: FORMAT,
            tombstones: None,
            upper_segments: BTreeSet::new(),
            retraining: None,
        }
    }

    pub(crate) fn format(&self) -> u32 {
        self.format.max(if self.has_log { 2 } else { 1 })
    }

    /// This manifest in the current format, under another generation.
    pub(crate) fn at_generation(&self, generation: u64) -> Self {
        Self { generation, format: FORMAT, has_log: true, ..self.clone() }
    }

    /// The snapshot's immutable files: segments, model, tuning queries, tombstones and attribute indexes, in that order,
    /// then its string ids and postings, and last the files of each dense field in the same order.
    pub(crate) fn files(&self) -> impl Iterator<Item = &FileRef> {
        let dense = self.field_files.dense.values().flat_map(|field| field.manifest.own_files());
        self.own_files().chain(self.field_files.side_files()).chain(dense)
    }

    /// Forgets the string ids and field files of all segments that `segments` no longer lists.
    pub(crate) fn forget_other_segments(&mut self) {
        self.field_files.retain(&self.segments, |field| &mut field.segments);
    }

    fn own_files(&self) -> impl Iterator<Item = &FileRef> {
        let attributes = self.segments.iter().filter_map(|segment| self.attributes.get(&segment.name));
        self.segments.iter().chain([&self.model]).chain(&self.queries).chain(&self.tombstones).chain(attributes)
    }

    /// The names of the immutable files and of the log.
    pub(super) fn file_names(&self) -> impl Iterator<Item = String> {
        self.files().map(|file| file.name.clone()).chain(self.has_log.then(|| FileName::Log.of(self.generation)))
    }

    /// Whether both manifests belong to the same index, at any generation.
    pub(super) fn is_same_index(&self, other: &Self) -> bool {
        (self.lineage, self.space) == (other.lineage, other.space)
    }

    pub(super) fn read(directory: &Directory) -> Result<(Self, ManifestId)> {
        let (file, id) = map_manifest(directory, MANIFEST)?;
        file.verify()?;
        let manifest: Self = file.value(MANIFEST)?;
        file.require((1..=MAX_DIM).contains(&manifest.space.dim), "its dimension is out of range")?;
        file.require((1..=MAX_ENTRIES).contains(&manifest.max_entries), "its lists per vector are out of range")?;
        Ok((manifest, id))
    }

    /// Syncs the immutable files that this manifest names.
    pub(crate) fn sync_files(&self, directory: &Directory) -> Result<()> {
        self.files().try_for_each(|file| directory.sync_file(&file.name))
    }

    /// The immutable files that this manifest names and `other` does not.
    fn files_not_in<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a FileRef> {
        let shared: HashSet<&str> = other.files().map(|file| &*file.name).collect();
        self.files().filter(move |file| !shared.contains(&*file.name))
    }

    /// Syncs the immutable files that this manifest names, and the `committed` one does not.
    pub(crate) fn sync_new_files(&self, committed: &Self, directory: &Directory) -> Result<()> {
        self.files_not_in(committed).try_for_each(|file| directory.sync_file(&file.name))
    }

    /// Removes the immutable files that this manifest names, and its successor `next` does not. Unlike
    /// [`Self::collect_garbage`], this leaves the files of a retraining that is under way.
    pub(crate) fn remove_replaced_files(&self, next: &Self, directory: &Directory) -> Result<()> {
        // Make any commit of `next` durable first, or a crash could bring back this manifest.
        directory.sync()?;
        self.files_not_in(next).try_for_each(|file| directory.remove(&file.name))
    }

    fn write_as(&self, directory: &Directory, name: &str) -> Result<()> {
        let mut file = FileWriter::create(directory, name)?;
        file.value(MANIFEST, self)?;
        file.finish().map(drop)
    }

    /// Writes this manifest to `directory`, without syncing it or the files that it names. Returns its name.
    pub(crate) fn write_copy(&self, directory: &Directory) -> Result<&'static str> {
        self.write_as(directory, MANIFEST).map(|()| MANIFEST)
    }

    /// Writes this manifest as [`NEXT_MANIFEST`], and syncs it, its log and the directory. The caller must have synced
    /// its immutable files, and commits it by renaming it.
    pub(super) fn stage(&self, directory: &Directory) -> Result<ManifestId> {
        if directory.stamp(NEXT_MANIFEST)?.is_some() {
            directory.remove(NEXT_MANIFEST)?;
        }
        self.write_as(directory, NEXT_MANIFEST)?;
        let log = self.has_log.then(|| FileName::Log.of(self.generation));
        log.into_iter().chain([NEXT_MANIFEST.to_owned()]).try_for_each(|name| directory.sync_file(&name))?;
        directory.sync()?;
        Ok(map_manifest(directory, NEXT_MANIFEST)?.1)
    }

    /// Atomically replaces the manifest of `directory`. The caller must sync the directory to make that durable.
    pub(super) fn commit(&self, directory: &Directory) -> Result<()> {
        self.sync_files(directory)?;
        self.stage(directory).and_then(|_| directory.rename(NEXT_MANIFEST, directory, MANIFEST))
    }

    /// The index files in `directory` that this manifest does not name: those of earlier snapshots, and those of an
    /// unfinished build or compaction.
    pub(super) fn garbage(&self, directory: &Directory) -> Result<Vec<String>> {
        let named: HashSet<String> = self.file_names().collect();
        let is_garbage = |name: &String| {
            // A file that a crash cut short need not start with the magic. It is of the next generation, of the one
            // after that (a flush beside a retraining), or of an unfinished retraining.
            let is_ours = |generation: u64| {
                matches!(generation.wrapping_sub(self.generation), 1 | 2)
                    || self.retraining.is_some_and(|first| generation >= first)
                    || FileName::is_scratch(name)
                    || is_index_file(directory, name)
            };
            name == NEXT_MANIFEST || (!named.contains(name) && FileName::generation_in(name).is_some_and(is_ours))
        };
        Ok(directory.names()?.into_iter().filter_map(|name| name.into_string().ok()).filter(is_garbage).collect())
    }

    /// Removes unreferenced files. This must be the current manifest of `directory`, and the caller must hold the write
    /// lock.
    pub(crate) fn collect_garbage(&self, directory: &Directory) -> Result<()> {
        let garbage = self.garbage(directory)?;
        if !garbage.is_empty() {
            // Make this manifest durable first, or a crash could bring back the one that names these files.
            directory.sync()?;
        }
        garbage.iter().try_for_each(|name| directory.remove(name))
    }
}

/// Identifies a manifest file. Comparing stamps (`stat` results) is cheap. If they differ, the checksum tells whether
/// the contents do.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct ManifestId {
    pub(super) stamp: Stamp,
    pub(super) checksum: u32,
}

impl ManifestId {
    pub(super) fn read(directory: &Directory) -> Result<Self> {
        Ok(map_manifest(directory, MANIFEST)?.1)
    }
}

fn map_manifest(directory: &Directory, name: &str) -> Result<(MappedFile, ManifestId)> {
    let path = directory.path_of(name);
    directory.drop_cached_attributes(name);
    let file = match directory.open_file(name) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Err(not_an_index(directory.path())),
        opened => opened.at(&path)?,
    };
    let stamp = Stamp::of(&file).at(&path)?.ok_or_else(|| not_an_index(directory.path()))?;
    let mapped = MappedFile::new(&file, &path)?;
    let checksum = mapped.checksum();
    Ok((mapped, ManifestId { stamp, checksum }))
}

pub(super) fn not_an_index(folder: &Path) -> Error {
    Error::Invalid(format!(
        "{}: this is not an index, which is a folder with a manifest; make one with `insitu build`",
        printable(folder)
    ))
}
