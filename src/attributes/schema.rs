//! The schema of an index: which kinds of value (boolean, number, string, object) each field holds, where a field is an
//! attribute or a path into one. It is inferred from the rows as they are written, and used to type-check predicates.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::field::{MAX_FIELD_NAME_BYTES, MAX_NESTED_FIELDS, for_each_field};
use super::map::Attributes;
use super::term::tag;
use super::value::{ListRef, ValueRef};

/// A bit set of value kinds. The bit of a kind is `1 << tag`, where the tag is the first byte of its terms (its encoded
/// values). A list has the kinds of its elements, and a null has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct KindSet(u8);

impl KindSet {
    pub(super) const TEXT: Self = Self(1 << tag::TEXT);
    pub(super) const OBJECT: Self = Self(1 << tag::OBJECT);
    /// Not a kind, but a mark that the schema may lack fields inside this one, or some of their kinds.
    const UNLISTED: Self = Self(1 << 7);

    pub(crate) fn of(value: ValueRef) -> Self {
        match value {
            ValueRef::Null => Self::default(),
            ValueRef::Bool(_) => Self(1 << tag::BOOLEAN),
            ValueRef::Int(_) | ValueRef::UInt(_) | ValueRef::Float(_) => Self(1 << tag::NUMBER),
            ValueRef::Text(_) => Self::TEXT,
            ValueRef::Object(_) => Self::OBJECT,
            ValueRef::List(items @ ListRef::Values(_)) => items.iter().map(Self::of).fold(Self::default(), Self::with),
            ValueRef::List(items) => items.get(0).map(Self::of).unwrap_or_default(),
        }
    }

    /// The union of the two sets.
    pub(crate) fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    fn contains(self, other: Self) -> bool {
        self.with(other) == self
    }

    /// These kinds, for a field whose objects' members are not all in the schema.
    pub(crate) fn with_unlisted_members(self) -> Self {
        if self.contains(Self::OBJECT) { self.with(Self::UNLISTED) } else { self }
    }

    /// Adds these kinds to the entry of the field `name` in `schema`.
    pub(crate) fn add_to(self, schema: &mut Schema, name: &str) {
        let known = schema.entry(name.to_owned()).or_default();
        *known = known.with(self);
    }

    /// Whether this set is not empty and has no kind in common with `other`.
    pub(super) fn excludes(self, other: Self) -> bool {
        self.0 != 0 && self.0 & other.0 == 0
    }

    pub(crate) fn names(self) -> Vec<&'static str> {
        let all = [(tag::BOOLEAN, "boolean"), (tag::NUMBER, "number"), (tag::TEXT, "string"), (tag::OBJECT, "object")];
        all.into_iter().filter(|(kind, _)| self.0 >> kind & 1 == 1).map(|(_, name)| name).collect()
    }
}

/// The kinds of each field.
pub(crate) type Schema = BTreeMap<String, KindSet>;

/// The schema with each set of kinds as a list of names, such as `["number", "string"]`.
pub(crate) fn describe_schema(schema: &Schema) -> BTreeMap<String, Vec<String>> {
    schema.iter().map(|(name, kinds)| (name.clone(), kinds.names().into_iter().map(String::from).collect())).collect()
}

/// Whether `field` may have values that `schema` does not record.
pub(crate) fn may_be_unlisted(schema: &Schema, field: &str) -> bool {
    let mut outer = field.match_indices('.').map(|(end, _)| &field[..end]);
    outer.any(|outer| field.len() > MAX_FIELD_NAME_BYTES || has_unlisted_members(schema, outer))
}

fn has_unlisted_members(schema: &Schema, field: &str) -> bool {
    schema.get(field).is_some_and(|kinds| kinds.contains(KindSet::UNLISTED))
}

impl Attributes {
    /// Whether [`Self::extend_schema`] would leave `schema` as it is.
    pub(crate) fn is_covered_by(&self, schema: &Schema) -> bool {
        let mut is_covered = true;
        for (name, value) in self.iter() {
            for_each_field(name, value.view(), |field, value, _| {
                let known = schema.get(field);
                is_covered &= known.is_some_and(|known| known.contains(KindSet::of(value)));
                is_covered && known.is_some_and(|known| !known.contains(KindSet::UNLISTED))
            });
        }
        is_covered
    }

    pub(crate) fn extend_schema(&self, schema: &mut Schema) {
        for (name, value) in self.iter() {
            for_each_field(name, value.view(), |field, value, _| {
                let fits = field == name || schema.len() < MAX_NESTED_FIELDS || schema.contains_key(field);
                if fits {
                    KindSet::of(value).add_to(schema, field)
                } else {
                    KindSet::UNLISTED.add_to(schema, name)
                }
                fits && !has_unlisted_members(schema, field)
            });
        }
    }
}
