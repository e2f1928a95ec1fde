//! The write-ahead log file: the writes since the last snapshot, in checksummed frames.
//!
//! A frame holds all the changes of one group commit (one sync), so only the last frame can be torn by a crash. After
//! the sync, an empty frame called the seal is written behind it, and the next frame overwrites the seal. A header is
//! therefore never written until everything before it is durable. So a bad frame with a valid header anywhere after it
//! is corruption, and one without is a torn tail, which was never acknowledged.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::OFlags;

use super::change::Change;
use crate::error::{At, Error, Result};
use crate::store::file::{PREAMBLE_BYTES, check_preamble, preamble};
use crate::store::folder::{Directory, Stamp, same_file};
use crate::store::manifest::FileName;

const FRAME_MAGIC: [u8; 4] = *b"\xc5LOG";
/// The magic, the payload's `u64` length and `u32` checksum, and the header's own `u32` checksum.
const HEADER_BYTES: usize = 20;
type Header = [u8; HEADER_BYTES];

/// A cursor in a log file, for reading or appending. Clones share the file and move independently.
#[derive(Clone)]
pub(crate) struct Log {
    file: Arc<File>,
    path: PathBuf,
    /// The generation (sequence number) of the snapshot that this log follows.
    generation: u64,
    /// The byte offset just past the last frame that was read or written.
    end: u64,
    /// The offset and header of the frame that ends at `end`.
    last: Option<(u64, Header)>,
    /// Whether a torn or failed frame may follow `end`. It must be truncated before the next append.
    dirty_tail: bool,
}

impl Log {
    /// Creates the empty log of `generation`. It does not sync: committing the manifest that names it does.
    pub(crate) fn create(directory: &Directory, generation: u64) -> Result<Self> {
        let name = FileName::Log.of(generation);
        let (file, path) = (directory.create(&name)?, directory.path_of(&name));
        file.write_all_at(&preamble(), 0).at(&path)?;
        Ok(Self { file: Arc::new(file), path, generation, end: PREAMBLE_BYTES as u64, last: None, dirty_tail: false })
    }

    /// As [`Log::create`], with `change` as the first frame unless it is empty.
    pub(in crate::store) fn create_with(directory: &Directory, generation: u64, change: &Change) -> Result<Self> {
        let mut log = Self::create(directory, generation)?;
        if change.bytes() > 0 || !change.earlier_writes.is_empty() {
            log.write(&[change])?;
            log.seal();
        }
        Ok(log)
    }

