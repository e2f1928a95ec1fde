//! Evaluates a predicate on one segment, through its attribute index.
//!
//! Each condition is first looked up, which tells how many postings (rows listed under a value) it has. If one part of a
//! conjunction has few, only its rows are read, and the other parts test those rows. The cost then follows the most
//! selective part, however many rows the others match. Rows that the index cannot decide are decoded and tested last.

use std::ops::Range;

use super::attribute_index::{AttributeIndex, Coverage};
use super::attribute_matches::{FoundTerms, Matches, Truth};
use super::reader::Segment;
use super::row_set::{RowSet, RowSetBuilder};
use crate::attributes::{Cover, FieldLookup, Filter, Predicate, TermRange};
use crate::error::Result;

/// A part of a conjunction is selective if it has at most one in this many rows. Heuristic.
const SELECTIVE_RATIO: usize = 256;
/// Finding a range of ids in a segment takes about as long as reading this many of its ids in order. Heuristic.
const IDS_PER_SEARCH: usize = 32;

/// The rows of `segment` that match `filter`, including deleted ones.
pub(in crate::store) fn matching_rows(
    filter: &Filter,
    segment: &Segment,
    index: Option<&AttributeIndex>,
) -> Result<RowSet> {
    let matches = Planner { segment, index }.predicate(filter.root())?.rows(segment)?;
    let (Some(possible), Some(index)) = (&matches.possible, index) else { return Ok(matches.certain) };
    let (mut verified, term) = (RowSetBuilder::new(segment.rows()), &mut Vec::new());
    for row in possible.to_vec().into_iter().filter(|&row| !matches.certain.contains(row)) {
        let id = if filter.references_ids() { segment.id(row) } else { 0 };
        if filter.root().matches(id, &index.row(row)?, term) {
            verified.insert(row);
        }
    }
    Ok(matches.certain.union(verified.finish(), segment.rows()))
}

/// A predicate whose conditions have been looked up.
struct Plan<'a> {
    node: Node<'a>,
    /// An upper bound on the matching rows.
    bound: usize,
}

