//! Reads one segment's attribute index: a mapped file with each row's attributes, and an inverted index for predicates.
//!
//! A term is a value encoded as bytes that sort in value order. Each attribute's terms are sorted, and their postings
//! (row lists) are stored in the same order, so a span (a range of terms) maps to one contiguous range of postings.
//! `Error::damaged` and `require` put the file's path before their message.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::attributes::{Attributes, KindSet, TermRange};
use crate::error::{Error, Result};
use crate::store::file::{FileRef, MappedFile, Packed};
use crate::store::folder::Directory;

/// Terms are truncated to this length. If a span's bound is at least as long, the rows that share its prefix are
/// checked against their full attributes.
pub(in crate::store) const MAX_TERM_BYTES: usize = 128;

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

/// The positions of the terms that may lie in a span. All but the first and the last certainly do.
#[derive(Clone, Default)]
pub(super) struct Terms {
    pub(super) all: Range<usize>,
    pub(super) certain: Range<usize>,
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
    pub(super) fn is_multi_valued(&self, name: &str) -> bool {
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

    /// The terms of `name` that may lie in `span`.
    pub(super) fn terms_in(&self, name: &str, span: &TermRange) -> Result<Terms> {
        let Some(field) = self.contents.fields.get(name).filter(|_| !span.is_empty()) else {
            return Ok(Terms::default());
        };
        // Terms before the returned range are below `bound`, and terms after it are not. The range is empty unless a
        // truncated term equals the bound's prefix, in which case that term's rows may be on either side.
        let terms_at = |bound: &[u8], among: Range<usize>| -> Result<Range<usize>> {
            let prefix = &bound[..bound.len().min(MAX_TERM_BYTES)];
            let first = self.partition_point(among, |term| term < prefix)?;
            let truncated =
                prefix.len() == MAX_TERM_BYTES && first < field.terms.end && self.item(&self.terms, first)? == prefix;
            Ok(first..first + usize::from(truncated))
        };
        let low = terms_at(&span.start, field.terms.clone())?;
        // Most spans are one value, so the end is first looked for next to the start.
        let near = low.start..field.terms.end.min(low.start + 2);
        let mut high = terms_at(&span.end, near.clone())?;
        if high.start == near.end {
            high = terms_at(&span.end, near.end..field.terms.end)?;
        }
        Ok(Terms { all: low.start..high.end.max(low.end), certain: low.end..high.start.max(low.end) })
    }

    /// The positions of the postings of `terms`.
    pub(super) fn postings_of(&self, terms: Range<usize>) -> Result<Range<usize>> {
        let [first, end] = [terms.start, terms.end].map(|term| self.postings.1.get(self.file.bytes(), term) as usize);
        self.file.require(end <= self.contents.postings, "its attributes do not add up").map(|()| first..end)
    }

    /// Calls `visit` on each row in the postings of `terms`.
    pub(super) fn for_each_row(&self, terms: Range<usize>, mut visit: impl FnMut(u32) -> Result<()>) -> Result<()> {
        let mut rows = self.postings_of(terms)?.map(|at| self.postings.0.get(self.file.bytes(), at) as usize);
        rows.try_for_each(|row| if row < self.row_count { visit(row as u32) } else { Err(self.damaged()) })
    }

    /// Sets the flag of each of `rows` that is in the postings of `term`.
    pub(super) fn mark_rows(&self, term: usize, rows: &[u32], flags: &mut [bool]) -> Result<()> {
        let postings = self.postings_of(term..term + 1)?;
        let row_at = |at: usize| self.postings.0.get(self.file.bytes(), at);
        // The binary searches advance together and without branches, so that their cache misses overlap.
        let (mut positions, mut left) = (vec![postings.start; rows.len()], postings.len());
        while left > 1 {
            let half = left / 2;
            for (at, &row) in positions.iter_mut().zip(rows) {
                *at = std::hint::select_unpredictable(row_at(*at + half) <= row.into(), *at + half, *at);
            }
            left -= half;
        }
        for ((flag, at), &row) in flags.iter_mut().zip(positions).zip(rows) {
            *flag |= left == 1 && row_at(at) == u64::from(row);
        }
        Ok(())
    }

    /// The size of a row's encoded attributes.
    pub(in crate::store) fn row_bytes(&self, row: u32) -> Result<usize> {
        self.item(&self.rows, row as usize).map(<[u8]>::len)
    }

    pub(super) fn mean_row_bytes(&self) -> usize {
        self.rows.0.len() / self.row_count.max(1)
    }
}
