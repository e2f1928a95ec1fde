//! Reads one segment's attribute index: a mapped file with each row's attributes, and an inverted index for predicates.
//!
//! A field is an attribute or a path into one, and a term is a value encoded as bytes that sort in value order. Each
//! field's terms are sorted, and their postings (row lists) are stored in the same order, so a span (a range of terms)
//! maps to one contiguous range of postings. `Error::damaged` and `require` put the file's path before their message.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::attributes::{
    Attributes, FieldLookup, IndexedAttributes, KindSet, MAX_FIELD_NAME_BYTES, MAX_TERM_BYTES, TermRange, Traits, tag,
};
use crate::error::{Error, Result};
use crate::store::file::{FileRef, MappedFile, Packed};
use crate::store::folder::Directory;

/// The metadata of one field.
#[derive(Default, Serialize, Deserialize)]
pub(in crate::store) struct Field {
    /// The positions of this field's terms among all terms of the file.
    pub(super) terms: Range<usize>,
    pub(super) kinds: KindSet,
    /// Whether some row has several values in this field.
    #[serde(rename = "lists")]
    pub(in crate::store) multi_valued: bool,
    #[serde(default = "flat_traits")]
    pub(in crate::store) traits: Traits,
}

/// What may be true of a field in a [flat](AttributeIndex::is_flat) file.
fn flat_traits() -> Traits {
    Traits::TOP_LEVEL | Traits::LISTS | Traits::FLOATS | Traits::PLAIN_TEXT
}

/// The section `contents`: the fields by name, and the total numbers of terms and postings.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Contents {
    pub(super) fields: BTreeMap<String, Field>,
    pub(super) terms: usize,
    pub(super) postings: usize,
    /// The fields that have terms, or `None` in a [flat](AttributeIndex::is_flat) file.
    #[serde(default)]
    pub(super) indexed: Option<IndexedAttributes>,
    /// Whether some nested fields were left out because there were too many.
    #[serde(default)]
    pub(super) has_unlisted: bool,
}

/// What a file knows of a field.
pub(in crate::store) enum Coverage<'a> {
    /// No row has it.
    Absent,
    Indexed(&'a Field),
    /// Only the rows' attributes tell.
    Unindexed,
}

/// Positions of terms, by whether their rows have a value in some spans for certain, or only perhaps.
#[derive(Default)]
pub(super) struct Terms {
    pub(super) certain: Vec<Range<usize>>,
    pub(super) uncertain: Vec<Range<usize>>,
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

    /// The fields for the schema.
    pub(in crate::store) fn kinds(&self) -> impl Iterator<Item = (&String, KindSet)> {
        self.contents.fields.iter().map(|(name, field)| {
            let is_entered = self.contents.indexed.as_ref().is_none_or(|indexed| indexed.covers_part_of(name));
            (
                name,
                if is_entered && !self.contents.has_unlisted {
                    field.kinds
                } else {
                    field.kinds.with_unlisted_members()
                },
            )
        })
    }

    /// Whether the file is of format 1 or 2. Its values are scalars or lists of them, it has no terms for dates or for
    /// the lengths of lists, and it truncates the terms of long strings to [`MAX_TERM_BYTES`].
    pub(in crate::store) fn is_flat(&self) -> bool {
        self.contents.indexed.is_none()
    }

    pub(in crate::store) fn coverage(&self, name: &str) -> Coverage<'_> {
        let (field, Contents { indexed, has_unlisted, .. }) = (self.contents.fields.get(name), &self.contents);
        let Some(indexed) = indexed else { return field.map_or(Coverage::Absent, Coverage::Indexed) };
        let may_lack_nested = (*has_unlisted || name.len() > MAX_FIELD_NAME_BYTES) && name.contains('.');
        match field {
            None if !name.contains('.') => Coverage::Absent,
            _ if !indexed.covers(name) => Coverage::Unindexed,
            // A top-level key is always taken, even if nested values with the same name were left out before.
            _ if may_lack_nested && field.is_none_or(|field| field.traits.intersects(Traits::TOP_LEVEL)) => {
                Coverage::Unindexed
            }
            _ => field.map_or(Coverage::Absent, Coverage::Indexed),
        }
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

