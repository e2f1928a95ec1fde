//! Opens a large file of which a search needs a small part, either through the memory map or by explicit reads.

use std::fs::File;
use std::sync::Arc;

use super::container::FileRef;
use super::map::{Map, bytes_on_disk};
use super::reader::{MappedFile, open_expected};
use crate::error::{At, Result};
use crate::store::cache::{Cache, DirectFile};
use crate::store::folder::{Directory, FileId, Stamp, WeakDirectory};

/// The pages that are looked at to tell whether a file is in the system's page cache.
const SAMPLES: usize = 4;

/// Where a mapped file came from. The methods that take a file must be given that one.
pub(in crate::store) struct Source {
    reads: ExplicitReads,
    /// Whether some of it was not in the system's page cache when it was opened.
    was_cold: bool,
}

/// How to read the file without the map.
enum ExplicitReads {
    Cached(Arc<DirectFile>),
    /// Without a cache it is seldom needed, so no descriptor is kept.
    ByName {
        directory: WeakDirectory,
        name: String,
        id: Option<FileId>,
    },
}

fn id_of(file: &File) -> Option<FileId> {
    Some(Stamp::of(file).ok()??.id)
}

impl Source {
    /// As [`MappedFile::open_named`], but until [`Self::finish_opening`], only the pages that are touched are read.
    pub(in crate::store) fn open(directory: &Directory, expected: &FileRef) -> Result<(MappedFile, Self)> {
        let (file, path) = open_expected(directory, expected)?;
        let map = Map::new(&file).at(&path)?;
        let was_cold = bytes_on_disk(&[&map], SAMPLES) > 0;
        if was_cold {
            map.set_read_ahead(false);
        } else if directory.cache().is_none() {
            map.use_huge_pages();
        }
        let reads = match directory.cache() {
            Some(cache) => ExplicitReads::Cached(Arc::new(DirectFile::new(file, &path, map.len(), cache.clone()))),
            None => ExplicitReads::ByName {
                directory: directory.downgrade(),
                name: expected.name.clone(),
                id: id_of(&file),
            },
        };
        Ok((MappedFile::from_map(map, &path)?.with_checksum(expected.crc)?, Self { reads, was_cold }))
    }

    /// Call it once the small sections have been read.
    pub(in crate::store) fn finish_opening(&self, file: &MappedFile) {
        if self.was_cold {
            // A small page in the system's cache would keep the huge page around it from being read as one.
            file.map.evict();
            file.map.set_read_ahead(true);
            if self.cached().is_none() {
                file.map.use_huge_pages();
            }
        }
    }

    /// The file for explicit reads, if its directory has a cache.
    pub(super) fn cached(&self) -> Option<&Arc<DirectFile>> {
        if let ExplicitReads::Cached(file) = &self.reads { Some(file) } else { None }
    }

    /// Opens the file again for explicit reads through `cache`. `None` if it has been removed or cannot be opened.
    pub(super) fn reopen(&self, mapped: &MappedFile, cache: &Arc<Cache>) -> Option<Arc<DirectFile>> {
        let ExplicitReads::ByName { directory, name, id } = &self.reads else { return None };
        let file = directory.open_file(name).filter(|file| id.is_some() && id_of(file) == *id)?;
        Some(Arc::new(DirectFile::new(file, mapped.path(), mapped.bytes().len(), cache.clone())))
    }
}
