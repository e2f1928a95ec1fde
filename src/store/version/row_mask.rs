//! An uncompressed bitmap over all rows of an index, for scans that test one row after another. It is indexed by row
//! number, and every segment and delta chunk starts on a 64-bit word boundary.

use std::ops::Range;
use std::sync::Arc;

use crate::store::segment::RowAddress;

/// The rows that match a predicate.
#[derive(Clone)]
pub(super) enum Matches {
    /// A few, in order.
    Listed(Arc<[RowAddress]>),
    Masked(RowMask),
}

impl Default for Matches {
    fn default() -> Self {
        Self::Masked(RowMask::default())
    }
}

/// Row number `n` is bit `n % 64` of word `n / 64`. Clones share the words.
#[derive(Clone, Default)]
pub(crate) struct RowMask(pub(crate) Arc<[u64]>);

impl RowMask {
    /// A mask of so many `words`, of which `fill` sets the bits.
    pub(super) fn new(words: usize, fill: impl FnOnce(&mut [u64])) -> Self {
        let mut mask = Self(std::iter::repeat_n(0, words).collect());
        fill(Arc::make_mut(&mut mask.0));
        mask
    }

    #[inline]
    pub(super) fn contains(&self, number: usize) -> bool {
        self.0.get(number / 64).is_some_and(|word| word >> (number % 64) & 1 == 1)
    }

    /// The words that cover `rows` of the segment or delta chunk that starts at word `first`, as pairs of (row of bit
    /// 0, word). Bits outside `rows` are cleared.
    #[inline]
    pub(super) fn words(&self, first: usize, rows: Range<u32>) -> impl Iterator<Item = (u32, u64)> {
        let rows = rows.start as usize..rows.end as usize;
        let words = if rows.is_empty() { 0..0 } else { rows.start / 64..rows.end.div_ceil(64) };
        words.map(move |word| (64 * word as u32, self.0[first + word] & bits_within(word, &rows)))
    }
}

/// Mask of the bits of word `word` that fall inside `rows`. The two must overlap.
#[inline]
fn bits_within(word: usize, rows: &Range<usize>) -> u64 {
    u64::MAX << rows.start.saturating_sub(64 * word) & u64::MAX >> (64 * word + 64).saturating_sub(rows.end)
}