    pub(in crate::store) fn term(&self, at: usize) -> Result<&[u8]> {
        self.item(&self.terms, at)
    }

    /// The positions of the terms of `field` that may lie in `span`, and of those among them that certainly do. They
    /// differ by the first or the last if that is truncated.
    pub(in crate::store) fn terms_in(&self, field: &Field, span: &TermRange) -> Result<[Range<usize>; 2]> {
        if span.is_empty() {
            return Ok(Default::default());
        }
        // Terms before the returned range are below `bound`, and terms after it are not. The range is empty unless a
        // truncated term equals the bound's prefix, in which case that term's rows may be on either side.
        let terms_at = |bound: &[u8], among: Range<usize>| -> Result<Range<usize>> {
            let prefix = &bound[..bound.len().min(MAX_TERM_BYTES)];
            let first = self.partition_point(among, |term| term < prefix)?;
            let truncated = prefix.len() == MAX_TERM_BYTES && first < field.terms.end && self.term(first)? == prefix;
            Ok(first..first + usize::from(truncated))
        };
        let low = terms_at(&span.start, field.terms.clone())?;
        // Most spans are one value, so the end is first looked for next to the start.
        let near = low.start..field.terms.end.min(low.start + 2);
        let mut high = terms_at(&span.end, near.clone())?;
        if high.start == near.end {
            high = terms_at(&span.end, near.end..field.terms.end)?;
        }
        Ok([low.start..high.end.max(low.end), low.end..high.start.max(low.end)])
    }

    /// The terms of `field` that list every row with a value in one of `spans`.
    pub(super) fn find(&self, field: &Field, spans: &[TermRange]) -> Result<Terms> {
        let mut found = Terms::default();
        let add = |list: &mut Vec<_>, terms: Range<usize>| list.extend((!terms.is_empty()).then_some(terms));
        for span in spans {
            let [all, certain] = self.terms_in(field, span)?;
            add(&mut found.uncertain, all.start..certain.start);
            add(&mut found.uncertain, certain.end..all.end);
            add(&mut found.certain, certain);
        }
        // Some values have no term in the spans, and are among the rows of other terms.
        let has = |tag| spans.iter().any(|span| span.start.first() == Some(&tag));
        let others = match self.is_flat() {
            false => FieldLookup::long_text_spans(spans),
            true if has(tag::LIST) => vec![Vec::new()..vec![u8::MAX]],
            true => Vec::from_iter(has(tag::DATE).then(|| tag::span(tag::TEXT))),
        };
        for span in &others {
            let [all, _] = self.terms_in(field, span)?;
            add(&mut found.uncertain, all);
        }
        Ok(found)
    }

    /// The positions of the postings of `terms`.
    pub(in crate::store) fn postings_of(&self, terms: Range<usize>) -> Result<Range<usize>> {
        let [first, end] = [terms.start, terms.end].map(|term| self.postings.1.get(self.file.bytes(), term) as usize);
        self.file.require(end <= self.contents.postings, "its attributes do not add up").map(|()| first..end)
    }

    /// Calls `visit` on each row in the postings of `terms`.
    pub(in crate::store) fn for_each_row(
        &self,
        terms: Range<usize>,
        mut visit: impl FnMut(u32) -> Result<()>,
    ) -> Result<()> {
        let mut rows = self.postings_of(terms)?.map(|at| self.postings.0.get(self.file.bytes(), at) as usize);
        rows.try_for_each(|row| if row < self.row_count { visit(row as u32) } else { Err(self.damaged()) })
    }

    /// Calls `found` on the position of each of `rows` that is in the postings of `term`.
    pub(super) fn find_rows(&self, term: usize, rows: &[u32], found: impl FnMut(usize)) -> Result<()> {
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
        (0..rows.len()).filter(|&at| left == 1 && row_at(positions[at]) == u64::from(rows[at])).for_each(found);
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
