//! Reads a file of ids in any supported format.

use std::path::Path;

use super::binary::npz::Npz;
use super::binary::safetensors::Safetensors;
use super::binary::{bigann, named_arrays, npy, vecs};
use super::common::{Format, IdSource, InputFile, NumberType, without_rows_hint};
use super::hdf5::Hdf5;
use super::{columnar, text};
use crate::error::Result;

pub(crate) struct IdReader {
    source: Box<dyn IdSource>,
}

impl IdReader {
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_any(path).map_err(without_rows_hint)
    }

    fn open_any(path: &Path) -> Result<Self> {
        let file = InputFile::open(path)?;
        let matrix = match file.format {
            Format::BigAnn(None | Some(NumberType::I32)) => bigann::open(file.into_binary()?, NumberType::U32, None)?,
            Format::BigAnn(Some(number)) => bigann::open(file.into_binary()?, number, None)?,
            Format::Vecs(number) => vecs::open(file.into_binary()?, number, None)?,
            Format::Npy => npy::open(file.into_binary()?, None)?,
            Format::Npz => named_arrays::open_ids(path, &Npz::open(file.into_binary()?)?)?,
            Format::Safetensors => named_arrays::open_ids(path, &Safetensors::open(file.into_binary()?)?)?,
            Format::Hdf5 => named_arrays::open_ids(path, &Hdf5::open(file.into_binary()?)?)?,
            Format::Parquet | Format::Arrow => return Ok(Self { source: Box::new(columnar::TableIds::open(file)?) }),
            Format::Json | Format::Text => return Ok(Self { source: text::open_ids(file)? }),
        };
        Ok(Self { source: Box::new(matrix.into_ids()?) })
    }

    /// Reads the next `max` ids. Returns fewer only at the end of the file.
    pub fn next_chunk(&mut self, max: usize) -> Result<Vec<u64>> {
        self.source.read_ids(max)
    }
}
