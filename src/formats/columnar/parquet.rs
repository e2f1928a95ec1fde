//! Decodes a Parquet file into Arrow arrays. `reject!` and `guarded` put the file's path before each error message.

use std::sync::Arc;

use arrow_schema::extension::EXTENSION_TYPE_NAME_KEY;
use arrow_schema::{DataType, Field, FieldRef, Schema, TimeUnit};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::arrow::{ProjectionMask, parquet_to_arrow_schema};
use parquet::basic::{Compression, ConvertedType, LogicalType, Type as Physical};
use parquet::errors::ParquetError;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, RowGroupMetaData};
use parquet::schema::types::Type;

use super::table_file::{BATCH_VALUES, Batches, JSON, TableFile, UUID};
use crate::error::{Result, quoted};
use crate::formats::common::{BinaryFile, guarded, reject};

/// Limits on one decoded batch. The byte limit is based on encoded sizes, and decoded values can be far larger, so the
/// row count is limited too.
const BATCH_BYTES: u64 = 8 << 20;
const BATCH_ROWS: u64 = 1024;
/// The limit on a column's average values per row. A row is decoded whole, and run-length encoding lets a few bytes
/// expand to any number of values.
const MAX_ROW_VALUES: i64 = 1 << 22;

pub(super) fn open(BinaryFile { path, file, .. }: BinaryFile) -> Result<TableFile> {
    let (reader, fields) = guarded(&path, "Parquet", || read_schema(&file))?;
    let footer = reader.metadata().clone();
    let stated = footer.file_metadata().num_rows();
    let add = |sum: i64, rows: i64| sum.checked_add(rows).filter(|_| rows >= 0);
    if footer.row_groups().iter().map(|group| group.num_rows()).try_fold(0, add) != Some(stated) {
        reject!(&path, "its row groups do not add up to the {stated} rows it states; the file is damaged");
    }
    let pairs = footer.file_metadata().key_value_metadata().into_iter().flatten();
    let metadata = pairs.filter_map(|pair| Some((pair.key.clone(), pair.value.clone()?))).collect();
    let decode = move |positions: Vec<usize>| -> Result<Batches> {
        let mask = ProjectionMask::roots(footer.file_metadata().schema_descr(), positions);
        for (group, chunk) in chunks(&footer, &mask) {
            if matches!(chunk.compression(), Compression::BROTLI(_)) {
                reject!(&path, "Brotli compression is not read; write the file with zstd or snappy");
            } else if chunk.num_values() / group.num_rows().max(1) > MAX_ROW_VALUES {
                let name = quoted(&chunk.column_path().string());
                reject!(&path, "the column {name} has over {MAX_ROW_VALUES} values a row; put one vector in each row");
            }
        }
        let mut batches = guarded(&path, "Parquet", || {
            let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(file, reader);
            builder.with_batch_size(batch_rows(&footer, &mask)).with_projection(mask).build()
        })?;
        Ok(Box::new(std::iter::from_fn(move || guarded(&path, "Parquet", || batches.next().transpose()).transpose())))
    };
    Ok(TableFile { fields, metadata, rows: stated as u64, decode: Box::new(decode) })
}

/// Reads the footer, and chooses the Arrow type of each column from the Parquet schema. The Arrow schema that some
/// writers embed is trusted only for durations, since its list sizes would decide how much memory is allocated.
fn read_schema(file: &std::fs::File) -> Result<(ArrowReaderMetadata, Vec<FieldRef>), ParquetError> {
    let plain = ArrowReaderMetadata::load(file, ArrowReaderOptions::new().with_skip_arrow_metadata(true))?;
    let (footer, stored) = (plain.metadata(), plain.parquet_schema().root_schema().get_fields());
    let embedded = parquet_to_arrow_schema(plain.parquet_schema(), footer.file_metadata().key_value_metadata()).ok();
    let fields = plain.schema().fields();
    if fields.len() != stored.len() {
        return Err(ParquetError::General("a group of columns is empty".to_owned()));
    }
    let hint = |(at, field): (usize, &FieldRef)| {
        let written = embedded.as_ref().and_then(|schema| schema.fields().get(at)).map(|field| field.data_type());
        let kind = match (field.data_type(), written) {
            (DataType::Int64, Some(duration @ DataType::Duration(_))) => duration.clone(),
            // Nanoseconds would overflow outside the years 1677 to 2262, and Spark writes dates such as 9999-12-31.
            (DataType::Timestamp(..), _) if stored[at].get_physical_type() == Physical::INT96 => {
                DataType::Timestamp(TimeUnit::Microsecond, None)
            }
            (DataType::Binary, _) if stored[at].get_basic_info().converted_type() == ConvertedType::ENUM => {
                DataType::Utf8
            }
            // String views share the text of a dictionary-encoded column. Plain strings would copy it for every row.
            (DataType::Utf8, _) => DataType::Utf8View,
            (kind, _) => kind.clone(),
        };
        Field::clone(field).with_data_type(kind)
    };
    let hinted: Vec<Field> = fields.iter().enumerate().map(hint).collect();
    let marked = hinted.iter().zip(stored).map(|(field, stored)| Arc::new(with_extension(field, stored))).collect();
    let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(hinted)));
    Ok((ArrowReaderMetadata::try_new(footer.clone(), options)?, marked))
}

/// Adds the Arrow extension type name to a UUID or JSON column, as an Arrow file would have it.
fn with_extension(field: &Field, stored: &Type) -> Field {
    let name = match stored.get_basic_info() {
        info if info.logical_type_ref() == Some(&LogicalType::Uuid) => UUID,
        info if info.converted_type() == ConvertedType::JSON => JSON,
        _ => return field.clone(),
    };
    field.clone().with_metadata([(EXTENSION_TYPE_NAME_KEY, name)])
}

/// The column chunks that `mask` selects, each with its row group.
fn chunks<'a>(
    footer: &'a ParquetMetaData,
    mask: &'a ProjectionMask,
) -> impl Iterator<Item = (&'a RowGroupMetaData, &'a ColumnChunkMetaData)> {
    footer.row_groups().iter().flat_map(|group| {
        let selected = group.columns().iter().enumerate().filter(|(at, _)| mask.leaf_included(*at));
        selected.map(move |(_, chunk)| (group, chunk))
    })
}

/// How many rows to decode at once, from the average size of a row in the columns of `mask`.
fn batch_rows(footer: &ParquetMetaData, mask: &ProjectionMask) -> usize {
    let (values, bytes) = chunks(footer, mask).fold((1u64, 1u64), |sums, (_, chunk)| {
        (sums.0.saturating_add(chunk.num_values() as u64), sums.1.saturating_add(chunk.uncompressed_size() as u64))
    });
    let rows = footer.file_metadata().num_rows() as u64;
    let fitting = (rows.saturating_mul(BATCH_VALUES as u64) / values).min(rows.saturating_mul(BATCH_BYTES) / bytes);
    fitting.clamp(1, BATCH_ROWS) as usize
}
