//! Lists the matches of a selective predicate, such as one tenant's rows, in time that follows their number.
//!
//! The snapshot's attribute indexes answer for the rows that have not been written since. For the rest, the predicate's
//! most selective condition gives candidates, and each is tested unless that condition is the whole predicate and
//! the attribute delta answers it exactly.

use super::attribute_delta::Candidates;
use super::attribute_store::AttributeStore;
use super::id_tracker::IdTracker;
use super::vector_store::VectorStore;
use crate::attributes::{Attributes, Cover, Filter, Predicate};
use crate::store::segment::RowAddress;

/// Matches are few if there are at most rows / `FEW_RATIO` + `MIN_FEW`, and no more than `MAX_FEW`. For more, a bitmap
/// over all rows is quicker to make. Heuristic.
const FEW_RATIO: usize = 512;
const MIN_FEW: usize = 256;
const MAX_FEW: usize = 1 << 16;
/// Making a bitmap also tests every write in the attribute delta. Listing a match takes as long as this many such tests.
const TESTS_PER_MATCH: usize = 4;

/// The most matches that are listed among so many `rows`, if the alternative has to test so many attribute `writes`.
pub(super) fn limit(rows: u64, writes: usize) -> usize {
    (rows as usize / FEW_RATIO + MIN_FEW + writes / TESTS_PER_MATCH).min(MAX_FEW)
}

/// The parts of one version.
pub(super) struct FewMatches<'a> {
    pub(super) ids: &'a IdTracker,
    pub(super) attributes: &'a AttributeStore,
    pub(super) vectors: &'a VectorStore,
}

impl FewMatches<'_> {
    /// The live rows that match `filter` in order, given the `stored` rows that match it in the snapshot. `None` if that
    /// takes testing more than about `limit` rows.
    pub(super) fn list(&self, filter: &Filter, mut stored: Vec<RowAddress>, limit: usize) -> Option<Vec<RowAddress>> {
        let Self { ids, attributes, vectors } = self;
        if vectors.delta.rows > 0 || attributes.delta.len() > 0 {
            let Candidates { rows: mut changed, is_inexact } = self.candidates(filter.root(), limit)?;
            let (none, term) = (Attributes::default(), &mut Vec::new());
            let mut matches = |address| match attributes.latest_write(address).map(|at| attributes.delta.get(at)) {
                Some(write) => filter.root().matches(write.id, &write.attributes, term),
                None if address.segment as usize >= vectors.segments.len() => {
                    filter.root().matches(vectors.id(address), &none, term)
                }
                None => false,
            };
            // Reading a write's attributes takes several cache misses, so it is avoided where the index suffices.
            changed.retain(|&address| !(is_inexact || attributes.is_replaced(address)) || matches(address));
            changed.extend(attributes.delta.unindexed().map(|write| write.address).filter(|&address| matches(address)));
            stored.retain(|&address| !attributes.is_replaced(address));
            stored.append(&mut changed);
            stored.sort();
            stored.dedup();
        }
        ids.retain_live(&mut stored);
        Some(stored)
    }

    /// At most `limit` rows that include every match among the rows written since the snapshot, but for the attribute
    /// delta's unindexed writes.
    fn candidates(&self, predicate: &Predicate, limit: usize) -> Option<Candidates> {
        let of_part = |part: &Predicate, limit| self.candidates(part, limit);
        match predicate {
            Predicate::And(parts) => fewest(parts, limit, of_part),
            Predicate::Or(parts) => union(parts, limit, of_part),
            Predicate::AtLeast(_, parts) => union(parts, limit, of_part).map(inexact),
            Predicate::Not(_) => None,
            Predicate::Condition(condition) => self.covered(&condition.cover, limit),
            Predicate::Ids(ranges) => {
                let count = ranges.iter().fold(0u64, |count, ids| count.saturating_add(ids.end - ids.start));
                let found = ranges.iter().cloned().flatten().filter_map(|id| self.ids.find(id));
                (count <= limit as u64).then(|| Candidates { rows: found.collect(), is_inexact: false })
            }
            Predicate::External(_, otherwise) => self.candidates(otherwise, limit),
        }
    }

    fn covered(&self, cover: &Cover, limit: usize) -> Option<Candidates> {
        match cover {
            Cover::Everything => None,
            Cover::Field(lookup) if !self.attributes.may_have(&lookup.field) => Some(Candidates::default()),
            Cover::Field(lookup) => self.attributes.delta.candidates(lookup, limit),
            Cover::And(parts) => fewest(parts, limit, |part, limit| self.covered(part, limit)),
            Cover::Or(parts) => union(parts, limit, |part, limit| self.covered(part, limit)),
        }
    }
}

fn inexact(candidates: Candidates) -> Candidates {
    Candidates { is_inexact: true, ..candidates }
}

/// The candidates of a conjunction: those of the part that has fewest.
fn fewest<T>(parts: &[T], limit: usize, of_part: impl Fn(&T, usize) -> Option<Candidates>) -> Option<Candidates> {
    let fewest = parts.iter().fold(None, |fewest: Option<Candidates>, part| {
        of_part(part, fewest.as_ref().map_or(limit, |fewest| fewest.rows.len())).or(fewest)
    });
    if parts.len() == 1 { fewest } else { fewest.map(inexact) }
}

/// The candidates of a disjunction.
fn union<T>(parts: &[T], limit: usize, of_part: impl Fn(&T, usize) -> Option<Candidates>) -> Option<Candidates> {
    parts.iter().try_fold(Candidates::default(), |mut all, part| {
        let mut more = of_part(part, limit - all.rows.len())?;
        all.rows.append(&mut more.rows);
        all.is_inexact |= more.is_inexact;
        Some(all)
    })
}
