//! One Parquet column, streamed across row groups and files.

use std::fs::File;
use std::path::PathBuf;

use parquet::basic::{ConvertedType, LogicalType, Type};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::DataType;
use parquet::errors::ParquetError;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::schema::types::ColumnDescriptor;

use super::files::{Files, open_file};
use crate::error::{Error, Result};
use crate::formats::message::{guarded, invalid, quoted, reject};
use crate::formats::number::{Kind, Number};

/// A column as the schema describes it.
#[derive(Clone, PartialEq)]
pub(super) struct Leaf {
    index: usize,
    pub name: String,
    /// How many lists enclose a value.
    pub depth: i16,
    pub number: Option<Number>,
    is_text: bool,
}

impl Leaf {
    pub fn new(index: usize, column: &ColumnDescriptor) -> Self {
        let (parts, depth) = (column.path().parts(), column.max_rep_level());
        // A list adds two levels to the path, whose names differ between writers.
        let name = parts[..parts.len().saturating_sub(2 * depth as usize).max(1).min(parts.len())].join(".");
        let is_text = column.physical_type() == Type::BYTE_ARRAY && column.converted_type() != ConvertedType::DECIMAL;
        Self { index, name, depth, number: number(column), is_text }
    }

    pub fn can_hold_ids(&self) -> bool {
        self.depth == 0 && self.number.map_or(self.is_text, |number| number.kind != Kind::Float)
    }
}

fn number(column: &ColumnDescriptor) -> Option<Number> {
    use ConvertedType as C;
    let (kind, size) = match (column.physical_type(), column.converted_type(), column.logical_type_ref()) {
        (Type::FLOAT, ..) => (Kind::Float, 4),
        (Type::DOUBLE, ..) => (Kind::Float, 8),
        (Type::FIXED_LEN_BYTE_ARRAY, _, Some(LogicalType::Float16)) if column.type_length() == 2 => (Kind::Float, 2),
        (Type::INT32, C::UINT_8, _) => (Kind::Unsigned, 1),
        (Type::INT32, C::INT_8, _) => (Kind::Signed, 1),
        (Type::INT32, C::UINT_16 | C::UINT_32, _) => (Kind::Unsigned, 4),
        (Type::INT32, C::INT_16 | C::INT_32, _) | (Type::INT32, C::NONE, None) => (Kind::Signed, 4),
        (Type::INT64, C::UINT_64, _) => (Kind::Unsigned, 8),
        (Type::INT64, C::INT_64, _) | (Type::INT64, C::NONE, None) => (Kind::Signed, 8),
        _ => return None,
    };
    Number::new(kind, size, false)
}

/// Consecutive rows of one row group, none of them null.
pub(super) struct Run {
    path: PathBuf,
    first_row: u64,
    /// How many values each row has.
    pub lengths: Vec<usize>,
    /// The values of a column of numbers, as its [`Number`].
    pub bytes: Vec<u8>,
    /// The values of a column of strings.
    pub strings: Vec<String>,
}

impl Run {
    /// Names the file and the row within it.
    pub fn refusal(&self, at: usize, fault: String) -> Error {
        invalid(&self.path, format!("row {} {fault}", self.first_row + at as u64))
    }
}

struct OpenFile {
    path: PathBuf,
    reader: SerializedFileReader<File>,
    next_group: usize,
    next_row: u64,
    /// The current row group, and how many of its rows are left.
    group: Option<(ColumnReader, u64)>,
}

pub(super) struct Column {
    pub leaf: Leaf,
    waiting: std::vec::IntoIter<PathBuf>,
    file: Option<OpenFile>,
}

impl Column {
    pub fn new(files: &Files, leaf: &Leaf) -> Self {
        Self { leaf: leaf.clone(), waiting: files.paths.clone().into_iter(), file: None }
    }

    /// From 1 to `max` rows; `None` at the end, or if `max` is 0.
    pub fn read(&mut self, max: usize) -> Result<Option<Run>> {
        if max == 0 {
            return Ok(None);
        }
        loop {
            if let Some(run) = self.file.as_mut().map(|file| file.read(&self.leaf, max)).transpose()?.flatten() {
                return Ok(Some(run));
            }
            let Some(path) = self.waiting.next() else { return Ok(None) };
            self.file = Some(OpenFile { reader: open_file(&path)?, path, next_group: 0, next_row: 0, group: None });
        }
    }
}

