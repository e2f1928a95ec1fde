//! Attributes from JSON objects, and from the cells of a table.

use std::path::Path;

use csv_core::{ReadFieldResult, ReaderBuilder};

use super::input::{Input, MAX_RECORD};
use super::values::{self, Values};
use crate::attributes::{Value, members, value_of};
use crate::error::{Result, quoted, shown};
use crate::formats::attributes::{CellSource, Cells};
use crate::formats::columns::{is_id_name, is_one_of};
use crate::formats::message::{Place, invalid, reject};

/// Keys under which other engines, and `insitu export`, nest a row's attributes.
const NESTS: &[&str] = &["attributes", "metadata", "payload"];
/// The rows by which a table's columns are typed.
const SAMPLE_ROWS: usize = 1000;
const NOT_UTF8: &str = "text that is not UTF-8 (save the file as UTF-8)";

/// The cells of a JSON object, but for those under the keys `taken`.
pub(super) fn object_cells(value: &values::Value, taken: &[&str]) -> Result<Cells, String> {
    let (place, text) = (value.place, if value.text == "null" { "{}" } else { &value.text });
    let members_of = |text| members(text).map_err(|fault| format!("is {fault}"));
    let (mut row, outer) = (Cells { place, cells: Vec::new(), id: None }, members_of(text)?);
    let is_nest = |(name, text): &(String, &str)| is_one_of(name, NESTS) && text.starts_with('{');
    let nested = outer.iter().any(is_nest);
    for member in outer.into_iter().filter(|member| !taken.contains(&&*member.0)) {
        if nested && is_id_name(&member.0) && member.1.parse::<u64>().is_ok() && taken.is_empty() {
            row.id = Some(member.1.to_owned());
            continue;
        }
        let inner = if is_nest(&member) { members_of(member.1)? } else { vec![member] };
        let read = |text: &str| {
            if value.lossy && text.contains(char::REPLACEMENT_CHARACTER) {
                Err(NOT_UTF8.to_owned())
            } else {
                value_of(text)
            }
        };
        row.cells.extend(inner.into_iter().filter_map(|(name, text)| Some((name, read(text).transpose()?))));
    }
    Ok(row)
}

pub(super) struct JsonAttributes(pub Values);

impl CellSource for JsonAttributes {
    fn next(&mut self) -> Result<Option<Cells>> {
        let Some(value) = self.0.next()? else { return Ok(None) };
        object_cells(&value, &[])
            .map(Some)
            .map_err(|fault| invalid(&self.0.input.path, format!("{} {fault}", value.place)))
    }
}

/// What a cell says if it is not text. `007` and `+1` are text, since a number would not be written so.
fn typed(cell: &str) -> Option<Value> {
    let cell = cell.trim();
    match cell {
        "True" | "TRUE" => Some(Value::Bool(true)),
        "False" | "FALSE" => Some(Value::Bool(false)),
        // As Python prints a list of plain words.
        _ if cell.starts_with("['") && !cell.contains(['"', '\\']) => typed(&cell.replace('\'', "\"")),
        _ if cell.starts_with('"') || serde_json::from_str::<serde::de::IgnoredAny>(cell).is_err() => None,
        _ => value_of(cell).ok().flatten(),
    }
}

/// How R, pandas and spreadsheets write that a number is missing.
fn is_missing(cell: &str) -> bool {
    is_one_of(cell.trim(), &["", "na", "n/a", "#n/a", "nan", "null", "none"])
}

/// A named column of a table. If any of its first cells is text, all are.
pub(super) struct Column {
    name: String,
    at: usize,
    is_text: bool,
}

impl Column {
    pub fn new<'a>(path: &Path, name: &str, at: usize, sample: impl Iterator<Item = &'a str>) -> Self {
        let filled: Vec<&str> = sample.filter(|cell| !is_missing(cell)).collect();
        let odd = filled.iter().find(|cell| typed(cell).is_none());
        let is_numeric = |cell: &&&str| cell.contains(char::is_numeric) && !cell.contains(char::is_alphabetic);
        let is_date = |cell: &str| cell.matches(['-', '/', ':']).count() > 1;
        if let Some(odd) =
            odd.filter(|odd| !is_date(odd) && 2 * filled.iter().filter(is_numeric).count() > filled.len())
        {
            tracing::warn!(
                "{}: the column {} is kept as text, since {} is no plain number",
                shown(path),
                quoted(name),
                quoted(odd)
            );
        }
        Self { name: name.to_owned(), at, is_text: odd.is_some() }
    }

    /// The cells of a row. An empty one stands for no value.
    pub fn cells<'a>(columns: &[Self], place: Place, cell: impl Fn(usize) -> &'a str) -> Cells {
        let cells = columns.iter().filter_map(|Self { name, at, is_text }| {
            let value = match cell(*at) {
                text if text.is_empty() || (!is_text && is_missing(text)) => return None,
                text if text.contains(char::REPLACEMENT_CHARACTER) => Err(NOT_UTF8.to_owned()),
                text => Ok((!is_text).then(|| typed(text)).flatten().unwrap_or_else(|| text.into())),
            };
            Some((name.clone(), value))
        });
        Cells { place, cells: cells.collect(), id: None }
    }
}

