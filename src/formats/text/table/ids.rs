//! Reads a text file of ids. Integers are read as a table of numbers is, which skips titles and comments. Those cannot
//! be told from string ids, so a file of strings has at most a header line.

use std::path::Path;

use super::attributes;
use super::layout::holds_string_ids;
use super::reader::Rows;
use super::records::SAMPLE_LINES;
use crate::error::{Result, printable, quoted};
use crate::formats::common::{
    Compression, IdColumn, IdSource, Location, extension, invalid, is_id_name, is_id_or_key_name, parse_id,
    pick_only_ids, reject, warn,
};
use crate::formats::text::charset::NOT_UTF8;
use crate::formats::text::input::Input;
use crate::record::{Id, IdType};

pub(crate) fn open_ids(mut input: Input, id_type: Option<IdType>) -> Result<Box<dyn IdSource>> {
    let column = IdColumn::new(&input.path.clone(), id_type, || holds_strings(&mut input).unwrap_or(false));
    Ok(match column.id_type {
        IdType::Int => Box::new((IntegerIds::open(input)?, column)),
        IdType::Str => Box::new(StringIds::open(input, false)?),
    })
}

/// Judges the type from the first lines. After an error the ids are read as integers, which reports it.
fn holds_strings(input: &mut Input) -> Result<bool> {
    if let Ok(IntegerIds { rows, at }) = IntegerIds::open(input.preview()?)
        && rows.records.sample.iter().all(|record| record.is_comment() || parse_id(record.cell(at)).is_ok())
    {
        return Ok(false);
    }
    let mut strings = StringIds::open(input.preview()?, true)?;
    let sample: Vec<_> = std::iter::from_fn(|| strings.next().ok()?).take(SAMPLE_LINES).collect();
    Ok(holds_string_ids(sample.iter().map(|(_, id)| id.as_str())))
}

struct IntegerIds {
    rows: Rows,
    /// The index of the column of ids.
    at: usize,
}

impl IntegerIds {
    fn open(input: Input) -> Result<Self> {
        let mut rows = Rows::open(input, false)?;
        let (path, sample) = (&rows.records.input.path, &mut rows.records.sample);
        // pandas saves an unnamed series under the header ",0".
        if rows.preamble.names.is_none() && sample.front().is_some_and(|first| first.cells().eq(["", "0"])) {
            sample.pop_front();
            return Ok(Self { rows, at: 1 });
        }
        let at = match (&rows.preamble.names, rows.preamble.width) {
            (Some(names), _) => pick_only_ids(path, &names.iter().map(String::as_str).collect::<Vec<_>>())?,
            (None, 1) => 0,
            (None, width) => {
                reject!(path, "the rows have {width} cells; put one id on each line, or head a column \"id\"")
            }
        };
        // A file of one word is an empty list of ids only if the word is a name for ids. Otherwise it is a bad id.
        if sample.is_empty() && rows.preamble.names.as_ref().is_some_and(|names| !is_id_or_key_name(&names[at])) {
            reject!(path, "no line holds an id; ids are whole numbers, one on each line");
        }
        Ok(Self { rows, at })
    }
}

impl IdSource for (IntegerIds, IdColumn) {
    fn id_type(&self) -> IdType {
        IdType::Int
    }

    fn read_ids(&mut self, max: usize) -> Result<Vec<Id>> {
        let ((IntegerIds { rows, at }, column), mut ids) = (self, Vec::new());
        while ids.len() < max {
            let Some(record) = rows.next()? else { break };
            ids.push(column.text(record.cell(*at)).map_err(|reason| rows.row_error(&record, reason))?);
        }
        Ok(ids)
    }
}

enum Strings {
    /// A table, and the index of its column of ids.
    Table(Box<attributes::Rows>, usize),
    /// One id on each line, which may hold commas.
    Lines(Input),
}

struct StringIds {
    strings: Strings,
    /// The id on the first line, with the line's number, if that was read as a possible header.
    first: Option<(u64, String)>,
    column: IdColumn,
    next_row: u64,
}

