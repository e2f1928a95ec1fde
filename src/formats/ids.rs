//! Reads a file of ids in any supported format.

use std::path::Path;

use super::binary::npz::Npz;
use super::binary::safetensors::Safetensors;
use super::binary::{bigann, named_arrays, npy, vecs};
use super::common::{Format, IdSource, InputFile, NumberType, collect_ids, without_rows_hint};
use super::hdf5::Hdf5;
use super::{columnar, text};
use crate::error::Result;
use crate::record::{IdType, Ids};

pub(crate) struct IdReader {
    source: Box<dyn IdSource>,
    id_type: IdType,
}

impl IdReader {
    /// Reads ids of `id_type`. With `None`, the file decides.
    pub fn open_as(path: &Path, id_type: Option<IdType>) -> Result<Self> {
        let source = open_source(path, id_type).map_err(without_rows_hint)?;
        Ok(Self { id_type: id_type.unwrap_or(source.id_type()), source })
    }

    pub fn id_type(&self) -> IdType {
        self.id_type
    }

    /// Reads the next `max` ids. Returns fewer only at the end of the file.
    pub fn next_ids(&mut self, max: usize) -> Result<Ids<'static>> {
        Ok(collect_ids(self.id_type, self.source.read_ids(max)?))
    }
}

fn open_source(path: &Path, id_type: Option<IdType>) -> Result<Box<dyn IdSource>> {
    let file = InputFile::open(path)?;
    match file.format {
        Format::BigAnn(None | Some(NumberType::I32)) => {
            bigann::open(file.into_binary()?, NumberType::U32, None)?.into_ids()
        }
        Format::BigAnn(Some(number)) => bigann::open(file.into_binary()?, number, None)?.into_ids(),
        Format::Vecs(number) => vecs::open(file.into_binary()?, number, None)?.into_ids(),
        Format::Npy => Ok(npy::open_ids(file.into_binary()?, None, id_type)?.0),
        Format::Npz => named_arrays::open_ids(path, &Npz::open(file.into_binary()?)?, id_type),
        Format::Safetensors => named_arrays::open_ids(path, &Safetensors::open(file.into_binary()?)?, id_type),
        Format::Hdf5 => named_arrays::open_ids(path, &Hdf5::open(file.into_binary()?)?, id_type),
        Format::Parquet | Format::Arrow => Ok(Box::new(columnar::TableIds::open(file, id_type)?)),
        Format::Json | Format::Text => text::open_ids(file, id_type),
    }
}
