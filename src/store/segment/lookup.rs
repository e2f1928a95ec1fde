//! Evaluates a predicate on one segment, through its attribute index.
//!
//! Each condition is first looked up, which tells how many postings (rows listed under a value) it has. If one part of a
//! conjunction has few, only its rows are read, and the other parts test those rows. The cost then follows the most
//! selective part, however many rows the others match.

use std::borrow::Cow;
use std::ops::Range;

use super::attribute_index::{AttributeIndex, Terms};
use super::reader::Segment;
use super::row_set::{RowSet, RowSetBuilder};
use crate::attributes::{Predicate, TermRange};
use crate::error::Result;

/// A part of a conjunction is selective if it has at most one in this many rows. Heuristic.
const SELECTIVE_RATIO: usize = 256;
/// Estimated nanoseconds to read one posting, to search one term's postings for a row, and to decode a row's attributes.
/// Decoding also takes a nanosecond for every few bytes.
const POSTING_NS: usize = 2;
const SEARCH_NS: usize = 60;
const DECODE_NS: usize = 500;
const DECODED_BYTES_PER_NS: usize = 4;

/// The rows of `segment` that match `predicate`, including deleted ones.
pub(in crate::store) fn matching_rows(
    predicate: &Predicate,
    segment: &Segment,
    index: Option<&AttributeIndex>,
) -> Result<RowSet> {
    Lookup::new(predicate, segment, index)?.rows(segment)
}

/// A predicate whose conditions have been looked up.
struct Lookup<'a> {
    node: Node<'a>,
    /// An upper bound on the matching rows.
    bound: usize,
}

