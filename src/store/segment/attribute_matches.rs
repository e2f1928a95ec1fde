//! What an attribute index tells of a segment's rows under a condition: some match for certain, and some may. Sets of
//! such rows combine in three-valued logic, so that each uncertain row is tested only once, on the whole predicate.

use super::attribute_index::{AttributeIndex, Field, Terms};
use super::row_set::{RowSet, RowSetBuilder};
use crate::attributes::TermRange;
use crate::error::Result;

/// Estimated nanoseconds to read one posting, to search one term's postings for a row, and to decode a row's attributes.
/// Decoding also takes a nanosecond for every few bytes.
const POSTING_NS: usize = 2;
const SEARCH_NS: usize = 60;
const DECODE_NS: usize = 500;
const DECODED_BYTES_PER_NS: usize = 4;

/// Whether one row matches. A conjunction is the minimum of its parts, and a disjunction the maximum.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Truth {
    No,
    Maybe,
    Yes,
}

impl From<bool> for Truth {
    fn from(matches: bool) -> Self {
        if matches { Self::Yes } else { Self::No }
    }
}

#[derive(Default)]
pub(super) struct Matches {
    pub(super) certain: RowSet,
    /// The rows that may match, which include the certain ones. `None` if there are no others.
    pub(super) possible: Option<RowSet>,
}

impl From<RowSet> for Matches {
    fn from(certain: RowSet) -> Self {
        Self { certain, possible: None }
    }
}

impl Matches {
    /// From ascending `rows` and the truth for each.
    pub(super) fn of_rows(rows: &[u32], truths: &[Truth]) -> Self {
        let at_least = |least| {
            RowSet::from_sorted(rows.iter().zip(truths).filter(|row| *row.1 >= least).map(|row| *row.0).collect())
        };
        Self { certain: at_least(Truth::Yes), possible: truths.contains(&Truth::Maybe).then(|| at_least(Truth::Maybe)) }
    }

    pub(super) fn possible(&self) -> &RowSet {
        self.possible.as_ref().unwrap_or(&self.certain)
    }

    pub(super) fn truth(&self, row: u32) -> Truth {
        match self.certain.contains(row) {
            false if self.possible.as_ref().is_some_and(|rows| rows.contains(row)) => Truth::Maybe,
            is_certain => is_certain.into(),
        }
    }

    /// The intersection or the union, as `operation` is.
    pub(super) fn combine(self, other: Self, operation: impl Fn(RowSet, RowSet) -> RowSet) -> Self {
        let is_uncertain = self.possible.is_some() || other.possible.is_some();
        let possible = is_uncertain.then(|| operation(self.possible().clone(), other.possible().clone()));
        Self { certain: operation(self.certain, other.certain), possible }
    }

    pub(super) fn complement(self, row_count: u32) -> Self {
        let others = self.certain.complement(row_count);
        match self.possible {
            Some(possible) => Self { certain: possible.complement(row_count), possible: Some(others) },
            None => others.into(),
        }
    }
}

/// The terms that list the rows with a value of one field in some spans.
pub(super) struct FoundTerms<'a> {
    index: &'a AttributeIndex,
    terms: Terms,
    pub(super) postings: usize,
}

impl<'a> FoundTerms<'a> {
    /// Unless `is_exact`, no row is certain to match.
    pub(super) fn new(index: &'a AttributeIndex, field: &Field, spans: &[TermRange], is_exact: bool) -> Result<Self> {
        let mut terms = index.find(field, spans)?;
        if !is_exact {
            terms.uncertain.append(&mut terms.certain);
        }
        let each =
            terms.certain.iter().chain(&terms.uncertain).map(|terms| Ok(index.postings_of(terms.clone())?.len()));
        Ok(Self { index, postings: each.sum::<Result<_>>()?, terms })
    }

    pub(super) fn rows(&self, row_count: u32) -> Result<Matches> {
        let rows_of = |terms: &[std::ops::Range<usize>]| -> Result<RowSet> {
            let mut rows = RowSetBuilder::new(row_count);
            for terms in terms {
                self.index.for_each_row(terms.clone(), |row| {
                    rows.insert(row);
                    Ok(())
                })?;
            }
            Ok(rows.finish())
        };
        let certain = rows_of(&self.terms.certain)?;
        let possible = match &self.terms.uncertain[..] {
            [] => None,
            uncertain => Some(rows_of(uncertain)?.union(certain.clone(), row_count)),
        };
        Ok(Matches { certain, possible })
    }

    /// The truth for each of `rows`, found in the cheapest of three ways: by reading all postings, by searching each
    /// term's postings for the rows, or by leaving the rows to be decoded.
    pub(super) fn test(&self, rows: &[u32], row_count: u32) -> Result<Vec<Truth>> {
        let Terms { certain, uncertain } = &self.terms;
        let decode_ns = DECODE_NS + self.index.mean_row_bytes() / DECODED_BYTES_PER_NS;
        let search_ns = SEARCH_NS * certain.iter().chain(uncertain).map(|terms| terms.len()).sum::<usize>();
        if self.postings * POSTING_NS <= rows.len() * decode_ns.min(search_ns) {
            let matches = self.rows(row_count)?;
            return Ok(rows.iter().map(|&row| matches.truth(row)).collect());
        } else if search_ns > decode_ns {
            return Ok(vec![Truth::Maybe; rows.len()]);
        }
        let mut truths = vec![Truth::No; rows.len()];
        for (terms, truth) in [(uncertain, Truth::Maybe), (certain, Truth::Yes)] {
            terms
                .iter()
                .cloned()
                .flatten()
                .try_for_each(|term| self.index.find_rows(term, rows, |at| truths[at] = truth))?;
        }
        Ok(truths)
    }
}
