//! Reads vectors from a file of any supported format, a chunk of rows at a time.
//!
//! Each format implements [`VectorSource`]. This file picks the implementation, and does what is the same for all
//! formats: it applies the row limit, validates every vector, and converts the extra columns to attributes.

use std::path::{Path, PathBuf};

use super::attributes::LenientConverter;
use super::binary::npz::Npz;
use super::binary::safetensors::Safetensors;
use super::binary::{bigann, named_arrays, npy, vecs};
use super::common::{Format, InputFile, Location, ReadOptions, Role, Shape, VectorSource, invalid, reject};
use super::hdf5::Hdf5;
use super::{columnar, text};
use crate::attributes::Attributes;
use crate::error::{Result, quoted};
use crate::vectors::{Dtype, Metric, Vectors, check_dim};

/// Consecutive rows of a file.
#[derive(Debug)]
pub(crate) struct Chunk {
    pub vectors: Vectors<'static>,
    pub ids: Option<Vec<u64>>,
    /// One entry per row, or empty if attributes are not read.
    pub attributes: Vec<Attributes>,
}

/// Streams the vectors of a file. A vector that is invalid for the metric (NaN, or all zeros under cosine) is an error.
pub(crate) struct VectorReader {
    path: PathBuf,
    source: Box<dyn VectorSource>,
    shape: Shape,
    metric: Metric,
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
            Format::Parquet | Format::Arrow => {
                let table = columnar::TableVectors::open(file, role, options)?;
                metric = metric.or(table.metric);
                Box::new(table)
            }
            Format::Json | Format::Text => text::open_vectors(file, role, options)?,
        };
        let shape = Shape { rows: source.shape().rows.filter(|_| !is_stream), ..source.shape() };
        check_dim(shape.dim).map_err(|error| invalid(path, error))?;
        if let Some(name) = options.id_column.as_deref().filter(|&name| name != "none")
            && role == Role::Base
            && !shape.has_ids
        {
            reject!(path, "this format has no columns, so none is {}; give the ids with --ids", quoted(name));
        }
        Ok(Self {
            path: path.to_owned(),
            source,
            shape,
            metric: metric.unwrap_or_default(),
            next_row: 0,
            limit: options.rows.unwrap_or(u64::MAX),
            converter: LenientConverter::default(),
        })
    }

    pub fn dim(&self) -> usize {
        self.shape.dim
    }

    pub fn dtype(&self) -> Dtype {
        self.shape.dtype
    }

    pub fn metric(&self) -> Metric {
        self.metric
    }

    pub fn has_ids(&self) -> bool {
        self.shape.has_ids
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
        let vectors = Vectors::from_bytes(batch.bytes, self.dtype(), self.dim())?;
        if let Some((at, reason)) = vectors.first_invalid_row(self.metric) {
            let location = Location { row: self.next_row + at as u64, line: batch.lines.get(at).copied() };
            reject!(&self.path, "{location} {reason}");
        }
        self.next_row += vectors.len() as u64;
        let attributes = batch.cells.into_iter().map(|row| self.converter.convert(&self.path, row)).collect();
        Ok(Chunk { vectors, ids: self.has_ids().then_some(batch.ids), attributes })
    }
}
