//! A version's rows: finding one, whether it is live, and its vector and id.

use super::place::Place;
use super::version::Version;
use crate::simd::{prefetch, prefetch_item};

impl Version {
    /// The live row with this id.
    pub(crate) fn find(&self, id: u64) -> Option<Place> {
        self.newer.get(&id).copied().or_else(|| {
            let mut segments = self.snapshot.segments.iter().zip(0..);
            let found = segments.find_map(|(segment, number)| Some(Place { segment: number, row: segment.find(id)? }));
            found.filter(|&place| self.is_live(place))
        })
    }

    #[inline]
    pub(crate) fn is_live(&self, place: Place) -> bool {
        match &self.selection {
            Some(selection) => selection.has(self.snapshot.number_of(place)),
            None => !self.is_dead(place),
        }
    }

    #[inline(always)]
    fn is_dead(&self, place: Place) -> bool {
        self.tombstones.get(self.snapshot.word_of(place)).unwrap_or(&0) >> (place.row % 64) & 1 == 1
    }

    /// Drops the dead among `places`.
    pub(crate) fn retain_live(&self, places: &mut Vec<Place>) {
        let (mut live, all) = (0, places.as_mut_slice());
        for first in (0..all.len()).step_by(64) {
            // With no branch or store that depends on a tombstone, many are loaded at once.
            let some = first..all.len().min(first + 64);
            let dead = all[some.clone()].iter().rfold(0u64, |dead, &place| dead << 1 | u64::from(self.is_dead(place)));
            for at in some {
                all[live] = all[at];
                live += usize::from(dead >> (at - first) & 1 == 0);
            }
        }
        places.truncate(live);
    }

    /// Moves those of `places` that are in the delta to the end, and starts loading the way to their vectors.
    pub(crate) fn new_last(&self, places: &mut [Place]) {
        if self.delta.rows > 0 {
            let mut stored = 0;
            for at in 0..places.len() {
                let is_stored = (places[at].segment as usize) < self.snapshot.segments.len();
                places.swap(at, stored);
                stored += usize::from(is_stored);
            }
            places[stored..].iter().for_each(|place| prefetch_item(self.delta.piece(place.segment)));
        }
    }

    /// Whether any row of a segment is dead.
    pub(crate) fn has_dead(&self, segment: u32) -> bool {
        let [first, end] = [segment, segment + 1].map(|segment| self.snapshot.word_of(Place { segment, row: 0 }));
        (first..end).any(|word| self.tombstones.get(word).is_some_and(|&word| word != 0))
    }

    /// The vectors from `place` to the end of its segment or piece, with slack after the last.
    #[inline]
    pub(crate) fn vectors_from(&self, place: Place) -> &[u8] {
        match self.snapshot.segments.get(place.segment as usize) {
            Some(segment) => segment.vectors_from(place.row),
            None => &self.delta.piece(place.segment).vectors()[place.row as usize * self.space().row_bytes()..],
        }
    }

    #[inline]
    pub(crate) fn vector(&self, place: Place) -> &[u8] {
        &self.vectors_from(place)[..self.space().row_bytes()]
    }

    #[inline]
    pub(crate) fn id(&self, place: Place) -> u64 {
        match self.snapshot.segments.get(place.segment as usize) {
            Some(segment) => segment.id(place.row),
            None => self.delta.piece(place.segment).id(place.row),
        }
    }

    /// Starts loading a row's vector and id.
    #[inline]
    pub(crate) fn prefetch_row(&self, place: Place) {
        prefetch(self.vector(place));
        match self.snapshot.segments.get(place.segment as usize) {
            Some(segment) => segment.prefetch_id(place.row),
            None => self.delta.piece(place.segment).prefetch_id(place.row),
        }
    }
}
