//! Writes records as a Parquet table, a row group at a time. Integer ids are below 2^63, so they are written
//! as signed integers, which every tool reads.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use parquet::basic::{Compression, Repetition};
use parquet::data_type::{ByteArrayType, DataType, FixedLenByteArrayType, FloatType, Int32Type, Int64Type};
use parquet::errors::Result;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::{SerializedFileWriter, SerializedRowGroupWriter};
use parquet::schema::parser::parse_message_type;
use parquet::schema::types::Type;

use super::fields::FIELD_PREFIX;
use super::table_file::{DIM_KEY, METRIC_KEY, SCHEMA_KEY};
use crate::attributes::Attributes;
use crate::error::Error;
use crate::quantize::Space;
use crate::record::{FieldSpec, FieldValue, IdType, Ids, RecordSchema};
use crate::vectors::{Dtype, Vectors};

pub(crate) struct TableWriter {
    file: SerializedFileWriter<File>,
    /// The dense and sparse fields, in the order of their columns, and whether each is dense.
    fields: Vec<(String, bool)>,
}

/// The members of a group that is a list of `element`.
fn list_of(element: &str) -> String {
    format!("(LIST) {{ REPEATED GROUP list {{ REQUIRED {element}; }} }}")
}

/// The column of a field: a list of floats, or a struct of `indices` and `values`.
fn field_type(name: &str, is_dense: bool) -> Result<Arc<Type>> {
    let (floats, indices) = (list_of("FLOAT element"), list_of("INT32 element (INTEGER(32, false))"));
    let sparse = format!("{{ REQUIRED GROUP indices {indices} REQUIRED GROUP values {floats} }}");
    // The parser of schemas cannot read every name, so the column is renamed afterwards.
    let parsed = parse_message_type(&format!(
        "message m {{ OPTIONAL GROUP field {} }}",
        if is_dense { floats } else { sparse }
    ))?;
    let group = &parsed.get_fields()[0];
    let is_taken = ["id", "vector", "attributes"].contains(&name) || name.starts_with(FIELD_PREFIX);
    let name = format!("{}{name}", if is_taken { FIELD_PREFIX } else { "" });
    let renamed = Type::group_type_builder(&name)
        .with_repetition(Repetition::OPTIONAL)
        .with_logical_type(group.get_basic_info().logical_type_ref().cloned());
    renamed.with_fields(group.get_fields().to_vec()).build().map(Arc::new)
}

impl TableWriter {
    pub fn new(file: File, space: Space, records: &RecordSchema, has_attributes: bool) -> Result<Self> {
        let element = match space.dtype {
            Dtype::U8 => "INT32 element (INTEGER(8, false))",
            Dtype::I8 => "INT32 element (INTEGER(8, true))",
            Dtype::F16 => "FIXED_LEN_BYTE_ARRAY (2) element (FLOAT16)",
            Dtype::F32 => "FLOAT element",
        };
        let id = if records.id_type == IdType::Str { "BYTE_ARRAY id (STRING)" } else { "INT64 id" };
        let list = format!("REQUIRED GROUP vector {}", list_of(element));
        // One JSON object per row can hold what typed columns cannot: an attribute whose type varies, or one named `id`
        // or `vector`.
        let attributes = if has_attributes { "REQUIRED BYTE_ARRAY attributes (JSON);" } else { "" };
        let parsed = parse_message_type(&format!("message vectors {{ REQUIRED {id}; {list} {attributes} }}"))?;
        let fields = records.fields.iter().filter(|(_, spec)| !matches!(spec, FieldSpec::Text { .. }));
        let fields: Vec<_> = fields.map(|(name, spec)| (name.clone(), spec.space().is_some())).collect();
        let mut columns = parsed.get_fields().to_vec();
        columns.splice(
            2..2,
            fields.iter().map(|(name, is_dense)| field_type(name, *is_dense)).collect::<Result<Vec<_>>>()?,
        );
        let schema = Type::group_type_builder("vectors").with_fields(columns).build()?;
        let mut stated = vec![(METRIC_KEY, space.metric.to_string()), (DIM_KEY, space.dim.to_string())];
        if *records != RecordSchema::default() {
            stated.push((SCHEMA_KEY, serde_json::to_string(records).expect("plain data always encodes")));
        }
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_key_value_metadata(Some(
                stated.into_iter().map(|(key, value)| KeyValue::new(key.into(), value)).collect(),
            ))
            .build();
        SerializedFileWriter::new(file, Arc::new(schema), Arc::new(properties)).map(|file| Self { file, fields })
    }

    /// Writes one row group. `attributes` is consumed only if the table has a column for them.
    pub fn write(
        &mut self,
        path: &Path,
        ids: &Ids,
        vectors: &Vectors,
        fields: &[BTreeMap<String, FieldValue>],
        attributes: impl Iterator<Item = crate::error::Result<Attributes>>,
    ) -> crate::error::Result<()> {
        let failed = |error| Error::Io { path: path.to_owned(), source: io::Error::other(error) };
        let mut group = self.file.next_row_group().map_err(failed)?;
        match ids {
            Ids::Int(ids) => column::<Int64Type>(&mut group, bytemuck::cast_slice(ids), None),
            Ids::Str(ids) => {
                column::<ByteArrayType>(&mut group, &ids.iter().map(|id| id.as_str().into()).collect::<Vec<_>>(), None)
            }
        }
        .map_err(failed)?;
        vector_column(&mut group, vectors).map_err(failed)?;
        for (name, is_dense) in &self.fields {
            let values: Vec<_> = (0..ids.len()).map(|row| fields.get(row)?.get(name)).collect();
            field_columns(&mut group, *is_dense, &values).map_err(failed)?;
        }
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
        self.file.close().map(drop)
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

/// Writes a field's value for each row: its indices if it is sparse, and then its numbers.
fn field_columns(
    group: &mut SerializedRowGroupWriter<File>,
    is_dense: bool,
    rows: &[Option<&FieldValue>],
) -> Result<()> {
    let parts = rows.iter().map(|value| match (*value)? {
        FieldValue::Dense(values) => Some((&[][..], &values[..])),
        FieldValue::Sparse(vector) => Some((vector.indices(), vector.values())),
    });
    if !is_dense {
        optional_lists::<Int32Type>(group, parts.clone().map(|parts| Some(bytemuck::cast_slice(parts?.0))))?;
    }
    optional_lists::<FloatType>(group, parts.map(|parts| Some(parts?.1)))
}

/// Writes the next column of a row group, which has a list of any length or a null in each row.
fn optional_lists<'a, T: DataType>(
    group: &mut SerializedRowGroupWriter<File>,
    rows: impl Iterator<Item = Option<&'a [T::T]>>,
) -> Result<()> {
    let (mut values, mut definitions, mut repetitions) = (Vec::new(), Vec::new(), Vec::new());
    for row in rows {
        let items = row.unwrap_or_default();
        // The definition level is 0 for a null, 1 for an empty list, and 2 for an element.
        let (level, levels) = (i16::from(row.is_some()) + i16::from(!items.is_empty()), items.len().max(1));
        values.extend_from_slice(items);
        definitions.extend(std::iter::repeat_n(level, levels));
        repetitions.extend((0..levels).map(|at| i16::from(at > 0)));
    }
    let mut column = group.next_column()?.expect("the schema has this column");
    column.typed::<T>().write_batch(&values, Some(&definitions), Some(&repetitions))?;
    column.close()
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
