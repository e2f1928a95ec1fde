//! Writes ids, vectors and attributes as a Parquet table, a row group at a time. Ids are below 2^63, so they are
//! written as signed integers, which every tool reads.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use parquet::basic::Compression;
use parquet::data_type::{ByteArrayType, DataType, FixedLenByteArrayType, FloatType, Int32Type, Int64Type};
use parquet::errors::Result;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::{SerializedFileWriter, SerializedRowGroupWriter};
use parquet::schema::parser::parse_message_type;

use crate::attributes::Attributes;
use crate::error::Error;
use crate::quantize::Space;
use crate::vectors::{Dtype, Vectors};

/// The keys under which an exported file's metadata records the metric and the dimension.
pub(super) const METRIC_KEY: &str = "insitu.metric";
pub(super) const DIM_KEY: &str = "insitu.dim";

pub(crate) struct TableWriter(SerializedFileWriter<File>);

impl TableWriter {
    pub fn new(file: File, space: Space, has_attributes: bool) -> Result<Self> {
        let element = match space.dtype {
            Dtype::U8 => "INT32 element (INTEGER(8, false))",
            Dtype::I8 => "INT32 element (INTEGER(8, true))",
            Dtype::F16 => "FIXED_LEN_BYTE_ARRAY (2) element (FLOAT16)",
            Dtype::F32 => "FLOAT element",
        };
        let list = format!("REQUIRED GROUP vector (LIST) {{ REPEATED GROUP list {{ REQUIRED {element}; }} }}");
        // One JSON object per row can hold what typed columns cannot: an attribute whose type varies, or one named `id`
        // or `vector`.
        let attributes = if has_attributes { "REQUIRED BYTE_ARRAY attributes (JSON);" } else { "" };
        let schema = parse_message_type(&format!("message vectors {{ REQUIRED INT64 id; {list} {attributes} }}"))?;
        let stated = [(METRIC_KEY, space.metric.to_string()), (DIM_KEY, space.dim.to_string())];
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_key_value_metadata(Some(stated.map(|(key, value)| KeyValue::new(key.into(), value)).into()))
            .build();
        SerializedFileWriter::new(file, Arc::new(schema), Arc::new(properties)).map(Self)
    }

    /// Writes one row group. `attributes` is consumed only if the table has a column for them.
    pub fn write(
        &mut self,
        path: &Path,
        ids: &[u64],
        vectors: &Vectors,
        attributes: impl Iterator<Item = crate::error::Result<Attributes>>,
    ) -> crate::error::Result<()> {
        let failed = |error| Error::Io { path: path.to_owned(), source: io::Error::other(error) };
        let mut group = self.0.next_row_group().map_err(failed)?;
        column::<Int64Type>(&mut group, bytemuck::cast_slice(ids), None).map_err(failed)?;
        vector_column(&mut group, vectors).map_err(failed)?;
        if let Some(mut column) = group.next_column().map_err(failed)? {
            for row in attributes {
                let text = row?.to_string().into_bytes().into();
                column.typed::<ByteArrayType>().write_batch(&[text], None, None).map_err(failed)?;
            }
            column.close().map_err(failed)?;
        }
        group.close().map(drop).map_err(failed)
    }

    pub fn finish(self) -> Result<()> {
        self.0.close().map(drop)
    }
}

fn vector_column(group: &mut SerializedRowGroupWriter<File>, vectors: &Vectors) -> Result<()> {
    let bytes = vectors.bytes();
    let dim = Some(vectors.dim());
    match vectors.dtype() {
        Dtype::U8 => column::<Int32Type>(group, &bytes.iter().map(|&byte| byte.into()).collect::<Vec<_>>(), dim),
        Dtype::I8 => {
            column::<Int32Type>(group, &bytes.iter().map(|&byte| (byte as i8).into()).collect::<Vec<_>>(), dim)
        }
        Dtype::F16 => {
            let halves: Vec<_> = bytes.chunks(2).map(|half| half.to_vec().into()).collect();
            column::<FixedLenByteArrayType>(group, &halves, dim)
        }
        Dtype::F32 => column::<FloatType>(group, &bytemuck::pod_collect_to_vec(bytes), dim),
    }
}

/// Writes the next column of a row group: one value per row, or a list of `dim` values per row.
fn column<T: DataType>(group: &mut SerializedRowGroupWriter<File>, values: &[T::T], dim: Option<usize>) -> Result<()> {
    let mut column = group.next_column()?.expect("the schema has this column");
    // Parquet's list encoding: repetition level 0 starts a row, and definition level 1 marks a value as present.
    let repetitions: Option<Vec<i16>> = dim.map(|dim| (0..values.len()).map(|at| i16::from(at % dim != 0)).collect());
    let definitions = dim.map(|_| vec![1; values.len()]);
    column.typed::<T>().write_batch(values, definitions.as_deref(), repetitions.as_deref())?;
    column.close()
}
