//! Plans the [`Cover`] of a condition, from the fields of the attribute index that its path reaches and from its test.

use std::sync::Arc;

use super::cover::{Cover, FieldLookup};
use super::predicate::{Predicate, Test, Type};
use crate::attributes::field::{MAX_FIELD_NAME_BYTES, Traits};
use crate::attributes::path::Path;
use crate::attributes::term::{TermRange, length_term, tag};

/// A path that could be in more fields than this is not looked up.
const MAX_FIELDS: usize = 4;

/// Where the values that a path selects are in the index.
#[derive(Clone)]
pub(super) struct Place {
    /// Empty if they are not known.
    pub(super) fields: Arc<[String]>,
    inexact_if: Traits,
    /// Whether tests apply to the elements of a list, in place of the list.
    is_flattened: bool,
}

impl Place {
    /// The place of `path`, applied to a record or else to the objects at `outer`.
    pub(super) fn new(path: &Path, outer: Option<&Self>) -> Self {
        let Some(outer) = outer else {
            let fields = path.fields().map(String::from).collect();
            return Self { fields, inexact_if: path.inexact_if(), is_flattened: false };
        };
        let outer = outer.fields_to_look_up();
        let fields = outer.iter().flat_map(|outer| path.fields().map(move |inner| format!("{outer}.{inner}")));
        let fields = Some(fields.collect::<Vec<_>>()).filter(|fields| fields.len() <= MAX_FIELDS).unwrap_or_default();
        Self { fields: fields.into(), inexact_if: Traits::ANY, is_flattened: false }
    }

    /// The fields, or none if one has a name past [`MAX_FIELD_NAME_BYTES`]. Every lookup and every nested path copies the
    /// names, so a long one would make a filter take thousands of times its size in memory.
    fn fields_to_look_up(&self) -> &[String] {
        if self.fields.iter().any(|field| field.len() > MAX_FIELD_NAME_BYTES) { &[] } else { &self.fields[..] }
    }

    fn inexact(&self) -> Self {
        Self { inexact_if: Traits::ANY, ..self.clone() }
    }

    fn lookup(&self, spans: Arc<[TermRange]>, in_all: bool, inexact_if: Traits) -> Cover {
        let inexact_if = self.inexact_if | inexact_if;
        let lookup = |field: &String| {
            Cover::Field(FieldLookup { field: field.clone(), spans: spans.clone(), in_all, inexact_if })
        };
        match self.fields_to_look_up() {
            [] => Cover::Everything,
            [field] => lookup(field),
            fields => Cover::Or(fields.iter().map(lookup).collect()),
        }
    }

    fn any_of(&self, spans: impl Into<Arc<[TermRange]>>, inexact_if: Traits) -> Cover {
        self.lookup(spans.into(), false, inexact_if)
    }

    /// The cover of the condition that each of `spans` has some value or element.
    pub(super) fn cover_bounds(&self, spans: Vec<TermRange>) -> Cover {
        self.lookup(spans.into(), true, Traits::NONE)
    }

    /// The cover of the condition that some value passes `test`.
    pub(super) fn cover(&self, test: &Test) -> Cover {
        // A field has the terms of both a list and its elements. A test of only one of the two is then not exact.
        let unless_flattened = Traits::LISTS.when(!self.is_flattened);
        let every_term = || [Vec::new()..vec![u8::MAX]];
        match test {
            Test::Any(test) if !self.is_flattened => Self { is_flattened: true, ..self.clone() }.cover(test),
            Test::Any(test) | Test::Element(test) => self.inexact().cover(test),
            Test::In(spans) => self.any_of(spans.clone(), unless_flattened),
            Test::All(tests) => match &tests[..] {
                [] => self.any_of(every_term(), Traits::LISTS.when(self.is_flattened)),
                [Test::In(spans), Test::Type(types)] | [Test::Type(types), Test::In(spans)]
                    if *types == [Type::Integer] && spans.iter().all(|span| span.start[0] == tag::NUMBER) =>
                {
                    self.any_of(spans.clone(), unless_flattened | Traits::FLOATS)
                }
                _ => Cover::And(tests.iter().map(|test| self.inexact().cover(test)).collect()),
            },
            Test::Not(_) => self.any_of(every_term(), Traits::ANY),
            Test::Type(types) => {
                let inexact_if = types.iter().fold(unless_flattened, |traits, kind| match kind {
                    Type::Integer => traits | Traits::FLOATS,
                    Type::Float => Traits::ANY,
                    Type::List => traits | Traits::LISTS,
                    _ => traits,
                });
                let mut tags: Vec<u8> = types.iter().flat_map(|kind| kind.tags()).copied().collect();
                tags.sort_unstable();
                tags.dedup();
                self.any_of(Vec::from_iter(tags.into_iter().map(tag::span)), inexact_if)
            }
            Test::Length(lengths) => {
                let span = length_term(lengths.start).into()..length_term(lengths.end).into();
                self.any_of([span], Traits::ANY.when(self.is_flattened))
            }
            Test::Contains(_) | Test::Words(_) => self.any_of([tag::span(tag::TEXT)], Traits::ANY),
            Test::Within(area) => self.any_of(area.spans(), Traits::ANY),
            Test::Object(predicate) => {
                Cover::And(vec![self.inexact().cover(&Test::Type(vec![Type::Object])), candidates(predicate)])
            }
        }
    }
}

/// The cover of a predicate on the members of nested objects.
fn candidates(predicate: &Predicate) -> Cover {
    match predicate {
        Predicate::And(parts) => Cover::And(parts.iter().map(candidates).collect()),
        Predicate::Or(parts) | Predicate::AtLeast(1.., parts) => Cover::Or(parts.iter().map(candidates).collect()),
        Predicate::Condition(condition) => condition.cover.clone(),
        _ => Cover::Everything,
    }
}

impl Type {
    fn tags(self) -> &'static [u8] {
        match self {
            Self::Null => &[tag::NULL],
            Self::Boolean => &[tag::BOOLEAN],
            Self::Integer | Self::Float | Self::Number => &[tag::NUMBER],
            Self::String => &[tag::TEXT],
            Self::Date => &[tag::DATE],
            Self::List => &[tag::LIST],
            Self::Object => &[tag::OBJECT, tag::POINT],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_name_is_not_copied_into_lookups_or_nested_paths() {
        let long = Place::new(&Path::new(&"a".repeat(MAX_FIELD_NAME_BYTES + 1)), None);
        assert!(matches!(long.cover(&Test::Length(0..1)), Cover::Everything));
        assert!(Place::new(&Path::new("b"), Some(&long)).fields.is_empty());

        let short = Place::new(&Path::new(&"a".repeat(MAX_FIELD_NAME_BYTES)), None);
        assert!(matches!(short.cover(&Test::Length(0..1)), Cover::Field(_)));
    }
}
