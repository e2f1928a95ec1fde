//! Evaluates a predicate on attributes to sets of rows, and updates the result incrementally.
//!
//! The snapshot's rows are evaluated through each segment's inverted index. Attributes written since (the attribute
//! delta) are evaluated one write at a time.

use super::attribute_store::AttributeStore;
use super::id_tracker::Tombstones;
use super::row_mask::RowMask;
use super::vector_store::VectorStore;
use crate::attributes::{Attributes, Filter};
use crate::error::Result;
use crate::store::segment::{RowAddress, RowSet, matching_rows};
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

impl MatchBitmap {
    /// Evaluates `filter` over the attribute indexes of `snapshot`.
    pub(super) fn new(snapshot: &Snapshot, filter: &Filter) -> Result<Self> {
        filter.check_integer_ids()?;
        let indexed = snapshot.segments.iter().zip(&*snapshot.attribute_indexes);
        let segments = indexed.map(|(segment, index)| matching_rows(filter, segment, index.as_deref()));
        Ok(Self { segments: segments.collect::<Result<_>>()?, delta: RowSet::default(), applied: 0 })
    }

    /// The matching rows of the segments in order, unless there are more than `limit`.
    pub(super) fn stored_rows(&self, limit: usize) -> Option<Vec<RowAddress>> {
        let rows = self
            .segments
            .iter()
            .zip(0..)
            .flat_map(|(rows, segment)| rows.to_vec().into_iter().map(move |row| RowAddress { segment, row }));
        (self.segments.iter().map(RowSet::len).sum::<usize>() <= limit).then(|| rows.collect())
    }

    /// Evaluates `filter` on the attributes that were written since the last call.
    pub(super) fn catch_up(&mut self, attributes: &AttributeStore, filter: &Filter) {
        let (first_chunk, term) = (self.segments.len() as u32, &mut Vec::new());
        let matches_empty = empty_row_matcher(filter);
        for write in attributes.delta.since(self.applied).iter() {
            let RowAddress { segment, row } = write.address;
            let matches = filter.root().matches(write.id, &write.attributes, term);
            let (set, row, present) = match self.segments.get_mut(segment as usize) {
                Some(set) => (set, row, matches),
                None => (&mut self.delta, 64 * (segment - first_chunk) + row, matches != matches_empty(write.id)),
            };
            set.set(row, present);
        }
        self.applied = attributes.delta.len();
    }

    /// The live rows that match, as the dense mask that scans read.
    pub(super) fn live_mask(&self, vectors: &VectorStore, tombstones: &Tombstones, filter: &Filter) -> RowMask {
        RowMask::new(vectors.mask_words(), |words| {
            self.add_to(words, vectors, filter);
            tombstones.clear_in(words);
        })
    }

    /// Sets the bits of the matching rows.
    fn add_to(&self, words: &mut [u64], vectors: &VectorStore, filter: &Filter) {
        let numbering = &vectors.numbering;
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
    }
}

/// Returns a function that tells, from its id, whether a row without attributes matches. A predicate that does not
/// refer to ids is evaluated only once.
fn empty_row_matcher(filter: &Filter) -> impl Fn(u64) -> bool {
    let none = Attributes::default();
    let constant = (!filter.references_ids()).then(|| filter.matches(0, &none));
    move |id| constant.unwrap_or_else(|| filter.matches(id, &none))
}
