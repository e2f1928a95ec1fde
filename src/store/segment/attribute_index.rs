//! Reads one segment's attribute index: a mapped file with each row's attributes, and an inverted index for predicates.
//!
//! A term is a value encoded as bytes that sort in value order. Each attribute's terms are sorted, and their postings
//! (row lists) are stored in the same order, so a span (a range of terms) maps to one contiguous range of postings.
//! `Error::damaged` and `require` put the file's path before their message.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::row_set::{RowSet, RowSetBuilder};
use crate::attributes::{Attributes, KindSet, TermRange};
use crate::error::{Error, Result};
use crate::store::file::{FileRef, MappedFile, Packed};
use crate::store::folder::Directory;

/// Terms are truncated to this length. If a span's bound is at least as long, the rows that share its prefix are
/// checked against their full attributes.
pub(super) const MAX_TERM_BYTES: usize = 128;

/// The metadata of one attribute name.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Field {
    /// The positions of this attribute's terms among all terms of the file.
    pub(super) terms: Range<usize>,
    pub(in crate::store) kinds: KindSet,
    /// Whether some row has several values for this attribute.
    #[serde(rename = "lists")]
    pub(super) multi_valued: bool,
}

/// The section `contents`: the fields by name, and the total numbers of terms and postings.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Contents {
    pub(super) fields: BTreeMap<String, Field>,
    pub(super) terms: usize,
    pub(super) postings: usize,
}

pub(in crate::store) struct AttributeIndex {
    pub(in crate::store) name: FileRef,
    pub(in crate::store) file: MappedFile,
    contents: Contents,
    row_count: usize,
    /// The byte range of the rows' MessagePack attributes, and each row's offset within it.
    rows: (Range<usize>, Packed),
    /// The byte range of the terms, and each term's offset within it.
    terms: (Range<usize>, Packed),
    /// The rows of all postings, and the position of each term's first posting.
    postings: (Packed, Packed),
}

impl AttributeIndex {
    /// Opens the attribute index of a segment with `row_count` rows, in time independent of that count.
    pub(in crate::store) fn open(directory: &Directory, name: &FileRef, row_count: usize) -> Result<Self> {
        let file = MappedFile::open_named(directory, name)?;
        let contents: Contents = file.value("contents")?;
        let within = |field: &Field| field.terms.start <= field.terms.end && field.terms.end <= contents.terms;
        let plausible = contents.terms.max(contents.postings) < file.bytes().len();
        file.require(plausible && contents.fields.values().all(within), "its attributes do not add up")?;
        Ok(Self {
            rows: (file.range("rows")?, file.packed("row-starts", row_count + 1)?),
            terms: (file.range("terms")?, file.packed("term-starts", contents.terms + 1)?),
            postings: (file.packed("postings", contents.postings)?, file.packed("posting-starts", contents.terms + 1)?),
            name: name.clone(),
            file,
            contents,
            row_count,
        })
    }

    pub(in crate::store) fn kinds(&self) -> impl Iterator<Item = (&String, KindSet)> {
        self.contents.fields.iter().map(|(name, field)| (name, field.kinds))
    }

    /// Whether some row has several values under `name`.
    pub(in crate::store) fn is_multi_valued(&self, name: &str) -> bool {
        self.contents.fields.get(name).is_some_and(|field| field.multi_valued)
    }

    fn damaged(&self) -> Error {
        Error::damaged(self.file.path(), "its attributes do not add up")
    }

    /// Item `at` of a section of variable-length items: `self.rows` or `self.terms`.
    fn item(&self, (section, starts): &(Range<usize>, Packed), at: usize) -> Result<&[u8]> {
        let [start, end] = [at, at + 1].map(|at| starts.get(self.file.bytes(), at) as usize);
        self.file.bytes()[section.clone()].get(start..end).ok_or_else(|| self.damaged())
    }

    pub(in crate::store) fn row(&self, row: u32) -> Result<Attributes> {
        match self.item(&self.rows, row as usize)? {
            [] => Ok(Attributes::default()),
            bytes => rmp_serde::from_slice(bytes).map_err(|_| self.damaged()),
        }
    }

    /// Binary search for the position of the first of `terms` for which `before` is false.
    fn partition_point(&self, mut terms: Range<usize>, before: impl Fn(&[u8]) -> bool) -> Result<usize> {
        while !terms.is_empty() {
            let middle = terms.start + terms.len() / 2;
            terms = if before(self.item(&self.terms, middle)?) { middle + 1..terms.end } else { terms.start..middle };
        }
        Ok(terms.start)
    }

    /// Calls `visit` on each row in the postings of `terms`.
    fn for_each_row(&self, terms: Range<usize>, mut visit: impl FnMut(usize) -> Result<()>) -> Result<()> {
        let (bytes, (rows, starts)) = (self.file.bytes(), self.postings);
        let [first, end] = [terms.start, terms.end].map(|term| starts.get(bytes, term) as usize);
        self.file.require(end <= self.contents.postings, "its attributes do not add up")?;
        (first..end)
            .map(|at| rows.get(bytes, at) as usize)
            .try_for_each(|row| if row < self.row_count { visit(row) } else { Err(self.damaged()) })
    }

    /// The rows that have a value in any of `spans` under `name`.
    pub(in crate::store) fn rows_in(&self, name: &str, spans: &[TermRange]) -> Result<RowSet> {
        let mut rows = RowSetBuilder::new(self.row_count as u32);
        spans.iter().try_for_each(|span| self.add_rows(name, span, &mut rows))?;
        Ok(rows.finish())
    }

    /// Adds to `rows` each row that has a value in `span` under `name`.
    fn add_rows(&self, name: &str, span: &TermRange, rows: &mut RowSetBuilder) -> Result<()> {
        let Some(field) = self.contents.fields.get(name).filter(|_| !span.is_empty()) else { return Ok(()) };
        // Terms before the returned range are below `bound`, and terms after it are not. The range is empty unless a
        // truncated term equals the bound's prefix, in which case that term's rows may be on either side.
        let terms_at = |bound: &[u8]| -> Result<Range<usize>> {
            let prefix = &bound[..bound.len().min(MAX_TERM_BYTES)];
            let first = self.partition_point(field.terms.clone(), |term| term < prefix)?;
            let truncated =
                prefix.len() == MAX_TERM_BYTES && first < field.terms.end && self.item(&self.terms, first)? == prefix;
            Ok(first..first + usize::from(truncated))
        };
        let (low, high, mut term) = (terms_at(&span.start)?, terms_at(&span.end)?, Vec::new());
        self.for_each_row(low.end..high.start.max(low.end), |row| {
            rows.insert(row as u32);
            Ok(())
        })?;
        for truncated in [Some(low.clone()), (high != low).then_some(high)].into_iter().flatten() {
            self.for_each_row(truncated, |row| {
                let (attributes, spans) = (self.row(row as u32)?, std::slice::from_ref(span));
                if attributes.get(name).is_some_and(|value| value.in_any_range(spans, &mut term)) {
                    rows.insert(row as u32);
                }
                Ok(())
            })?;
        }
        Ok(())
    }
}
