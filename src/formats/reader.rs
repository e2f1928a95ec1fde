//! Reads vectors from a file of any supported format, a chunk of rows at a time.
//!
//! Each format implements [`VectorSource`]. This file picks the implementation, and does what is the same for all
//! formats: it applies the row limit, validates every vector, and converts the extra columns to attributes.

use std::path::{Path, PathBuf};

use super::attributes::LenientConverter;
use super::binary::npz::Npz;
use super::binary::safetensors::Safetensors;
use super::binary::{bigann, named_arrays, npy, vecs};
use super::common::{
    Format, InputFile, Location, ReadOptions, Role, Shape, VectorSource, collect_ids, invalid, reject,
};
use super::hdf5::Hdf5;
use super::{columnar, text};
use crate::attributes::Attributes;
use crate::error::{Result, quoted};
use crate::record::{Columns, FieldColumn, Ids, RecordSchema};
use crate::vectors::{Dtype, Metric, Vectors, check_dim};

/// Consecutive rows of a file.
#[derive(Debug)]
pub(crate) struct Chunk {
    pub vectors: Vectors<'static>,
    pub ids: Option<Ids<'static>>,
    /// One entry per row, or empty if attributes are not read.
    pub attributes: Vec<Attributes>,
    pub fields: Columns<'static>,
}

/// Streams the vectors of a file. A vector that is invalid for the metric (NaN, or all zeros under cosine) is an error.
pub(crate) struct VectorReader {
    path: PathBuf,
    source: Box<dyn VectorSource>,
    shape: Shape,
    metric: Metric,
    /// The element type to return, which an export in a text format declares.
    dtype: Dtype,
    schema: RecordSchema,
    next_row: u64,
    limit: u64,
    converter: LenientConverter,
}

impl VectorReader {
    /// If `metric` is `None`, uses the metric recorded in the file, or else the default one.
    pub fn open(path: &Path, role: Role, metric: impl Into<Option<Metric>>, options: &ReadOptions) -> Result<Self> {
        let file = InputFile::open(path)?;
        let mut metric = metric.into();
        let is_stream = file.is_stream();
        let source: Box<dyn VectorSource> = match file.format {
            Format::BigAnn(Some(number)) => Box::new(bigann::open(file.into_binary()?, number, options.rows)?),
            Format::BigAnn(None) => {
                reject!(path, "a .bin file does not say its element type; rename it to .fbin, .u8bin or .i8bin")
            }
            Format::Vecs(number) => Box::new(vecs::open(file.into_binary()?, number, options.rows)?),
            Format::Npy => Box::new(npy::open(file.into_binary()?, options.rows)?.flat_as_row()),
            Format::Npz => named_arrays::open_vectors(path, &Npz::open(file.into_binary()?)?, role, options)?,
            Format::Safetensors => {
                named_arrays::open_vectors(path, &Safetensors::open(file.into_binary()?)?, role, options)?
            }
            Format::Hdf5 => {
                let file = Hdf5::open(file.into_binary()?)?;
                metric = if metric.is_none() { file.metric()? } else { metric };
                named_arrays::open_vectors(path, &file, role, options)?
            }
            Format::Parquet | Format::Arrow => Box::new(columnar::TableVectors::open(file, role, options)?),
            Format::Json | Format::Text => text::open_vectors(file, role, options)?,
        };
        let (shape, declared) = (source.shape(), source.declared());
        let id_type = shape.id_type.map(|found| options.id_type.unwrap_or(found));
        let shape = Shape { rows: shape.rows.filter(|_| !is_stream), id_type, ..shape };
        check_dim(shape.dim).map_err(|error| invalid(path, error))?;
        if let Some(name) = options.id_column.as_deref().filter(|&name| name != "none")
            && role == Role::Base
            && id_type.is_none()
        {
            reject!(path, "this format has no columns, so none is {}; give the ids with --ids", quoted(name));
        }
        Ok(Self {
            path: path.to_owned(),
            source,
            shape,
            metric: metric.or(declared.metric).unwrap_or_default(),
            dtype: declared.dtype.filter(|_| options.column.is_none()).unwrap_or(shape.dtype),
            schema: RecordSchema { id_type: id_type.unwrap_or_default(), ..declared.schema.unwrap_or_default() },
            next_row: 0,
            limit: options.rows.unwrap_or(u64::MAX),
            converter: LenientConverter::default(),
        })
    }

    pub fn dim(&self) -> usize {
        self.shape.dim
    }

    pub fn dtype(&self) -> Dtype {
        self.dtype
    }

    /// The type of the file's ids, and the fields that it declares.
    pub fn schema(&self) -> &RecordSchema {
        &self.schema
    }

    pub fn metric(&self) -> Metric {
        self.metric
    }

    pub fn has_ids(&self) -> bool {
        self.shape.id_type.is_some()
    }

    pub fn has_attributes(&self) -> bool {
        self.source.has_attributes()
    }

    /// The total number of rows that will be returned. `None` if the file must be read to count them, or is costly or
    /// impossible to read a second time.
    pub fn rows(&self) -> Option<u64> {
        self.shape.rows.map(|rows| rows.min(self.limit))
    }

    /// Reads the next `max_rows` rows. Returns fewer only at the end of the file, and `None` after that.
    pub fn next_chunk(&mut self, max_rows: usize) -> Result<Option<Chunk>> {
        let chunk = self.read(max_rows.max(1))?;
        Ok((!chunk.vectors.is_empty()).then_some(chunk))
    }

    /// Reads all remaining rows as one chunk.
    pub fn read_all(mut self) -> Result<Chunk> {
        self.read(usize::MAX)
    }

    fn read(&mut self, max_rows: usize) -> Result<Chunk> {
        let batch = self.source.read((self.limit - self.next_row).min(max_rows as u64) as usize)?;
        let mut vectors = Vectors::from_bytes(batch.bytes, self.shape.dtype, self.dim())?;
        let location = |at: usize| Location { row: self.next_row + at as u64, line: batch.lines.get(at).copied() };
        if self.dtype != self.shape.dtype {
            let converted = vectors.converted_naming_rows(self.dtype, |at| location(at).to_string());
            vectors = converted.map_err(|error| invalid(&self.path, error))?.into_owned();
        }
        if let Some((at, reason)) = vectors.first_invalid_row(self.metric) {
            reject!(&self.path, "{} {reason}", location(at));
        }
        self.next_row += vectors.len() as u64;
        let attributes = batch.cells.into_iter().map(|row| self.converter.convert(&self.path, row)).collect();
        let fields = batch.fields.into_iter().filter(|(_, values)| values.iter().any(Option::is_some));
        let fields = fields.map(|(name, values)| Ok((name, FieldColumn::from_rows(values)?))).collect::<Result<_>>()?;
        Ok(Chunk {
            vectors,
            ids: self.shape.id_type.map(|id_type| collect_ids(id_type, batch.ids)),
            attributes,
            fields,
        })
    }
}
