//! Adds up the column of a posting list: one byte for each row, which bounds the row's value.

use super::block::BLOCK;
use super::lanes::Lanes;
use super::memory::prefetch_line;

/// How far ahead a column is prefetched, in bytes. Heuristic.
const PREFETCH_BYTES: usize = 1024;

/// Adds `scale` times each byte of `column` to the sum at its position. Their length must be a multiple of 16.
#[inline(always)]
pub(super) unsafe fn add_column<L: Lanes>(sums: &mut [f32], column: &[u8], scale: f32) {
    assert!(sums.len() == column.len() && column.len().is_multiple_of(BLOCK));
    let (sums, scale) = (sums.as_mut_ptr(), L::splat(scale));
    for block in (0..column.len()).step_by(BLOCK) {
        prefetch_line(column.as_ptr().wrapping_add(block + PREFETCH_BYTES));
        for at in (0..BLOCK / L::N).map(|part| block + part * L::N) {
            L::store(sums.add(at), L::fma(L::load_u8(column.as_ptr().add(at)), scale, L::load(sums.add(at))));
        }
    }
}
