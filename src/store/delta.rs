//! The rows written since a snapshot, list-major in memory, in the layouts that a segment has.
//!
//! Each list has a chain of small pieces, whose first has the list's own number. A write copies only
//! the last piece of each list that it enters, so earlier versions stay as they were.

use std::sync::Arc;

use bytes::Bytes;

use super::paged::Paged;
use super::place::Place;
use super::record::RecordShape;
use super::slabs::Slabs;
use crate::quantize::ListId;
use crate::simd::{BLOCK, CodeShape, SLACK, prefetch_item};

/// The most rows in a piece, which is one word of tombstones.
const MOST_HOMES: usize = 64;
const MOST_ROW_BYTES: usize = 64 << 10;
const MOST_ENTRIES: usize = 128;

/// How a list has changed since the snapshot.
#[derive(Clone, Copy, Default)]
pub(super) struct Growth {
    pub(super) homes: u32,
    pub(super) entries: u32,
    /// Its home rows that are dead, in the snapshot or here.
    pub(super) dead: u32,
}

/// Some rows of one list and some of its entries, not necessarily those rows' own.
#[derive(Clone, Default)]
#[repr(align(64))]
pub(super) struct Piece {
    /// The blocks of codes, then each entry's [`Place`].
    codes: Bytes,
    /// Each row's id, then the vectors, then slack.
    rows: Arc<[u8]>,
    pub(super) homes: u16,
    pub(super) entries: u16,
    pub(super) list: ListId,
    /// The list's next piece, or 0.
    pub(super) next: u32,
}

impl Piece {
    #[inline]
    fn is_empty(&self) -> bool {
        self.homes | self.entries == 0
    }

    #[inline]
    pub(super) fn blocks(&self) -> &[u8] {
        &self.codes[..self.codes.len().saturating_sub(8 * usize::from(self.entries))]
    }

    #[inline]
    pub(super) fn places(&self) -> &[u8] {
        &self.codes[self.blocks().len()..]
    }

    #[inline]
    pub(super) fn id(&self, row: u32) -> u64 {
        bytemuck::pod_read_unaligned(&self.rows[8 * row as usize..][..8])
    }

    #[inline]
    pub(super) fn prefetch_id(&self, row: u32) {
        prefetch_item(self.rows.as_ptr().wrapping_add(8 * row as usize));
    }

    #[inline]
    pub(super) fn vectors(&self) -> &[u8] {
        &self.rows[8 * usize::from(self.homes)..]
    }

    fn add_rows(&mut self, shape: RecordShape, records: &[&[u8]]) {
        let (old, new) = (usize::from(self.homes), usize::from(self.homes) + records.len());
        let mut rows: Arc<[u8]> = std::iter::repeat_n(0, new * (8 + shape.row_bytes) + SLACK).collect();
        let (ids, vectors) = Arc::make_mut(&mut rows).split_at_mut(8 * new);
        ids[..8 * old].copy_from_slice(&self.rows[..8 * old]);
        vectors[..old * shape.row_bytes].copy_from_slice(&self.vectors()[..old * shape.row_bytes]);
        for (row, record) in (old..).zip(records) {
            ids[8 * row..][..8].copy_from_slice(&RecordShape::id(record).to_le_bytes());
            vectors[row * shape.row_bytes..][..shape.row_bytes].copy_from_slice(shape.vector(record));
        }
        (self.rows, self.homes) = (rows, new as u16);
    }

    fn add_entries(&mut self, shape: CodeShape, entries: &[Entry], slabs: &Slabs) {
        let (old, new) = (usize::from(self.entries), usize::from(self.entries) + entries.len());
        let size = shape.block_bytes();
        let room = new.div_ceil(BLOCK).next_power_of_two() * (size + 8 * BLOCK);
        let codes = slabs.filled(new.div_ceil(BLOCK) * size + 8 * new, room, |bytes| {
            let (blocks, places) = bytes.split_at_mut(new.div_ceil(BLOCK) * size);
            blocks[..self.blocks().len()].copy_from_slice(self.blocks());
            blocks[self.blocks().len()..].chunks_mut(size).for_each(|block| shape.clear(block));
            places[..8 * old].copy_from_slice(self.places());
            for (at, entry) in (old..).zip(entries) {
                shape.put(&mut blocks[at / BLOCK * size..][..size], at % BLOCK, entry.code);
                places[8 * at..][..8].copy_from_slice(bytemuck::bytes_of(&entry.place));
            }
        });
        (self.codes, self.entries) = (codes, new as u16);
    }
}

struct Entry<'a> {
    list: ListId,
    code: &'a [u8],
    place: Place,
}

