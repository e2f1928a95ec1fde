//! Decides which columns of a text table hold the vector and which holds the id, from the options, the header and a
//! sample of the first rows. The rules are heuristics. For the common ambiguities they fail with an error that says how
//! to resolve them, and otherwise they guess.

use std::collections::HashSet;
use std::path::Path;

use super::preamble::Preamble;
use super::records::{Record, Records};
use crate::error::{Result, quoted};
use crate::formats::common::{
    ReadOptions, Role, column_range, is_index_name, is_label_name, is_vector_name, is_zero_padded, listed,
    numbered_series, pick_ids, pick_vectors, reject, report_coordinates, sort_series,
};
use crate::formats::text::cell::{CellKind, TRUNCATED, closing_bracket, is_truncated, is_word, may_group_thousands};

/// The indexes of the columns that hold the vector.
pub(super) enum Coordinates {
    /// One value from each of these columns.
    MultiColumn(Vec<usize>),
    /// All values from this column.
    SingleColumn(usize),
}

pub(super) struct Layout {
    pub coordinates: Coordinates,
    pub id: Option<usize>,
}

/// The first data rows of a table, from which its layout is inferred.
struct Sample<'a> {
    path: &'a Path,
    /// What the lines above the data say: the header's `names`, the row count `declared` by a word2vec file, and
    /// whether rows are `labelled` (start with a word, which may be `#`).
    preamble: &'a Preamble,
    /// The column names from the header, or else `1`, `2`, ...
    names: Vec<&'a str>,
    rows: Vec<&'a Record>,
    /// Whether the table is the output of PostgreSQL's `COPY`.
    is_copy_text: bool,
}

impl Layout {
    pub fn find(records: &Records, preamble: &Preamble, role: Role, options: &ReadOptions) -> Result<Self> {
        let positions: Vec<String> = (1..=preamble.width).map(|position| position.to_string()).collect();
        let names = preamble.names.as_ref().unwrap_or(&positions).iter().map(String::as_str).collect();
        let is_data = |record: &&Record| record.len() >= preamble.width && (preamble.labelled || !record.is_comment());
        let rows = records.sample.iter().filter(is_data).collect();
        let sample = Sample { path: &records.input.path, preamble, names, rows, is_copy_text: records.is_copy_text() };
        if options.column.is_none() {
            sample.refuse_unreadable_vectors(records)?;
        }
        if sample.rows.is_empty() {
            reject!(sample.path, "no row of numbers was found, so there are no vectors and no dimension");
        }
        let id = match options.id_column.as_deref().and_then(|wanted| sample.position(wanted)) {
            Some(at) => Some(at),
            None => pick_ids(sample.path, &sample.names, role, options)?,
        };
        let coordinates = match options.column.as_deref() {
            Some(wanted) => sample.selected_coordinates(wanted, id)?,
            None => sample.inferred_coordinates(id, role)?,
        };
        if role == Role::Base && id.is_none() && options.id_column.is_none() && options.column.is_none() {
            sample.refuse_unnamed_ids(&coordinates)?;
        }
        // Spreadsheets delimit with `;` where the comma is the decimal mark, so such a table is not ambiguous.
        if let Coordinates::MultiColumn(columns) = &coordinates
            && records.delimiter() != b';'
        {
            sample.refuse_thousands(columns)?;
        }
        Ok(Self { coordinates, id })
    }
}

/// Whether the first `cells` of a column of ids are strings. Most must be words, so that a damaged cell among integers is
/// an error and does not change the type. If any is a word, numbers such as `007` count as words too.
pub(super) fn holds_string_ids<'a>(cells: impl Iterator<Item = &'a str> + Clone) -> bool {
    let strings = cells.clone().filter(|cell| is_word(cell) || is_zero_padded(cell)).count();
    cells.clone().any(is_word) && 2 * strings > cells.count()
}

