//! Lists a page of rows in the order of an attribute.
//!
//! A row's key is the first of its values in the direction of the scan, as `Value::sort_key`
//! encodes it. Most keys are terms of the attribute index, so each segment and each run of the attribute delta is walked
//! in order of term, from the start of the page until it can add nothing to it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::Version;
use super::attribute_delta::Postings;
use super::attribute_source::{DECODE_POSTINGS, Source};
use crate::attributes::{Attributes, MAX_FIELD_NAME_BYTES, MAX_TERM_BYTES, Path, TermRange, Traits, ValueRef, tag};
use crate::error::Result;
use crate::store::segment::{AttributeIndex, Field, RowAddress};

impl Version {
    /// Live rows with their keys, in order of key from `from` on: those with the key `from`, and then at least `limit`
    /// more if there are that many. It includes all rows of a key or none. Rows with no boolean, number or string at
    /// `path` are left out. In a filtered version only matching rows are listed.
    pub(crate) fn rows_by_attribute(
        &self,
        path: &str,
        descending: bool,
        from: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, RowAddress)>> {
        let mut page = Page { path: &Path::new(path), descending, from, limit, rows: BTreeMap::new(), later_rows: 0 };
        // A walk reads about `self.rows / matches` postings for each row of the page.
        let is_few = |matches: usize| matches * matches * DECODE_POSTINGS <= limit.saturating_mul(self.rows as usize);
        if let Some(rows) = self.listed_matches().filter(|rows| is_few(rows.len())) {
            rows.iter().try_for_each(|&address| self.attributes.get(address).map(|row| page.add_row(address, &row)))?;
            return Ok(page.finish());
        }
        for (segment, index) in self.attribute_indexes() {
            match Source::of(index, page.path) {
                Source::Nothing => {}
                Source::Field { field, is_exact } => {
                    let terms = StoredTerms { version: self, segment, index, field };
                    self.walk(&terms, is_exact && !field.multi_valued, &mut page)?;
                }
                Source::Rows => self.for_each_stored_row(segment, index, |address, row| page.add_row(address, row))?,
            }
        }
        self.add_written_rows(&mut page)?;
        Ok(page.finish())
    }

    /// Adds the rows whose attributes were written since the snapshot.
    fn add_written_rows(&self, page: &mut Page) -> Result<()> {
        let (delta, path) = (&self.attributes.delta, page.path);
        if path.fields().any(|field| field.len() > MAX_FIELD_NAME_BYTES) {
            self.attributes.changed(&self.ids).for_each(|(address, row)| page.add_row(address, row));
            return Ok(());
        }
        for field in path.fields().filter(|field| self.attributes.may_have(field)) {
            delta.try_for_each_run(field, |postings| {
                let terms_are_keys = !postings.is_multi_valued && !postings.traits.intersects(path.inexact_if());
                self.walk(&WrittenTerms { version: self, postings }, terms_are_keys, page)
            })?;
        }
        let mut last = delta.unindexed().map(|write| write.address).filter(|&address| self.ids.is_live(address));
        last.try_for_each(|address| self.attributes.get(address).map(|row| page.add_row(address, &row)))
    }

    /// Adds the rows of `terms` that belong on the page. Unless `terms_are_keys`, a row's key may be another term than
    /// the one that lists it.
    fn walk(&self, terms: &impl SortedTerms, terms_are_keys: bool, page: &mut Page) -> Result<()> {
        let add = |at: usize, key: Option<&[u8]>, page: &mut Page| {
            terms.for_each_row(at, |address, is_current| {
                match key.filter(|_| terms_are_keys && is_current) {
                    Some(key) => page.add(key, address),
                    None => page.add_row(address, &self.attributes.get(address)?),
                }
                Ok(())
            })
        };
        let (ordered, unordered) = terms.tags();
        for tag in ordered {
            let mut positions = terms.positions(&page.remaining(tag::span(tag)))?;
            while let Some(at) = if page.descending { positions.next_back() } else { positions.next() } {
                let term = terms.term(at)?;
                if page.is_past_end(term) {
                    break;
                } else if tag != tag::TEXT || text_key(term).is_none_or(|key| key == term) {
                    // A string that is a date is found under the term of its instant.
                    add(at, Some(term), page)?;
                }
            }
        }
        for at in terms.positions(&tag::span(unordered))? {
            let key = text_key(terms.term(at)?);
            if key.as_ref().is_none_or(|key| page.has_room_for(key)) {
                add(at, key.as_deref(), page)?;
            }
        }
        Ok(())
    }
}

/// The key of the string whose whole term this is.
fn text_key(term: &[u8]) -> Option<Vec<u8>> {
    let (text, mut key) = (term.strip_prefix(&[tag::TEXT]).filter(|_| term.len() < MAX_TERM_BYTES)?, Vec::new());
    ValueRef::Text(str::from_utf8(text).ok()?).sort_key(&mut key).then_some(key)
}

/// The rows of the page so far. A row may be added more than once.
struct Page<'a> {
    path: &'a Path,
    descending: bool,
    from: Option<&'a [u8]>,
    limit: usize,
    rows: BTreeMap<Vec<u8>, BTreeSet<RowAddress>>,
    /// The rows whose key is not `from`.
    later_rows: usize,
}

