//! The parsed tree of a predicate (a condition on attributes and ids), and its evaluation on one row.
//!
//! Comparisons are expressed as spans: half-open ranges of terms, the order-preserving byte encoding of values.

use std::collections::BTreeSet;
use std::ops::Range;

use super::map::Attributes;
use super::schema::KindSet;
use super::term::TermRange;

pub(crate) enum Predicate {
    And(Vec<Predicate>),
    Or(Vec<Predicate>),
    Not(Box<Predicate>),
    /// Some value of the named attribute lies in one of the spans, which are sorted and disjoint.
    InAnyRange(String, Vec<TermRange>),
    /// Every span contains some value of the named attribute. For a list, each span may contain a different element.
    InAllRanges(String, Vec<TermRange>),
    /// The id lies in one of the ranges, which are sorted and disjoint.
    Ids(Vec<Range<u64>>),
}

/// A constant that the attribute `name` is compared with, kept for type checking.
pub(super) struct Operand {
    /// Where the constant is in the predicate, such as `filter.year.$gte`.
    pub(super) path: String,
    pub(super) name: String,
    pub(super) kinds: KindSet,
}

/// The constants, attributes and ids that a predicate refers to.
#[derive(Default)]
pub(super) struct References {
    /// The first operand of each kind (boolean, number or string) in each condition.
    pub(super) operands: Vec<Operand>,
    pub(super) attribute_names: BTreeSet<String>,
    /// Whether `$id` is compared with a value.
    pub(super) references_ids: bool,
}

impl Predicate {
    /// Evaluates the predicate on one row. `term` is a scratch buffer.
    pub(crate) fn matches(&self, id: u64, attributes: &Attributes, term: &mut Vec<u8>) -> bool {
        match self {
            Self::And(parts) => parts.iter().all(|part| part.matches(id, attributes, term)),
            Self::Or(parts) => parts.iter().any(|part| part.matches(id, attributes, term)),
            Self::Not(part) => !part.matches(id, attributes, term),
            Self::InAnyRange(name, spans) => attributes.get(name).is_some_and(|value| value.in_any_range(spans, term)),
            Self::InAllRanges(name, spans) => {
                attributes.get(name).is_some_and(|value| spans.chunks(1).all(|span| value.in_any_range(span, term)))
            }
            Self::Ids(ranges) => Self::has_id(ranges, id),
        }
    }

    /// Whether `id` lies in one of `ranges`, which are sorted and disjoint.
    pub(crate) fn has_id(ranges: &[Range<u64>], id: u64) -> bool {
        ranges.get(ranges.partition_point(|ids| ids.end <= id)).is_some_and(|ids| ids.start <= id)
    }

    /// The terms that lie in all of `spans`, unless there are no spans.
    pub(crate) fn overlap(spans: &[TermRange]) -> Option<TermRange> {
        spans.iter().cloned().reduce(|a, b| a.start.max(b.start)..a.end.min(b.end))
    }
}