/// A table whose first line names its columns.
pub(super) struct TableAttributes {
    input: Input,
    csv: csv_core::Reader,
    columns: Vec<Column>,
    sample: std::vec::IntoIter<(u64, Vec<String>)>,
    /// Whether a line of spaces is no row, as it would be in a table of one column.
    skips_blanks: bool,
    next_row: u64,
}

impl TableAttributes {
    pub fn open(mut input: Input) -> Result<Self> {
        // Excel's own way to name the delimiter is a line of its own.
        let hint = input.peek()?.strip_prefix(b"sep=").and_then(|rest| rest.first().copied());
        if hint.is_some() {
            input.next_line()?;
        }
        let header = input.peek()?.trim_ascii_start().split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
        let unquoted = || header.split(|&byte| byte == b'"').step_by(2).flatten();
        let commonest = b"|;\t,".iter().max_by_key(|&mark| unquoted().filter(|&byte| byte == mark).count());
        let csv = ReaderBuilder::new().delimiter(hint.or(commonest.copied()).unwrap_or(b',')).build();
        let mut table =
            Self { input, csv, columns: Vec::new(), sample: Default::default(), skips_blanks: true, next_row: 0 };
        let (names, mut sample, mut bytes) = (table.record()?.unwrap_or_default().1, Vec::new(), 0);
        table.skips_blanks = names.len() > 1;
        while sample.len() < SAMPLE_ROWS
            && bytes < MAX_RECORD
            && let Some(record) = table.record()?
        {
            bytes += record.1.iter().map(|cell| 24 + cell.len()).sum::<usize>();
            sample.push(record);
        }
        for (at, name) in names.iter().map(|name| name.trim()).enumerate() {
            if name.contains(char::REPLACEMENT_CHARACTER) {
                reject!(&table.input.path, "its first line has {NOT_UTF8}");
            } else if !name.is_empty() && table.columns.iter().any(|column| column.name == name) {
                reject!(&table.input.path, "its first line must name the columns, but has {} twice", quoted(name));
            }
            table.columns.push(Column::new(
                &table.input.path,
                name,
                at,
                sample.iter().filter_map(|row| Some(row.1.get(at)?.as_str())),
            ));
        }
        table.sample = sample.into_iter();
        Ok(table)
    }

    /// The next row's line, and its cells exactly as written.
    fn record(&mut self) -> Result<Option<(u64, Vec<String>)>> {
        while self.input.peek()?.first().is_some_and(|byte| b"\r\n\x1a".contains(byte)) {
            self.input.advance(1);
        }
        let (line, mut cells, mut cell, mut room) = (self.input.line, Vec::new(), Vec::new(), [0; 1024]);
        let (mut total, mut ended) = (0, false);
        while total <= MAX_RECORD && cells.len() <= 4 * crate::attributes::MOST_ATTRIBUTES {
            let ahead = self.input.peek()?;
            // A last line may lack its end. If it still has not ended after one, a quote is open.
            match (ahead.is_empty(), total, ended) {
                (true, 0, _) => return Ok(None),
                (true, _, true) => reject!(&self.input.path, "line {line} opens a quote that is never closed"),
                (at_end, ..) => ended = at_end,
            }
            let (result, read, written) = self.csv.read_field(if ended { b"\n" } else { ahead }, &mut room);
            self.input.advance(if ended { 0 } else { read });
            cell.extend(&room[..written]);
            total += read;
            if let ReadFieldResult::Field { record_end } = result {
                cells.push(super::input::lossy(std::mem::take(&mut cell)));
                if record_end && cells.len() == 1 && cells[0].trim().is_empty() && self.skips_blanks {
                    (cells, total, ended) = (Vec::new(), 0, false);
                } else if record_end {
                    return Ok(Some((line, cells)));
                }
            }
        }
        reject!(&self.input.path, "the row at line {line} is too long, or opens a quote that is never closed")
    }
}

impl CellSource for TableAttributes {
    fn next(&mut self) -> Result<Option<Cells>> {
        let Some((line, cells)) = self.sample.next().map_or_else(|| self.record(), |row| Ok(Some(row)))? else {
            return Ok(None);
        };
        let (place, width) = (Place { row: self.next_row, line: Some(line) }, self.columns.len());
        if cells.len() < width || cells[width..].iter().any(|cell| !cell.trim().is_empty()) {
            reject!(&self.input.path, "{place} has {} cells, but the first line names {width} columns", cells.len());
        }
        self.next_row += 1;
        Ok(Some(Column::cells(&self.columns, place, |at| &cells[at])))
    }
}
