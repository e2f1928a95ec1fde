//! Ids from a file of their own.

use std::path::Path;

use super::format::Format;
use super::message::without_rows_option;
use super::number::Number;
use super::source::IdSource;
use super::{bigann, hdf5, npy, parquet, text, vecs};
use crate::error::Result;

/// Streams the ids of a file.
pub(crate) struct IdReader {
    source: Box<dyn IdSource>,
}

impl IdReader {
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_any(path).map_err(without_rows_option)
    }

    fn open_any(path: &Path) -> Result<Self> {
        let matrix = match Format::of(path)? {
            Format::BigAnn(None | Some(Number::I32)) => bigann::open(path, Number::U32, None)?,
            Format::BigAnn(Some(number)) => bigann::open(path, number, None)?,
            Format::Vecs(number) => vecs::open(path, number, None)?,
            Format::Npy => npy::open(path, None)?,
            Format::Hdf5 => hdf5::open_ids(path)?,
            Format::Parquet => return Ok(Self { source: Box::new(parquet::IdFiles::open(path)?) }),
            format @ (Format::Json | Format::Text) => return Ok(Self { source: text::open_ids(path, format)? }),
        };
        Ok(Self { source: Box::new(matrix.into_ids()?) })
    }

    /// Exactly `max` ids until the end of the file, then fewer, then none.
    pub fn next_chunk(&mut self, max: usize) -> Result<Vec<u64>> {
        self.source.read_ids(max)
    }
}
