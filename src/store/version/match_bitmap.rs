//! Evaluates a predicate on attributes to sets of rows, and updates the result incrementally.
//!
//! The snapshot's rows are evaluated through each segment's inverted index. Attributes written since (the attribute
//! delta) are evaluated one write at a time.

use super::attribute_store::AttributeStore;
use super::id_tracker::Tombstones;
use super::row_mask::RowMask;
use super::vector_store::VectorStore;
use crate::attributes::{Attributes, Filter, Predicate};
use crate::error::Result;
use crate::store::segment::{AttributeIndex, RowAddress, RowSet, RowSetBuilder, Segment};
use crate::store::snapshot::Snapshot;

/// The rows that match a predicate, including deleted ones. It can be updated to any later version of the same
/// snapshot.
#[derive(Clone)]
pub(super) struct MatchBitmap {
    /// The matching rows of each segment.
    segments: Vec<RowSet>,
    /// For rows written since the snapshot: those whose result is the opposite of what it would be without attributes.
    /// Rows that have no attributes therefore need no update. They are held in chunks of up to 64, and a row's key is
    /// `64 * chunk number + row`.
    delta: RowSet,
    /// How many writes of the attribute delta have been evaluated.
    applied: usize,
}

/// The rows of one segment that match `node`, according to the segment's attribute index.
fn evaluate(node: &Predicate, segment: &Segment, index: Option<&AttributeIndex>) -> Result<RowSet> {
    let row_count = segment.rows();
    let intersect = matches!(node, Predicate::And(_) | Predicate::InAllRanges(..));
    let combine = |parts: &mut dyn Iterator<Item = Result<RowSet>>| {
        let mut rows = parts.next().unwrap_or_else(|| Ok(RowSet::default().complement(row_count)))?;
        for part in parts {
            rows = if intersect { rows.intersection(part?) } else { rows.union(part?, row_count) };
        }
        Ok(rows)
    };
    let rows_in = |name, spans: &[_]| index.map_or(Ok(RowSet::default()), |index| index.rows_in(name, spans));
    match node {
        Predicate::And(parts) | Predicate::Or(parts) => {
            combine(&mut parts.iter().map(|part| evaluate(part, segment, index)))
        }
        Predicate::Not(part) => Ok(evaluate(part, segment, index)?.complement(row_count)),
        Predicate::InAnyRange(name, spans) => rows_in(name, spans),
        Predicate::InAllRanges(name, spans) if index.is_some_and(|index| index.is_multi_valued(name)) => {
            combine(&mut spans.chunks(1).map(|span| rows_in(name, span)))
        }
        // A row has a single value, which must lie in every span, so only the spans' intersection is looked up.
        Predicate::InAllRanges(name, spans) => {
            let overlap = spans.iter().cloned().reduce(|a, b| a.start.max(b.start)..a.end.min(b.end));
            rows_in(name, overlap.as_slice())
        }
        Predicate::Ids(ranges) => {
            let mut rows = RowSetBuilder::new(row_count);
            let ranks = ranges.iter().flat_map(|ids| segment.rank_of(ids.start)..segment.rank_of(ids.end));
            ranks.filter_map(|rank| segment.row_by_rank(rank)).for_each(|row| rows.insert(row));
            Ok(rows.finish())
        }
    }
}

impl MatchBitmap {
    /// Evaluates `filter` over the attribute indexes of `snapshot`.
    pub(super) fn new(snapshot: &Snapshot, filter: &Filter) -> Result<Self> {
        let indexed = snapshot.segments.iter().zip(&*snapshot.attribute_indexes);
        let segments = indexed.map(|(segment, index)| evaluate(filter.root(), segment, index.as_deref()));
        Ok(Self { segments: segments.collect::<Result<_>>()?, delta: RowSet::default(), applied: 0 })
    }

    /// Evaluates `filter` on the attributes that were written since the last call.
    pub(super) fn catch_up(&mut self, attributes: &AttributeStore, filter: &Filter) {
        let (first_chunk, term) = (self.segments.len() as u32, &mut Vec::new());
        let matches_empty = empty_row_matcher(filter);
        for write in attributes.writes.skip(self.applied).iter() {
            let RowAddress { segment, row } = write.address;
            let matches = filter.root().matches(write.id, &write.attributes, term);
            let (set, row, present) = match self.segments.get_mut(segment as usize) {
                Some(set) => (set, row, matches),
                None => (&mut self.delta, 64 * (segment - first_chunk) + row, matches != matches_empty(write.id)),
            };
            set.set(row, present);
        }
        self.applied = attributes.writes.len();
    }

    /// The live rows that match, as the dense mask that scans read.
    pub(super) fn live_mask(&self, vectors: &VectorStore, tombstones: &Tombstones, filter: &Filter) -> RowMask {
        let numbering = &vectors.numbering;
        let delta_start = numbering.first_word(self.segments.len() as u32);
        let len = if vectors.delta.rows > 0 { vectors.row_number_limit() / 64 } else { delta_start };
        let mut mask = RowMask(std::iter::repeat_n(0, len).collect());
        let words = std::sync::Arc::make_mut(&mut mask.0);
        for (set, segment) in self.segments.iter().chain([&self.delta]).zip(0..) {
            set.add_to(&mut words[numbering.first_word(segment)..]);
        }
        let matches_empty = empty_row_matcher(filter);
        // For delta rows, the result is (bit in `self.delta`) XOR (result without attributes).
        if filter.references_ids() || matches_empty(0) {
            for (segment, chunk) in vectors.delta.chunks() {
                let word = &mut words[numbering.first_word(segment)];
                (0..u32::from(chunk.primary_rows))
                    .for_each(|row| *word ^= u64::from(matches_empty(chunk.id(row))) << row);
            }
        }
        tombstones.clear_in(words);
        mask
    }
}

/// Returns a function that tells, from its id, whether a row without attributes matches. A predicate that does not
/// refer to ids is evaluated only once.
fn empty_row_matcher(filter: &Filter) -> impl Fn(u64) -> bool {
    let none = Attributes::default();
    let constant = (!filter.references_ids()).then(|| filter.matches(0, &none));
    move |id| constant.unwrap_or_else(|| filter.matches(id, &none))
}
