//! Bounds-checked reads at byte offsets, for formats that need random access.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use super::message::{reject, truncated};
use crate::error::{At, Result, with_commas};

/// Like `Vec::with_capacity`, but returns an error instead of aborting when the allocation fails.
pub(crate) fn try_with_capacity<T>(len: usize) -> io::Result<Vec<T>> {
    let mut buffer = Vec::new();
    buffer.try_reserve_exact(len)?;
    Ok(buffer)
}

/// A seekable file, with its length in bytes and the path to show in errors.
pub(crate) struct BinaryFile {
    pub path: PathBuf,
    pub len: u64,
    pub file: File,
}

impl BinaryFile {
    pub fn new(path: &Path, file: File) -> Result<Self> {
        Ok(Self { path: path.to_owned(), len: file.metadata().at(path)?.len(), file })
    }

    /// Another handle to the file. The two share a position, so every read seeks first.
    pub fn duplicate(&self) -> Result<Self> {
        Ok(Self { path: self.path.clone(), len: self.len, file: self.file.try_clone().at(&self.path)? })
    }

    /// Reads exactly `len` bytes at `offset` into a new buffer, without zeroing it first.
    pub fn read(&mut self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let end = offset.saturating_add(len as u64);
        if end <= self.len {
            let mut bytes = try_with_capacity(len).at(&self.path)?;
            self.file.seek(SeekFrom::Start(offset)).at(&self.path)?;
            if (&self.file).take(len as u64).read_to_end(&mut bytes).at(&self.path)? == len {
                return Ok(bytes);
            }
        }
        reject!(&self.path, "the file is cut short: it ends before byte {}", with_commas(end))
    }

    pub fn read_u32(&mut self, offset: u64) -> Result<u32> {
        Ok(u32::from_le(bytemuck::pod_read_unaligned(&self.read(offset, 4)?)))
    }

    /// Checks the row count that a header `declared` against the size of the file, and returns how many rows can be
    /// read.
    ///
    /// The rows run from byte `start` to the end of the file. Extra bytes after them are an error. So are missing rows,
    /// unless the first `limit` rows are all present.
    pub fn usable_rows(&self, start: u64, row_bytes: u64, declared: u64, limit: Option<u64>) -> Result<u64> {
        let data = self.len.saturating_sub(start);
        let present = data.checked_div(row_bytes).unwrap_or(declared);
        let wanted = declared.min(limit.unwrap_or(u64::MAX));
        if present < wanted {
            return Err(truncated(&self.path, declared, present));
        }
        if present >= declared && data > declared * row_bytes {
            reject!(
                &self.path,
                "the header promises {} rows of {} bytes, but {} more bytes follow them; the element type is \
                 another, or data was appended without updating the header",
                with_commas(declared),
                with_commas(row_bytes),
                with_commas(data - declared * row_bytes)
            );
        }
        Ok(present.min(declared))
    }
}
