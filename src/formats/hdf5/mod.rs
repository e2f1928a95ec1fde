//! Reads HDF5 files, including the ann-benchmarks layout: the datasets `train`, `test`, `neighbors` and `distances`,
//! and a `distance` attribute that names the metric.

mod chunks;

use std::ops::Range;

use hdf5_pure::{
    ChunkCacheConfig, ChunkIndex, Dataset, Datatype, DatatypeByteOrder, Error, File, FileAccessProperties, FormatError,
    Layout, ReadSeekSource,
};

use self::chunks::{MAX_CHUNK_BYTES, incomplete};
use super::binary::matrix::Matrix;
use super::binary::named_arrays::{ArrayFile, rows_and_columns};
use super::common::{BinaryFile, NumberKind, NumberType, guarded, reject, truncated};
use crate::error::{Result, quoted};
use crate::vectors::Metric;

/// The size of the chunk cache, which keeps a chunk that spans two reads from being decompressed twice.
const CACHE_BYTES: usize = 64 << 20;

pub(crate) struct Hdf5 {
    binary: BinaryFile,
    file: File,
    datasets: Vec<String>,
}

impl Hdf5 {
    pub fn open(binary: BinaryFile) -> Result<Self> {
        let cache = ChunkCacheConfig::new().with_max_bytes(CACHE_BYTES).with_max_slots(1024);
        let properties = FileAccessProperties::new().with_chunk_cache(cache);
        let BinaryFile { path, file, .. } = binary.duplicate()?;
        let file = guarded(&path, "HDF5", || File::from_source_with_options(ReadSeekSource::new(file)?, properties))?;
        let datasets = guarded(&path, "HDF5", || file.root().datasets())?;
        Ok(Self { binary, file, datasets })
    }

    /// The metric that an ann-benchmarks file was made for.
    pub fn metric(&self) -> Result<Option<Metric>> {
        let Some(name) = self.distance()? else { return Ok(None) };
        let (path, shown) = (&self.binary.path, quoted(&name));
        Ok(Some(match name.as_str() {
            "euclidean" | "l2" => Metric::L2,
            "angular" | "cosine" | "normalized" => Metric::Cosine,
            "dot" | "ip" | "inner_product" => Metric::Ip,
            _ => reject!(path, "the file is made for the distance {shown}; only l2, cosine and ip are offered"),
        }))
    }

    /// The `distance` attribute, in lower case.
    pub fn distance(&self) -> Result<Option<String>> {
        let attributes = guarded(&self.binary.path, "HDF5", || self.file.root().attrs())?;
        Ok(attributes.get("distance").and_then(|value| value.as_str()).map(str::to_ascii_lowercase))
    }

    /// Checks that the file has storage for the dataset's rows, or for the first `limit` of them. HDF5 reads unwritten
    /// data as zeros, so the shape alone does not prove that the rows exist.
    fn check_storage(
        &self,
        name: &str,
        dataset: &Dataset,
        layout: Layout,
        shape: &[u64],
        number: NumberType,
        limit: Option<u64>,
    ) -> Result<()> {
        let path = &self.binary.path;
        let bytes_of = |axes: &[u64]| axes.iter().try_fold(number.size as u64, |bytes, &len| bytes.checked_mul(len));
        let missing = || incomplete(path, name);
        let (bytes, row_bytes) = bytes_of(shape).zip(bytes_of(&shape[1..])).ok_or_else(missing)?;
        if bytes == 0 {
            return Ok(());
        }
        let len = self.binary.len;
        let wanted = shape[0].min(limit.unwrap_or(u64::MAX));
        let complete = match layout {
            Layout::Compact { size } => size == bytes,
            Layout::Contiguous { address: Some(address), size } if size == bytes => {
                let present = len.saturating_sub(address) / row_bytes;
                return if present < wanted { Err(truncated(path, shape[0], present)) } else { Ok(()) };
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

impl ArrayFile for Hdf5 {
    fn names(&self) -> Vec<&str> {
        self.datasets.iter().map(String::as_str).collect()
    }

    fn is_matrix(&self, name: &str) -> bool {
        guarded(&self.binary.path, "HDF5", || self.file.dataset(name)?.shape()).is_ok_and(|shape| shape.len() == 2)
    }

    fn matrix(&self, name: &str, limit: Option<u64>) -> Result<Matrix> {
        let path = self.binary.path.clone();
        let dataset = guarded(&path, "HDF5", || self.file.dataset(name))?;
        let Some(number) = number(&guarded(&path, "HDF5", || dataset.datatype())?) else {
            reject!(&path, "the dataset {} does not hold plain numbers; store it as float32", quoted(name));
        };
        let shape = guarded(&path, "HDF5", || dataset.shape())?;
        let (rows, columns) = rows_and_columns(&path, name, &shape)?;
        // `None` for the two layouts that `hdf5_pure` cannot read, which `chunks` reads instead.
        let layout = guarded(&path, "HDF5", || match dataset.layout() {
            Ok(Layout::Chunked { index: ChunkIndex::BTreeV2, .. })
            | Err(Error::Format(FormatError::InvalidLayoutVersion(5))) => Ok(None),
            layout => layout.map(Some),
        })?;
        let Some(layout) = layout else {
            let fetch = chunks::open(self.binary.duplicate()?, name, columns.unwrap_or(1) as u64, number.size as u64)?;
            return Ok(Matrix::new(&path, number, rows, columns, fetch).read_once());
        };
        self.check_storage(name, &dataset, layout, &shape, number, limit.filter(|_| columns.is_some()))?;
        let fetch = move |rows: Range<u64>| {
            let count = rows.end - rows.start;
            let bytes = guarded(&path, "HDF5", || dataset.read_raw_rows(rows.start, count))?;
            if bytes.len() != count as usize * columns.unwrap_or(1) * number.size {
                reject!(&path, "the rows from {} on do not have the stated size; the file is damaged", rows.start);
            }
            Ok(bytes)
        };
        Ok(Matrix::new(&self.binary.path, number, rows, columns, Box::new(fetch)))
    }
}

fn number(datatype: &Datatype) -> Option<NumberType> {
    let (kind, size, order) = match datatype {
        Datatype::FixedPoint { size, byte_order, layout } if u32::from(layout.bit_precision) / 8 == *size => {
            (if layout.signed { NumberKind::Signed } else { NumberKind::Unsigned }, size, byte_order)
        }
        // The mantissa size distinguishes IEEE half precision from bfloat16.
        Datatype::FloatingPoint { size, byte_order, layout }
            if matches!((size, layout.mantissa_size), (2, 10) | (4, 23) | (8, 52)) =>
        {
            (NumberKind::Float, size, byte_order)
        }
        _ => return None,
    };
    NumberType::new(kind, *size as usize, *order == DatatypeByteOrder::BigEndian)
        .filter(|_| *order != DatatypeByteOrder::Vax)
}
