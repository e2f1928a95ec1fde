//! Encodes attribute values as terms: byte strings whose lexicographic order is the order of the values.
//!
//! A term starts with a tag for its kind, so each kind is one contiguous range, and every comparison is a set of term
//! ranges. Terms are stored in the attribute index, so this encoding is part of the file format.

use std::ops::Range;

use super::date::Instant;
use super::point::Point;
use super::value::{Value, ValueRef};

/// A half-open range of terms.
pub(crate) type TermRange = Range<Vec<u8>>;

/// The attribute index has no string whose term would be this long. Files of formats 1 and 2 truncate such terms to
/// this length.
pub(crate) const MAX_TERM_BYTES: usize = 128;

/// The first byte of each kind of term. Formats 1 and 2 have only the first three, and 0 for an empty list.
pub(crate) mod tag {
    pub(crate) const BOOLEAN: u8 = 1;
    pub(crate) const NUMBER: u8 = 2;
    pub(crate) const TEXT: u8 = 3;
    /// An object that is no point, or a point outside the ranges of latitude and longitude.
    pub(crate) const OBJECT: u8 = 4;
    pub(crate) const NULL: u8 = 5;
    /// The instant of a string that is a date. The string also has a `TEXT` term.
    pub(crate) const DATE: u8 = 6;
    /// The cell of a geographic point.
    pub(crate) const POINT: u8 = 7;
    /// The length of a list. Its elements have terms of their own.
    pub(crate) const LIST: u8 = 8;
    /// Two bytes of the hash of a string that is too long for a `TEXT` term in the index.
    pub(crate) const LONG_TEXT: u8 = 9;

    /// All terms with this tag.
    pub(crate) fn span(tag: u8) -> super::TermRange {
        vec![tag]..vec![tag + 1]
    }
}

/// The range of the one term `term`.
pub(super) fn unit_span(term: Vec<u8>) -> TermRange {
    Range { end: successor(&term), start: term }
}

/// The smallest byte string that sorts after `term`.
pub(super) fn successor(term: &[u8]) -> Vec<u8> {
    [term, &[0]].concat()
}

/// The terms that lie in all of `spans`, unless there are no spans.
pub(super) fn overlap(spans: &[TermRange]) -> Option<TermRange> {
    spans.iter().cloned().reduce(|a, b| a.start.max(b.start)..a.end.min(b.end))
}

/// Appends the term of a number: the `f64` nearest to it, then the `remainder` (integer minus that float), which keeps
/// integers above 2^53 exact. Both are big-endian, with their bits flipped so that unsigned order is numeric order.
/// Adding 0.0 turns -0.0 into 0.0.
fn encode_number(nearest: f64, remainder: i16, term: &mut Vec<u8>) {
    let bits = (nearest + 0.0).to_bits();
    term.push(tag::NUMBER);
    term.extend((bits ^ ((bits as i64 >> 63) as u64 | 1 << 63)).to_be_bytes());
    term.extend((remainder as u16 ^ 1 << 15).to_be_bytes());
}

/// The inverse of [`encode_number`], given the bytes after the tag. A whole number that fits in 64 bits is an integer.
fn decode_number(bytes: &[u8]) -> Option<Value> {
    let (bits, remainder) = bytes.split_first_chunk()?;
    let (bits, remainder) = (u64::from_be_bytes(*bits), u16::from_be_bytes(remainder.try_into().ok()?));
    let nearest = f64::from_bits(bits ^ ((!bits as i64 >> 63) as u64 | 1 << 63));
    let whole =
        (nearest.fract() == 0.0).then(|| (nearest as i128).saturating_add(((remainder ^ 1 << 15) as i16).into()));
    let integer = whole.and_then(|whole| whole.try_into().map(Value::Int).or(whole.try_into().map(Value::UInt)).ok());
    Some(integer.unwrap_or(Value::Float(nearest)))
}

/// Replaces `term` with that of an instant. Trailing zero bytes of the nanoseconds are left out, which keeps the order.
pub(super) fn encode_date(instant: Instant, term: &mut Vec<u8>) {
    term.clear();
    term.push(tag::DATE);
    term.extend(&instant.seconds.to_be_bytes()[3..]);
    term.extend(&instant.nanoseconds.to_be_bytes()[..4 - instant.nanoseconds.trailing_zeros() as usize / 8]);
}

/// The term of a cell of the grid of points, or of the end of the last cell.
pub(super) fn cell_term(cell: u64) -> Vec<u8> {
    if cell >> 48 == 0 { [&[tag::POINT], &cell.to_be_bytes()[2..]].concat() } else { vec![tag::POINT + 1] }
}

