//! The parsed tree of a predicate (a condition on attributes and ids), and its evaluation on one row.
//!
//! Comparisons are expressed as spans: half-open ranges of terms, the order-preserving byte encoding of values.

use std::ops::Range;
use std::sync::Arc;

use super::area::Area;
use super::cover::Cover;
use super::words::Words;
use crate::attributes::date::Instant;
use crate::attributes::map::Attributes;
use crate::attributes::path::Path;
use crate::attributes::point::Point;
use crate::attributes::term::TermRange;
use crate::attributes::value::ValueRef;

#[derive(Clone)]
pub(crate) enum Predicate {
    And(Vec<Predicate>),
    Or(Vec<Predicate>),
    Not(Box<Predicate>),
    /// At least so many of the parts match.
    AtLeast(usize, Vec<Predicate>),
    Condition(Arc<Condition>),
    /// The id lies in one of the ranges, which are sorted and disjoint.
    Ids(Arc<[Range<u64>]>),
    /// A condition that other parts of the index may answer, and what it means if they do not.
    External(Arc<External>, Box<Predicate>),
}

/// Holds if each test is passed by some value that the path selects.
pub(crate) struct Condition {
    pub(super) path: Arc<Path>,
    pub(super) tests: Vec<Test>,
    /// How the attribute index finds the matches.
    pub(crate) cover: Cover,
}

pub(crate) enum External {
    /// The string id lies in one of the ranges, which are sorted and disjoint.
    StringIds(Vec<Range<Vec<u8>>>),
    Text {
        path: Arc<Path>,
        text: String,
    },
    HasField(String),
}

/// A test of one value. Only [`Test::Any`] and [`Test::Element`] look at the elements of a list.
pub(super) enum Test {
    All(Vec<Test>),
    Not(Box<Test>),
    /// The value passes, or it is a list and one of its elements does.
    Any(Box<Test>),
    /// The value is a list, and one of its elements passes.
    Element(Box<Test>),
    /// The value lies in one of the spans, which are sorted and disjoint.
    In(Arc<[TermRange]>),
    Type(Vec<Type>),
    /// The value is a list whose length is in the range.
    Length(Range<u64>),
    Contains(String),
    Words(Words),
    Within(Box<Area>),
    /// The value is an object whose members match.
    Object(Predicate),
}

#[derive(Clone, Copy, PartialEq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Type {
    Null,
    Boolean,
    Integer,
    Float,
    Number,
    String,
    Date,
    List,
    Object,
}

impl Predicate {
    pub(super) fn never() -> Self {
        Self::Or(Vec::new())
    }

    pub(super) fn negated(self) -> Self {
        Self::Not(Box::new(self))
    }

    pub(super) fn all_of(mut parts: Vec<Self>) -> Self {
        if parts.len() == 1 { parts.remove(0) } else { Self::And(parts) }
    }

    /// Evaluates the predicate on one row. `term` is a scratch buffer.
    pub(crate) fn matches(&self, id: u64, attributes: &Attributes, term: &mut Vec<u8>) -> bool {
        match self {
            Self::And(parts) => parts.iter().all(|part| part.matches(id, attributes, term)),
            Self::Or(parts) => parts.iter().any(|part| part.matches(id, attributes, term)),
            Self::Not(part) => !part.matches(id, attributes, term),
            Self::AtLeast(count, parts) => {
                parts.iter().filter(|part| part.matches(id, attributes, term)).take(*count).count() == *count
            }
            Self::Condition(condition) => {
                condition.tests.iter().all(|test| condition.path.any(attributes, |value| test.passes(value, term)))
            }
            Self::Ids(ranges) => Self::has_id(ranges, id),
            Self::External(_, otherwise) => otherwise.matches(id, attributes, term),
        }
    }

    /// Whether `id` lies in one of `ranges`, which are sorted and disjoint.
    pub(crate) fn has_id(ranges: &[Range<u64>], id: u64) -> bool {
        ranges.get(ranges.partition_point(|ids| ids.end <= id)).is_some_and(|ids| ids.start <= id)
    }
}

impl Test {
    fn passes(&self, value: ValueRef, term: &mut Vec<u8>) -> bool {
        match (self, value) {
            (Self::All(tests), _) => tests.iter().all(|test| test.passes(value, term)),
            (Self::Not(test), _) => !test.passes(value, term),
            (Self::Any(test) | Self::Element(test), ValueRef::List(items)) => {
                items.iter().any(|item| test.passes(item, term))
            }
            (Self::Any(test), _) => test.passes(value, term),
            (Self::In(spans), _) => value.is_in(spans, term),
            (Self::Type(types), _) => types.iter().any(|kind| kind.includes(value)),
            (Self::Length(lengths), ValueRef::List(items)) => lengths.contains(&(items.len() as u64)),
            (Self::Contains(part), ValueRef::Text(text)) => text.contains(part),
            (Self::Words(words), _) => words.are_in(value),
            (Self::Within(area), ValueRef::Object(members)) => Point::of(members).is_some_and(|at| area.contains(at)),
            // The parser allows no condition on ids here.
            (Self::Object(predicate), ValueRef::Object(members)) => predicate.matches(0, members, term),
            _ => false,
        }
    }
}

impl Type {
    fn includes(self, value: ValueRef) -> bool {
        match value {
            ValueRef::Null => self == Self::Null,
            ValueRef::Bool(_) => self == Self::Boolean,
            ValueRef::Int(_) | ValueRef::UInt(_) => matches!(self, Self::Integer | Self::Number),
            ValueRef::Float(_) => matches!(self, Self::Float | Self::Number),
            ValueRef::Text(text) => self == Self::String || self == Self::Date && Instant::parse(text).is_some(),
            ValueRef::List(_) => self == Self::List,
            ValueRef::Object(_) => self == Self::Object,
        }
    }
}
