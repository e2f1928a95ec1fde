//! Byte rows against many queries. Two registers' worth of rows are transposed once, so that each query
//! then costs only multiplies and adds, and its products come out in lanes with no horizontal sums.

use std::mem::MaybeUninit;

use super::exact::Query;
use super::tile::{Mac, Rows, TILE, Tile};

/// Room for transposed rows that stays in the first-level cache.
#[repr(align(64))]
struct Columns {
    _bytes: [u8; 16 << 10],
}

/// A [`Mac`] that sums each 32-bit group of elements into its own lane.
pub(super) trait Transpose: Mac {
    const LANES: usize = size_of::<Self::V>() / 4;
    /// The fewest queries that repay the transposing.
    const WORTH: usize;
    /// Takes a step from `at` of [`Transpose::LANES`] rows from `first` on, and writes group `n` of them all to `to[2 * n]`.
    unsafe fn transpose(rows: &Rows, first: usize, at: usize, to: *mut Self::V);
    unsafe fn splat(group: i32) -> Self::V;
    /// Stores the dot products that `sums` stand for.
    unsafe fn store(to: *mut f32, sums: Self::V, query: &Query);
}

/// As [`Tile::run`], which it leaves the work to where that is quicker.
#[inline(always)]
pub(super) unsafe fn dots<M: Transpose>(tile: &mut Tile, most: usize) {
    let registers = tile.rows.dim.div_ceil(M::STEP) * 2 * M::LANES;
    if tile.queries.len() < M::WORTH || registers * size_of::<M::V>() > size_of::<Columns>() {
        return tile.run::<M>(most);
    }
    // For each group, a register of the first rows and one of the next.
    let mut columns = MaybeUninit::<Columns>::uninit();
    for first in (0..tile.rows.len()).step_by(2 * M::LANES) {
        if tile.rows.len() - first > M::LANES {
            block::<M, 2>(tile, first, columns.as_mut_ptr().cast());
        } else {
            block::<M, 1>(tile, first, columns.as_mut_ptr().cast());
        }
    }
}

/// `R` registers of rows from `first` on, against every query.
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
