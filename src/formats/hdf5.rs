//! HDF5 as ann-benchmarks lays it out: `train`, `test`, `neighbors`, `distances` and a `distance` attribute.

use std::ops::Range;
use std::path::{Path, PathBuf};

use hdf5_pure::{
    ChunkCacheConfig, Dataset, Datatype, DatatypeByteOrder, Error, File, FileAccessProperties, FormatError, Layout,
};

use super::columns::{find, is_id_name, pick_ids, pick_only_ids, pick_vectors};
use super::format::Format;
use super::matrix::Matrix;
use super::message::{grouped, guarded, invalid, listed, quoted, reject, truncated};
use super::number::{Kind, Number};
use super::source::{Batch, IdSource, Shape, Source};
use super::{ReadOptions, Role};
use crate::error::{At, Result};
use crate::vectors::Metric;

/// The most that one stored chunk may unpack to.
const MAX_CHUNK_BYTES: u64 = 1 << 30;
/// Room for the chunks that one read shares with the next.
const CACHE_BYTES: usize = 64 << 20;

/// The metric that an ann-benchmarks file was made for. Other formats state none.
pub(crate) fn stated_metric(path: &Path) -> Result<Option<Metric>> {
    if Format::of(path)? != Format::Hdf5 {
        return Ok(None);
    }
    let Some(name) = Hdf5::open(path)?.distance()? else { return Ok(None) };
    Ok(Some(match name.as_str() {
        "euclidean" | "l2" => Metric::L2,
        "angular" | "cosine" | "normalized" => Metric::Cosine,
        "dot" | "ip" | "inner_product" => Metric::Ip,
        _ => reject!(path, "the file is made for the distance {}; only l2, cosine and ip are offered", quoted(&name)),
    }))
}

pub(super) fn open_vectors(path: &Path, role: Role, options: &ReadOptions) -> Result<Box<dyn Source>> {
    let file = Hdf5::open(path)?;
    let names = file.names();
    let usual = if role == Role::Base { "train" } else { "test" };
    let name = match options.column.as_deref() {
        Some(wanted) if wanted.contains('/') => wanted,
        Some(wanted) => names[find(path, &names, wanted, "--column")?],
        None if names.contains(&usual) => usual,
        None => {
            let other = |name: &&str| !is_id_name(name) && !["train", "test", "neighbors", "distances"].contains(name);
            let candidates: Vec<&str> = names.iter().copied().filter(other).collect();
            if candidates.is_empty() {
                reject!(path, "there is no dataset {usual:?}; name one with --column (found: {})", listed(names));
            }
            candidates[pick_vectors(path, &candidates, None)?]
        }
    };
    let vectors = file.matrix(name, options.rows)?.flat_as_row();
    let Some(at) = pick_ids(path, &names, role, options)? else { return Ok(Box::new(vectors)) };
    let ids = file.matrix(names[at], options.rows)?.into_ids()?;
    if ids.rows != vectors.rows {
        let (ids, rows) = (grouped(ids.rows), grouped(vectors.rows));
        reject!(path, "{} has {ids} ids for {rows} vectors; pass --id-column none to ignore it", quoted(names[at]));
    }
    Ok(Box::new(WithIds { vectors, ids }))
}

pub(super) fn open_ids(path: &Path) -> Result<Matrix> {
    let file = Hdf5::open(path)?;
    let names = file.names();
    file.matrix(names[pick_only_ids(path, &names)?], None)
}

struct WithIds {
    vectors: Matrix,
    ids: Matrix,
}

impl Source for WithIds {
    fn shape(&self) -> Shape {
        Shape { has_ids: true, ..self.vectors.shape() }
    }

    fn read(&mut self, max: usize) -> Result<Batch> {
        Ok(Batch { ids: self.ids.read_ids(max)?, ..self.vectors.read(max)? })
    }
}

pub(super) struct Hdf5 {
    path: PathBuf,
    file: File,
    datasets: Vec<String>,
}

impl Hdf5 {
    pub fn open(path: &Path) -> Result<Self> {
        let cache = ChunkCacheConfig::new().with_max_bytes(CACHE_BYTES).with_max_slots(1024);
        let properties = FileAccessProperties::new().with_chunk_cache(cache);
        let file = guarded(path, "HDF5", || File::open_streaming_with_options(path, properties))?;
        let datasets = guarded(path, "HDF5", || file.root().datasets())?;
        Ok(Self { path: path.to_owned(), file, datasets })
    }

    /// The datasets at the top of the file.
    pub fn names(&self) -> Vec<&str> {
        self.datasets.iter().map(String::as_str).collect()
    }

    /// The `distance` attribute, in lower case.
    pub fn distance(&self) -> Result<Option<String>> {
        let attributes = guarded(&self.path, "HDF5", || self.file.root().attrs())?;
        Ok(attributes.get("distance").and_then(|value| value.as_str()).map(str::to_ascii_lowercase))
    }

