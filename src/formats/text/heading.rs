//! What stands above the data of a table: titles, comments, a header, or word2vec's counts.
//!
//! A row is passed over only on evidence that it is not data. One in doubt is left for the reader,
//! which refuses it by line.

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;

use super::cell::Cell;
use super::records::{BLANKS, Record, Records};
use crate::error::Result;
use crate::formats::columns::{is_id_name, is_index_name, is_key_name};
use crate::formats::message::reject;

pub(super) struct Heading {
    /// Cells in a row of data, without empty ones at the end.
    pub width: usize,
    /// One name a column, if there is a header.
    pub names: Option<Vec<String>>,
    /// The rows that a word2vec file promises.
    pub promised: Option<u64>,
    /// Whether rows begin with a label, which could look like a comment.
    pub labelled: bool,
}

impl Heading {
    /// Takes the heading off `records`. `numbered` allows for pandas' default header, `0,1,2,...`.
    pub fn take(records: &mut Records, numbered: bool) -> Result<Self> {
        let (delimiter, path, sample) = (records.delimiter(), records.input.path.as_path(), &mut records.sample);
        let widest = usual_width(sample);
        let data = || sample.iter().filter(|record| record.len() == widest && has_numbers(record));
        let labelled = 2 * data().filter(|record| Cell::of(record.cell(0)) == Cell::Text).count() > data().count();
        let width = data().map(Record::filled).max().unwrap_or(widest);
        let mut heading = Self { width, names: None, promised: None, labelled };
        // A header that is only a comment yields to a real one.
        let mut settled = false;
        while let Some(record) = sample.front() {
            let is_comment = record.is_comment() && !(labelled && record.len() == widest && has_numbers(record));
            let names = names_in(record, is_comment);
            let fits = (width..=widest).contains(&names.len());
            let names_id = names.iter().any(|name| is_id_name(name));
            if is_comment {
                if fits && !settled && !has_numbers(record) {
                    heading.names = Some(names);
                }
            } else if settled && !(names_id && is_wordy(record)) {
                break;
            } else if let Some(rows) = word2vec_rows(record, delimiter, width, labelled) {
                (heading.promised, heading.labelled, settled) = (Some(rows), true, true);
            } else if fits && (is_wordy(record) || names_numbers(sample) || (numbered && is_numbered(path, sample)?)) {
                (heading.names, settled) = (Some(names), true);
            } else if is_wordy(record) && lacks_row_name(sample, &names, width) {
                (heading.names, settled) = (Some([vec![String::new()], names].concat()), true);
            } else if is_wordy(record) {
                let is_header =
                    names_id || (delimiter != BLANKS && names.iter().all(|name| !name.contains([' ', '='])));
                if is_header && names.len() > 1 && sample.get(1).is_some_and(|next| !is_wordy(next)) {
                    let (line, count) = (record.line, names.len());
                    reject!(path, "line {line} names {count} columns but the rows have {width}; mend or delete it");
                }
            } else if fits || !is_title_with_numbers(sample, labelled) {
                break;
            }
            sample.pop_front();
        }
        heading.width = heading.names.as_ref().map_or(width, Vec::len);
        Ok(heading)
    }
}

fn has_numbers(record: &Record) -> bool {
    record.kinds().any(|kind| kind.numbers() > 0)
}

fn is_wordy(record: &Record) -> bool {
    record.kinds().all(|kind| matches!(kind, Cell::Text | Cell::Empty))
}

/// The commonest width among rows with numbers, or among all if none has any.
fn usual_width(sample: &VecDeque<Record>) -> usize {
    let mut votes = BTreeMap::new();
    for record in sample {
        let (with_numbers, all) = votes.entry(record.len()).or_insert((0, 0));
        *with_numbers += usize::from(has_numbers(record) && !record.is_comment());
        *all += 1;
    }
    votes.into_iter().max_by_key(|&(_, votes)| votes).map_or(1, |(width, _)| width)
}

fn names_in(record: &Record, is_comment: bool) -> Vec<String> {
    let skip = usize::from(is_comment && record.cell(0) == "#");
    let cells = record.cells().take(record.filled()).skip(skip);
    cells.map(|cell| cell.trim_start_matches('#').trim().to_owned()).collect()
}

/// The row count, if this is the line `ROWS DIMENSION`.
fn word2vec_rows(record: &Record, delimiter: u8, width: usize, labelled: bool) -> Option<u64> {
    let dim: usize = record.cell(1).parse().ok()?;
    let fits = matches!(delimiter, BLANKS | b'\t') && record.len() == 2 && dim == width - 1 && (width > 2 || labelled);
    record.cell(0).parse().ok().filter(|_| fits)
}

/// Whether the first row says `id` above a number, which makes it a header though its other names are numbers.
fn names_numbers(sample: &VecDeque<Record>) -> bool {
    let Some(next) = sample.get(1) else { return false };
    sample[0].cells().zip(next.kinds()).any(|(name, below)| is_id_name(name) && below == Cell::Integer)
}

/// Whether the first row is `0,1,2,...` as a header. Where it could as well be a vector, it is refused.
fn is_numbered(path: &Path, sample: &VecDeque<Record>) -> Result<bool> {
    let first = &sample[0];
    let (numbered, named): (Vec<usize>, Vec<usize>) =
        (0..first.filled()).partition(|&at| Cell::of(first.cell(at)).numbers() > 0);
    let counts_up = numbered.iter().enumerate().all(|(count, &at)| first.cell(at) == count.to_string());
    if !counts_up || numbered.is_empty() || sample.len() == 1 {
        return Ok(false);
    }
    let is_name = |name| is_index_name(name) || is_id_name(name) || is_key_name(name);
    let below = || sample.iter().skip(1).flat_map(|record| numbered.iter().map(|&at| Cell::of(record.cell(at))));
    // pandas writes every float with a decimal mark, so a row of floats would have them too.
    let floats_below = below().all(|kind| kind != Cell::Integer);
    if named.iter().any(|&at| is_name(first.cell(at))) || (floats_below && numbered.len() > 1) {
        return Ok(true);
    }
    if numbered.len() == 1 && !floats_below {
        return Ok(false);
    }
    reject!(
        path,
        "line {} counts up from 0, so it could be pandas' column numbers or a vector; delete it if it is a header, \
         or write its first value as 0.0 if it is a vector",
        first.line
    )
}

/// Whether the header is R's, which has no name for the row names that it puts first.
fn lacks_row_name(sample: &VecDeque<Record>, names: &[String], width: usize) -> bool {
    let counts_from_one = sample.iter().enumerate().skip(1).all(|(row, record)| record.cell(0) == row.to_string());
    names.len() + 1 == width && names.len() > 1 && sample.len() > 2 && counts_from_one && !is_id_name(&names[0])
}

/// Whether the first row is a title such as `Exported in 2024`, and not a short row with a label.
fn is_title_with_numbers(sample: &VecDeque<Record>, labelled: bool) -> bool {
    let count = |wanted| sample[0].kinds().filter(|&kind| kind == wanted).count();
    let header_follows = sample.get(1).is_some_and(is_wordy);
    let mostly_words = count(Cell::Text) > sample[0].kinds().map(Cell::numbers).sum::<usize>();
    Cell::of(sample[0].cell(0)) == Cell::Text
        && (header_follows || mostly_words || (!labelled && count(Cell::Decimal) == 0))
}
