//! Fields, the units of the attribute index and of the schema.
//!
//! A field has all values that are reached by the same keys, through any lists. Its name is those keys joined by dots,
//! so `{"a": [{"b": 1}]}` has the fields `a` and `a.b`. Different paths can thus share a field. Its [`Traits`] tell
//! whether they do, and so whether a lookup in the field answers a condition exactly or only gives candidates.

use std::ops::BitOr;

use serde::{Deserialize, Serialize};

use super::term::tag;
use super::value::ValueRef;
use crate::ragged::Ragged;

/// Nested fields with longer names are neither indexed nor in the schema.
pub(crate) const MAX_FIELD_NAME_BYTES: usize = 256;
/// An attribute index or a schema takes no new nested field once it has this many fields. That bounds both
/// where objects are used as maps, with other keys in every record.
pub(crate) const MAX_NESTED_FIELDS: usize = 4096;

/// A bit set of facts about the values of a field. It is part of the file format.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Traits(u8);

impl Traits {
    pub(crate) const NONE: Self = Self(0);
    /// Some value is under a top-level key.
    pub(crate) const TOP_LEVEL: Self = Self(1);
    /// Some value is inside an object.
    pub(crate) const NESTED: Self = Self(1 << 1);
    /// Some value is inside an object that is inside a list.
    pub(crate) const IN_LIST: Self = Self(1 << 2);
    /// The field has values that its name, taken as a path, does not select: those in a list of lists, those reached by
    /// a key with a dot, or nested ones beside a top-level key of the same name.
    pub(crate) const IRREGULAR: Self = Self(1 << 3);
    pub(crate) const LISTS: Self = Self(1 << 4);
    pub(crate) const FLOATS: Self = Self(1 << 5);
    /// Some string with a `TEXT` term is not a date.
    pub(crate) const PLAIN_TEXT: Self = Self(1 << 6);
    /// Every field is top-level or nested, so each has one of these.
    pub(crate) const ANY: Self = Self(Self::TOP_LEVEL.0 | Self::NESTED.0);

    pub(crate) fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// These traits if `condition` holds, and else none.
    pub(crate) fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::NONE }
    }

    /// The traits of a field that has the values of two.
    pub(crate) fn merged(self, other: Self) -> Self {
        let both = self | other;
        both | Self::IRREGULAR.when(both.0 & Self::ANY.0 == Self::ANY.0)
    }
}

impl BitOr for Traits {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Calls `visit` on the top-level attribute `name` and on the fields inside it. `visit` is given a field's name, one of
/// its values and the traits of the way there, and returns whether to go on into that value.
#[inline]
pub(crate) fn for_each_field<'a>(
    name: &str,
    value: ValueRef<'a>,
    mut visit: impl FnMut(&str, ValueRef<'a>, Traits) -> bool,
) {
    if visit(name, value, Traits::TOP_LEVEL) && value.may_have_members() {
        let route = Traits::NESTED | Traits::IRREGULAR.when(name.contains('.'));
        visit_members(&mut name.to_owned(), value, route, &mut visit);
    }
}

fn visit_members<'a>(
    name: &mut String,
    value: ValueRef<'a>,
    route: Traits,
    visit: &mut dyn FnMut(&str, ValueRef<'a>, Traits) -> bool,
) {
    match value {
        ValueRef::List(items) if value.may_have_members() => items.iter().for_each(|item| {
            let route = route | Traits::IN_LIST | Traits::IRREGULAR.when(matches!(item, ValueRef::List(_)));
            visit_members(name, item, route, visit);
        }),
        ValueRef::Object(members) => {
            let length = name.len();
            for (key, value) in members.iter().filter(|(key, _)| length + 1 + key.len() <= MAX_FIELD_NAME_BYTES) {
                name.extend([".", key]);
                let route = route | Traits::IRREGULAR.when(key.contains('.'));
                if visit(name, value.view(), route) {
                    visit_members(name, value.view(), route, visit);
                }
                name.truncate(length);
            }
        }
        _ => {}
    }
}

/// The terms of one field in some rows, in the order in which they were added.
#[derive(Default)]
pub(crate) struct FieldTerms {
    pub(crate) traits: Traits,
    /// Whether some row has several values, counting the elements of a list in place of the list.
    pub(crate) is_multi_valued: bool,
    pub(crate) terms: Ragged<u8>,
    /// The row of each term.
    pub(crate) rows: Vec<u32>,
    last_row_with_value: Option<u32>,
}

impl FieldTerms {
    /// Adds the terms of a value, and of its elements. A row's values must be added one after another. `route` is from
    /// [`for_each_field`], and `term` is a scratch buffer.
    pub(crate) fn add(&mut self, row: u32, value: ValueRef, route: Traits, term: &mut Vec<u8>) {
        let mut last_tag = 0;
        value.for_each_index_term(term, |term| {
            self.terms.push(term.iter().copied());
            self.rows.push(row);
            last_tag = term[0];
        });
        let own = Traits::PLAIN_TEXT.when(last_tag == tag::TEXT)
            | Traits::LISTS.when(last_tag == tag::LIST)
            | Traits::FLOATS.when(matches!(value, ValueRef::Float(_)));
        self.traits = self.traits.merged(route | own);
        match value {
            ValueRef::List(items) => items.iter().for_each(|item| {
                self.add(row, item, route | Traits::IRREGULAR.when(matches!(item, ValueRef::List(_))), term);
            }),
            _ => self.is_multi_valued |= self.last_row_with_value.replace(row) == Some(row),
        }
    }
}