impl OpenFile {
    fn read(&mut self, leaf: &Leaf, max: usize) -> Result<Option<Run>> {
        let (column, left) = loop {
            match &mut self.group {
                Some((column, left)) if *left > 0 => break (column, left),
                _ if self.next_group == self.reader.num_row_groups() => return Ok(None),
                _ => {}
            }
            self.group = Some(guarded(&self.path, "Parquet", || {
                let group = self.reader.get_row_group(self.next_group)?;
                group.get_column_reader(leaf.index).map(|column| (column, group.metadata().num_rows() as u64))
            })?);
            self.next_group += 1;
        };
        let rows = (*left).min(max as u64) as usize;
        let decoded = guarded(&self.path, "Parquet", || Decoded::read(column, leaf, rows))?;
        let lengths = match leaf.depth {
            0 => vec![1; decoded.rows],
            _ => decoded.repetitions.chunk_by(|_, &next| next > 0).map(<[i16]>::len).collect(),
        };
        let (first_row, Decoded { definitions, repetitions, bytes, strings, .. }) = (self.next_row, decoded);
        let run = Run { path: self.path.clone(), first_row, lengths, bytes, strings };
        let schema = self.reader.metadata().file_metadata().schema_descr();
        let present = schema.columns().get(leaf.index).map_or(0, |column| column.max_def_level());
        if let Some(level) = definitions.iter().position(|&level| level < present) {
            let at = repetitions.get(..=level).map_or(level, |seen| seen[1..].iter().filter(|&&r| r == 0).count());
            return Err(run.refusal(at, format!("is empty or holds a null in {}; drop or fill it", quoted(&leaf.name))));
        }
        let values = leaf.number.map_or(run.strings.len(), |number| run.bytes.len() / number.size);
        if run.lengths.len() != rows || run.lengths.iter().sum::<usize>() != values {
            reject!(&self.path, "the rows from {first_row} on are not as the footer states; the file is damaged");
        }
        *left -= rows as u64;
        self.next_row += rows as u64;
        Ok(Some(run))
    }
}

/// Values with their levels: repetition 0 starts a row, and a definition below the highest is a gap.
#[derive(Default)]
struct Decoded {
    rows: usize,
    definitions: Vec<i16>,
    repetitions: Vec<i16>,
    bytes: Vec<u8>,
    strings: Vec<String>,
}

impl Decoded {
    fn read(column: &mut ColumnReader, leaf: &Leaf, rows: usize) -> Result<Self, ParquetError> {
        let mut out = Self::default();
        out.bytes = match column {
            ColumnReader::FloatColumnReader(column) => packed(out.values(column, rows)?, f32::to_le_bytes),
            ColumnReader::DoubleColumnReader(column) => packed(out.values(column, rows)?, f64::to_le_bytes),
            ColumnReader::Int32ColumnReader(column) if leaf.number.is_some_and(|number| number.size == 1) => {
                packed(out.values(column, rows)?, |value| [value as u8])
            }
            ColumnReader::Int32ColumnReader(column) => packed(out.values(column, rows)?, i32::to_le_bytes),
            ColumnReader::Int64ColumnReader(column) => packed(out.values(column, rows)?, i64::to_le_bytes),
            ColumnReader::FixedLenByteArrayColumnReader(column) => {
                out.values(column, rows)?.iter().flat_map(|value| value.data()).copied().collect()
            }
            ColumnReader::ByteArrayColumnReader(column) => {
                let values = out.values(column, rows)?;
                out.strings = values.iter().map(|value| String::from_utf8_lossy(value.data()).into_owned()).collect();
                Vec::new()
            }
            _ => return Err(ParquetError::General("a column changed its type".to_owned())),
        };
        Ok(out)
    }

    fn values<T: DataType>(
        &mut self,
        column: &mut ColumnReaderImpl<T>,
        rows: usize,
    ) -> Result<Vec<T::T>, ParquetError> {
        let mut values = Vec::new();
        (self.rows, ..) =
            column.read_records(rows, Some(&mut self.definitions), Some(&mut self.repetitions), &mut values)?;
        Ok(values)
    }
}

fn packed<T, const N: usize>(values: Vec<T>, encode: impl Fn(T) -> [u8; N]) -> Vec<u8> {
    values.into_iter().map(encode).collect::<Vec<_>>().into_flattened()
}
