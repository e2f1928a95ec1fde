//! The one file that says which others make up an index. Renaming it into place is the commit.

use std::fs;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::calibration::Calibration;
use super::file::{FORMAT, FileRef, FileWriter, MappedFile, is_ours};
use crate::error::{At, Result, refuse, shown};
use crate::quantize::{MAX_ENTRIES, Space};
use crate::vectors::MAX_DIM;

pub(super) const MANIFEST: &str = "manifest";
pub(super) const NEXT: &str = "manifest-next";

/// A snapshot of an index.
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
}

impl Manifest {
    pub(crate) const FORMAT: u32 = FORMAT;

    pub(crate) fn model_name(generation: u64) -> String {
        format!("model-{generation}")
    }

    pub(crate) fn segment_name(generation: u64, number: usize) -> String {
        format!("segment-{generation}-{number}")
    }

    /// The generation in the name of a model or segment file.
    pub(super) fn generation_of(name: &str) -> Option<u64> {
        let numbers = name.strip_prefix("model-").or(name.strip_prefix("segment-"))?;
        let mut numbers = numbers.split('-').map(|number| number.parse::<u64>().ok());
        numbers.next()?.filter(|_| numbers.all(|number| number.is_some()))
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = &FileRef> {
        self.segments.iter().chain([&self.model])
    }

    pub(crate) fn read(folder: &Path) -> Result<Self> {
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

    /// Makes the files it names durable.
    pub(crate) fn sync_files(&self, folder: &Path) -> Result<()> {
        self.files().try_for_each(|file| sync(&folder.join(&file.name)))
    }

    /// Replaces the manifest of `folder` atomically and durably.
    pub(crate) fn commit(&self, folder: &Path) -> Result<()> {
        let mut file = FileWriter::create(&folder.join(NEXT))?;
        file.value(MANIFEST, self)?;
        file.finish()?;
        // The files it names must be in the folder for good before it is.
        self.sync_files(folder)?;
        sync(&folder.join(NEXT))?;
        sync(folder)?;
        fs::rename(folder.join(NEXT), folder.join(MANIFEST)).at(folder)?;
        sync(folder)
    }

    /// Removes the index files of `folder` that this manifest does not name.
    pub(super) fn sweep(&self, folder: &Path) -> Result<()> {
        for entry in fs::read_dir(folder).at(folder)? {
            let name = entry.at(folder)?.file_name().to_string_lossy().into_owned();
            let stale = Self::generation_of(&name).is_some() && self.files().all(|file| file.name != name);
            if name == NEXT || (stale && is_ours(&folder.join(&name))) {
                fs::remove_file(folder.join(name)).at(folder)?;
            }
        }
        Ok(())
    }
}

/// Makes a file's contents, or a folder's entries, durable.
pub(super) fn sync(path: &Path) -> Result<()> {
    fs::File::open(path).and_then(|file| file.sync_all()).at(path)
}
