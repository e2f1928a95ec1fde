//! What differs between two versions of one snapshot, for whoever keeps a copy elsewhere. Finding it costs in
//! proportion to the difference.

use super::delta::Piece;
use super::paged::Paged;
use super::place::Place;
use super::version::Version;

/// The delta and tombstones of some version, without its snapshot. The default has none.
#[derive(Default)]
pub(crate) struct Mark {
    pieces: Paged<Piece>,
    tombstones: Paged<u64>,
}

/// A piece's entries. Pieces are numbered from 0 here, each list's first as the list is.
pub(crate) struct PieceCodes<'a> {
    pub(crate) number: u32,
    /// The list's next piece, or 0.
    pub(crate) next: u32,
    pub(crate) blocks: &'a [u8],
    places: &'a [u8],
}

impl PieceCodes<'_> {
    pub(crate) fn places(&self) -> impl Iterator<Item = Place> {
        self.places.chunks(8).map(bytemuck::pod_read_unaligned)
    }
}

impl Version {
    pub(crate) fn mark(&self) -> Mark {
        Mark { pieces: self.delta.pieces.clone(), tombstones: self.tombstones.clone() }
    }

    /// The pieces whose entries are not as at `mark`.
    pub(crate) fn pieces_since(&self, mark: &Mark) -> Vec<PieceCodes<'_>> {
        let changed = self.delta.pieces.differences(&mark.pieces, |a, b| (a.entries, a.next) != (b.entries, b.next));
        let codes = |at: usize| {
            let (next, blocks, places) = self
                .delta
                .pieces
                .get(at)
                .map_or((0, &[][..], &[][..]), |piece| (piece.next, piece.blocks(), piece.places()));
            PieceCodes { number: at as u32, next, blocks, places }
        };
        changed.into_iter().map(codes).collect()
    }

    /// The words of tombstones that are not as at `mark`. Bit `n` of them all is the row numbered `n`.
    pub(crate) fn tombstones_since(&self, mark: &Mark) -> impl Iterator<Item = (usize, u64)> {
        let changed = self.tombstones.differences(&mark.tombstones, |a, b| a != b);
        changed.into_iter().map(|word| (word, self.tombstones.get(word).copied().unwrap_or(0)))
    }

    /// How many pieces there are, counting every list's first.
    pub(crate) fn pieces(&self) -> usize {
        self.delta.count as usize
    }

    /// The rows' [numbers](super::Snapshot::number_of) are below this.
    pub(crate) fn row_numbers(&self) -> usize {
        self.snapshot.number_of(Place { segment: (self.snapshot.segments.len() + self.pieces()) as u32, row: 0 })
    }

    /// The row with this number, live or dead, if there is one.
    pub(crate) fn place_of(&self, number: usize) -> Option<Place> {
        let place = self.snapshot.place_of(number);
        let rows = match self.snapshot.segments.get(place.segment as usize) {
            Some(segment) => segment.rows(),
            None => self.delta.pieces.get(place.segment as usize - self.snapshot.segments.len())?.homes.into(),
        };
        (place.row < rows).then_some(place)
    }
}
