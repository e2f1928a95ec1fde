//! Reads a container file (named, checksummed sections and a directory of them) through a memory map.
//!
//! Opening checks only the section directory. Callers read small sections with their checksums verified, and large ones
//! without, so that the time to open an index does not grow with its rows. `Error::damaged` puts the file's path before
//! each error message.

use std::fs::File;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::container::{FileRef, PREAMBLE_BYTES, SECTION_ALIGN, Section, check_preamble};
use super::map::Map;
use super::packed::Packed;
use crate::error::{At, Error, Result};
use crate::store::folder::Directory;

/// Checks that the file in `folder` is the one that `file` refers to, and verifies every byte of it.
pub(crate) fn check_file(folder: &Path, file: &FileRef) -> Result<()> {
    MappedFile::open_named(&Directory::open(folder)?, file)?.verify()
}

/// Opens a file that a manifest refers to, and checks that it has the expected length. Also returns its path.
pub(super) fn open_expected(directory: &Directory, expected: &FileRef) -> Result<(File, PathBuf)> {
    if !expected.has_safe_name() {
        return Err(Error::damaged(directory.path(), format!("the manifest names the file {:?}", expected.name)));
    }
    let path = directory.path_of(&expected.name);
    match directory.stamp(&expected.name)?.map(|found| found.len) {
        None => Err(Error::damaged(&path, "the file is missing")),
        Some(len) if len != expected.bytes => Err(wrong_length(directory, expected, len)),
        Some(_) => Ok((directory.open_file(&expected.name).at(&path)?, path)),
    }
}

fn wrong_length(directory: &Directory, expected: &FileRef, len: u64) -> Error {
    Error::damaged(&directory.path_of(&expected.name), format!("it has {len} bytes, not {}", expected.bytes))
}

/// Fails if a file that is open has since been truncated, because touching the lost part of its map kills the process.
pub(in crate::store) fn check_not_truncated(directory: &Directory, expected: &FileRef) -> Result<()> {
    let truncated = directory.stamp(&expected.name)?.filter(|found| found.len < expected.bytes);
    truncated.map_or(Ok(()), |found| Err(wrong_length(directory, expected, found.len)))
}

/// A memory-mapped file whose section directory has been checked.
pub(in crate::store) struct MappedFile {
    pub(in crate::store) map: Map,
    path: PathBuf,
    sections: Vec<Section>,
    /// The byte offset of the section directory.
    directory_start: usize,
    checksum: u32,
}

impl MappedFile {
    /// Opens a file that a manifest refers to, and checks that it has the expected length and checksum.
    pub(in crate::store) fn open_named(directory: &Directory, expected: &FileRef) -> Result<Self> {
        let (file, path) = open_expected(directory, expected)?;
        let map = Map::new(&file).at(&path)?;
        if directory.cache().is_none() {
            map.use_huge_pages();
        }
        Self::from_map(map, &path)?.with_checksum(expected.crc)
    }

    pub(super) fn with_checksum(self, expected: u32) -> Result<Self> {
        self.require(self.checksum() == expected, "it belongs to another index").map(|()| self)
    }

    /// Maps `file` and checks its preamble and section directory. `path` is only for error messages.
    pub(in crate::store) fn new(file: &File, path: &Path) -> Result<Self> {
        Self::from_map(Map::new(file).at(path)?, path)
    }

    pub(super) fn from_map(map: Map, path: &Path) -> Result<Self> {
        let u32_at = |at: usize| bytemuck::pod_read_unaligned::<u32>(&map[at..at + 4]);
        // The last 8 bytes are the section directory's length and checksum.
        check_preamble(&map, 8, path)?;
        let (end, crc) = (map.len() - 8, u32_at(map.len() - 4));
        let start = end.checked_sub(u32_at(end) as usize).filter(|&start| crc32c::crc32c(&map[start..end]) == crc);
        let start = start.ok_or_else(|| Error::damaged(path, "its directory fails its checksum"))?;
        let sections: Vec<Section> =
            rmp_serde::from_slice(&map[start..end]).map_err(|error| Error::damaged(path, error))?;
        let inside = |section: &Section| {
            section.offset.is_multiple_of(SECTION_ALIGN as u64)
                && section.offset.saturating_add(section.len) <= start as u64
        };
        if !sections.iter().all(inside) {
            return Err(Error::damaged(path, "a section lies outside it"));
        }
        Ok(Self { map, path: path.to_owned(), sections, directory_start: start, checksum: crc })
    }

    pub(in crate::store) fn bytes(&self) -> &[u8] {
        &self.map
    }

    /// The checksum of the section directory, which holds the checksum of every section.
    pub(in crate::store) fn checksum(&self) -> u32 {
        self.checksum
    }

    pub(in crate::store) fn path(&self) -> &Path {
        &self.path
    }

    /// Fails with a damaged-file error that says `message`, unless `ok`.
    pub(in crate::store) fn require(&self, ok: bool, message: &str) -> Result<()> {
        if ok { Ok(()) } else { Err(Error::damaged(&self.path, message)) }
    }

    pub(in crate::store) fn has_section(&self, name: &str) -> bool {
        self.find(name).is_ok()
    }

    fn find(&self, name: &str) -> Result<&Section> {
        let found = self.sections.iter().find(|section| section.name == name);
        found.ok_or_else(|| Error::damaged(&self.path, format!("it has no section {name:?}")))
    }

    /// Starts to read a section from disk.
    pub(in crate::store) fn will_need(&self, name: &str) {
        self.range(name).into_iter().for_each(|bytes| self.map.will_need(bytes));
    }

    /// A section's byte range in the file. Its checksum is not verified.
    pub(in crate::store) fn range(&self, name: &str) -> Result<Range<usize>> {
        self.find(name).map(Section::range)
    }

    /// Locates a section of `count` packed integers. Its size is checked, but not its checksum.
    pub(in crate::store) fn packed(&self, name: &str, count: usize) -> Result<Packed> {
        let found = Packed::new(&self.map, self.range(name)?, count);
        found.ok_or_else(|| Error::damaged(&self.path, format!("its section {name:?} has the wrong size")))
    }

    /// A section's bytes, after verifying its checksum.
    pub(in crate::store) fn checked(&self, name: &str) -> Result<&[u8]> {
        let section = self.find(name)?;
        let bytes = &self.map[section.range()];
        self.require(crc32c::crc32c(bytes) == section.crc, &format!("its section {name:?} fails its checksum"))?;
        Ok(bytes)
    }

    /// A section as a slice of `T`, after verifying its checksum.
    pub(in crate::store) fn array<T: bytemuck::Pod>(&self, name: &str) -> Result<&[T]> {
        bytemuck::try_cast_slice(self.checked(name)?)
            .map_err(|_| Error::damaged(&self.path, format!("{name:?} is cut short")))
    }

    /// Decodes a MessagePack section, after verifying its checksum.
    pub(in crate::store) fn value<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        rmp_serde::from_slice(self.checked(name)?).map_err(|error| Error::damaged(&self.path, error))
    }

    /// Checks every byte: each section's checksum, and that the gaps between them are zero.
    pub(in crate::store) fn verify(&self) -> Result<()> {
        let mut end = PREAMBLE_BYTES;
        for section in &self.sections {
            let gap = self.map.get(end..section.range().start);
            self.require(
                gap.is_some_and(|gap| gap.iter().all(|&byte| byte == 0)),
                "the padding between sections is not zero",
            )?;
            self.checked(&section.name)?;
            end = section.range().end;
        }
        self.require(end == self.directory_start, "bytes follow its last section")
    }
}
