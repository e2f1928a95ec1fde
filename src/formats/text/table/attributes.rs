//! Reads a text table that holds only attributes, and perhaps their ids. Its first line names the columns. `reject!`
//! puts the file's path before each error message.

use super::attribute_columns::{AttributeColumns, column_name};
use super::fields::FieldParser;
use super::postgres;
use crate::attributes::MAX_ATTRIBUTES;
use crate::error::{Result, quoted};
use crate::formats::common::{CellSource, Cells, Location, reject};
use crate::formats::text::charset::NOT_UTF8;
use crate::formats::text::input::{Input, MAX_ROW_BYTES};

/// A row's line number and its cells.
type Row = (u64, Vec<String>);

/// The rows of a table below its header. Unlike in a table of vectors, a row of empty cells counts.
pub(super) struct Rows {
    pub input: Input,
    /// The CSV parser. `None` for PostgreSQL's `COPY` text format, which has no quoting.
    fields: Option<FieldParser>,
    pub names: Vec<String>,
}

impl Rows {
    pub fn open(mut input: Input) -> Result<Self> {
        // Excel accepts a first line such as `sep=;` that names the delimiter.
        let hint = input.peek()?.strip_prefix(b"sep=").and_then(|rest| rest.first().copied());
        if hint.is_some() {
            input.next_line()?;
        }
        let start = String::from_utf8_lossy(input.peek()?.trim_ascii_start()).into_owned();
        let header = start.split(['\r', '\n']).next().unwrap_or_default();
        let unquoted = || header.split('"').step_by(2).flat_map(str::bytes);
        let commonest = b"|;\t,".iter().max_by_key(|&&mark| unquoted().filter(|&byte| byte == mark).count());
        let whole_lines = start.rsplit_once('\n').map_or("", |(lines, _)| lines).lines();
        let delimiter = hint.or(commonest.copied()).unwrap_or(b',');
        let fields = (delimiter != b'\t' || !postgres::is_copy_text(whole_lines)).then(|| FieldParser::new(delimiter));
        let mut rows = Self { input, fields, names: Vec::new() };
        rows.names = rows.next()?.unwrap_or_default().1.iter().map(|name| name.trim().to_owned()).collect();
        Ok(rows)
    }

    /// Reads the next row, skipping blank lines and the rule and footer of psql's output.
    pub fn next(&mut self) -> Result<Option<Row>> {
        loop {
            let row = self.record()?;
            let Some((line, [only])) = row.as_ref().map(|(line, cells)| (*line, &cells[..])) else { return Ok(row) };
            // In a table of one column, a line of spaces is a row without a value.
            let is_blank = only.trim().is_empty() && self.names.len() != 1;
            if !(is_blank || postgres::is_footer(only) || (line == 2 && postgres::is_rule(only))) {
                return Ok(row);
            }
        }
    }

    /// Returns the `cells` of row number `row`, if they are as many as the columns.
    pub fn checked(&self, line: u64, cells: Vec<String>, row: u64) -> Result<Vec<String>> {
        let (location, width) = (Location { row, line: Some(line) }, self.names.len());
        if cells.len() < width || cells[width..].iter().any(|cell| !cell.trim().is_empty()) {
            reject!(&self.input.path, "{location} has {} cells, but the first line names {width} columns", cells.len());
        }
        Ok(cells)
    }

    fn record(&mut self) -> Result<Option<Row>> {
        let input = &mut self.input;
        while input.peek()?.first().is_some_and(|byte| b"\r\n\x1a".contains(byte)) {
            input.advance(1);
        }
        let Some(fields) = &mut self.fields else {
            let cells = |text: &str| postgres::copy_cells(text).take(4 * MAX_ATTRIBUTES + 1).collect();
            return Ok(input.next_line()?.map(|(line, text)| (line, cells(&text))));
        };
        let (line, mut cells, mut total, mut ended) = (input.line, Vec::new(), 0, false);
        // Both limits only bound memory. The exact limits on attributes are checked later.
        while total <= MAX_ROW_BYTES && cells.len() <= 4 * MAX_ATTRIBUTES {
            let ahead = input.peek()?;
            // The last line may lack a line break, so one is supplied. If the record still does not end, a quote is
            // open.
            match (ahead.is_empty(), total, ended) {
                (true, 0, _) => return Ok(None),
                (true, _, true) if cells.is_empty() && fields.pending_bytes() == 0 => return Ok(None),
                (true, _, true) => reject!(&input.path, "line {line} opens a quote that is never closed"),
                (at_end, ..) => ended = at_end,
            }
            let (read, field) = fields.read(if ended { b"\n" } else { ahead });
            input.advance(if ended { 0 } else { read });
            total += read;
            if let Some(field) = field {
                cells.push(input.decode(field.bytes));
                if field.ends_record {
                    return Ok(Some((line, cells)));
                }
            }
        }
        reject!(&input.path, "the row at line {line} is too long, or opens a quote that is never closed")
    }
}

pub(crate) struct TableAttributes {
    rows: Rows,
    columns: AttributeColumns,
    next_row: u64,
}

impl TableAttributes {
    pub fn open(mut input: Input, string_ids: bool) -> Result<Self> {
        let preview = input.preview()?;
        let rows = Rows::open(input)?;
        let (path, names) = (&rows.input.path, &rows.names);
        for (at, name) in names.iter().enumerate() {
            if rows.input.is_lossy() && name.contains(char::REPLACEMENT_CHARACTER) {
                reject!(path, "its first line has {NOT_UTF8}");
            } else if !name.is_empty() && names[..at].contains(name) {
                reject!(path, "its first line must name the columns, but has {} twice", quoted(name));
            }
        }
        let named = names.iter().enumerate().map(|(at, name)| (at, column_name(at, Some(name))));
        let mut columns = AttributeColumns::new(path, named, rows.fields.is_none());
        // An error in the preview is ignored here, and reported when its row is read.
        let mut preview = Rows::open(preview).ok();
        while let Some((line, cells)) = preview.as_mut().and_then(|rows| rows.next().ok()?) {
            columns.observe(line, |at| cells.get(at).map_or("", String::as_str));
        }
        if string_ids {
            columns.keep_ids_as_text();
        }
        columns.warn_about_text_columns();
        Ok(Self { rows, columns, next_row: 0 })
    }
}

impl CellSource for TableAttributes {
    fn next_cells(&mut self) -> Result<Option<Cells>> {
        let Some((line, cells)) = self.rows.next()? else { return Ok(None) };
        let cells = self.rows.checked(line, cells, self.next_row)?;
        let location = Location { row: self.next_row, line: Some(line) };
        self.next_row += 1;
        Ok(Some(self.columns.cells(location, self.rows.input.is_lossy(), |at| &cells[at])))
    }
}