/// The term of a list's length. Lengths are below `u32::MAX`, by the limit on a record's attributes.
pub(super) fn length_term(length: u64) -> [u8; 5] {
    let [a, b, c, d] = u32::try_from(length).unwrap_or(u32::MAX).to_be_bytes();
    [tag::LIST, a, b, c, d]
}

pub(super) fn long_text_term(text: &[u8]) -> [u8; 3] {
    let [a, b, ..] = crc32c::crc32c(text).to_le_bytes();
    [tag::LONG_TEXT, a, b]
}

impl ValueRef<'_> {
    /// Replaces `term` with the term of a boolean, a number or a string of any length. Returns false for other values.
    #[inline]
    pub(crate) fn scalar_term(self, term: &mut Vec<u8>) -> bool {
        term.clear();
        match self {
            Self::Bool(value) => term.extend([tag::BOOLEAN, u8::from(value)]),
            Self::Int(value) => encode_number(value as f64, (i128::from(value) - value as f64 as i128) as i16, term),
            Self::UInt(value) => encode_number(value as f64, (i128::from(value) - value as f64 as i128) as i16, term),
            Self::Float(value) => encode_number(value, 0, term),
            Self::Text(text) => {
                term.push(tag::TEXT);
                term.extend_from_slice(text.as_bytes());
            }
            Self::Null | Self::List(_) | Self::Object(_) => return false,
        }
        true
    }

    /// Replaces `term` with the term of the instant, if this is a string that is a date.
    #[inline]
    fn date_term(self, term: &mut Vec<u8>) -> bool {
        matches!(self, Self::Text(text) if Instant::parse(text).map(|instant| encode_date(instant, term)).is_some())
    }

    /// Replaces `term` with the key by which the value sorts: its scalar term, or that of its instant if it is a date.
    pub(crate) fn sort_key(self, term: &mut Vec<u8>) -> bool {
        self.date_term(term) || self.scalar_term(term)
    }

    /// Whether the value, or its instant, lies in one of `spans`, which must be sorted and disjoint. `term` is a scratch
    /// buffer.
    #[inline]
    pub(super) fn is_in(self, spans: &[TermRange], term: &mut Vec<u8>) -> bool {
        let has = |term: &[u8]| {
            spans.get(spans.partition_point(|span| &*span.end <= term)).is_some_and(|span| &*span.start <= term)
        };
        let has_dates = || spans.last().is_some_and(|span| span.start.first() == Some(&tag::DATE));
        self.scalar_term(term) && (has(term) || has_dates() && self.date_term(term) && has(term))
    }

    /// Calls `visit` on each term under which the attribute index lists this value, without those of a list's elements.
    /// `term` is a scratch buffer.
    #[inline]
    pub(super) fn for_each_index_term(self, term: &mut Vec<u8>, mut visit: impl FnMut(&[u8])) {
        match self {
            Self::Null => visit(&[tag::NULL]),
            Self::List(items) => visit(&length_term(items.len() as u64)),
            Self::Object(members) => match Point::of(members).filter(|point| point.is_in_range()) {
                Some(point) => visit(&cell_term(point.cell())),
                None => visit(&[tag::OBJECT]),
            },
            Self::Text(text) if 1 + text.len() >= MAX_TERM_BYTES => visit(&long_text_term(text.as_bytes())),
            _ => {
                self.scalar_term(term);
                visit(term);
                if self.date_term(term) {
                    visit(term);
                }
            }
        }
    }
}

impl Value {
    /// The boolean, number or string that has this term. Equal numbers share a term, so 2.0 comes back as 2.
    pub(crate) fn from_term(term: &[u8]) -> Option<Self> {
        match term.split_first()? {
            (&tag::BOOLEAN, [value]) => Some(Self::Bool(*value != 0)),
            (&tag::NUMBER, bytes) => decode_number(bytes),
            (&tag::TEXT, bytes) => str::from_utf8(bytes).ok().map(Self::from),
            _ => None,
        }
    }

    /// Bytes that are equal exactly where `$eq` holds. Nulls, lists and objects have none.
    pub(crate) fn identity(&self) -> Option<Vec<u8>> {
        let mut term = Vec::new();
        self.view().scalar_term(&mut term).then_some(term)
    }

    /// Bytes in the order in which records are sorted by an attribute: booleans, numbers, other strings by code point,
    /// and then dates by instant. Nulls, lists and objects have none.
    pub(crate) fn sort_key(&self) -> Option<Vec<u8>> {
        let mut key = Vec::new();
        self.view().sort_key(&mut key).then_some(key)
    }
}