impl Sample<'_> {
    fn cells(&self, at: usize) -> impl Iterator<Item = &str> {
        self.rows.iter().map(move |row| row.cell(at))
    }

    fn count(&self, at: usize, wanted: impl Fn(CellKind) -> bool) -> usize {
        self.cells(at).filter(|cell| wanted(CellKind::of(cell))).count()
    }

    /// Reads `wanted` as a column position counted from 1, and returns its index. `None` if it is also a column's name.
    fn position(&self, wanted: &str) -> Option<usize> {
        let at = wanted.parse::<usize>().ok()?.checked_sub(1)?;
        (at < self.names.len() && !self.names.contains(&wanted)).then_some(at)
    }

    /// Whether at least half of a column's cells are lists. A `Malformed` (unparsable) one counts, to fail when read.
    fn holds_lists(&self, at: usize) -> bool {
        let is_list = |cell: &&str| match CellKind::of(cell) {
            CellKind::List(_) => true,
            kind => kind == CellKind::Malformed && cell.starts_with('['),
        };
        2 * self.cells(at).filter(is_list).count() >= self.rows.len()
    }

    /// Whether a column is meant to hold numbers, even if some of its cells are malformed.
    fn holds_numbers(&self, at: usize) -> bool {
        let numbers = self.count(at, |kind| kind.is_number() || kind == CellKind::Malformed);
        let words = self.count(at, |kind| kind == CellKind::Text);
        // Either numbers are no fewer than words, or there is more than one decimal per four words. The second rule
        // skips the first column, which in a file of word vectors holds arbitrary tokens, some of them numerals.
        (numbers > 0 && numbers >= words) || (at > 0 && 4 * self.count(at, |kind| kind == CellKind::Decimal) > words)
    }

    /// Whether a column is ruled out as a coordinate by its name, or by being the word column of a word2vec file.
    fn is_label(&self, at: usize) -> bool {
        let name = self.names[at];
        let is_word_column = at == 0 && self.preamble.declared.is_some();
        // A saved pandas index. An empty name marks one only in the first column.
        let is_index = is_index_name(name) && (at == 0 || !name.is_empty());
        is_word_column || is_index || is_label_name(name)
    }

    /// The columns that `--column` names: one, or `FIRST:LAST`.
    fn selected_coordinates(&self, wanted: &str, id: Option<usize>) -> Result<Coordinates> {
        let (first, last) = column_range(self.path, &self.names, wanted, |name| self.position(name))?;
        if first == last && self.holds_lists(first) {
            return Ok(Coordinates::SingleColumn(first));
        }
        Ok(Coordinates::MultiColumn((first..=last).filter(|&at| Some(at) != id).collect()))
    }

    /// Infers the vector columns when `--column` is not given. In order of preference: a column of lists, a numbered
    /// series such as `x0, x1, ...`, or all numeric columns.
    fn inferred_coordinates(&self, id: Option<usize>, role: Role) -> Result<Coordinates> {
        let candidates: Vec<usize> = (0..self.names.len()).filter(|&at| Some(at) != id && !self.is_label(at)).collect();
        let (lists, candidates): (Vec<usize>, Vec<usize>) = candidates.iter().partition(|&&at| self.holds_lists(at));
        let mut numeric: Vec<usize> = candidates.iter().copied().filter(|&at| self.holds_numbers(at)).collect();
        let mut series =
            if self.preamble.names.is_some() { numbered_series(&self.names, &candidates) } else { Vec::new() };
        if !lists.is_empty() {
            let names: Vec<&str> = lists.iter().map(|&at| self.names[at]).collect();
            // If the names do not decide, take the only column whose lists have decimals. Others are tags or token ids.
            let has_fractions = |at: &&usize| self.cells(**at).any(|cell| cell.contains('.'));
            let at = pick_vectors(self.path, &names, None).map(|at| lists[at]).or_else(|ambiguous| {
                let fractional: Vec<usize> = lists.iter().filter(has_fractions).copied().collect();
                if let [only] = fractional[..] { Ok(only) } else { Err(ambiguous) }
            })?;
            let bracketed = self.cells(at).any(|cell| closing_bracket(cell).is_some());
            let dim = self.cells(at).map(|cell| CellKind::of(cell).numbers()).max().unwrap_or(0);
            let is_certain = bracketed && series.is_empty() && (is_vector_name(self.names[at]) || self.is_copy_text);
            // Numeric columns compete with the lists if they outnumber a list's values, or if the lists have no
            // brackets, since `1,234,567` also parses as a list.
            if numeric.len() > 1 && !is_certain && (!bracketed || series.len().max(numeric.len()) > dim) {
                reject!(
                    self.path,
                    "the vectors could be the lists in column {} or the numbers beside them; pass --column NAME or \
                     --column FIRST:LAST, and write numbers without thousands separators",
                    quoted(self.names[at])
                );
            }
            return Ok(Coordinates::SingleColumn(at));
        }
        if numeric.iter().any(|at| series.binary_search(at).is_ok()) {
            numeric.retain(|at| series.binary_search(at).is_err());
            if !numeric.is_empty() {
                let range = format!("{}:{}", self.names[series[0]], self.names[series[series.len() - 1]]);
                reject!(
                    self.path,
                    "the numbers in {} may or may not be coordinates; pass --column {} to leave them out, or another \
                     FIRST:LAST",
                    listed(numeric.iter().map(|&at| self.names[at])),
                    quoted(&range)
                );
            }
            sort_series(&self.names, &mut series);
            return Ok(Coordinates::MultiColumn(series));
        }
        let (Some(&first), Some(&last)) = (numeric.first(), numeric.last()) else {
            let row = self.rows[0];
            reject!(self.path, "no column holds coordinates; line {} has {}", row.line, listed(row.cells()));
        };
        // Without a header, a text column between numeric ones is more likely damage than a label. It is included, so
        // that reading it fails.
        let is_coordinate = |at: &usize| match self.preamble.names {
            Some(_) => numeric.binary_search(at).is_ok(),
            None => (first..=last).contains(at),
        };
        let columns: Vec<usize> = candidates.into_iter().filter(is_coordinate).collect();
        if self.preamble.names.is_some() && role == Role::Base {
            report_coordinates(self.path, &self.names, &columns);
        }
        Ok(Coordinates::MultiColumn(columns))
    }

    /// Rejects vectors that were printed shortened (`[0.1 ... 0.9]`) or in pgvector's sparse form (`{1:0.5}/3`). If
    /// they were skipped as text, the numeric columns next to them would be mistaken for the coordinates.
    fn refuse_unreadable_vectors(&self, records: &Records) -> Result<()> {
        let is_readable = |at: usize| is_vector_name(self.names[at]) && self.holds_lists(at);
        for record in &records.sample {
            let is_prose = |cell: &str| !(cell.starts_with(['[', '(']) || cell.contains("(["));
            let mut cells = record.cells().enumerate().filter(|&(_, cell)| !is_prose(cell) && is_truncated(cell));
            // A shortened list is harmless if another column, named like `embedding`, has the vectors.
            if cells.any(|(at, _)| !(0..self.names.len()).any(|other| other != at && is_readable(other))) {
                reject!(self.path, "line {} {TRUNCATED}", record.line);
            }
        }
        let is_sparse = |cell: &str| {
            cell.starts_with('{') && cell.rsplit_once("}/").is_some_and(|end| CellKind::of(end.1) == CellKind::Integer)
        };
        if (0..self.names.len()).any(|at| self.cells(at).any(is_sparse))
            && !(0..self.names.len()).any(|at| self.holds_lists(at))
        {
            reject!(self.path, "the vectors are pgvector's sparsevec; cast them to vector when you export them");
        }
        Ok(())
    }

    /// Rejects a table without a header whose first column looks like ids, since it could also be a coordinate.
    fn refuse_unnamed_ids(&self, coordinates: &Coordinates) -> Result<()> {
        let ids: Option<Vec<u64>> = self.cells(0).map(|cell| cell.parse().ok()).collect();
        let Some(ids) = ids.filter(|_| self.preamble.names.is_none() && self.preamble.declared.is_none()) else {
            return Ok(());
        };
        let distinct = ids.iter().collect::<HashSet<_>>().len() == ids.len();
        let looks_like_ids = match coordinates {
            Coordinates::SingleColumn(_) => true,
            Coordinates::MultiColumn(columns) if columns.len() > 1 => {
                // Integers look like ids if they count up or other columns have some decimals, given 8 rows to rule out
                // chance. Two rows are enough if every other cell is a decimal.
                let fractions = |&at: &usize| self.count(at, |kind| kind == CellKind::Decimal) == ids.len();
                let counts_rows = ids.len() >= 8 && ids.windows(2).all(|pair| pair[0].checked_add(1) == Some(pair[1]));
                let many = ids.len() >= 8
                    && columns[1..].iter().any(|&at| self.count(at, |kind| kind == CellKind::Decimal) > 0);
                counts_rows || many || (ids.len() > 1 && columns[1..].iter().all(fractions))
            }
            Coordinates::MultiColumn(_) => false,
        };
        if distinct && looks_like_ids {
            reject!(
                self.path,
                "column 1 holds distinct whole numbers and has no header, so it may be ids; pass --id-column 1 if it \
                 is, or --id-column none if not"
            );
        }
        Ok(())
    }

    /// Rejects a table in which every comma in a number could be either a decimal mark or a thousands separator.
    fn refuse_thousands(&self, columns: &[usize]) -> Result<()> {
        let cells = self.rows.iter().flat_map(|row| columns.iter().map(|&at| (row.line, row.cell(at))));
        let mut commas = cells.filter(|(_, cell)| cell.contains(',')).peekable();
        if let Some(&(line, cell)) = commas.peek()
            && commas.all(|(_, cell)| may_group_thousands(cell))
        {
            reject!(
                self.path,
                "line {line} has {}, whose comma could mark decimals or thousands; save the numbers with a decimal \
                 point and no thousands separator",
                quoted(cell)
            );
        }
        Ok(())
    }
}
