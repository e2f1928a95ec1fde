//! Splits a text table into records (rows of cells). The delimiter is detected by splitting a sample of the first lines
//! with each candidate, and keeping the one that finds the most numbers in rows of equal width.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::path::Path;

use super::fields::FieldParser;
use super::postgres;
use crate::error::Result;
use crate::formats::common::reject;
use crate::formats::text::cell::{CellKind, closing_bracket};
use crate::formats::text::input::{Input, MAX_ROW_BYTES};
use crate::vectors::MAX_DIM;

/// The delimiter value that stands for any run of spaces and tabs.
pub(super) const BLANKS: u8 = b' ';
/// The candidate delimiters, in order of preference. The comma is last because it may also be a decimal mark.
const DELIMITERS: [u8; 5] = [b'\t', b';', b'|', BLANKS, b','];
/// The sample that the layout is inferred from ends at this many lines or this many bytes, whichever comes first.
pub(super) const SAMPLE_LINES: usize = 256;
const SAMPLE_BYTES: usize = 1 << 20;
/// Bounds the memory of one row, with room for attribute columns beside the widest vector.
const MAX_CELLS: usize = 4 * MAX_DIM;

/// One row that is not blank. Quoted cells may make it span lines.
#[derive(Clone)]
pub(super) struct Record {
    pub line: u64,
    text: String,
    /// The byte range of each cell in `text`.
    spans: Vec<Range<usize>>,
}

impl Record {
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    /// The number of cells, not counting empty ones at the end.
    pub fn filled(&self) -> usize {
        (0..self.len()).rfind(|&at| !self.cell(at).is_empty()).map_or(0, |at| at + 1)
    }

    /// Cell `at`, trimmed of white space, quotes and invisible characters. Empty if `at` is past the last cell.
    pub fn cell(&self, at: usize) -> &str {
        let padding = |c: char| c.is_whitespace() || matches!(c, '"' | '\u{feff}' | '\u{200b}' | '\u{1a}');
        self.spans.get(at).map_or("", |span| self.text[span.clone()].trim_matches(padding))
    }

    /// Cell `at` as it was written, except for its enclosing quotes and the spaces outside them.
    pub fn raw_cell(&self, at: usize) -> &str {
        self.spans.get(at).map_or("", |span| &self.text[span.clone()])
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        (0..self.len()).map(|at| self.cell(at))
    }

    pub fn kinds(&self) -> impl Iterator<Item = CellKind> {
        self.cells().map(CellKind::of)
    }

    pub fn is_comment(&self) -> bool {
        self.cell(0) == "#" || self.cell(0).starts_with("# ")
    }

    fn push(&mut self, cell: &str, delimiter: u8) {
        let start = self.text.len();
        self.text.push_str(cell);
        self.spans.push(start..self.text.len());
        self.text.push(delimiter.into());
    }

    /// Merges the first `count` cells into one.
    pub fn join_first(&mut self, count: usize) {
        self.spans[count - 1].start = self.spans[0].start;
        self.spans.drain(..count - 1);
    }

    /// Merges the cells of an unquoted vector such as `[1,2,3]`, which was split at the row's delimiter.
    fn join_brackets(&mut self) {
        if !self.text.contains([']', '}', ')']) {
            return;
        }
        let (mut spans, mut open): (Vec<Range<usize>>, Option<(usize, char)>) = (Vec::new(), None);
        for (at, cell) in self.cells().enumerate() {
            spans.push(self.spans[at].clone());
            if let Some(close) = closing_bracket(cell) {
                let starts_vector = cell.len() == 1 || CellKind::of(cell[1..].trim_matches([' ', ','])).is_number();
                open = starts_vector.then_some((spans.len() - 1, close));
            } else if let Some((first, _)) = open.take_if(|(_, close)| cell.ends_with(*close)) {
                spans[first].end = self.spans[at].end;
                spans.truncate(first + 1);
            }
        }
        self.spans = spans;
    }
}

/// How a table escapes a delimiter inside a cell.
#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    /// With double quotes, as in RFC 4180.
    Csv,
    /// Not at all, as in psql's aligned output.
    Aligned,
    /// With backslashes, as in PostgreSQL's `COPY`.
    Copy,
}

