//! Attributes from the columns of a Parquet table.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parquet::file::reader::FileReader;
use parquet::record::Field;
use parquet::record::reader::RowIter;
use parquet::schema::types::Type;

use super::files::{Files, open_file};
use crate::attributes::Value;
use crate::error::Result;
use crate::formats::attributes::{CellSource, Cells};
use crate::formats::message::{Place, guarded};

const UNFIT: &str = "a value that is no string, number, boolean or list of strings or integers";

/// Each column that is read holds the file open once more.
const MOST_COLUMNS: usize = 256;

pub(in crate::formats) struct AttributeFiles {
    paths: std::vec::IntoIter<PathBuf>,
    /// Columns that are read for something else.
    taken: Vec<String>,
    path: PathBuf,
    /// Each column of the open file, with its values until they prove unreadable.
    columns: Vec<(String, Option<RowIter<'static>>)>,
    /// The next row of the open file, and its rows.
    rows: std::ops::Range<u64>,
}

impl AttributeFiles {
    pub fn open(path: &Path, taken: &[&str]) -> Result<Self> {
        let (paths, taken) = (Files::open(path)?.paths.into_iter(), taken.iter().map(|&name| name.into()).collect());
        Ok(Self { paths, taken, path: path.to_owned(), columns: Vec::new(), rows: 0..0 })
    }

    fn start(&mut self, path: PathBuf) -> Result<()> {
        let file = open_file(&path)?;
        let metadata = file.metadata().file_metadata();
        self.columns.clear();
        for field in metadata.schema().get_fields() {
            let is_taken = |name: &String| {
                name.strip_prefix(field.name()).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
            };
            if self.taken.iter().any(is_taken) {
                continue;
            } else if self.columns.len() >= MOST_COLUMNS {
                self.columns.push((field.name().to_owned(), None));
            } else {
                let (alone, file) = (Type::group_type_builder(metadata.schema().name()), Box::new(open_file(&path)?));
                let read =
                    || RowIter::from_file_into(file).project(Some(alone.with_fields(vec![Arc::clone(field)]).build()?));
                self.columns.push((field.name().to_owned(), guarded(&path, "Parquet", read).ok()));
            }
        }
        (self.rows, self.path) = (0..metadata.num_rows() as u64, path);
        Ok(())
    }
}

fn integer(field: &Field) -> Option<i64> {
    match *field {
        Field::Byte(value) => Some(value.into()),
        Field::Short(value) => Some(value.into()),
        Field::Int(value) | Field::TimeMillis(value) => Some(value.into()),
        Field::UByte(value) => Some(value.into()),
        Field::UShort(value) => Some(value.into()),
        Field::UInt(value) => Some(value.into()),
        Field::ULong(value) => value.try_into().ok(),
        Field::Long(value)
        | Field::TimeMicros(value)
        | Field::TimestampMillis(value)
        | Field::TimestampMicros(value) => Some(value),
        _ => None,
    }
}

fn has_fit_type(field: &Field) -> bool {
    match field {
        Field::Bytes(_) | Field::Group(_) | Field::MapInternal(_) => false,
        Field::ListInternal(list) => {
            !matches!(list.elements().first(), Some(Field::Float(_) | Field::Double(_) | Field::Float16(_)))
        }
        _ => true,
    }
}

/// `None` for a null, and for the NaN that pandas puts in its place.
fn value(field: Field) -> Option<Result<Value, String>> {
    let number = |value: f64| (!value.is_nan()).then_some(Some(Value::Float(value)));
    let value = match field {
        Field::Null => return None,
        Field::Bool(value) => Some(Value::Bool(value)),
        Field::Str(text) => Some(Value::Text(text)),
        Field::Date(days) if days.unsigned_abs() < 3_000_000 => Some(Value::Text(field.to_string())),
        Field::Float16(value) => number(value.to_f64())?,
        // By its shortest decimal, so that it equals what a filter would say for it.
        Field::Float(value) => number(value.to_string().parse().unwrap_or(f64::NAN))?,
        Field::Double(value) => number(value)?,
        Field::ListInternal(list) => {
            let text = |field: &Field| if let Field::Str(text) = field { Some(text.clone()) } else { None };
            let numbers = list.elements().iter().map(integer).collect::<Option<_>>().map(Value::Ints);
            numbers.or_else(|| list.elements().iter().map(text).collect::<Option<_>>().map(Value::Texts))
        }
        other => integer(&other).map(Value::Int),
    };
    Some(value.ok_or_else(|| UNFIT.to_owned()))
}

impl CellSource for AttributeFiles {
    fn next(&mut self) -> Result<Option<Cells>> {
        let row = loop {
            match self.rows.next() {
                Some(row) => break row,
                None => match self.paths.next() {
                    Some(path) => self.start(path)?,
                    None => return Ok(None),
                },
            }
        };
        let mut cells = Vec::new();
        for (at, (name, values)) in self.columns.iter_mut().enumerate() {
            let read = |values: &mut RowIter| guarded(&self.path, "Parquet", || values.next().transpose());
            match values.as_mut().map(read) {
                Some(Ok(Some(one))) if one.get_column_iter().all(|(_, field)| has_fit_type(field)) => {
                    cells.extend(one.into_columns().into_iter().filter_map(|(name, field)| Some((name, value(field)?))))
                }
                Some(Err(error)) if row > 0 => return Err(error),
                _ if at >= MOST_COLUMNS => {
                    cells.push((name.clone(), Err(format!("a column past the first {MOST_COLUMNS}"))))
                }
                // Images and other vectors are not read on, and the library has types that it does not read at all.
                _ => {
                    *values = None;
                    cells.push((name.clone(), Err(UNFIT.to_owned())));
                }
            }
        }
        Ok(Some(Cells { place: Place { row, line: None }, cells, id: None }))
    }
}