impl Page<'_> {
    fn comes_before(&self, a: &[u8], b: &[u8]) -> bool {
        if self.descending { a > b } else { a < b }
    }

    /// The part of `span` that does not come before `from`.
    fn remaining(&self, span: TermRange) -> TermRange {
        match self.from {
            Some(from) if self.descending => span.start..span.end.min([from, &[0]].concat()),
            Some(from) => span.start.max(from.to_vec())..span.end,
            None => span,
        }
    }

    fn last(&self) -> Option<(&Vec<u8>, &BTreeSet<RowAddress>)> {
        if self.descending { self.rows.first_key_value() } else { self.rows.last_key_value() }
    }

    /// Whether the page is full without `key`.
    fn is_past_end(&self, key: &[u8]) -> bool {
        self.later_rows >= self.limit
            && Some(key) != self.from
            && self.last().is_none_or(|(last, _)| self.comes_before(last, key))
    }

    fn has_room_for(&self, key: &[u8]) -> bool {
        !self.from.is_some_and(|from| self.comes_before(key, from)) && !self.is_past_end(key)
    }

    fn add(&mut self, key: &[u8], address: RowAddress) {
        if !self.has_room_for(key) {
            return;
        }
        let is_new = match self.rows.get_mut(key) {
            Some(rows) => rows.insert(address),
            None => self.rows.entry(key.to_vec()).or_default().insert(address),
        };
        self.later_rows += usize::from(is_new && Some(key) != self.from);
        // Only the last key can have become unnecessary, since there is just one more row.
        if let Some((last, rows)) = self.last().filter(|(last, _)| Some(&last[..]) != self.from)
            && self.later_rows - rows.len() >= self.limit
        {
            let (last, count) = (last.clone(), rows.len());
            self.rows.remove(&last);
            self.later_rows -= count;
        }
    }

    fn add_row(&mut self, address: RowAddress, attributes: &Attributes) {
        let (mut first, mut key) = (None::<Vec<u8>>, Vec::new());
        self.path.for_each(attributes, |value| {
            if value.sort_key(&mut key) && first.as_ref().is_none_or(|first| self.comes_before(&key, first)) {
                first = Some(key.clone());
            }
        });
        first.inspect(|key| self.add(key, address));
    }

    fn finish(self) -> Vec<(Vec<u8>, RowAddress)> {
        let rows = self.rows.into_iter().flat_map(|(key, rows)| rows.into_iter().map(move |row| (key.clone(), row)));
        if self.descending { rows.rev().collect() } else { rows.collect() }
    }
}

/// The terms of one field in an inverted index.
trait SortedTerms {
    /// The tags of the terms that are keys, and the tag of the terms whose order is not that of their rows' keys.
    fn tags(&self) -> (Vec<u8>, u8);
    fn positions(&self, span: &TermRange) -> Result<Range<usize>>;
    fn term(&self, at: usize) -> Result<&[u8]>;
    /// Calls `visit` on the live rows of a term, and tells it whether the row certainly still has that term.
    fn for_each_row(&self, at: usize, visit: impl FnMut(RowAddress, bool) -> Result<()>) -> Result<()>;
}

fn tags_of(traits: Traits) -> (Vec<u8>, u8) {
    let text = traits.intersects(Traits::PLAIN_TEXT).then_some(tag::TEXT);
    ([tag::BOOLEAN, tag::NUMBER, tag::DATE].into_iter().chain(text).collect(), tag::LONG_TEXT)
}

struct StoredTerms<'a> {
    version: &'a Version,
    segment: u32,
    index: &'a AttributeIndex,
    field: &'a Field,
}

impl SortedTerms for StoredTerms<'_> {
    fn tags(&self) -> (Vec<u8>, u8) {
        // A flat file has dates only as text.
        if self.index.is_flat() { (vec![tag::BOOLEAN, tag::NUMBER], tag::TEXT) } else { tags_of(self.field.traits) }
    }

    fn positions(&self, span: &TermRange) -> Result<Range<usize>> {
        self.index.terms_in(self.field, span).map(|[all, _]| all)
    }

    fn term(&self, at: usize) -> Result<&[u8]> {
        self.index.term(at)
    }

    fn for_each_row(&self, at: usize, mut visit: impl FnMut(RowAddress, bool) -> Result<()>) -> Result<()> {
        self.index.for_each_row(at..at + 1, |row| {
            let address = RowAddress { segment: self.segment, row };
            if self.version.is_stored(address) { visit(address, true) } else { Ok(()) }
        })
    }
}

struct WrittenTerms<'a> {
    version: &'a Version,
    postings: &'a Postings,
}

impl SortedTerms for WrittenTerms<'_> {
    fn tags(&self) -> (Vec<u8>, u8) {
        tags_of(self.postings.traits)
    }

    fn positions(&self, span: &TermRange) -> Result<Range<usize>> {
        Ok(self.postings.terms_in(span))
    }

    fn term(&self, at: usize) -> Result<&[u8]> {
        Ok(self.postings.terms.row(at))
    }

    fn for_each_row(&self, at: usize, mut visit: impl FnMut(RowAddress, bool) -> Result<()>) -> Result<()> {
        let Version { ids, attributes, .. } = self.version;
        let mut live = self.postings.rows.row(at).iter().filter(|&&address| ids.is_live(address));
        live.try_for_each(|&address| visit(address, !attributes.is_replaced(address)))
    }
}
