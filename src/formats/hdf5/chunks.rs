//! A fallback for the chunked HDF5 datasets that the `hdf5-pure` crate cannot read: those with several unlimited axes,
//! which have a version 2 B-tree as their chunk index, and those in the layout of HDF5 2.0.
//!
//! The `hdf5-reader` crate decodes the chunks, and this file assembles rows from them, one band at a time. A band is
//! the chunks that lie side by side and cover the same rows.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hdf5_reader::{DatasetChunk, DatasetChunkIterator, FileStorage, Hdf5File, OpenOptions};

use crate::error::{Result, quoted};
use crate::formats::binary::matrix::Fetch;
use crate::formats::common::{BinaryFile, guarded, invalid, reject};

/// The largest decompressed size of one chunk, and of one band.
pub(super) const MAX_CHUNK_BYTES: u64 = 1 << 30;

struct Chunks {
    path: PathBuf,
    name: String,
    chunks: DatasetChunkIterator,
    /// The rows and columns of one chunk.
    chunk_shape: (u64, u64),
    columns: u64,
    value_bytes: u64,
    /// The chunks that hold the rows `band_rows`, from left to right.
    band: Vec<DatasetChunk>,
    band_rows: Range<u64>,
}

/// Returns a function that fetches the rows of a dataset. Rows must be requested consecutively from row 0.
pub(super) fn open(file: BinaryFile, name: &str, columns: u64, value_bytes: u64) -> Result<Fetch> {
    let path: &Path = &file.path;
    let (chunk_shape, chunks) = guarded(path, "HDF5", || {
        let options = OpenOptions::default().with_chunk_cache_bytes(0).with_max_chunk_bytes(MAX_CHUNK_BYTES as usize);
        let storage = Arc::new(FileStorage::from_file(file.file)?);
        let dataset = Hdf5File::from_storage_with_options(storage, options)?.dataset(name)?;
        dataset.iter_chunks().map(|chunks| (dataset.chunks().unwrap_or_default(), chunks))
    })?;
    let chunk_shape = match chunk_shape[..] {
        [rows] if rows > 0 => (u64::from(rows), 1),
        [rows, across] if rows > 0 && across > 0 => (u64::from(rows), u64::from(across)),
        _ => return Err(incomplete(path, name)),
    };
    if chunk_shape.0.saturating_mul(columns.max(chunk_shape.1)).saturating_mul(value_bytes) > MAX_CHUNK_BYTES {
        reject!(path, "a row of chunks of the dataset {} is above 1 GiB; store it in smaller chunks", quoted(name));
    }
    let (path, name) = (path.to_owned(), name.to_owned());
    let mut chunks =
        Chunks { path, name, chunks, chunk_shape, columns, value_bytes, band: Vec::new(), band_rows: 0..0 };
    Ok(Box::new(move |rows| chunks.read(rows)))
}

impl Chunks {
    fn read(&mut self, rows: Range<u64>) -> Result<Vec<u8>> {
        let (mut bytes, across) = (Vec::new(), self.chunk_shape.1);
        for row in rows {
            if !self.band_rows.contains(&row) {
                self.next_band()?;
            }
            let start = ((row - self.band_rows.start) * across * self.value_bytes) as usize;
            for (chunk, first) in self.band.iter().zip((0..).step_by(across as usize)) {
                // A chunk at the edge is stored at its full size.
                let len = (across.min(self.columns - first) * self.value_bytes) as usize;
                bytes.extend(chunk.bytes().get(start..start + len).ok_or_else(|| incomplete(&self.path, &self.name))?);
            }
        }
        Ok(bytes)
    }

    /// Loads the next band. The index lists chunks in row-major order, so a gap means that a chunk was never written.
    fn next_band(&mut self) -> Result<()> {
        self.band.clear();
        self.band_rows = self.band_rows.end..self.band_rows.end + self.chunk_shape.0;
        for column in (0..self.columns).step_by(self.chunk_shape.1 as usize) {
            let chunk = guarded(&self.path, "HDF5", || self.chunks.next().transpose())?;
            let chunk = chunk.filter(|chunk| [self.band_rows.start, column].starts_with(chunk.offsets()));
            self.band.push(chunk.ok_or_else(|| incomplete(&self.path, &self.name))?);
        }
        Ok(())
    }
}

pub(super) fn incomplete(path: &Path, name: &str) -> crate::error::Error {
    invalid(path, format!("the dataset {} is damaged, or not all of it was written", quoted(name)))
}
