//! The block of 16 in which SIMD kernels score entries (PQ codes or centroids), and the padding that goes with it.

/// Entries that a kernel scores at once. PQ codes and centroids are stored in interleaved blocks of this many.
pub(crate) const BLOCK: usize = 16;

/// `count` rounded up to a multiple of [`BLOCK`].
pub(crate) fn padded(count: usize) -> usize {
    count.next_multiple_of(BLOCK)
}

/// Readable bytes that must follow the last stored row: one AVX-512 register. Kernels load whole registers past a row's
/// end, and multiply the excess by the query's zero padding.
pub(crate) const ROW_PADDING_BYTES: usize = 64;