/// Pieces are numbered as segments, on from the snapshot's last.
#[derive(Clone, Default)]
pub(super) struct Delta {
    pub(super) pieces: Paged<Piece>,
    /// By list. Routing reads only these, so they are kept close together.
    growth: Paged<Growth>,
    /// By list, the pieces that take its next row and its next entry.
    tails: Paged<[u32; 2]>,
    slabs: Slabs,
    first: u32,
    /// Pieces, counting every list's first.
    pub(super) count: u32,
    /// Rows and entries, dead ones too.
    pub(super) rows: u64,
    pub(super) entries: u64,
}

impl Delta {
    pub(super) fn new(segments: usize, lists: usize) -> Self {
        Self { first: segments as u32, count: lists as u32, ..Self::default() }
    }

    #[inline]
    pub(super) fn piece(&self, segment: u32) -> &Piece {
        self.pieces.get((segment - self.first) as usize).expect("a place names a piece of its own version")
    }

    #[inline]
    pub(super) fn prefetch(&self, list: ListId) {
        self.pieces.get(list.index()).inspect(|&piece| prefetch_item(piece));
    }

    #[inline]
    pub(super) fn prefetch_growth(&self, list: ListId) {
        self.growth.get(list.index()).inspect(|&growth| prefetch_item(growth));
    }

    /// The pieces of `list` that hold anything, with their numbers.
    #[inline]
    pub(super) fn chain(&self, list: ListId) -> impl Iterator<Item = (u32, &Piece)> + Clone {
        let mut next = Some(list.0);
        std::iter::from_fn(move || {
            let at = next?;
            let piece = self.pieces.get(at as usize).filter(|piece| !piece.is_empty())?;
            next = (piece.next != 0).then_some(piece.next);
            Some((self.first + at, piece))
        })
    }

    /// Every piece that holds anything, with its number.
    pub(super) fn pieces(&self) -> impl Iterator<Item = (u32, &Piece)> + Clone {
        let all = (0..if self.rows == 0 { 0 } else { self.count })
            .filter_map(|at| self.pieces.get(at as usize).map(|piece| (self.first + at, piece)));
        all.filter(|(_, piece)| !piece.is_empty())
    }

    #[inline]
    pub(super) fn growth(&self, list: ListId) -> Growth {
        self.growth.get(list.index()).copied().unwrap_or_default()
    }

    pub(super) fn count_dead(&mut self, list: ListId) {
        self.growth.get_mut(list.index()).dead += 1;
    }

    /// Appends `records`, which are sorted by home list, and says where each now lies.
    pub(super) fn add(&mut self, shape: RecordShape, records: &[&[u8]]) -> Vec<Place> {
        let (most, mut places) = ((MOST_ROW_BYTES / shape.row_bytes).clamp(1, MOST_HOMES), Vec::new());
        for mut left in records.chunk_by(|a, b| shape.home(a) == shape.home(b)) {
            let list = shape.home(left[0]);
            self.growth.get_mut(list.index()).homes += left.len() as u32;
            while !left.is_empty() {
                let (segment, piece) = self.tail(list, 0, |piece| usize::from(piece.homes) >= most);
                let some = left.split_off(..left.len().min(most - usize::from(piece.homes))).unwrap_or_default();
                places.extend((u32::from(piece.homes)..).take(some.len()).map(|row| Place { segment, row }));
                piece.add_rows(shape, some);
            }
        }
        let mut entries = Vec::with_capacity(records.len() * shape.entries);
        for (record, &place) in records.iter().zip(&places) {
            let entry = |at| shape.list(record, at).map(|list| Entry { list, code: shape.code(record, at), place });
            entries.extend((0..shape.entries).filter_map(entry));
        }
        entries.sort_by_key(|entry| entry.list);
        let slabs = self.slabs.clone();
        for mut left in entries.chunk_by(|a, b| a.list == b.list) {
            let list = left[0].list;
            self.growth.get_mut(list.index()).entries += left.len() as u32;
            while let Some(codes) = shape.codes.filter(|_| !left.is_empty()) {
                let (_, piece) = self.tail(list, 1, |piece| usize::from(piece.entries) >= MOST_ENTRIES);
                let some = left.split_off(..left.len().min(MOST_ENTRIES - usize::from(piece.entries)));
                piece.add_entries(codes, some.unwrap_or_default(), &slabs);
            }
        }
        self.rows += records.len() as u64;
        self.entries += entries.len() as u64;
        places
    }

    /// The first piece of `list` that is not `full`, of rows (0) or of entries (1), and its number.
    fn tail(&mut self, list: ListId, which: usize, full: impl Fn(&Piece) -> bool) -> (u32, &mut Piece) {
        let mut at = self.tails.get(list.index()).map_or(0, |tails| tails[which]).max(list.0);
        let last = self.pieces.get_mut(at as usize);
        if full(last) {
            if last.next == 0 {
                (last.next, self.count) = (self.count, self.count + 1);
            }
            at = last.next;
            self.tails.get_mut(list.index())[which] = at;
        }
        let piece = self.pieces.get_mut(at as usize);
        piece.list = list;
        (self.first + at, piece)
    }
}
