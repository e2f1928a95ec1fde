//! Lists the matches of a selective predicate, such as one tenant's rows, in time that follows their number.
//!
//! The snapshot's attribute indexes answer for the rows that have not been written since. For the rest, the predicate's
//! most selective condition gives candidates, and each candidate is tested.

use super::attribute_store::AttributeStore;
use super::id_tracker::IdTracker;
use super::vector_store::VectorStore;
use crate::attributes::{Attributes, Filter, Predicate};
use crate::store::segment::RowAddress;

/// Matches are few if they are at most this share of the rows, plus the second number, and no more than the third. A
/// bitmap over all rows is quicker to make for more. Heuristic.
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
            let mut changed = self.candidates(filter.root(), limit)?;
            changed.extend(attributes.delta.unindexed().map(|write| write.address));
            let (none, term) = (Attributes::default(), &mut Vec::new());
            changed.retain(|&address| {
                match attributes.latest_write(address).map(|number| attributes.delta.get(number)) {
                    Some(write) => filter.root().matches(write.id, &write.attributes, term),
                    None if address.segment as usize >= vectors.segments.len() => {
                        filter.root().matches(vectors.id(address), &none, term)
                    }
                    None => false,
                }
            });
            stored.retain(|&address| attributes.latest_write(address).is_none());
            stored.append(&mut changed);
            stored.sort();
            stored.dedup();
        }
        ids.retain_live(&mut stored);
        Some(stored)
    }

    /// At most `limit` rows that include every match among the rows written since the snapshot, but for the attribute
    /// delta's unindexed writes.
    fn candidates(&self, predicate: &Predicate, limit: usize) -> Option<Vec<RowAddress>> {
        let in_spans = |name: &String, spans, in_all| match self.attributes.schema().contains_key(name) {
            true => self.attributes.delta.candidates(name, spans, in_all, limit),
            false => Some(Vec::new()),
        };
        match predicate {
            Predicate::And(parts) => parts.iter().fold(None, |fewest: Option<Vec<_>>, part| {
                self.candidates(part, fewest.as_ref().map_or(limit, Vec::len)).or(fewest)
            }),
            Predicate::Or(parts) => parts.iter().try_fold(Vec::new(), |mut all, part| {
                all.append(&mut self.candidates(part, limit - all.len())?);
                Some(all)
            }),
            Predicate::Not(_) => None,
            Predicate::InAnyRange(name, spans) => in_spans(name, spans, false),
            Predicate::InAllRanges(name, spans) => in_spans(name, spans, true),
            Predicate::Ids(ranges) => {
                let count = ranges.iter().fold(0u64, |count, ids| count.saturating_add(ids.end - ids.start));
                let found = ranges.iter().cloned().flatten().filter_map(|id| self.ids.find(id));
                (count <= limit as u64).then(|| found.collect())
            }
        }
    }
}
