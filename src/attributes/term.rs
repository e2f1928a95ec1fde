//! Encodes attribute values as terms: byte strings whose lexicographic order is the order of the values.
//!
//! A term starts with a tag for its kind (boolean, number or text), so each kind is one contiguous range, and every
//! comparison is a set of term ranges. A list has one term per element. Terms are stored in the attribute index, so
//! this encoding is part of the file format.

use std::ops::Range;

use super::value::Value;

/// A half-open range of terms.
pub(crate) type TermRange = Range<Vec<u8>>;

/// The tags, each the first byte of a term. An empty list has a term of its own, so that `$exists` matches it.
const EMPTY_LIST: u8 = 0;
pub(super) const BOOLEAN: u8 = 1;
pub(super) const NUMBER: u8 = 2;
pub(super) const TEXT: u8 = 3;
pub(super) const OBJECT: u8 = 4;
const NULL: u8 = 5;

/// Appends the term of a number: the `f64` nearest to it, then the `remainder` (integer minus that float), which keeps
/// integers above 2^53 exact. Both are big-endian, with their bits flipped so that unsigned order is numeric order.
/// Adding 0.0 turns -0.0 into 0.0.
fn encode_number(nearest: f64, remainder: i16, term: &mut Vec<u8>) {
    let bits = (nearest + 0.0).to_bits();
    term.push(NUMBER);
    term.extend((bits ^ ((bits as i64 >> 63) as u64 | 1 << 63)).to_be_bytes());
    term.extend((remainder as u16 ^ 1 << 15).to_be_bytes());
}

impl Value {
    /// Encodes each of the value's terms into the scratch buffer `term`, until `accept` returns true. Returns whether
    /// it did.
    pub(crate) fn any_term(&self, term: &mut Vec<u8>, mut accept: impl FnMut(&[u8]) -> bool) -> bool {
        let mut test = |make: &dyn Fn(&mut Vec<u8>)| {
            term.clear();
            make(term);
            accept(term)
        };
        let integer = |value: i64, term: &mut Vec<u8>| {
            encode_number(value as f64, (i128::from(value) - value as f64 as i128) as i16, term)
        };
        let text = |value: &str, term: &mut Vec<u8>| {
            term.push(TEXT);
            term.extend_from_slice(value.as_bytes());
        };
        match self {
            Self::Bool(value) => test(&|term| term.extend([BOOLEAN, u8::from(*value)])),
            Self::Int(value) => test(&|term| integer(*value, term)),
            Self::Float(value) => test(&|term| encode_number(*value, 0, term)),
            Self::Text(value) => test(&|term| text(value, term)),
            Self::Ints(values) if !values.is_empty() => values.iter().any(|value| test(&|term| integer(*value, term))),
            Self::Texts(values) if !values.is_empty() => values.iter().any(|value| test(&|term| text(value, term))),
            Self::UInt(value) => {
                test(&|term| encode_number(*value as f64, (i128::from(*value) - *value as f64 as i128) as i16, term))
            }
            Self::Null => test(&|term| term.push(NULL)),
            Self::Object(_) => test(&|term| term.push(OBJECT)),
            Self::List(values) if !values.is_empty() => {
                values.iter().any(|value| value.any_term(term, &mut accept as &mut dyn FnMut(&[u8]) -> bool))
            }
            Self::Ints(_) | Self::Texts(_) | Self::List(_) => test(&|term| term.push(EMPTY_LIST)),
        }
    }

    /// Whether any of the value's terms lies in one of `spans`, which must be sorted and disjoint. `term` is a scratch
    /// buffer.
    pub(crate) fn in_any_range(&self, spans: &[TermRange], term: &mut Vec<u8>) -> bool {
        self.any_term(term, |term| {
            spans.get(spans.partition_point(|span| &*span.end <= term)).is_some_and(|span| &*span.start <= term)
        })
    }
}
