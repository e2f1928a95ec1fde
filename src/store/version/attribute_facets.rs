//! Counts rows by the values of an attribute (facets).
//!
//! A segment is counted from the postings of its attribute index, unless a filter leaves so few rows that decoding them
//! is quicker, or the index cannot tell the values apart.

use std::collections::BTreeMap;

use super::Version;
use super::attribute_source::{DECODE_POSTINGS, Source};
use crate::attributes::{Attributes, MAX_TERM_BYTES, Path, Value, tag};
use crate::error::{Error, Result};
use crate::store::segment::{AttributeIndex, Field, RowAddress};

impl Version {
    /// Every distinct boolean, number and string at `path`, in that order and ascending, with the number of live rows
    /// that have it. In a filtered version only matching rows count.
    pub(crate) fn facet_counts(&self, path: &str) -> Result<Vec<(Value, u64)>> {
        let mut counts = Counts { path: &Path::new(path), by_term: BTreeMap::new() };
        if let Some(rows) = self.listed_matches().filter(|rows| (rows.len() * DECODE_POSTINGS) as u64 <= self.rows) {
            rows.iter().try_for_each(|&address| self.attributes.get(address).map(|row| counts.add_row(&row, 0)))?;
        } else {
            for (segment, index) in self.attribute_indexes() {
                match Source::of(index, counts.path) {
                    Source::Nothing => {}
                    Source::Field { field, is_exact: true } => {
                        self.count_postings(segment, index, field, &mut counts)?
                    }
                    _ => self.for_each_stored_row(segment, index, |_, row| counts.add_row(row, 0))?,
                }
            }
            self.attributes.changed(&self.ids).for_each(|(_, row)| counts.add_row(row, 0));
        }
        let value = |term: &[u8]| Value::from_term(term).ok_or_else(|| Error::Internal("a term is no value".into()));
        counts.by_term.into_iter().map(|(term, count)| Ok((value(&term)?, count))).collect()
    }

    fn count_postings(&self, segment: u32, index: &AttributeIndex, field: &Field, counts: &mut Counts) -> Result<()> {
        // The rows with a string that is too long to be a whole term.
        let mut long = Vec::new();
        for span in [vec![tag::BOOLEAN]..vec![tag::TEXT + 1], tag::span(tag::LONG_TEXT)] {
            let [terms, _] = index.terms_in(field, &span)?;
            for at in terms {
                let (term, mut count, mut last) = (index.term(at)?, 0, None);
                let is_long = term.first() == Some(&tag::LONG_TEXT) || term.len() >= MAX_TERM_BYTES;
                index.for_each_row(at..at + 1, |row| {
                    // A row is listed once for each time that it has the value.
                    if last.replace(row) != Some(row) && self.is_stored(RowAddress { segment, row }) {
                        if is_long { long.push(row) } else { count += 1 }
                    }
                    Ok(())
                })?;
                counts.add(term, count);
            }
        }
        long.sort_unstable();
        long.dedup();
        long.into_iter().try_for_each(|row| index.row(row).map(|row| counts.add_row(&row, MAX_TERM_BYTES)))
    }
}

struct Counts<'a> {
    path: &'a Path,
    by_term: BTreeMap<Vec<u8>, u64>,
}

impl Counts<'_> {
    fn add(&mut self, term: &[u8], count: u64) {
        match self.by_term.get_mut(term) {
            Some(sum) => *sum += count,
            None => self.by_term.extend((count > 0).then(|| (term.to_vec(), count))),
        }
    }

    /// Counts each of a row's distinct values whose term has at least `min_bytes`.
    fn add_row(&mut self, attributes: &Attributes, min_bytes: usize) {
        let mut terms = Vec::new();
        self.path.for_each(attributes, |value| {
            let mut term = Vec::new();
            if value.scalar_term(&mut term) && term.len() >= min_bytes {
                terms.push(term);
            }
        });
        terms.sort_unstable();
        terms.dedup();
        terms.iter().for_each(|term| self.add(term, 1));
    }
}