    pub fn matrix(&self, name: &str, limit: Option<u64>) -> Result<Matrix> {
        let path = self.path.clone();
        let dataset = guarded(&path, "HDF5", || self.file.dataset(name))?;
        let Some(number) = number(&guarded(&path, "HDF5", || dataset.datatype())?) else {
            reject!(&path, "the dataset {} does not hold plain numbers; store it as float32", quoted(name));
        };
        let shape = guarded(&path, "HDF5", || dataset.shape())?;
        let (rows, columns) = match shape[..] {
            [rows] => (rows, None),
            [rows, columns] => (rows, Some(columns as usize)),
            _ => reject!(&path, "the dataset {} has {} axes, not (rows, dimension)", quoted(name), shape.len()),
        };
        self.check_storage(name, &dataset, &shape, number, limit.filter(|_| columns.is_some()))?;
        let fetch = move |rows: Range<u64>| {
            let count = rows.end - rows.start;
            let bytes = guarded(&path, "HDF5", || dataset.read_raw_rows(rows.start, count))?;
            if bytes.len() != count as usize * columns.unwrap_or(1) * number.size {
                reject!(&path, "the rows from {} on do not have the stated size; the file is damaged", rows.start);
            }
            Ok(bytes)
        };
        Ok(Matrix::new(&self.path, number, rows, columns, Box::new(fetch)))
    }

    /// HDF5 reads what was never written as zeros, so a shape proves nothing until its storage is found.
    fn check_storage(
        &self,
        name: &str,
        dataset: &Dataset,
        shape: &[u64],
        number: Number,
        limit: Option<u64>,
    ) -> Result<()> {
        let path = &self.path;
        let bytes_of = |axes: &[u64]| axes.iter().try_fold(number.size as u64, |bytes, &len| bytes.checked_mul(len));
        let missing =
            || invalid(path, format!("the dataset {} is damaged, or not all of it was written", quoted(name)));
        let (bytes, row_bytes) = bytes_of(shape).zip(bytes_of(&shape[1..])).ok_or_else(missing)?;
        if bytes == 0 {
            return Ok(());
        }
        let len = std::fs::metadata(path).at(path)?.len();
        let wanted = shape[0].min(limit.unwrap_or(u64::MAX));
        let layout = guarded(path, "HDF5", || match dataset.layout() {
            Err(Error::Format(FormatError::InvalidLayoutVersion(5))) => Ok(None),
            layout => layout.map(Some),
        })?;
        let Some(layout) = layout else {
            reject!(path, "the dataset {} has HDF5 2.0's new layout; write it without libver=\"latest\"", quoted(name));
        };
        let complete = match layout {
            Layout::Compact { size } => size == bytes,
            Layout::Contiguous { address: Some(address), size } if size == bytes => {
                let held = len.saturating_sub(address) / row_bytes;
                return if held < wanted { Err(truncated(path, shape[0], held)) } else { Ok(()) };
            }
            Layout::Chunked { chunk_shape, .. } if chunk_shape.len() == shape.len() && !chunk_shape.contains(&0) => {
                if bytes_of(&chunk_shape).is_none_or(|bytes| bytes > MAX_CHUNK_BYTES) {
                    reject!(path, "the dataset {} has chunks above 1 GiB; store it in smaller ones", quoted(name));
                }
                let across = shape.get(1).map_or(1, |columns| columns.div_ceil(chunk_shape[1]));
                let chunks = guarded(path, "HDF5", || dataset.chunks())?;
                let usable = chunks.iter().filter(|chunk| {
                    chunk.offset.first().is_some_and(|&row| row < wanted)
                        && chunk.address.saturating_add(chunk.storage_size) <= len
                });
                usable.count() as u64 >= wanted.div_ceil(chunk_shape[0]) * across
            }
            Layout::Virtual => reject!(path, "the dataset {} is virtual; read the files it points to", quoted(name)),
            _ => false,
        };
        if complete { Ok(()) } else { Err(missing()) }
    }
}

fn number(datatype: &Datatype) -> Option<Number> {
    let (kind, size, order) = match datatype {
        Datatype::FixedPoint { size, byte_order, layout } if u32::from(layout.bit_precision) / 8 == *size => {
            (if layout.signed { Kind::Signed } else { Kind::Unsigned }, size, byte_order)
        }
        // The mantissa tells IEEE halves from bfloat16.
        Datatype::FloatingPoint { size, byte_order, layout }
            if matches!((size, layout.mantissa_size), (2, 10) | (4, 23) | (8, 52)) =>
        {
            (Kind::Float, size, byte_order)
        }
        _ => return None,
    };
    Number::new(kind, *size as usize, *order == DatatypeByteOrder::BigEndian)
        .filter(|_| *order != DatatypeByteOrder::Vax)
}
