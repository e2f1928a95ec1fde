//! Parses the preamble of a text table, the lines above its data: titles, comments, a header, or word2vec's `ROWS
//! DIMENSION` line.
//!
//! A line is skipped only on evidence that it is not data. A doubtful one is treated as data, so that an error names
//! its line and no vector is lost silently.

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;

use super::records::{BLANKS, Record, Records};
use crate::error::Result;
use crate::formats::common::{is_id_name, is_id_or_key_name, is_index_name, reject};
use crate::formats::text::cell::CellKind;

pub(super) struct Preamble {
    /// The number of cells in a data row, not counting empty ones at the end.
    pub width: usize,
    /// The column names, if there is a header.
    pub names: Option<Vec<String>>,
    /// The row count in the first line of a word2vec file.
    pub declared: Option<u64>,
    /// Whether each row starts with a label, such as a word. The label may be `#`, so such a row is not a comment.
    pub labelled: bool,
}

impl Preamble {
    /// Removes the preamble from the start of `records`. If `numbered`, pandas' default header `0,1,2,...` is
    /// recognized.
    pub fn take(records: &mut Records, numbered: bool) -> Result<Self> {
        let (delimiter, path, sample) = (records.delimiter(), records.input.path.as_path(), &mut records.sample);
        let widest = modal_width(sample);
        let data = || sample.iter().filter(|record| record.len() == widest && has_numbers(record));
        // True if over half of the data rows start with text.
        let labelled =
            2 * data().filter(|record| CellKind::of(record.cell(0)) == CellKind::Text).count() > data().count();
        let width = data().map(Record::filled).max().unwrap_or(widest);
        let mut preamble = Self { width, names: None, declared: None, labelled };
        // Set once a real header or word2vec line is found. Names from a comment such as `# x y z` do not set it, so a
        // real header replaces them.
        let mut settled = false;
        while let Some(record) = sample.front() {
            // A string id may start with `#`. Among integer ids, the reader skips such a row.
            let starts_with_id = preamble.names.iter().flatten().next().is_some_and(|name| is_id_name(name));
            let is_comment =
                record.is_comment() && !((labelled || starts_with_id) && record.len() == widest && has_numbers(record));
            let names = names_in(record, is_comment);
            let fits = (width..=widest).contains(&names.len());
            let names_id = names.iter().any(|name| is_id_name(name));
            let is_pandas_header = || if numbered { is_default_pandas_header(path, sample) } else { Ok(false) };
            if is_comment {
                if fits && !settled && !has_numbers(record) {
                    preamble.names = Some(names);
                }
            } else if settled && !(names_id && is_all_text(record)) {
                break;
            } else if let Some(rows) = word2vec_rows(record, delimiter, width, labelled) {
                (preamble.declared, preamble.labelled, settled) = (Some(rows), true, true);
            } else if fits && (is_all_text(record) || has_id_above_integer(sample) || is_pandas_header()?) {
                (preamble.names, settled) = (Some(names), true);
            } else if is_all_text(record) && lacks_row_name(sample, &names, width) {
                (preamble.names, settled) = (Some([vec![String::new()], names].concat()), true);
            } else if is_all_text(record) {
                let is_header =
                    names_id || (delimiter != BLANKS && names.iter().all(|name| !name.contains([' ', '='])));
                // All-text lines of the wrong width are skipped as titles, unless one looks like the header.
                if is_header && names.len() > 1 && sample.get(1).is_some_and(|next| !is_all_text(next)) {
                    let (line, count) = (record.line, names.len());
                    reject!(path, "line {line} names {count} columns but the rows have {width}; mend or delete it");
                }
            } else if fits || !is_title_with_numbers(sample, labelled) {
                break;
            }
            sample.pop_front();
        }
        preamble.width = preamble.names.as_ref().map_or(width, Vec::len);
        Ok(preamble)
    }
}

pub(super) fn has_numbers(record: &Record) -> bool {
    record.kinds().any(|kind| kind.numbers() > 0)
}

