//! Reads vectors and ids from a text table such as CSV. The preamble is what the lines above the data say (header,
//! declared row count), and the layout is which columns hold the vector and the id.

use std::collections::HashSet;

use super::attribute_columns::{AttributeColumns, column_name};
use super::layout::{Coordinates, Layout, holds_string_ids};
use super::postgres;
use super::preamble::{Preamble, has_numbers};
use super::records::{BLANKS, Record, Records};
use crate::error::{Error, Result, quoted};
use crate::formats::common::{
    Batch, IdColumn, Location, NO_IDS_HINT, ReadOptions, Role, Shape, VectorSource, invalid, truncated,
};
use crate::formats::text::cell::{CellKind, TRUNCATED, closing_bracket, elements, is_truncated, number};
use crate::formats::text::charset::NOT_UTF8;
use crate::formats::text::input::Input;
use crate::record::{Id, IdType};
use crate::vectors::Dtype;

/// The data rows of a table, checked to be of one width and, in a word2vec file, of the declared count.
pub(super) struct Rows {
    pub records: Records,
    pub preamble: Preamble,
    /// Whether the table has string ids, which may start with `#` as a comment does.
    has_string_ids: bool,
    count: u64,
}

impl Rows {
    /// If `numbered`, a first line `0,1,2,...` may be pandas' default header.
    pub fn open(input: Input, numbered: bool) -> Result<Self> {
        let mut records = Records::open(input)?;
        let preamble = Preamble::take(&mut records, numbered)?;
        Ok(Self { records, preamble, has_string_ids: false, count: 0 })
    }

    pub fn next(&mut self) -> Result<Option<Record>> {
        let Preamble { width, declared, labelled, .. } = self.preamble;
        while let Some(mut record) = self.records.next()? {
            let may_be_row = if self.has_string_ids { record.len() >= width && has_numbers(&record) } else { labelled };
            if record.is_comment() && !may_be_row {
                continue;
            }
            // A label in a file of word vectors may be a phrase, so surplus cells that are not numbers join the first.
            let extra = record.len().saturating_sub(width);
            if labelled
                && self.records.delimiter() == BLANKS
                && !record.kinds().skip(1).take(extra).any(CellKind::is_number)
            {
                record.join_first(extra + 1);
            }
            self.count += 1;
            if record.len() < width || record.filled() > width {
                return Err(self.row_error(&record, format!("has {} cells, but the table has {width}", record.len())));
            }
            if let Some(declared) = declared.filter(|&declared| self.count > declared) {
                return Err(self.row_error(&record, format!("is past the {declared} rows that the header promises")));
            }
            return Ok(Some(record));
        }
        match declared {
            Some(declared) if self.count < declared => Err(truncated(&self.records.input.path, declared, self.count)),
            _ => Ok(None),
        }
    }

    /// The error for `record`, which must be the row read last. `reason` completes the sentence "row N ...".
    pub fn row_error(&self, record: &Record, reason: String) -> Error {
        let location = Location { row: self.count - 1, line: Some(record.line) };
        invalid(&self.records.input.path, format!("{location} {reason}"))
    }
}

pub(crate) struct TableVectors {
    rows: Rows,
    layout: Layout,
    /// Reads the column `layout.id`.
    ids: Option<IdColumn>,
    dim: usize,
    /// The decimal mark (`.` or `,`) of the numbers so far. A file that has both must be using one as a thousands
    /// separator, and is rejected.
    mark: Option<u8>,
    /// The columns to read as attributes.
    attributes: AttributeColumns,
}

impl TableVectors {
    pub fn open(mut input: Input, role: Role, options: &ReadOptions) -> Result<Self> {
        let preview = options.attributes.then(|| input.preview()).transpose()?;
        let mut rows = Rows::open(input, true)?;
        let layout = Layout::find(&rows.records, &rows.preamble, role, options)?;
        let ids = layout.id.map(|at| {
            let data = rows.records.sample.iter().filter(|record| !record.is_comment());
            let cells = data.take(options.rows.map_or(usize::MAX, |rows| rows as usize)).map(|record| record.cell(at));
            IdColumn::new(&rows.records.input.path, options.id_type, || holds_string_ids(cells))
        });
        rows.has_string_ids = ids.as_ref().is_some_and(|ids| ids.id_type == IdType::Str);
        let dim = match layout.coordinates {
            Coordinates::MultiColumn(ref columns) => columns.len(),
            Coordinates::SingleColumn(at) => {
                let mut lengths = rows.records.sample.iter().map(|record| CellKind::of(record.cell(at)).numbers());
                lengths.find(|&len| len > 0).unwrap_or(1)
            }
        };
        let is_other = |at: &usize| match &layout.coordinates {
            _ if !options.attributes || layout.id == Some(*at) => false,
            Coordinates::MultiColumn(columns) => !columns.contains(at),
            Coordinates::SingleColumn(column) => column != at,
        };
        let name = |at: usize| match &rows.preamble.names {
            // A file of word vectors has no header, and its first column is the word.
            None if at == 0 && rows.preamble.labelled => (at, "label".to_owned()),
            names => (at, column_name(at, names.as_ref().map(|names| &names[at]))),
        };
        let mut named: Vec<(usize, String)> = (0..rows.preamble.width).filter(is_other).map(name).collect();
        // The result of an SQL join may repeat a column name. Later duplicates get their position as a suffix.
        let mut used = HashSet::new();
        for (at, name) in named.iter_mut().filter(|(_, name)| !used.insert(name.clone())) {
            *name = format!("{name}_{}", *at + 1);
        }
        let mut attributes = AttributeColumns::new(&rows.records.input.path, named, rows.records.is_copy_text());
        // An error in the preview is ignored here, and reported when its row is read.
        let mut preview = preview.filter(|_| !attributes.is_empty()).and_then(|input| Rows::open(input, true).ok());
        preview.iter_mut().for_each(|preview| preview.has_string_ids = rows.has_string_ids);
        let first_rows = std::iter::from_fn(|| preview.as_mut()?.next().ok()?);
        for record in first_rows.take(options.rows.map_or(usize::MAX, |rows| rows as usize)) {
            attributes.observe(record.line, |at| record.raw_cell(at));
        }
        attributes.warn_about_text_columns();
        Ok(Self { rows, layout, ids, dim, mark: None, attributes })
    }

