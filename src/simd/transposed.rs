//! Dot products of byte vectors with many queries. Rows are transposed once into a buffer, so that each lane belongs to
//! one row. A query then costs only multiply-adds, with no horizontal sums.
//!
//! A *group* is 32 bits of consecutive elements of a vector: two 16-bit elements, or four bytes.

use std::mem::MaybeUninit;

use super::exact::Query;
use super::tile::{MultiplyAdd, Rows, TILE, Tile};

/// Bytes in the buffer of transposed rows. A heuristic: half of a typical 32 KiB L1 data cache. Rows too long for it
/// are scanned without transposing.
const BUFFER_BYTES: usize = 16 << 10;

/// The buffer of transposed rows, aligned for whole registers.
#[repr(align(64))]
struct Columns {
    _bytes: [u8; BUFFER_BYTES],
}

/// An integer [`MultiplyAdd`] that sums each group into its own lane, and so also works on transposed rows.
pub(super) trait Transpose: MultiplyAdd {
    const LANES: usize = size_of::<Self::V>() / 4;
    /// The fewest queries for which rows are transposed. The cost of transposing is shared by all the queries.
    const MIN_QUERIES: usize;
    /// Transposes `STEP` elements, from element `at`, of the `LANES` rows from `first`. Writes group `n` of all those
    /// rows to `to[2 * n]`, leaving the odd registers for the next `LANES` rows.
    unsafe fn transpose(rows: &Rows, first: usize, at: usize, to: *mut Self::V);
    unsafe fn splat(group: i32) -> Self::V;
    /// Converts the accumulators `sums` to dot products, and stores them.
    unsafe fn store(to: *mut f32, sums: Self::V, query: &Query);
}

/// Fills `tile.out` with the dot product of each query and row. With few queries or very long rows it falls back to
/// [`Tile::run`], which takes up to `max_queries` queries at a time. A tile is up to 128 consecutive stored rows.
#[inline(always)]
pub(super) unsafe fn dots<M: Transpose>(tile: &mut Tile, max_queries: usize) {
    let registers = tile.rows.dim.div_ceil(M::STEP) * 2 * M::LANES;
    if tile.queries.len() < M::MIN_QUERIES || registers * size_of::<M::V>() > size_of::<Columns>() {
        return tile.run::<M>(max_queries);
    }
    // Holds two registers for each group: one of the first `LANES` rows, and one of the next `LANES`.
    let mut columns = MaybeUninit::<Columns>::uninit();
    for first in (0..tile.rows.len()).step_by(2 * M::LANES) {
        if tile.rows.len() - first > M::LANES {
            block::<M, 2>(tile, first, columns.as_mut_ptr().cast());
        } else {
            block::<M, 1>(tile, first, columns.as_mut_ptr().cast());
        }
    }
}

/// Transposes `R * LANES` rows from `first` into `columns`, and multiplies them by every query.
#[inline(always)]
unsafe fn block<M: Transpose, const R: usize>(tile: &mut Tile, first: usize, columns: *mut M::V) {
    for r in 0..R {
        for step in 0..tile.rows.dim.div_ceil(M::STEP) {
            M::transpose(&tile.rows, first + r * M::LANES, step * M::STEP, columns.add(2 * step * M::LANES + r));
        }
    }
    let mut query = 0;
    while query < tile.queries.len() {
        query += match tile.queries.len() - query {
            4.. => multiply::<M, R, 4>(tile, first, query, columns),
            2.. => multiply::<M, R, 2>(tile, first, query, columns),
            _ => multiply::<M, R, 1>(tile, first, query, columns),
        };
    }
}

/// Multiplies the transposed rows in `columns` by `Q` queries, stores the dot products, and returns `Q`.
#[inline(always)]
unsafe fn multiply<M: Transpose, const R: usize, const Q: usize>(
    tile: &mut Tile,
    first_row: usize,
    first_query: usize,
    columns: *const M::V,
) -> usize {
    let queries = &tile.queries[first_query..first_query + Q];
    let sources: [*const i32; Q] = std::array::from_fn(|q| M::source(queries[q]).cast());
    let mut sums = [[M::zero(); R]; Q];
    for two in 0..tile.rows.dim.div_ceil(2 * M::STEP / M::LANES) {
        for group in [2 * two, 2 * two + 1] {
            for (sums, source) in sums.iter_mut().zip(sources) {
                let weights = M::splat(source.add(group).read_unaligned());
                for (r, sum) in sums.iter_mut().enumerate() {
                    *sum = M::mac(*sum, *columns.add(2 * group + r), weights);
                }
            }
        }
    }
    for (q, sums) in sums.into_iter().enumerate() {
        for (r, sum) in sums.into_iter().enumerate() {
            M::store(tile.out.as_mut_ptr().add((first_query + q) * TILE + first_row + r * M::LANES), sum, queries[q]);
        }
    }
    Q
}
