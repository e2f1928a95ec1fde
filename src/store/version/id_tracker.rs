//! The id tracker: maps an id to the address of its row, and records which rows are deleted.
//!
//! Rows written since the snapshot (the delta) are found in a hash map, and the rest by binary search in each segment.
//! The reverse mapping is in the vector store, which keeps each id with its vector.

use std::sync::Arc;

use super::row_mask::Matches;
use crate::simd::prefetch_line;
use crate::store::delta::RadixArray;
use crate::store::segment::{RowAddress, Segment, rows_by_id, rows_of_word};
use crate::store::snapshot::{RowNumbering, Snapshot};

/// A copy-on-write bitmap of deleted rows, indexed by row number. A row's number is its position among all rows, with
/// each segment starting on a new 64-bit word. One bit covers the row's codes in all lists.
#[derive(Clone, Default)]
pub(crate) struct Tombstones(RadixArray<u64>);

impl Tombstones {
    #[inline(always)]
    fn word(&self, word: usize) -> u64 {
        *self.0.get(word).unwrap_or(&0)
    }

    /// Clears the bits of deleted rows in a dense mask over row numbers.
    pub(super) fn clear_in(&self, words: &mut [u64]) {
        if !self.0.is_empty() {
            words.iter_mut().enumerate().filter(|(_, word)| **word != 0).for_each(|(at, word)| *word &= !self.word(at));
        }
    }

    /// The index and value of each 64-bit word that differs from `other`, found in time proportional to the difference.
    pub(crate) fn changed_since(&self, other: &Self) -> impl Iterator<Item = (usize, u64)> {
        self.0.differences(&other.0, u64::ne).into_iter().map(|word| (word, self.word(word)))
    }
}

#[derive(Clone)]
pub(crate) struct IdTracker {
    segments: Arc<[Arc<Segment>]>,
    numbering: RowNumbering,
    /// The live rows of the delta, by id.
    delta_rows: imbl::HashMap<u64, RowAddress>,
    pub(crate) tombstones: Tombstones,
    /// Those of `tombstones` that the snapshot stores.
    stored: Tombstones,
    /// Under a predicate, the matching rows. [`Self::is_live`] then reads this instead of the tombstones.
    visible: Option<Matches>,
}

impl IdTracker {
    pub(super) fn new(snapshot: &Snapshot) -> Self {
        Self {
            segments: snapshot.segments.clone(),
            numbering: snapshot.numbering.clone(),
            delta_rows: imbl::HashMap::new(),
            tombstones: Tombstones(snapshot.dead.words.clone()),
            stored: Tombstones(snapshot.dead.words.clone()),
            visible: None,
        }
    }

    /// A copy in which only the rows of `visible` count as live. None of them may have a tombstone.
    pub(super) fn restricted_to(&self, visible: Matches) -> Self {
        Self { visible: Some(visible), ..self.clone() }
    }

    /// Records a new row of the delta. Any earlier row with this id must have been deleted.
    pub(super) fn insert(&mut self, id: u64, address: RowAddress) {
        self.delta_rows.insert(id, address);
    }

    /// Sets the tombstone of the live row with this id, if there is one, and returns its address.
    pub(super) fn delete(&mut self, id: u64) -> Option<RowAddress> {
        let address = self.find(id)?;
        if address.segment as usize >= self.segments.len() {
            self.delta_rows.remove(&id);
        }
        *self.tombstones.0.get_mut(self.numbering.word_of(address)) |= 1 << (address.row % 64);
        Some(address)
    }

    /// The live row with this id. Under a predicate, a row of the delta is returned even if it does not match, so the
    /// caller must also test [`Self::is_live`].
    pub(crate) fn find(&self, id: u64) -> Option<RowAddress> {
        self.delta_rows.get(&id).copied().or_else(|| {
            let segments = self.segments.iter().zip(0..);
            let mut found =
                segments.filter_map(|(segment, number)| Some(RowAddress { segment: number, row: segment.find(id)? }));
            found.find(|&address| self.is_live(address))
        })
    }

    #[inline]
    pub(crate) fn is_live(&self, address: RowAddress) -> bool {
        match &self.visible {
            Some(Matches::Masked(mask)) => mask.contains(self.numbering.number_of(address)),
            Some(Matches::Listed(rows)) => rows.binary_search(&address).is_ok(),
            None => !self.is_dead(address),
        }
    }

    /// Prefetches what [`Self::is_live`] will read.
    #[inline(always)]
    pub(super) fn prefetch(&self, address: RowAddress) {
        let word = self.numbering.word_of(address);
        let found = match &self.visible {
            Some(Matches::Masked(mask)) => mask.0.get(word),
            Some(Matches::Listed(_)) => None,
            None => self.tombstones.0.get(word),
        };
        found.inspect(|&word| prefetch_line(word));
    }

    #[inline(always)]
    fn is_dead(&self, address: RowAddress) -> bool {
        self.tombstones.word(self.numbering.word_of(address)) >> (address.row % 64) & 1 == 1
    }

    /// Removes the addresses that have tombstones. It ignores any predicate.
    pub(crate) fn retain_live(&self, addresses: &mut Vec<RowAddress>) {
        let (mut live, all) = (0, addresses.as_mut_slice());
        for first in (0..all.len()).step_by(64) {
            // Tombstones are loaded 64 at a time with no dependent branch or store, so their cache misses overlap.
            let batch = first..all.len().min(first + 64);
            let dead =
                all[batch.clone()].iter().rfold(0u64, |dead, &address| dead << 1 | u64::from(self.is_dead(address)));
            for at in batch {
                all[live] = all[at];
                live += usize::from(dead >> (at - first) & 1 == 0);
            }
        }
        addresses.truncate(live);
    }

    /// The live rows in order of id: those of the delta, and of the segments whose numbers satisfy `wanted`.
    pub(crate) fn live_rows_by_id(&self, wanted: impl Fn(u32) -> bool) -> impl Iterator<Item = RowAddress> {
        let mut newer: Vec<(u64, RowAddress)> = self.delta_rows.iter().map(|(&id, &address)| (id, address)).collect();
        newer.sort_unstable();
        let mut newer = newer.into_iter().peekable();
        let mut older = rows_by_id(&self.segments, wanted, 0..u64::MAX).filter(|row| self.is_live(row.1)).peekable();
        std::iter::from_fn(move || {
            let before = newer.next_if(|new| older.peek().is_none_or(|old| new < old));
            before.or_else(|| older.next()).map(|row| row.1)
        })
    }

    /// The rows of the segments that have been deleted or overwritten since the snapshot, in order.
    pub(crate) fn deleted_rows(&self) -> impl Iterator<Item = RowAddress> {
        let end = self.numbering.first_word(self.segments.len() as u32);
        let mut words: Vec<_> = self.tombstones.changed_since(&self.stored).filter(|word| word.0 < end).collect();
        words.sort_unstable();
        words.into_iter().flat_map(|(word, bits)| {
            let RowAddress { segment, row: first } = self.numbering.address_of(64 * word);
            rows_of_word(first, bits & !self.stored.word(word)).map(move |row| RowAddress { segment, row })
        })
    }

    /// The ids of [`Self::deleted_rows`].
    pub(crate) fn deleted_ids(&self) -> Vec<u64> {
        self.deleted_rows().map(|address| self.segments[address.segment as usize].id(address.row)).collect()
    }
}
