//! Writes ids and vectors as a Parquet table, a row group at a time.

use std::fs::File;
use std::sync::Arc;

use parquet::basic::Compression;
use parquet::data_type::{DataType, FixedLenByteArrayType, FloatType, Int32Type, Int64Type};
use parquet::errors::Result;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::{SerializedFileWriter, SerializedRowGroupWriter};
use parquet::schema::parser::parse_message_type;

use crate::vectors::{Dtype, Vectors};

pub(in crate::formats) struct TableWriter(SerializedFileWriter<File>);

impl TableWriter {
    pub fn new(file: File, dtype: Dtype) -> Result<Self> {
        let element = match dtype {
            Dtype::U8 => "INT32 element (INTEGER(8, false))",
            Dtype::I8 => "INT32 element (INTEGER(8, true))",
            Dtype::F16 => "FIXED_LEN_BYTE_ARRAY (2) element (FLOAT16)",
            Dtype::F32 => "FLOAT element",
        };
        let list = format!("REQUIRED GROUP vector (LIST) {{ REPEATED GROUP list {{ REQUIRED {element}; }} }}");
        let schema = parse_message_type(&format!("message vectors {{ REQUIRED INT64 id; {list} }}"))?;
        let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
        SerializedFileWriter::new(file, Arc::new(schema), Arc::new(properties)).map(Self)
    }

    pub fn write(&mut self, ids: &[u64], vectors: &Vectors) -> Result<()> {
        let (mut group, bytes) = (self.0.next_row_group()?, vectors.bytes());
        column::<Int64Type>(&mut group, bytemuck::cast_slice(ids), None)?;
        let dim = Some(vectors.dim());
        match vectors.dtype() {
            Dtype::U8 => {
                column::<Int32Type>(&mut group, &bytes.iter().map(|&byte| byte.into()).collect::<Vec<_>>(), dim)
            }
            Dtype::I8 => {
                column::<Int32Type>(&mut group, &bytes.iter().map(|&byte| (byte as i8).into()).collect::<Vec<_>>(), dim)
            }
            Dtype::F16 => {
                let halves: Vec<_> = bytes.chunks(2).map(|half| half.to_vec().into()).collect();
                column::<FixedLenByteArrayType>(&mut group, &halves, dim)
            }
            Dtype::F32 => column::<FloatType>(&mut group, &bytemuck::pod_collect_to_vec(bytes), dim),
        }?;
        group.close().map(drop)
    }

    pub fn finish(self) -> Result<()> {
        self.0.close().map(drop)
    }
}

/// Writes the next column: single values, or lists of `dim`.
fn column<T: DataType>(group: &mut SerializedRowGroupWriter<File>, values: &[T::T], dim: Option<usize>) -> Result<()> {
    let mut column = group.next_column()?.expect("the schema has this column");
    let repetitions: Option<Vec<i16>> = dim.map(|dim| (0..values.len()).map(|at| i16::from(at % dim != 0)).collect());
    let definitions = dim.map(|_| vec![1; values.len()]);
    column.typed::<T>().write_batch(values, definitions.as_deref(), repetitions.as_deref())?;
    column.close()
}
