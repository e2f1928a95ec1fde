//! The layout of one term's posting list, which is scanned in place.
//!
//! A list is a block table, then the low 16 bits of each posting's row, then each posting's value. Searches take rows
//! an aligned *window* at a time. A block holds all postings of one or more windows, and its rows have the same high
//! bits. Readers check every position, so damaged bytes give wrong postings but no panic.
//!
//! A list that has a large share of a sparse field's rows also has a *column*: a byte for every row, which is its value in
//! [steps](column_step), rounded up, or 0 if it has no posting. A column gives upper bounds on scores quickly, since adding it
//! up is vectorized, and looking up a row in it takes no search.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use crate::simd::{padded, prefetch, prefetch_line};

pub(crate) const WINDOW_ROWS: usize = 4096;
/// A block goes on into the next window until it has this many postings, which keeps the table of a short list small.
const MIN_BLOCK_POSTINGS: usize = 16;
/// The bits of a row that each posting stores.
const LOW_BITS: u32 = 16;
/// The hardware prefetcher takes over after about this much of an array.
const PREFETCHED_BYTES: usize = 1024;
/// A search in a window first tries this many postings on either side of where evenly spread rows would put its row.
const NEAR_POSTINGS: usize = 48;
/// A list's header is its number of blocks times `FLAGS_END`, plus these flags.
const HAS_FLOATS: u32 = 1;
const HAS_COLUMN: u32 = 2;
const FLAGS_END: u32 = 4;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub(super) struct Posting {
    pub(super) row: u32,
    pub(super) value: f32,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
struct Block {
    last_row: u32,
    /// The number of postings in this block and all before it.
    end: u32,
    /// The highest impact of a posting: its value in a sparse field, and its BM25 saturation in a text field.
    max_impact: f32,
}

impl Block {
    fn row(self, low: [u8; 2]) -> u32 {
        self.last_row >> LOW_BITS << LOW_BITS | u32::from(u16::from_le_bytes(low))
    }
}

/// The value that one unit of a column stands for, in a block with this highest value.
fn column_step(max_value: f32) -> f32 {
    (max_value.max(0.0) / f32::from(u8::MAX)).next_up()
}

/// Appends the list of `postings`, which are in order of row.
pub(super) fn encode_list(postings: &[Posting], with_column: bool, impact: impl Fn(Posting) -> f32, out: &mut Vec<u8>) {
    let fits_bytes = postings.iter().all(|posting| f32::from(posting.value as u8) == { posting.value });
    let (header_at, mut blocks, mut start) = (out.len(), 0u32, 0);
    let mut column = vec![0; postings.last().filter(|_| with_column).map_or(0, |last| padded(last.row as usize + 1))];
    out.extend([0; 4]);
    for end in 1..=postings.len() {
        let last_row = postings[end - 1].row;
        let is_last_of = |rows: usize| postings.get(end).is_none_or(|next| (next.row ^ last_row) as usize >= rows);
        if is_last_of(if end - start < MIN_BLOCK_POSTINGS { 1 << LOW_BITS } else { WINDOW_ROWS }) {
            let max_impact = postings[start..end].iter().map(|&posting| impact(posting)).fold(f32::MIN, f32::max);
            out.extend(bytemuck::bytes_of(&Block { last_row, end: end as u32, max_impact }));
            for posting in postings[start..end].iter().filter(|_| with_column) {
                column[posting.row as usize] =
                    (f64::from(posting.value) / f64::from(column_step(max_impact))).ceil() as u8;
            }
            (blocks, start) = (blocks + 1, end);
        }
    }
    let header = FLAGS_END * blocks + HAS_FLOATS * u32::from(!fits_bytes) + HAS_COLUMN * u32::from(with_column);
    out[header_at..][..4].copy_from_slice(&header.to_le_bytes());
    out.extend(postings.iter().flat_map(|posting| (posting.row as u16).to_le_bytes()));
    out.extend(column);
    if fits_bytes {
        out.extend(postings.iter().map(|posting| posting.value as u8));
    } else {
        out.extend(postings.iter().map(|posting| posting.value).fold(0.0, f32::min).to_le_bytes());
        out.extend(postings.iter().flat_map(|posting| posting.value.to_le_bytes()));
    }
}

#[derive(Clone, Copy)]
enum Values<'a> {
    /// For a list whose values are all whole numbers from 0 to 255.
    Bytes(&'a [u8]),
    Floats(&'a [[u8; 4]]),
}

impl Values<'_> {
    #[inline(always)]
    fn get(self, position: usize) -> Option<f32> {
        match self {
            Self::Bytes(values) => values.get(position).map(|&value| value.into()),
            Self::Floats(values) => values.get(position).map(|&value| f32::from_le_bytes(value)),
        }
    }

    #[inline(always)]
    fn slice(self, range: Range<usize>) -> Option<Self> {
        match self {
            Self::Bytes(values) => values.get(range).map(Self::Bytes),
            Self::Floats(values) => values.get(range).map(Self::Floats),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct PostingList<'a> {
    blocks: &'a [Block],
    low_rows: &'a [[u8; 2]],
    values: Values<'a>,
    /// Up to the last row with a posting, padded to a multiple of 16. It is empty if the list has none.
    column: &'a [u8],
    /// The lowest value, or 0 if none is negative.
    pub(crate) min_value: f32,
}

impl<'a> PostingList<'a> {
    /// Reads the list at the start of `bytes`. `None` if it does not fit in them.
    pub(super) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (header, rest) = bytes.split_first_chunk()?;
        let header = u32::from_le_bytes(*header);
        let (blocks, rest) = rest.split_at_checked((header / FLAGS_END) as usize * size_of::<Block>())?;
        let blocks: &[Block] = bytemuck::cast_slice(blocks);
        let len = blocks.last()?.end as usize;
        let (low_rows, rest) = rest.split_at_checked(2 * len)?;
        let column_rows = if header & HAS_COLUMN == 0 { 0 } else { padded(blocks.last()?.last_row as usize + 1) };
        let (column, rest) = rest.split_at_checked(column_rows)?;
        let (values, min_value) = if header & HAS_FLOATS == 0 {
            (Values::Bytes(rest.get(..len)?), 0.0)
        } else {
            let (min_value, values) = rest.as_chunks().0.split_first()?;
            (Values::Floats(values.get(..len)?), f32::from_le_bytes(*min_value))
        };
        Some(Self { blocks, low_rows: low_rows.as_chunks().0, values, column, min_value })
    }

    pub(crate) fn len(&self) -> usize {
        self.low_rows.len()
    }

    /// The position of a block's first posting, and the low bits of its rows.
    fn block_rows(&self, number: usize) -> (usize, &'a [[u8; 2]]) {
        let start = number.checked_sub(1).map_or(0, |before| self.blocks[before].end as usize);
        (start, self.low_rows.get(start..self.blocks[number].end as usize).unwrap_or_default())
    }

    pub(crate) fn rows(self) -> impl Iterator<Item = u32> {
        let blocks = self.blocks.iter().enumerate();
        blocks.flat_map(move |(number, block)| self.block_rows(number).1.iter().map(|&low| block.row(low)))
    }

    /// The value of the posting of `row`, if it has one.
    pub(crate) fn find(&self, row: u32) -> Option<f32> {
        let number = self.blocks.partition_point(|block| block.last_row < row);
        let (block, (start, low_rows)) = (self.blocks.get(number)?, self.block_rows(number));
        self.values.get(start + low_rows.binary_search_by_key(&row, |&low| block.row(low)).ok()?)
    }

    pub(crate) fn cursor(self) -> Cursor<'a> {
        Cursor { list: self, position: 0 }
    }
}

/// Reads a list one window after another.
pub(crate) struct Cursor<'a> {
    /// The list, without the blocks that have been read.
    list: PostingList<'a>,
    /// The number of postings that have been read.
    position: usize,
}