    /// Opens the log of `generation`, with the cursor before its first frame.
    pub(in crate::store) fn open(directory: &Directory, generation: u64, write: bool) -> Result<Self> {
        let name = FileName::Log.of(generation);
        let path = directory.path_of(&name);
        // With a stale cached length, acknowledged frames would look like a torn tail, which a writer truncates.
        directory.drop_cached_attributes(&name);
        let file = match directory.open_with(&name, if write { OFlags::RDWR } else { OFlags::RDONLY }) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(Error::damaged(&path, "the file is missing")),
            opened => opened.at(&path),
        }?;
        let mut start = [0; PREAMBLE_BYTES];
        let read = file.read_at(&mut start, 0).at(&path)?;
        check_preamble(&start[..read], 0, &path)?;
        Ok(Self { file: Arc::new(file), path, generation, end: PREAMBLE_BYTES as u64, last: None, dirty_tail: true })
    }

    pub(in crate::store) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn end(&self) -> u64 {
        self.end
    }

    pub(in crate::store) fn stamp(&self) -> Result<Option<Stamp>> {
        Stamp::of(&self.file).at(&self.path)
    }

    pub(in crate::store) fn is_same_file(&self, other: &Self) -> Result<bool> {
        same_file(&self.file, Stamp::of(&other.file)).at(&self.path)
    }

    /// Whether this file is still the log of its generation in `directory`, and still has the last frame seen.
    pub(in crate::store) fn is_intact_in(&self, directory: &Directory) -> Result<bool> {
        Ok(directory.refers_to(&FileName::Log.of(self.generation), &self.file)? && self.has_last_frame()?)
    }

    /// Builds the header of a frame at offset `at`. Its checksum also covers the offset and the generation, so a header
    /// that was copied from elsewhere is not valid.
    fn header(&self, at: u64, len: u64, crc: u32) -> Header {
        let start = [&FRAME_MAGIC[..], &len.to_le_bytes(), &crc.to_le_bytes()].concat();
        let header_crc = crc32c::crc32c(&[&start[..], &at.to_le_bytes(), &self.generation.to_le_bytes()].concat());
        std::array::from_fn(|byte| start.get(byte).copied().unwrap_or_else(|| header_crc.to_le_bytes()[byte % 4]))
    }

    /// The payload's length and checksum, if `bytes` are a valid header for offset `at`.
    fn parse_header(&self, at: u64, bytes: &[u8]) -> Option<(u64, u32)> {
        let fields = bytes.strip_prefix(&FRAME_MAGIC)?;
        let (len, crc) = (bytemuck::pod_read_unaligned(&fields[..8]), bytemuck::pod_read_unaligned(&fields[8..12]));
        (self.header(at, len, crc) == bytes).then_some((len, crc))
    }

    /// The bytes at `at`, or `None` if the file ends first.
    fn read_at(&self, at: u64, len: usize) -> Result<Option<Vec<u8>>> {
        let mut bytes = vec![0; len];
        match self.file.read_exact_at(&mut bytes, at) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
            read => read.map(|()| Some(bytes)).at(&self.path),
        }
    }

    /// Reads the next frame and advances. `None` if it is missing, a seal, invalid, or extends past offset `until`.
    fn next_frame(&mut self, until: u64) -> Result<Option<Vec<Change>>> {
        let start = self.end + HEADER_BYTES as u64;
        let header = self.read_at(self.end, HEADER_BYTES)?.and_then(|header| self.parse_header(self.end, &header));
        let Some((len, crc)) = header.filter(|&(len, _)| len > 0 && len <= until.saturating_sub(start)) else {
            return Ok(None);
        };
        let Some(payload) = self.read_at(start, len as usize)?.filter(|payload| crc32c::crc32c(payload) == crc) else {
            return Ok(None);
        };
        let changes = rmp_serde::from_slice(&payload).map_err(|error| Error::damaged(&self.path, error))?;
        (self.last, self.end) = (Some((self.end, self.header(self.end, len, crc))), start + len);
        Ok(Some(changes))
    }

    /// Calls `apply` on every change from the cursor to the last valid frame. Fails if what follows is corruption
    /// rather than a torn tail.
    pub(in crate::store) fn replay(&mut self, mut apply: impl FnMut(Change) -> Result<()>) -> Result<()> {
        // The length is read first, so that frames appended concurrently are not mistaken for corruption.
        let len = self.file.metadata().at(&self.path)?.len();
        while let Some(changes) = self.next_frame(len)? {
            changes.into_iter().try_for_each(&mut apply)?;
        }
        // Search the rest of the file for a valid header. If there is one, the bad frame had been synced.
        const SCAN_BYTES: usize = 1 << 20;
        for first in (self.end + 1..len).step_by(SCAN_BYTES) {
            let bytes =
                self.read_at(first, (SCAN_BYTES + HEADER_BYTES).min((len - first) as usize))?.unwrap_or_default();
            if bytes.windows(HEADER_BYTES).zip(first..).any(|(header, at)| self.parse_header(at, header).is_some()) {
                return Err(self.damaged_frame());
            }
        }
        Ok(())
    }

    /// Reads the next frame, or returns `None` at offset `until`. Frames before `until` must have been acknowledged, so
    /// a bad one is an error.
    pub(crate) fn read_before(&mut self, until: u64) -> Result<Option<Vec<Change>>> {
        if self.end >= until { Ok(None) } else { self.next_frame(until)?.map(Some).ok_or_else(|| self.damaged_frame()) }
    }

    fn damaged_frame(&self) -> Error {
        Error::damaged(&self.path, format!("the acknowledged write at byte {} fails its checksum", self.end))
    }

    /// Whether the last frame seen is still in the file. A writer truncates a frame that it failed to sync, which a
    /// reader may already have read.
    pub(in crate::store) fn has_last_frame(&self) -> Result<bool> {
        self.last
            .map_or(Ok(true), |(at, header)| Ok(self.read_at(at, HEADER_BYTES)?.is_some_and(|found| found == header)))
    }

    /// Writes a frame without syncing it, as when filling a log that no manifest names yet. Call [`Log::seal`] after
    /// the last frame.
    pub(crate) fn write(&mut self, changes: &[&Change]) -> Result<()> {
        // Encoding twice, first for the length and checksum, avoids holding the whole payload in memory.
        let mut sum = ChecksumWriter::default();
        rmp_serde::encode::write_named(&mut sum, changes).expect("plain data always encodes");
        let header = self.header(self.end, sum.len, sum.crc);
        let mut out =
            BufWriter::with_capacity(1 << 20, PositionedWriter { file: &self.file, at: self.end, failure: None });
        let written = out.write_all(&header).is_ok()
            && rmp_serde::encode::write_named(&mut out, changes).is_ok()
            && out.flush().is_ok();
        // Dropping the `BufWriter` instead would retry a failed write.
        let PositionedWriter { at, failure, .. } = out.into_parts().0;
        if !written {
            return Err(failure.unwrap_or(io::ErrorKind::WriteZero.into())).at(&self.path);
        }
        (self.last, self.end) = (Some((self.end, header)), at);
        Ok(())
    }

    /// Writes an empty frame after the last frame, if there is one, to mark it as complete.
    pub(crate) fn seal(&self) {
        // A failure loses no data. Corruption of the last frame would only be mistaken for a torn tail.
        let _ = self.last.map(|_| self.file.write_all_at(&self.header(self.end, 0, 0), self.end));
    }

    /// Writes `changes` as one frame, syncs it and seals it. On an error the frame is rolled back.
    pub(in crate::store) fn append(&mut self, changes: &[&Change]) -> Result<()> {
        self.truncate_tail()?;
        let before = self.clone();
        let appended = self.write(changes).and_then(|()| self.file.sync_data().at(&self.path));
        if appended.is_ok() {
            self.seal();
        } else {
            *self = Self { dirty_tail: true, ..before };
            // If this fails too, the next append retries it first.
            let _ = self.truncate_tail();
        }
        appended
    }

    /// Truncates the file after the last valid frame, and syncs it, because a killed writer may not have.
    fn truncate_tail(&mut self) -> Result<()> {
        if self.dirty_tail {
            self.file.set_len(self.end).and_then(|()| self.file.sync_data()).at(&self.path)?;
            self.seal();
            self.dirty_tail = false;
        }
        Ok(())
    }
}

/// Computes the length and CRC-32C of the bytes written to it, and discards them.
#[derive(Default)]
struct ChecksumWriter {
    len: u64,
    crc: u32,
}

impl Write for ChecksumWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (self.len, self.crc) = (self.len + bytes.len() as u64, crc32c::crc32c_append(self.crc, bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes with `pwrite` from offset `at` on. It keeps the original I/O error, which the MessagePack encoder would wrap.
struct PositionedWriter<'a> {
    file: &'a File,
    at: u64,
    failure: Option<io::Error>,
}

impl Write for PositionedWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.failure = self.file.write_all_at(bytes, self.at).err();
        self.at += bytes.len() as u64;
        self.failure.as_ref().map_or(Ok(bytes.len()), |failure| Err(failure.kind().into()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