/// Turns lines into records.
struct Splitter {
    delimiter: u8,
    dialect: Dialect,
    fields: FieldParser,
    /// A record whose quote is still open.
    open: Option<Record>,
}

impl Splitter {
    fn new(delimiter: u8, dialect: Dialect) -> Self {
        Self { delimiter, dialect, fields: FieldParser::new(delimiter), open: None }
    }

    /// Splits line `number`, and returns the record that it completes, if any.
    fn push(&mut self, path: &Path, number: u64, line: &str) -> Result<Option<Record>> {
        let (is_continued, delimiter) = (self.open.is_some(), self.delimiter);
        let mut record = self.open.take().unwrap_or(Record { line: number, text: String::new(), spans: Vec::new() });
        let mut ended = true;
        if !is_continued && postgres::is_footer(line) {
            return Ok(None);
        } else if delimiter == BLANKS {
            // Quotes are not special here, because a file of word vectors can have `"` as a word.
            line.split_ascii_whitespace().take(MAX_CELLS + 1).for_each(|word| record.push(word, delimiter));
        } else if self.dialect == Dialect::Copy {
            postgres::copy_cells(line).take(MAX_CELLS + 1).for_each(|cell| record.push(&cell, delimiter));
        } else if self.dialect == Dialect::Aligned || !(is_continued || line.contains('"')) {
            let cells = line.split(char::from(delimiter)).take(MAX_CELLS + 1);
            cells.for_each(|cell| record.push(cell.trim_ascii(), delimiter));
        } else {
            ended = self.feed(line, &mut record);
        }
        if record.len() > MAX_CELLS {
            reject!(path, "line {number} has more than {MAX_CELLS} cells; the dimension is at most {MAX_DIM}");
        } else if !ended {
            let bytes = self.open.insert(record).text.len() + self.fields.pending_bytes();
            return if bytes > MAX_ROW_BYTES { self.finish(path).map(|()| None) } else { Ok(None) };
        } else if self.dialect == Dialect::Csv {
            record.join_brackets();
        }
        Ok((record.filled() > 0).then_some(record))
    }

    /// Passes a line to the CSV parser, and adds its complete cells to `record`. Returns whether the record ended.
    fn feed(&mut self, line: &str, record: &mut Record) -> bool {
        let line = [line.as_bytes(), b"\n"].concat();
        let mut rest = &line[..];
        while !rest.is_empty() && record.len() <= MAX_CELLS {
            let (read, field) = self.fields.read(rest);
            rest = &rest[read..];
            if let Some(field) = field {
                record.push(&String::from_utf8_lossy(&field.bytes), self.delimiter);
                if field.ends_record {
                    return true;
                }
            }
        }
        false
    }

    /// Fails if a quoted cell is still open.
    fn finish(&self, path: &Path) -> Result<()> {
        match self.open {
            Some(Record { line, .. }) => {
                reject!(path, "line {line} opens a quote that is never closed; the file may be cut short")
            }
            None => Ok(()),
        }
    }
}

pub(super) struct Records {
    pub input: Input,
    splitter: Splitter,
    /// The first records of the file. [`Self::next`] returns them before it reads more.
    pub sample: VecDeque<Record>,
}

impl Records {
    pub fn open(mut input: Input) -> Result<Self> {
        let (mut lines, mut bytes, mut quotes) = (Vec::new(), 0, 0);
        // Read on while a quote is open, since NumPy prints one vector over many lines. Take 4 lines however long.
        while (lines.len() < SAMPLE_LINES || quotes % 2 == 1) && (bytes < SAMPLE_BYTES || lines.len() < 4) {
            let Some((number, line)) = input.next_line()? else { break };
            bytes += line.len() + 1;
            quotes += line.matches('"').count();
            if !line.trim().is_empty() || quotes % 2 == 1 {
                lines.push((number, line));
            }
        }
        let mut dialect = Dialect::Csv;
        if lines.get(1).is_some_and(|(_, line)| postgres::is_rule(line)) {
            lines.remove(1);
            dialect = Dialect::Aligned;
        } else if postgres::is_copy_text(lines.iter().map(|(_, line)| line.as_str())) {
            dialect = Dialect::Copy;
        }
        // Each trial is (score, splitter, the sample as it splits it).
        let mut trials: Vec<(usize, Splitter, VecDeque<Record>)> = Vec::new();
        for delimiter in DELIMITERS {
            let occurs = delimiter == b',' || lines.iter().any(|(_, line)| line.contains(char::from(delimiter)));
            // An earlier trial rules this delimiter out if the dialect fixes the delimiter, or by `is_regular`.
            let is_settled = |trial: &(_, Splitter, _)| {
                dialect == Dialect::Copy
                    || (dialect == Dialect::Aligned && trial.1.delimiter == b'|')
                    || (delimiter == BLANKS && trial.0 > 0 && is_regular(&trial.2))
            };
            if !occurs || trials.iter().any(is_settled) {
                continue;
            }
            let mut splitter = Splitter::new(delimiter, dialect);
            let split = lines.iter().filter_map(|(number, line)| splitter.push(&input.path, *number, line).transpose());
            let sample = split.collect::<Result<VecDeque<Record>>>()?;
            trials.push((score(&sample, delimiter), splitter, sample));
        }
        let best = trials.into_iter().reduce(|best, next| if next.0 > best.0 { next } else { best });
        let (_, splitter, sample) = best.expect("the comma is always tried");
        Ok(Self { input, splitter, sample })
    }

