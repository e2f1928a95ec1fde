//! Type inference for the columns of a text table that become attributes. Each column gets one type (boolean, number,
//! list or text) from the first rows of the file, and later cells must match it.

use std::path::{Path, PathBuf};

use super::postgres;
use crate::attributes::{Value, parse_value};
use crate::error::{printable, quoted};
use crate::formats::common::{Cells, Location, is_id_name, is_one_of, warn};
use crate::formats::text::cell::SPREADSHEET_ERRORS;
use crate::formats::text::charset::NOT_UTF8;

/// The name of column `at`: its header, or else `column_N` with N counted from 1. An empty first header is kept, since
/// it marks a pandas index.
pub(super) fn column_name(at: usize, header: Option<&String>) -> String {
    header.filter(|name| at == 0 || !name.is_empty()).cloned().unwrap_or_else(|| format!("column_{}", at + 1))
}

/// Parses a cell as a boolean, a number or a list. Returns `None` for text, which includes `007` and `+1`, since no
/// tool writes a number that way.
pub(crate) fn parse_typed(cell: &str) -> Option<Value> {
    let cell = cell.trim();
    match cell {
        "True" | "TRUE" => Some(Value::Bool(true)),
        "False" | "FALSE" => Some(Value::Bool(false)),
        // Python prints a list of strings as `['a', 'b']`, and NumPy as `['a' 'b']`.
        _ if cell.starts_with("['") && !cell.contains(['"', '\\']) => {
            parse_typed(&cell.replace("' '", "','").replace('\'', "\""))
        }
        _ if cell.starts_with('"') || serde_json::from_str::<serde::de::IgnoredAny>(cell).is_err() => None,
        // Objects, other lists and integers above 2^63 - 1 stay text.
        _ => parse_value(cell).ok().flatten().filter(|value| Type::of(Some(value)) != Type::Text),
    }
}

/// Whether a cell is empty, or one of the markers that R, pandas and spreadsheets write for a missing number.
fn is_missing(cell: &str) -> bool {
    is_one_of(cell.trim(), &["", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"])
}

/// Whether a cell stands for a number that could not be computed.
fn is_error(cell: &str) -> bool {
    is_one_of(cell.trim(), SPREADSHEET_ERRORS) || is_one_of(cell.trim(), &["inf", "-inf", "infinity", "-infinity"])
}

#[derive(Clone, Copy, PartialEq)]
enum Type {
    Boolean,
    Number,
    List,
    Text,
}

impl Type {
    fn of(value: Option<&Value>) -> Self {
        match value {
            Some(Value::Bool(_)) => Self::Boolean,
            Some(Value::Int(_) | Value::Float(_)) => Self::Number,
            Some(Value::Ints(_) | Value::Texts(_)) => Self::List,
            _ => Self::Text,
        }
    }

    fn plural(self) -> &'static str {
        ["booleans", "numbers", "lists", "text"][self as usize]
    }
}

#[derive(Default)]
struct Column {
    name: String,
    at: usize,
    /// `None` until a cell has a value.
    kind: Option<Type>,
    /// How many observed cells have a value.
    filled: usize,
    /// How many observed cells have digits and no letters.
    numeric: usize,
    /// The line number and text of the first observed cell that is not a number.
    non_number: Option<(u64, String)>,
    /// Whether a cell such as `#DIV/0!` has been warned about.
    warned: bool,
}

pub(super) struct AttributeColumns {
    path: PathBuf,
    columns: Vec<Column>,
    /// Whether the table is in PostgreSQL's `COPY` text format, which has its own syntax for booleans and lists.
    is_copy: bool,
}

fn parse(cell: &str, is_copy: bool) -> Option<Value> {
    parse_typed(cell).or_else(|| is_copy.then(|| postgres::parse_typed(cell))?)
}

impl AttributeColumns {
    /// `named` yields the index and name of each column.
    pub fn new(path: &Path, named: impl IntoIterator<Item = (usize, String)>, is_copy: bool) -> Self {
        let columns = named.into_iter().map(|(at, name)| Column { name, at, ..Column::default() }).collect();
        Self { path: path.to_owned(), columns, is_copy }
    }

    pub fn is_empty(&self) -> bool {
        self.columns.is_empty()
    }

    /// Makes the columns with an id's name text, whatever their cells look like.
    pub fn keep_ids_as_text(&mut self) {
        for column in self.columns.iter_mut().filter(|column| is_id_name(&column.name)) {
            (column.kind, column.non_number) = (Some(Type::Text), None);
        }
    }

    /// Updates the inferred types from one row, before reading starts. `cell` returns the text at a column index. A
    /// column with cells of several types is text.
    pub fn observe<'a>(&mut self, line: u64, cell: impl Fn(usize) -> &'a str) {
        for column in &mut self.columns {
            let text = cell(column.at);
            if text == postgres::NULL || is_missing(text) || is_error(text) {
                continue;
            }
            let kind = Type::of(parse(text, self.is_copy).as_ref());
            column.kind = Some(if column.kind.is_none_or(|known| known == kind) { kind } else { Type::Text });
            column.filled += 1;
            column.numeric += usize::from(text.contains(char::is_numeric) && !text.contains(char::is_alphabetic));
            if kind != Type::Number && column.non_number.is_none() {
                column.non_number = Some((line, text.to_owned()));
            }
        }
    }

    /// Warns about each mostly numeric column that was inferred as text, and quotes the cell that caused it.
    pub fn warn_about_text_columns(&self) {
        let is_date = |cell: &str| cell.matches(['-', '/', ':']).count() > 1;
        let is_suspect = |column: &&Column| column.kind == Some(Type::Text) && 2 * column.numeric > column.filled;
        for column in self.columns.iter().filter(is_suspect) {
            if let Some((line, cell)) = column.non_number.as_ref().filter(|(_, cell)| !is_date(cell)) {
                let (path, name, cell) = (printable(&self.path), quoted(&column.name), quoted(cell));
                warn(format!(
                    "{path}: the column {name} is kept as text, since {cell} on line {line} is no plain number"
                ));
            }
        }
    }

    /// Converts one row. `cell` returns the text at a column index. If `lossy`, U+FFFD stands for bytes that could not
    /// be decoded, and makes its value an error.
    pub fn cells<'a>(&mut self, location: Location, lossy: bool, cell: impl Fn(usize) -> &'a str) -> Cells {
        let cells = self.columns.iter_mut().filter_map(|column| {
            let value = match cell(column.at) {
                "" | postgres::NULL => return None,
                text if lossy && text.contains(char::REPLACEMENT_CHARACTER) => Err(NOT_UTF8.to_owned()),
                text if column.kind == Some(Type::Text) => Ok(text.into()),
                text if is_missing(text) => return None,
                text if is_error(text) => {
                    if !std::mem::replace(&mut column.warned, true) {
                        let (path, name, text) = (printable(&self.path), quoted(&column.name), quoted(text));
                        warn(format!("{path}: {location} has {text} under {name}; such cells are read as no value"));
                    }
                    return None;
                }
                text => {
                    let value = parse(text, self.is_copy);
                    match *column.kind.get_or_insert(Type::of(value.as_ref())) {
                        kind if kind == Type::of(value.as_ref()) => Ok(value.unwrap_or_else(|| text.into())),
                        kind => Err(format!("{}, unlike the {} above it,", quoted(text), kind.plural())),
                    }
                }
            };
            Some((column.name.clone(), value))
        });
        Cells::new(location, cells.collect())
    }
}
