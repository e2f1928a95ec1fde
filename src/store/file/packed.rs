//! Packed arrays: unsigned integers of one width, the fewest whole bytes that hold the largest.
//!
//! The first byte gives the width. Seven bytes of padding follow the last integer, so that any integer can be read with
//! one 8-byte load and a mask.

use std::ops::Range;

pub(in crate::store) const PADDING: [u8; 7] = [0; 7];

/// Bytes per integer in an array whose maximum is `largest`.
pub(in crate::store) fn width_for(largest: u64) -> usize {
    (largest | 1).ilog2() as usize / 8 + 1
}

pub(in crate::store) fn pack(values: impl ExactSizeIterator<Item = u64> + Clone) -> Vec<u8> {
    let width = width_for(values.clone().max().unwrap_or(0));
    let mut bytes = vec![0; 1 + values.len() * width + PADDING.len()];
    bytes[0] = width as u8;
    values.enumerate().for_each(|(at, value)| bytes[1 + at * width..][..8].copy_from_slice(&value.to_le_bytes()));
    bytes
}

/// The position and width of a packed array. It borrows nothing, so each method takes the file's bytes.
#[derive(Clone, Copy, Default)]
pub(in crate::store) struct Packed {
    start: usize,
    width: usize,
}

impl Packed {
    /// Locates the array at `range` of `bytes`. `None` if the width is invalid or the size is wrong for `count`
    /// integers.
    pub(in crate::store) fn new(bytes: &[u8], range: Range<usize>, count: usize) -> Option<Self> {
        let width = usize::from(*bytes[range.clone()].first()?);
        // The 8 extra bytes are the width byte and the padding.
        ((1..=8).contains(&width) && range.len() == 8 + count * width).then_some(Self { start: range.start + 1, width })
    }

    /// The bytes of the file that [`Self::get_in`] needs for the integers `items`.
    pub(in crate::store) fn bytes_of(self, items: Range<usize>) -> Range<usize> {
        let end = self.start + items.end * self.width + PADDING.len();
        if items.is_empty() { 0..0 } else { self.start + items.start * self.width..end }
    }

    /// Integer `at` of a `part` that was read from [`Self::bytes_of`].
    pub(in crate::store) fn get_in(self, part: &[u8], at: usize) -> u64 {
        Self { start: 0, ..self }.get(part, at)
    }

    /// Prefetches integer `at`, which may be out of bounds.
    #[inline]
    pub(in crate::store) fn prefetch(self, bytes: &[u8], at: usize) {
        crate::simd::prefetch_line(bytes.as_ptr().wrapping_add(self.start + at * self.width));
    }

    #[inline]
    pub(in crate::store) fn get(self, bytes: &[u8], at: usize) -> u64 {
        bytemuck::pod_read_unaligned::<u64>(&bytes[self.start + at * self.width..][..8])
            & u64::MAX >> (64 - 8 * self.width)
    }
}