impl<'a> Cursor<'a> {
    /// The postings of the window that starts at `first_row`, if it has any. Every earlier window must have been read.
    #[inline]
    pub(crate) fn next_window(&mut self, first_row: usize) -> Option<Window<'a>> {
        let (&block, later) = self.list.blocks.split_first()?;
        let (start, end_row) = (self.position, first_row + WINDOW_ROWS);
        let mut low_rows = self.list.low_rows.get(start..block.end as usize)?;
        if (block.last_row as usize) < end_row {
            self.list.blocks = later;
        } else {
            low_rows = &low_rows[..low_rows.iter().take_while(|&&low| (block.row(low) as usize) < end_row).count()];
        }
        self.position += low_rows.len();
        let values = self.list.values.slice(start..self.position)?;
        let column = self.list.column.get(first_row..end_row.min(self.list.column.len())).unwrap_or_default();
        (!low_rows.is_empty()).then_some(Window { low_rows, values, column, max_impact: block.max_impact })
    }
}

/// A list's postings in one window. A posting's *slot* is its row less the window's first row.
#[derive(Clone, Copy)]
pub(crate) struct Window<'a> {
    low_rows: &'a [[u8; 2]],
    values: Values<'a>,
    /// The window's part of the list's column. It is empty if the list has none.
    pub(crate) column: &'a [u8],
    /// No posting has a higher impact.
    pub(crate) max_impact: f32,
}