    pub fn delimiter(&self) -> u8 {
        self.splitter.delimiter
    }

    pub fn is_copy_text(&self) -> bool {
        self.splitter.dialect == Dialect::Copy
    }

    pub fn next(&mut self) -> Result<Option<Record>> {
        self.sample.pop_front().map_or_else(|| self.read(), |record| Ok(Some(record)))
    }

    fn read(&mut self) -> Result<Option<Record>> {
        while let Some((number, line)) = self.input.next_line()? {
            if let Some(record) = self.splitter.push(&self.input.path, number, &line)? {
                return Ok(Some(record));
            }
        }
        self.splitter.finish(&self.input.path).map(|()| None)
    }
}

/// Whether most rows of `sample` have the same width, and no text cell that ends in what look like coordinates. If so,
/// the delimiter is right and spaces belong to the cells, even though splitting at spaces would find more numbers, as
/// in `5 Mar 2024`.
fn is_regular(sample: &VecDeque<Record>) -> bool {
    let width = sample.back().map_or(0, Record::len);
    let hides_numbers = |cell: &str| {
        let last_words = cell.rsplit(' ').take(2).filter(|word| CellKind::of(word) == CellKind::Decimal);
        CellKind::of(cell).numbers() == 0 && last_words.count() == 2
    };
    let is_split =
        |record: &&Record| record.len() == width && record.filled() > 1 && !record.cells().any(hides_numbers);
    2 * sample.iter().filter(is_split).count() > sample.len()
}

/// How well a delimiter fits: twice the count of numbers in the rows of the best width, plus 1 if a header has that
/// width.
fn score(sample: &VecDeque<Record>, delimiter: u8) -> usize {
    let mut by_width = BTreeMap::new();
    for record in sample {
        // Do not count a row that this delimiter left whole, or whose cells still contain another delimiter.
        let whole = delimiter != b',' && record.len() == 1 && closing_bracket(record.cell(0)).is_none();
        let mixed = |cell: &str| {
            cell.contains([',', ';']) && closing_bracket(cell).is_none() && !CellKind::of(cell).is_number()
        };
        let unsplit = whole || (delimiter == BLANKS && record.cells().skip(1).any(mixed));
        if !unsplit {
            *by_width.entry(record.len()).or_insert(0) += record.cells().map(number_count).sum::<usize>();
        }
    }
    let best = by_width.into_iter().max_by_key(|&(_, numbers)| numbers).filter(|&(_, numbers)| numbers > 0);
    let heads =
        |width| sample.iter().take(4).any(|row| row.len() == width && row.kinds().all(|kind| kind == CellKind::Text));
    best.map_or(0, |(width, numbers)| 2 * numbers + usize::from(width > 1 && heads(width)))
}

/// How many numbers a cell adds to a delimiter's score. A number with a decimal comma counts as two, so that splitting
/// it at the comma scores no better.
fn number_count(cell: &str) -> usize {
    match CellKind::of(cell) {
        CellKind::Decimal if cell.contains(',') => 2,
        CellKind::List(count) if cell.contains(';') => count + cell.matches(',').count(),
        kind => kind.numbers(),
    }
}
