//! Values as terms: bytes that order as the values do, each kind apart. Every condition is a range of terms.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Attributes, Value};

/// A term's first byte. An empty list has a term too, so that it exists.
const NOTHING: u8 = 0;
const BOOLEAN: u8 = 1;
const NUMBER: u8 = 2;
const TEXT: u8 = 3;

/// Which of booleans, numbers and text an attribute holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Kinds(u8);

impl Kinds {
    pub(super) fn of_term(term: &[u8]) -> Self {
        Self(1 << term[0] & !1)
    }

    pub(crate) fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Notes in `schema` that the attribute `name` holds these too.
    pub(crate) fn add_to(self, schema: &mut Schema, name: &str) {
        let known = schema.entry(name.to_owned()).or_default();
        *known = known.with(self);
    }

    /// Whether a value of `other` could not match any of these, though there are some.
    pub(super) fn rules_out(self, other: Self) -> bool {
        self.0 != 0 && self.0 & other.0 == 0
    }

    pub(crate) fn names(self) -> Vec<&'static str> {
        let all = [(BOOLEAN, "boolean"), (NUMBER, "number"), (TEXT, "string")].into_iter();
        all.filter(|(kind, _)| self.0 >> kind & 1 == 1).map(|(_, name)| name).collect()
    }
}

/// The kinds of each attribute.
pub(crate) type Schema = BTreeMap<String, Kinds>;

/// The same in words.
pub(crate) fn described(schema: &Schema) -> BTreeMap<String, Vec<String>> {
    schema.iter().map(|(name, kinds)| (name.clone(), kinds.names().into_iter().map(String::from).collect())).collect()
}

/// A number is its nearest float, and then how far an integer lies from that.
fn number(nearest: f64, rest: i16, term: &mut Vec<u8>) {
    let bits = (nearest + 0.0).to_bits();
    term.push(NUMBER);
    term.extend((bits ^ ((bits as i64 >> 63) as u64 | 1 << 63)).to_be_bytes());
    term.extend((rest as u16 ^ 1 << 15).to_be_bytes());
}

impl Value {
    /// Whether `holds` for any of its terms, each of which is made in `term`.
    pub(crate) fn any_term(&self, term: &mut Vec<u8>, mut holds: impl FnMut(&[u8]) -> bool) -> bool {
        let mut test = |make: &dyn Fn(&mut Vec<u8>)| {
            term.clear();
            make(term);
            holds(term)
        };
        let whole = |value: i64, term: &mut Vec<u8>| {
            number(value as f64, (i128::from(value) - value as f64 as i128) as i16, term)
        };
        let text = |value: &str, term: &mut Vec<u8>| {
            term.push(TEXT);
            term.extend_from_slice(value.as_bytes());
        };
        match self {
            Self::Bool(value) => test(&|term| term.extend([BOOLEAN, u8::from(*value)])),
            Self::Int(value) => test(&|term| whole(*value, term)),
            Self::Float(value) => test(&|term| number(*value, 0, term)),
            Self::Text(value) => test(&|term| text(value, term)),
            Self::Ints(values) if !values.is_empty() => values.iter().any(|value| test(&|term| whole(*value, term))),
            Self::Texts(values) if !values.is_empty() => values.iter().any(|value| test(&|term| text(value, term))),
            Self::Ints(_) | Self::Texts(_) => test(&|term| term.push(NOTHING)),
        }
    }

    pub(crate) fn kinds(&self) -> Kinds {
        Kinds(match self {
            Self::Bool(_) => 1 << BOOLEAN,
            Self::Int(_) | Self::Float(_) => 1 << NUMBER,
            Self::Text(_) => 1 << TEXT,
            Self::Ints(values) => u8::from(!values.is_empty()) << NUMBER,
            Self::Texts(values) => u8::from(!values.is_empty()) << TEXT,
        })
    }
}

impl Attributes {
    /// Whether `schema` already has all their kinds.
    pub(crate) fn are_within(&self, schema: &Schema) -> bool {
        self.iter().all(|(name, value)| schema.get(name).is_some_and(|&known| known.with(value.kinds()) == known))
    }

    pub(crate) fn extend_schema(&self, schema: &mut Schema) {
        self.iter().for_each(|(name, value)| value.kinds().add_to(schema, name));
    }
}