fn is_all_text(record: &Record) -> bool {
    record.kinds().all(|kind| matches!(kind, CellKind::Text | CellKind::Empty))
}

/// The commonest width among rows with numbers, or among all if none has any.
fn modal_width(sample: &VecDeque<Record>) -> usize {
    let mut votes = BTreeMap::new();
    for record in sample {
        let (with_numbers, all) = votes.entry(record.len()).or_insert((0, 0));
        *with_numbers += usize::from(has_numbers(record) && !record.is_comment());
        *all += 1;
    }
    votes.into_iter().max_by_key(|&(_, votes)| votes).map_or(1, |(width, _)| width)
}

/// The cells of `record` as column names, without a comment's `#`.
fn names_in(record: &Record, is_comment: bool) -> Vec<String> {
    let skip = usize::from(is_comment && record.cell(0) == "#");
    let cells = record.cells().take(record.filled()).skip(skip);
    cells.map(|cell| cell.trim_start_matches('#').trim().to_owned()).collect()
}

/// The row count, if `record` is word2vec's first line, `ROWS DIMENSION`.
fn word2vec_rows(record: &Record, delimiter: u8, width: usize, labelled: bool) -> Option<u64> {
    let dim: usize = record.cell(1).parse().ok()?;
    let fits = matches!(delimiter, BLANKS | b'\t') && record.len() == 2 && dim == width - 1 && (width > 2 || labelled);
    record.cell(0).parse().ok().filter(|_| fits)
}

/// Whether the first row has `id` above an integer. That makes it a header, even if its other names are numbers.
fn has_id_above_integer(sample: &VecDeque<Record>) -> bool {
    let Some(next) = sample.get(1) else { return false };
    sample[0].cells().zip(next.kinds()).any(|(name, below)| is_id_name(name) && below == CellKind::Integer)
}

/// Whether the first row is pandas' default header `0,1,2,...`. Fails if the row could equally be a vector.
fn is_default_pandas_header(path: &Path, sample: &VecDeque<Record>) -> Result<bool> {
    let first = &sample[0];
    let (numbered, named): (Vec<usize>, Vec<usize>) =
        (0..first.filled()).partition(|&at| CellKind::of(first.cell(at)).numbers() > 0);
    let counts_up = numbered.iter().enumerate().all(|(count, &at)| first.cell(at) == count.to_string());
    if !counts_up || numbered.is_empty() || sample.len() == 1 {
        return Ok(false);
    }
    let is_name = |name| is_index_name(name) || is_id_or_key_name(name);
    let below = || sample.iter().skip(1).flat_map(|record| numbered.iter().map(|&at| CellKind::of(record.cell(at))));
    // pandas writes every float with a decimal mark, so a row of floats would have them too.
    let floats_below = below().all(|kind| kind != CellKind::Integer);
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

/// Whether `names` is a header written by R, which puts row numbers in the first column and gives that column no name.
fn lacks_row_name(sample: &VecDeque<Record>, names: &[String], width: usize) -> bool {
    let counts_from_one = sample.iter().enumerate().skip(1).all(|(row, record)| record.cell(0) == row.to_string());
    names.len() + 1 == width && names.len() > 1 && sample.len() > 2 && counts_from_one && !is_id_name(&names[0])
}

/// Whether the first row is a title such as `Exported in 2024`, and not a short row with a label.
fn is_title_with_numbers(sample: &VecDeque<Record>, labelled: bool) -> bool {
    let count = |wanted| sample[0].kinds().filter(|&kind| kind == wanted).count();
    let header_follows = sample.get(1).is_some_and(is_all_text);
    let mostly_words = count(CellKind::Text) > sample[0].kinds().map(CellKind::numbers).sum::<usize>();
    CellKind::of(sample[0].cell(0)) == CellKind::Text
        && (header_follows || mostly_words || (!labelled && count(CellKind::Decimal) == 0))
}