enum Node<'a> {
    /// The part with the lowest bound is first.
    And(Vec<Plan<'a>>),
    Or(Vec<Plan<'a>>),
    Not(Box<Plan<'a>>),
    /// At least so many parts match. The part with the lowest bound is first.
    AtLeast(usize, Vec<Plan<'a>>),
    Terms(FoundTerms<'a>),
    /// Any row may match.
    Unindexed,
    /// Ranges of ids, and the same as ranges of positions in the segment's order of id.
    Ids(&'a [Range<u64>], Vec<Range<u32>>),
}

#[derive(Clone, Copy)]
struct Planner<'a> {
    segment: &'a Segment,
    index: Option<&'a AttributeIndex>,
}

impl<'a> Planner<'a> {
    fn predicate(self, predicate: &'a Predicate) -> Result<Plan<'a>> {
        let each = |parts: &'a [Predicate]| parts.iter().map(|part| self.predicate(part)).collect::<Result<_>>();
        Ok(self.plan(match predicate {
            Predicate::And(parts) => Node::And(each(parts)?),
            Predicate::Or(parts) => Node::Or(each(parts)?),
            Predicate::AtLeast(count, parts) => Node::AtLeast(*count, each(parts)?),
            Predicate::Not(part) => Node::Not(Box::new(self.predicate(part)?)),
            Predicate::Ids(ranges) => Node::Ids(ranges, self.ranks(ranges)),
            Predicate::External(_, otherwise) => return self.predicate(otherwise),
            Predicate::Condition(condition) => match self.index {
                Some(index) => return self.cover(&condition.cover, index),
                None => Node::Or(Vec::new()),
            },
        }))
    }

    fn cover(self, cover: &Cover, index: &'a AttributeIndex) -> Result<Plan<'a>> {
        let each = |parts: &[Cover]| parts.iter().map(|part| self.cover(part, index)).collect::<Result<_>>();
        Ok(self.plan(match cover {
            Cover::Everything => Node::Unindexed,
            Cover::And(parts) => Node::And(each(parts)?),
            Cover::Or(parts) => Node::Or(each(parts)?),
            Cover::Field(lookup) => self.field(lookup, index)?,
        }))
    }

    fn field(self, lookup: &FieldLookup, index: &'a AttributeIndex) -> Result<Node<'a>> {
        let field = match index.coverage(&lookup.field) {
            Coverage::Absent => return Ok(Node::Or(Vec::new())),
            Coverage::Unindexed => return Ok(Node::Unindexed),
            Coverage::Indexed(field) => field,
        };
        let is_exact = !field.traits.intersects(lookup.inexact_if);
        let find = |spans: &[TermRange]| FoundTerms::new(index, field, spans, is_exact).map(Node::Terms);
        if !lookup.in_all {
            return find(&lookup.spans);
        }
        let parts = lookup.alternatives(field.multi_valued).into_iter().map(|spans| Ok(self.plan(find(&spans)?)));
        parts.collect::<Result<_>>().map(Node::And)
    }

    /// The positions in the segment's order of id that have ids in `ranges`.
    fn ranks(self, ranges: &[Range<u64>]) -> Vec<Range<u32>> {
        let segment = self.segment;
        if ranges.len() <= segment.rows() as usize / IDS_PER_SEARCH {
            let ranks = ranges.iter().map(|ids| segment.rank_of(ids.start)..segment.rank_of(ids.end));
            return ranks.filter(|ranks| !ranks.is_empty()).collect();
        }
        let is_wanted = |&rank: &u32| segment.id_by_rank(rank).is_some_and(|id| Predicate::has_id(ranges, id));
        (0..segment.rows()).filter(is_wanted).map(|rank| rank..rank + 1).collect()
    }

    fn plan(self, mut node: Node<'a>) -> Plan<'a> {
        let bound = match &mut node {
            Node::And(parts) | Node::Or(parts) if parts.len() == 1 => return parts.remove(0),
            Node::And(parts) => {
                parts.sort_by_key(|part| part.bound);
                parts.first().map_or(usize::MAX, |part| part.bound)
            }
            Node::Or(parts) => parts.iter().map(|part| part.bound).sum(),
            Node::AtLeast(count, parts) => {
                parts.sort_by_key(|part| part.bound);
                necessary(*count, parts).iter().map(|part| part.bound).sum()
            }
            Node::Not(_) | Node::Unindexed => usize::MAX,
            Node::Terms(terms) => terms.postings,
            Node::Ids(_, ranks) => ranks.iter().map(|ranks| ranks.len()).sum(),
        };
        Plan { node, bound: bound.min(self.segment.rows() as usize) }
    }
}

/// The first parts, of which one matches wherever `count` of all do.
fn necessary<T>(count: usize, parts: &[T]) -> &[T] {
    &parts[..(parts.len() + 1).saturating_sub(count.max(1))]
}

impl Plan<'_> {
    fn rows(&self, segment: &Segment) -> Result<Matches> {
        let row_count = segment.rows();
        let union = |parts: &[Self]| {
            parts.iter().try_fold(Matches::default(), |rows, part| -> Result<_> {
                Ok(rows.combine(part.rows(segment)?, |a, b| a.union(b, row_count)))
            })
        };
        match &self.node {
            _ if self.bound == 0 => Ok(Matches::default()),
            Node::And(parts) => {
                let Some((first, others)) = parts.split_first() else { return Ok(RowSet::all(row_count).into()) };
                let matches = first.rows(segment)?;
                if self.bound <= row_count as usize / SELECTIVE_RATIO {
                    return Self::narrow(&matches, others, segment);
                }
                others
                    .iter()
                    .try_fold(matches, |rows, part| Ok(rows.combine(part.rows(segment)?, RowSet::intersection)))
            }
            Node::Or(parts) => union(parts),
            Node::AtLeast(count, parts) => {
                let rows = union(necessary(*count, parts))?.possible().to_vec();
                Ok(Matches::of_rows(&rows, &self.test(&rows, segment)?))
            }
            Node::Not(part) => Ok(part.rows(segment)?.complement(row_count)),
            Node::Terms(terms) => terms.rows(row_count),
            Node::Unindexed => Ok(Matches { certain: RowSet::default(), possible: Some(RowSet::all(row_count)) }),
            Node::Ids(_, ranks) => {
                let mut rows = RowSetBuilder::new(row_count);
                let found = ranks.iter().cloned().flatten().filter_map(|rank| segment.row_by_rank(rank));
                found.for_each(|row| rows.insert(row));
                Ok(rows.finish().into())
            }
        }
    }

    /// Those of `matches` that match all of `parts` too. Each part tests only the rows that are left.
    fn narrow(matches: &Matches, parts: &[Self], segment: &Segment) -> Result<Matches> {
        let mut rows = matches.possible().to_vec();
        let mut truths: Vec<Truth> = match matches.possible {
            Some(_) => rows.iter().map(|&row| matches.truth(row)).collect(),
            None => vec![Truth::Yes; rows.len()],
        };
        for part in parts {
            let both = part.test(&rows, segment)?.into_iter().zip(truths).map(|(a, b)| a.min(b));
            (rows, truths) = rows.into_iter().zip(both).filter(|row| row.1 != Truth::No).unzip();
        }
        Ok(Matches::of_rows(&rows, &truths))
    }

    /// Whether each of `rows` matches.
    fn test(&self, rows: &[u32], segment: &Segment) -> Result<Vec<Truth>> {
        let combine = |parts: &[Self], start: Truth, operator: fn(Truth, Truth) -> Truth| {
            parts.iter().try_fold(vec![start; rows.len()], |truths, part| {
                Ok(truths.into_iter().zip(part.test(rows, segment)?).map(|(a, b)| operator(a, b)).collect())
            })
        };
        match &self.node {
            Node::And(parts) => combine(parts, Truth::Yes, Truth::min),
            Node::Or(parts) => combine(parts, Truth::No, Truth::max),
            Node::Not(part) => {
                let opposite = |truth| if truth == Truth::Maybe { truth } else { (truth == Truth::No).into() };
                Ok(part.test(rows, segment)?.into_iter().map(opposite).collect())
            }
            Node::AtLeast(count, parts) => {
                // For each row, the parts that match for certain, and those that may.
                let mut counts = vec![(0, 0); rows.len()];
                for part in parts {
                    for ((certain, possible), truth) in counts.iter_mut().zip(part.test(rows, segment)?) {
                        *certain += usize::from(truth == Truth::Yes);
                        *possible += usize::from(truth != Truth::No);
                    }
                }
                let truth = |(certain, possible)| match certain >= *count {
                    false if possible >= *count => Truth::Maybe,
                    is_certain => is_certain.into(),
                };
                Ok(counts.into_iter().map(truth).collect())
            }
            Node::Terms(terms) => terms.test(rows, segment.rows()),
            Node::Unindexed => Ok(vec![Truth::Maybe; rows.len()]),
            Node::Ids(ranges, _) => {
                Ok(rows.iter().map(|&row| Predicate::has_id(ranges, segment.id(row)).into()).collect())
            }
        }
    }
}