#[inline(always)]
fn slot_of(low: &[u8; 2]) -> usize {
    usize::from(u16::from_le_bytes(*low)) % WINDOW_ROWS
}

impl Window<'_> {
    pub(crate) fn len(&self) -> usize {
        self.low_rows.len()
    }

    /// The factor by which a byte of the column bounds `weight` times its row's value, however either is rounded.
    /// `weight` must not be negative.
    pub(crate) fn column_scale(&self, weight: f32) -> f32 {
        weight * column_step(self.max_impact) * (1.0 + 4.0 * f32::EPSILON) + f32::MIN_POSITIVE
    }

    fn value_bytes(&self) -> &[u8] {
        match self.values {
            Values::Bytes(values) => values,
            Values::Floats(values) => values.as_flattened(),
        }
    }

    /// Starts to load the start of the column into the cache, or if there is none the first postings.
    #[inline]
    pub(crate) fn prefetch(&self) {
        let arrays = if self.column.is_empty() {
            [self.low_rows.as_flattened(), self.value_bytes()]
        } else {
            [self.column, &[]]
        };
        arrays.iter().for_each(|bytes| prefetch(&bytes[..bytes.len().min(PREFETCHED_BYTES)]));
    }

    /// Starts to load the postings where that of `slot` is likely to be.
    #[inline]
    pub(crate) fn prefetch_near(&self, slot: usize) {
        prefetch(self.low_rows[self.near(slot)].as_flattened());
        prefetch_line(self.value_bytes().as_ptr().wrapping_add(slot * self.value_bytes().len() / WINDOW_ROWS));
    }

    /// The positions around the one that `slot` would have if the rows were evenly spread.
    #[inline(always)]
    fn near(&self, slot: usize) -> Range<usize> {
        let middle = slot % WINDOW_ROWS * self.len() / WINDOW_ROWS;
        middle.saturating_sub(NEAR_POSTINGS)..self.len().min(middle + NEAR_POSTINGS)
    }

    #[inline(always)]
    pub(crate) fn slots(&self) -> impl Iterator<Item = usize> {
        self.low_rows.iter().map(slot_of)
    }

    /// Calls `visit` with the slot and value of each posting.
    #[inline(always)]
    pub(crate) fn for_each(&self, mut visit: impl FnMut(usize, f32)) {
        match self.values {
            Values::Bytes(values) => self.slots().zip(values).for_each(|(slot, &value)| visit(slot, value.into())),
            Values::Floats(values) => {
                self.slots().zip(values).for_each(|(slot, &value)| visit(slot, f32::from_le_bytes(value)));
            }
        }
    }

    /// The position of the posting at `slot`, or any position if there is none.
    #[inline(always)]
    pub(crate) fn search(&self, slot: usize) -> usize {
        let (near, is_before) = (self.near(slot), |low: &[u8; 2]| slot_of(low) < slot);
        let is_near = self.low_rows[..near.start].last().is_none_or(is_before)
            && !self.low_rows.get(near.end).is_some_and(is_before);
        let range = if is_near { near } else { 0..self.len() };
        range.start + self.low_rows[range].partition_point(is_before)
    }

    /// The value of the posting at `position`, if its slot is `slot`.
    #[inline(always)]
    pub(crate) fn value_at(&self, position: usize, slot: usize) -> Option<f32> {
        self.values.get(position).filter(|_| self.low_rows.get(position).map(slot_of) == Some(slot))
    }
}