enum Node<'a> {
    /// The part with the lowest bound is first.
    And(Vec<Lookup<'a>>),
    Or(Vec<Lookup<'a>>),
    Not(Box<Lookup<'a>>),
    Values(Values<'a>),
    /// Ranges of ids, and the same as ranges of positions in the segment's order of id.
    Ids(&'a [Range<u64>], Vec<Range<u32>>),
}

/// The condition that an attribute has a value in one of some spans.
struct Values<'a> {
    index: &'a AttributeIndex,
    name: &'a str,
    spans: Cow<'a, [TermRange]>,
    /// The terms of each span that has any.
    terms: Vec<Terms>,
    postings: usize,
}

impl<'a> Lookup<'a> {
    fn new(predicate: &'a Predicate, segment: &Segment, index: Option<&'a AttributeIndex>) -> Result<Self> {
        let lookups = |parts: &'a [Predicate]| parts.iter().map(|part| Self::new(part, segment, index));
        let values = |name: &'a str, spans| match index {
            Some(index) => Values::new(index, name, spans).map(|values| Self::of(Node::Values(values), segment)),
            None => Ok(Self::of(Node::Or(Vec::new()), segment)),
        };
        let node = match predicate {
            Predicate::And(parts) | Predicate::Or(parts) if parts.len() == 1 => {
                return Self::new(&parts[0], segment, index);
            }
            Predicate::And(parts) => Node::And(lookups(parts).collect::<Result<_>>()?),
            Predicate::Or(parts) => Node::Or(lookups(parts).collect::<Result<_>>()?),
            Predicate::Not(part) => Node::Not(Box::new(Self::new(part, segment, index)?)),
            Predicate::InAnyRange(name, spans) => return values(name, Cow::Borrowed(&spans[..])),
            Predicate::InAllRanges(name, spans) if index.is_some_and(|index| index.is_multi_valued(name)) => {
                Node::And(spans.chunks(1).map(|span| values(name, Cow::Borrowed(span))).collect::<Result<_>>()?)
            }
            // A row has a single value, which must lie in every span, so only the spans' intersection is looked up.
            Predicate::InAllRanges(name, spans) => {
                return values(name, Predicate::overlap(spans).into_iter().collect());
            }
            Predicate::Ids(ranges) => {
                let ranks = ranges.iter().map(|ids| segment.rank_of(ids.start)..segment.rank_of(ids.end));
                Node::Ids(ranges, ranks.filter(|ranks| !ranks.is_empty()).collect())
            }
        };
        Ok(Self::of(node, segment))
    }

    fn of(mut node: Node<'a>, segment: &Segment) -> Self {
        let bound = match &mut node {
            Node::And(parts) => {
                parts.sort_by_key(|part| part.bound);
                parts.first().map_or(usize::MAX, |part| part.bound)
            }
            Node::Or(parts) => parts.iter().map(|part| part.bound).sum(),
            Node::Not(_) => usize::MAX,
            Node::Values(values) => values.postings,
            Node::Ids(_, ranks) => ranks.iter().map(|ranks| ranks.len()).sum(),
        };
        Self { node, bound: bound.min(segment.rows() as usize) }
    }

    fn rows(&self, segment: &Segment) -> Result<RowSet> {
        let row_count = segment.rows();
        match &self.node {
            _ if self.bound == 0 => Ok(RowSet::default()),
            Node::And(parts) => {
                let Some((first, others)) = parts.split_first() else {
                    return Ok(RowSet::default().complement(row_count));
                };
                let rows = first.rows(segment)?;
                if self.bound > row_count as usize / SELECTIVE_RATIO {
                    return others.iter().try_fold(rows, |rows, part| Ok(rows.intersection(part.rows(segment)?)));
                }
                let rows = others.iter().try_fold(rows.to_vec(), |rows, part| part.filter(&rows, segment))?;
                Ok(RowSet::from_sorted(rows))
            }
            Node::Or(parts) => {
                parts.iter().try_fold(RowSet::default(), |rows, part| Ok(rows.union(part.rows(segment)?, row_count)))
            }
            Node::Not(part) => Ok(part.rows(segment)?.complement(row_count)),
            Node::Values(values) => values.rows(row_count),
            Node::Ids(_, ranks) => {
                let mut rows = RowSetBuilder::new(row_count);
                ranks
                    .iter()
                    .cloned()
                    .flatten()
                    .filter_map(|rank| segment.row_by_rank(rank))
                    .for_each(|row| rows.insert(row));
                Ok(rows.finish())
            }
        }
    }

    /// Those of `rows` that match.
    fn filter(&self, rows: &[u32], segment: &Segment) -> Result<Vec<u32>> {
        let flags = self.test(rows, segment)?;
        Ok(rows.iter().zip(flags).filter(|(_, matches)| *matches).map(|(&row, _)| row).collect())
    }

    /// Whether each of `rows` matches.
    fn test(&self, rows: &[u32], segment: &Segment) -> Result<Vec<bool>> {
        let combine = |parts: &[Self], start: bool, operator: fn(bool, bool) -> bool| {
            parts.iter().try_fold(vec![start; rows.len()], |flags, part| {
                Ok(flags.into_iter().zip(part.test(rows, segment)?).map(|(a, b)| operator(a, b)).collect())
            })
        };
        match &self.node {
            Node::And(parts) => combine(parts, true, |a, b| a && b),
            Node::Or(parts) => combine(parts, false, |a, b| a || b),
            Node::Not(part) => Ok(part.test(rows, segment)?.into_iter().map(|matches| !matches).collect()),
            Node::Values(values) => values.test(rows, segment.rows()),
            Node::Ids(ranges, _) => Ok(rows.iter().map(|&row| Predicate::has_id(ranges, segment.id(row))).collect()),
        }
    }
}

impl<'a> Values<'a> {
    fn new(index: &'a AttributeIndex, name: &'a str, spans: Cow<'a, [TermRange]>) -> Result<Self> {
        let (mut terms, mut postings) = (Vec::new(), 0);
        for span in spans.iter() {
            let found = index.terms_in(name, span)?;
            if !found.all.is_empty() {
                postings += index.postings_of(found.all.clone())?.len();
                terms.push(found);
            }
        }
        Ok(Self { index, name, spans, terms, postings })
    }

    /// Whether `row` matches, by its stored attributes.
    fn decode_and_test(&self, row: u32) -> Result<bool> {
        Ok(self.index.row(row)?.get(self.name).is_some_and(|value| value.in_any_range(&self.spans, &mut Vec::new())))
    }

    fn rows(&self, row_count: u32) -> Result<RowSet> {
        let mut rows = RowSetBuilder::new(row_count);
        for Terms { all, certain } in &self.terms {
            self.index.for_each_row(certain.clone(), |row| {
                rows.insert(row);
                Ok(())
            })?;
            for truncated in [all.start..certain.start, certain.end..all.end] {
                self.index.for_each_row(truncated, |row| {
                    if self.decode_and_test(row)? {
                        rows.insert(row);
                    }
                    Ok(())
                })?;
            }
        }
        Ok(rows.finish())
    }

    /// Whether each of `rows` matches, found in the cheapest of three ways.
    fn test(&self, rows: &[u32], row_count: u32) -> Result<Vec<bool>> {
        let terms = || self.terms.iter().flat_map(|terms| terms.all.clone());
        let (is_certain, term_count) = (
            self.terms.iter().all(|terms| terms.all == terms.certain),
            self.terms.iter().map(|terms| terms.all.len()).sum::<usize>(),
        );
        let decode_ns = DECODE_NS + self.index.mean_row_bytes() / DECODED_BYTES_PER_NS;
        let search_ns = if is_certain { term_count * SEARCH_NS } else { usize::MAX };
        if self.postings * POSTING_NS <= rows.len() * decode_ns.min(search_ns) {
            let matching = self.rows(row_count)?;
            Ok(rows.iter().map(|&row| matching.contains(row)).collect())
        } else if search_ns <= decode_ns {
            let mut flags = vec![false; rows.len()];
            terms().try_for_each(|term| self.index.mark_rows(term, rows, &mut flags)).map(|()| flags)
        } else {
            rows.iter().map(|&row| self.decode_and_test(row)).collect()
        }
    }
}