    /// Appends a row's vector to `bytes` as `f32` values. An error completes the sentence "row N ...".
    fn parse(&mut self, record: &Record, bytes: &mut Vec<u8>) -> Result<(), String> {
        let mut push = |text: &str, at: usize| {
            let value = number(text).ok_or_else(|| not_a_number(text, at))?;
            if let Some(mark) = text.bytes().find(|byte| matches!(byte, b'.' | b','))
                && *self.mark.get_or_insert(mark) != mark
            {
                return Err(format!(
                    "has {}, but the numbers before it use another decimal mark; use one, and no thousands separator",
                    quoted(text)
                ));
            }
            bytes.extend(value.to_le_bytes());
            Ok(())
        };
        match self.layout.coordinates {
            Coordinates::MultiColumn(ref columns) => columns.iter().try_for_each(|&at| push(record.cell(at), at)),
            Coordinates::SingleColumn(at) => {
                let cell = record.cell(at);
                if is_truncated(cell) {
                    return Err(TRUNCATED.to_owned());
                } else if closing_bracket(cell).is_some_and(|close| !cell.ends_with(close)) {
                    return Err(format!("has a vector in column {} whose bracket is never closed", at + 1));
                }
                match elements(cell).try_fold(0, |count, text| push(text, at).map(|()| count + 1))? {
                    count if count == self.dim => Ok(()),
                    count => Err(format!("has {count} values, but the first row has {}", self.dim)),
                }
            }
        }
    }
}

/// Reads the id in column `at` of `record`. An error completes the sentence "row N ...".
fn read_id(column: &mut IdColumn, records: &Records, record: &Record, at: usize) -> Result<Id, String> {
    // Only a CSV parser removes quotes, and it keeps the spaces that they enclose.
    let is_exact = column.id_type == IdType::Str && records.delimiter() != BLANKS;
    match if is_exact { record.raw_cell(at).trim_matches(['\u{feff}', '\u{1a}']) } else { record.cell(at) } {
        postgres::NULL if records.is_copy_text() => Err("has a null for its id".to_owned()),
        text if records.input.is_lossy() && text.contains(char::REPLACEMENT_CHARACTER) => {
            Err(format!("has an id with {NOT_UTF8}"))
        }
        text => column.text(text),
    }
}

fn not_a_number(text: &str, at: usize) -> String {
    match text {
        "" => format!("lacks a value in column {}; fill it in or delete the row", at + 1),
        "..." => TRUNCATED.to_owned(),
        _ => format!(
            "has {} in column {}, which is not a plain number; mend it, or choose the columns with --column FIRST:LAST",
            quoted(text),
            at + 1
        ),
    }
}

impl VectorSource for TableVectors {
    fn shape(&self) -> Shape {
        Shape { dim: self.dim, dtype: Dtype::F32, id_type: self.ids.as_ref().map(|ids| ids.id_type), rows: None }
    }

    fn has_attributes(&self) -> bool {
        !self.attributes.is_empty()
    }

    fn read(&mut self, max: usize) -> Result<Batch> {
        let mut batch = Batch::default();
        while batch.lines.len() < max {
            let Some(record) = self.rows.next()? else { break };
            self.parse(&record, &mut batch.bytes).map_err(|reason| self.rows.row_error(&record, reason))?;
            if let Some((at, column)) = self.layout.id.zip(self.ids.as_mut()) {
                let id = read_id(column, &self.rows.records, &record, at);
                batch.ids.push(id.map_err(|reason| self.rows.row_error(&record, reason + NO_IDS_HINT))?);
            }
            if self.has_attributes() {
                let location = Location { row: self.rows.count - 1, line: Some(record.line) };
                let lossy = self.rows.records.input.is_lossy();
                batch.cells.push(self.attributes.cells(location, lossy, |at| record.raw_cell(at)));
            }
            batch.lines.push(record.line);
        }
        Ok(batch)
    }
}
