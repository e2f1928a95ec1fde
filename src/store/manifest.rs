//! The one file that says which others make up an index. Renaming it into place is the commit.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::calibration::Calibration;
use super::file::{FORMAT, FileRef, FileWriter, MappedFile, is_ours};
use super::training::Training;
use crate::attributes::Schema;
use crate::error::{At, Result, refuse, shown};
use crate::quantize::{MAX_ENTRIES, Space};
use crate::vectors::MAX_DIM;

pub(super) const MANIFEST: &str = "manifest";
pub(super) const NEXT: &str = "manifest-next";

/// The files that are named by the generation that wrote them.
#[derive(Clone, Copy)]
pub(crate) enum Name {
    Model,
    Log,
    Queries,
    Segment(usize),
    Attributes(usize),
    /// Records on their way to a segment, which no manifest ever names.
    Spill(usize),
}

impl Name {
    pub(crate) fn of(self, generation: u64) -> String {
        match self {
            Self::Model => format!("model-{generation}"),
            Self::Log => format!("log-{generation}"),
            Self::Queries => format!("queries-{generation}"),
            Self::Segment(number) => format!("segment-{generation}-{number}"),
            Self::Attributes(number) => format!("attributes-{generation}-{number}"),
            Self::Spill(number) => format!("spill-{generation}-{number}"),
        }
    }

    pub(crate) fn generation_in(name: &str) -> Option<u64> {
        let (kind, numbers) = name.split_once('-')?;
        let mut numbers = numbers.split('-').map(|number| number.parse::<u64>().ok());
        let known = ["model", "log", "queries", "segment", "attributes", "spill"].contains(&kind);
        numbers.next()?.filter(|_| known && numbers.all(|number| number.is_some()))
    }
}

/// A snapshot of an index. The fields with defaults are absent from format 1.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) space: Space,
    /// Rises with every snapshot, and is part of the names of the files written for it.
    pub(crate) generation: u64,
    /// The most lists that any vector is entered in.
    pub(crate) most_entries: usize,
    pub(crate) model: FileRef,
    pub(crate) segments: Vec<FileRef>,
    pub(crate) calibration: Calibration,
    /// Whether the log of this generation holds the writes since.
    #[serde(default)]
    pub(crate) logged: bool,
    /// Tells an index from one that was built in its place. Compaction keeps it.
    #[serde(default)]
    pub(crate) lineage: u64,
    #[serde(default)]
    pub(crate) training: Training,
    /// The queries that it was tuned on.
    #[serde(default)]
    pub(crate) queries: Option<FileRef>,
    /// By the name of each segment that has any, the file of its attributes.
    #[serde(default)]
    pub(crate) attributes: BTreeMap<String, FileRef>,
    /// The attributes of all segments, even where only some of those are named here.
    #[serde(default)]
    pub(crate) schema: Schema,
}

impl Manifest {
    pub(crate) fn format(&self) -> u32 {
        if self.logged { FORMAT } else { 1 }
    }

    /// The files that never change.
    pub(crate) fn files(&self) -> impl Iterator<Item = &FileRef> {
        let attributes = self.segments.iter().filter_map(|segment| self.attributes.get(&segment.name));
        self.segments.iter().chain([&self.model]).chain(&self.queries).chain(attributes)
    }

    /// Those, and the log.
    pub(super) fn names(&self) -> impl Iterator<Item = String> {
        self.files().map(|file| file.name.clone()).chain(self.logged.then(|| Name::Log.of(self.generation)))
    }

    /// Whether both are states of one index.
    pub(super) fn is_kin(&self, other: &Self) -> bool {
        (self.lineage, self.space) == (other.lineage, other.space)
    }

    pub(super) fn read(folder: &Path) -> Result<Self> {
        if !fs::metadata(folder).at(folder)?.is_dir() || !folder.join(MANIFEST).try_exists().at(folder)? {
            refuse!(
                "{}: this is not an index, which is a folder with a manifest; make one with `insitu build`",
                shown(folder)
            );
        }
        let file = MappedFile::open(&folder.join(MANIFEST))?;
        file.verify()?;
        let manifest: Self = file.value(MANIFEST)?;
        file.require((1..=MAX_DIM).contains(&manifest.space.dim), "its dimension is out of range")?;
        file.require((1..=MAX_ENTRIES).contains(&manifest.most_entries), "its lists per vector are out of range")?;
        Ok(manifest)
    }

    /// Makes the unchanging files that it names durable.
    pub(crate) fn sync_files(&self, folder: &Path) -> Result<()> {
        self.files().try_for_each(|file| sync(&folder.join(&file.name)))
    }

    /// Replaces the manifest of `folder` atomically, or not at all. That is durable once the folder is synced.
    pub(super) fn put(&self, folder: &Path) -> Result<()> {
        let mut file = FileWriter::create(&folder.join(NEXT))?;
        file.value(MANIFEST, self)?;
        file.finish()?;
        // The files it names must be in the folder for good before it is.
        self.names().chain([NEXT.to_owned()]).try_for_each(|name| sync(&folder.join(name)))?;
        sync(folder)?;
        fs::rename(folder.join(NEXT), folder.join(MANIFEST)).at(folder)
    }

    /// The files of `folder` that an earlier snapshot had, or that a later one was to have.
    pub(super) fn leftovers(&self, folder: &Path) -> Result<Vec<String>> {
        let (named, mut found) = (self.names().collect::<std::collections::HashSet<_>>(), Vec::new());
        for entry in fs::read_dir(folder).at(folder)? {
            let name = entry.at(folder)?.file_name().to_string_lossy().into_owned();
            // A file cut off by a crash may lack even its first bytes.
            let ours = |generation: u64| generation == self.generation.wrapping_add(1) || is_ours(&folder.join(&name));
            if name == NEXT || (!named.contains(&name) && Name::generation_in(&name).is_some_and(ours)) {
                found.push(name);
            }
        }
        Ok(found)
    }

    /// Removes the leftovers. This must be the manifest in `folder`, and the caller must hold the folder's lock.
    pub(crate) fn sweep(&self, folder: &Path) -> Result<()> {
        let leftovers = self.leftovers(folder)?;
        if !leftovers.is_empty() {
            // Until then a crash could bring back the manifest that named them.
            sync(folder)?;
        }
        leftovers.iter().try_for_each(|name| remove(&folder.join(name)))
    }
}

/// Makes a file's contents, or a folder's entries, durable.
pub(super) fn sync(path: &Path) -> Result<()> {
    fs::File::open(path).and_then(|file| file.sync_all()).at(path)
}

/// Removes a file, if it is there.
pub(super) fn remove(path: &Path) -> Result<()> {
    fs::remove_file(path)
        .or_else(|error| if error.kind() == std::io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
        .at(path)
}
