//! Writes a container file in one pass: its checksummed sections, and then the section directory that lists them.

use std::fs::File;
use std::io::{Read, Write};
use std::path::PathBuf;

use serde::Serialize;

use super::container::{FileRef, SECTION_ALIGN, Section, encode, preamble};
use crate::error::{At, Result};
use crate::store::folder::Directory;

/// The size of every write but the last. Whole, aligned huge pages let the page cache keep the file in huge pages.
const BUFFER_BYTES: usize = 4 << 20;

pub(in crate::store) struct FileWriter {
    file: File,
    path: PathBuf,
    buffer: Vec<u8>,
    /// Bytes written to `file` so far, not counting `buffer`.
    flushed: u64,
    sections: Vec<Section>,
}

impl FileWriter {
    pub(in crate::store) fn create(directory: &Directory, name: &str) -> Result<Self> {
        let (file, buffer) = (directory.create(name)?, preamble());
        Ok(Self { file, path: directory.path_of(name), buffer, flushed: 0, sections: Vec::new() })
    }

    fn position(&self) -> u64 {
        self.flushed + self.buffer.len() as u64
    }

    /// Appends `parts`, and returns the CRC-32C of their concatenation.
    fn append<B: AsRef<[u8]>>(&mut self, parts: impl IntoIterator<Item = B>) -> Result<u32> {
        let (mut crc, mut checksummed) = (0, self.buffer.len());
        for part in parts {
            let mut bytes = part.as_ref();
            while let Some((head, rest)) = bytes.split_at_checked(BUFFER_BYTES - self.buffer.len()) {
                self.buffer.extend_from_slice(head);
                crc = crc32c::crc32c_append(crc, &self.buffer[checksummed..]);
                self.file.write_all(&self.buffer).at(&self.path)?;
                self.buffer.clear();
                (self.flushed, checksummed, bytes) = (self.flushed + BUFFER_BYTES as u64, 0, rest);
            }
            self.buffer.extend_from_slice(bytes);
        }
        Ok(crc32c::crc32c_append(crc, &self.buffer[checksummed..]))
    }

    /// Writes a section that is the concatenation of `parts`.
    pub(in crate::store) fn section<B: AsRef<[u8]>>(
        &mut self,
        name: &str,
        parts: impl IntoIterator<Item = B>,
    ) -> Result<()> {
        let padding = self.position().next_multiple_of(SECTION_ALIGN as u64) - self.position();
        self.append([&[0; SECTION_ALIGN][..padding as usize]])?;
        let (offset, crc) = (self.position(), self.append(parts)?);
        self.sections.push(Section { name: name.to_owned(), offset, len: self.position() - offset, crc });
        Ok(())
    }

    /// Writes a section by reading `source` to its end.
    pub(in crate::store) fn section_from(&mut self, name: &str, mut source: impl Read) -> Result<()> {
        let mut outcome = Ok(());
        let parts = std::iter::from_fn(|| {
            let mut part = vec![0; 1 << 16];
            let read = source.read(&mut part).map_err(|error| outcome = Err(error)).ok()?;
            part.truncate(read);
            Some(part).filter(|part| !part.is_empty())
        });
        self.section(name, parts)?;
        outcome.at(&self.path)
    }

    /// Writes `value` as a MessagePack section.
    pub(in crate::store) fn value(&mut self, name: &str, value: &impl Serialize) -> Result<()> {
        self.section(name, [encode(value)])
    }

    /// Writes the section directory. It does not sync: committing a manifest syncs the files that the manifest names.
    pub(in crate::store) fn finish(mut self) -> Result<FileRef> {
        let directory = encode(&self.sections);
        let crc = self.append([&directory])?;
        self.append([(directory.len() as u32).to_le_bytes(), crc.to_le_bytes()])?;
        self.file.write_all(&self.buffer).at(&self.path)?;
        let name = self.path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        Ok(FileRef { name, bytes: self.position(), crc })
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Seek, SeekFrom};

    use super::*;
    use crate::store::file::MappedFile;

    #[test]
    fn a_section_past_4_gib_is_intact() {
        let folder = tempfile::tempdir().unwrap();
        let directory = Directory::open(folder.path()).unwrap();
        let mut writer = FileWriter::create(&directory, "big").unwrap();
        // A sparse hole stands in for 5 GiB of earlier sections.
        writer.file.write_all(&std::mem::take(&mut writer.buffer)).unwrap();
        writer.flushed = writer.file.seek(SeekFrom::Start(5 << 30)).unwrap();
        let last: Vec<u8> = (0..3 * BUFFER_BYTES / 2).map(|at| (at % 251) as u8).collect();
        writer.section("vectors", last.chunks(1009)).unwrap();
        let file = MappedFile::open_named(&directory, &writer.finish().unwrap()).unwrap();
        assert!(file.range("vectors").unwrap().start >= 5 << 30 && file.checked("vectors").unwrap() == last);
    }
}
