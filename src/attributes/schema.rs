//! The schema of an index: which kinds of value (boolean, number, string) each attribute holds. It is inferred from the
//! rows as they are written, and used to type-check predicates.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::map::Attributes;
use super::term::{BOOLEAN, NUMBER, OBJECT, TEXT};
use super::value::Value;

/// A bit set of value kinds. The bit of a kind is `1 << tag`, where the tag is the first byte of its terms (its encoded
/// values). A list has the kind of its elements, and an empty list has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct KindSet(u8);

impl KindSet {
    pub(super) fn of_term(term: &[u8]) -> Self {
        // `& !1` clears the bit of tag 0, the empty list.
        Self(1 << term[0] & !1)
    }

    /// The union of the two sets.
    pub(crate) fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Adds these kinds to the entry of the attribute `name` in `schema`.
    pub(crate) fn add_to(self, schema: &mut Schema, name: &str) {
        let known = schema.entry(name.to_owned()).or_default();
        *known = known.with(self);
    }

    /// Whether this set is not empty and has no kind in common with `other`.
    pub(super) fn excludes(self, other: Self) -> bool {
        self.0 != 0 && self.0 & other.0 == 0
    }

    pub(crate) fn names(self) -> Vec<&'static str> {
        let all = [(BOOLEAN, "boolean"), (NUMBER, "number"), (TEXT, "string"), (OBJECT, "object")].into_iter();
        all.filter(|(kind, _)| self.0 >> kind & 1 == 1).map(|(_, name)| name).collect()
    }
}

/// The kinds of each attribute.
pub(crate) type Schema = BTreeMap<String, KindSet>;

/// The schema with each set of kinds as a list of names, such as `["number", "string"]`.
pub(crate) fn describe_schema(schema: &Schema) -> BTreeMap<String, Vec<String>> {
    schema.iter().map(|(name, kinds)| (name.clone(), kinds.names().into_iter().map(String::from).collect())).collect()
}

impl Value {
    pub(crate) fn kinds(&self) -> KindSet {
        KindSet(match self {
            Self::Bool(_) => 1 << BOOLEAN,
            Self::Int(_) | Self::UInt(_) | Self::Float(_) => 1 << NUMBER,
            Self::Null => 0,
            Self::Object(_) => 1 << OBJECT,
            Self::List(values) => values.iter().fold(0, |kinds, value| kinds | value.kinds().0),
            Self::Text(_) => 1 << TEXT,
            Self::Ints(values) => u8::from(!values.is_empty()) << NUMBER,
            Self::Texts(values) => u8::from(!values.is_empty()) << TEXT,
        })
    }
}

impl Attributes {
    /// Whether `schema` already records the name and kind of each of these attributes.
    pub(crate) fn is_covered_by(&self, schema: &Schema) -> bool {
        self.iter().all(|(name, value)| schema.get(name).is_some_and(|&known| known.with(value.kinds()) == known))
    }

    pub(crate) fn extend_schema(&self, schema: &mut Schema) {
        self.iter().for_each(|(name, value)| value.kinds().add_to(schema, name));
    }
}