impl StringIds {
    fn open(mut input: Input, is_preview: bool) -> Result<Self> {
        let path = &input.path.clone();
        let start = String::from_utf8_lossy(input.peek()?.trim_ascii_start()).into_owned();
        let names = start.split(['\r', '\n']).next().unwrap_or_default().split([',', ';', '\t', '|']);
        let is_table = ["csv", "tsv"].contains(&&*extension(&Compression::of(path, &[]).0))
            || names.map(|name| name.trim_matches([' ', '"'])).any(is_id_name);
        let column = IdColumn::new(path, Some(IdType::Str), || true);
        let (strings, first) = if is_table {
            let rows = attributes::Rows::open(input)?;
            let names: Vec<&str> = rows.names.iter().map(String::as_str).collect();
            let at = if names.len() > 1 { pick_only_ids(path, &names)? } else { 0 };
            let first = if let [only] = names[..] { Some((1, only.to_owned())) } else { None };
            (Strings::Table(Box::new(rows), at), first)
        } else {
            (Strings::Lines(input), None)
        };
        let has_several_columns = matches!(&strings, Strings::Table(rows, _) if rows.names.len() > 1);
        let mut ids = Self { strings, first, column, next_row: 0 };
        if !has_several_columns {
            ids.first = ids.next()?.filter(|(_, text)| !is_header(path, text, is_preview));
        }
        Ok(ids)
    }

    /// The next id that is not blank, and the number of its line.
    fn next(&mut self) -> Result<Option<(u64, String)>> {
        loop {
            let found = match (self.first.take(), &mut self.strings) {
                (Some(first), _) => return Ok(Some(first)),
                (None, Strings::Table(rows, at)) => match rows.next()? {
                    Some((_, cells)) if cells.iter().all(String::is_empty) => continue,
                    Some((line, cells)) => Some((line, rows.checked(line, cells, self.next_row)?.swap_remove(*at))),
                    None => None,
                },
                (None, Strings::Lines(input)) => {
                    let is_padding = |c: char| c.is_ascii_whitespace() || matches!(c, '\u{feff}' | '\u{1a}');
                    match input.next_line()? {
                        Some((_, text)) if text.chars().all(is_padding) => continue,
                        found => found.map(|(line, text)| (line, unquoted(text.trim_matches(is_padding)))),
                    }
                }
            };
            return Ok(found);
        }
    }
}

/// A line without the double quotes that R and CSV writers put around a string.
fn unquoted(line: &str) -> String {
    let inner = line.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    inner.map_or_else(|| line.to_owned(), |inner| inner.replace("\"\"", "\""))
}

/// Whether the first line of a single column names it, as `id` and `doc_id` do.
fn is_header(path: &Path, line: &str, is_quiet: bool) -> bool {
    let is_name = is_id_or_key_name(line) && !line.contains(|c: char| c.is_ascii_digit());
    if is_name && !is_id_name(line) && !is_quiet {
        warn(format!("{}: the first line, {}, is taken as a header and not as an id", printable(path), quoted(line)));
    }
    is_name
}

impl IdSource for StringIds {
    fn id_type(&self) -> IdType {
        IdType::Str
    }

    fn read_ids(&mut self, max: usize) -> Result<Vec<Id>> {
        let mut ids = Vec::new();
        while ids.len() < max {
            let Some((line, text)) = self.next()? else { break };
            let input = match &self.strings {
                Strings::Table(rows, _) => &rows.input,
                Strings::Lines(input) => input,
            };
            let is_damaged = input.is_lossy() && text.contains(char::REPLACEMENT_CHARACTER);
            let id = if is_damaged { Err(format!("has an id with {NOT_UTF8}")) } else { self.column.text(&text) };
            let location = Location { row: self.next_row, line: Some(line) };
            ids.push(id.map_err(|reason| invalid(&input.path, format!("{location} {reason}")))?);
            self.next_row += 1;
        }
        Ok(ids)
    }
}
