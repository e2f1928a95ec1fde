//! Kernels for the scan without PQ: dot products of a *tile* (up to 128 consecutive stored rows) with several queries,
//! blocked so that one load of a row serves up to four queries.
//!
//! The `f32` results have rounding errors, so they are used only to prune. `exact.rs` computes the distances of the
//! rows that remain.

use std::marker::PhantomData;

use super::block::{BLOCK, ROW_PADDING_BYTES};
use super::element::{F16, F32, I8, StoredElement, U8};
use super::exact::Query;
use super::lanes::{Lanes, inlined};
use crate::vectors::Dtype;

/// The most rows in a tile, and the stride between queries in the output of [`dots`]. [`not_above`] returns a bit for
/// each row in a `u128`.
pub(crate) const TILE: usize = 128;

/// Up to [`TILE`] consecutive stored rows.
#[derive(Clone, Copy)]
pub(crate) struct Rows<'a> {
    bytes: &'a [u8],
    dtype: Dtype,
    pub(super) dim: usize,
    count: usize,
}

impl<'a> Rows<'a> {
    /// The first `count` rows of `bytes`, which must have at least [`ROW_PADDING_BYTES`] more bytes after them.
    pub(crate) fn new(bytes: &'a [u8], dtype: Dtype, dim: usize, count: usize) -> Self {
        assert!((1..=TILE).contains(&count) && bytes.len() >= count * dim * dtype.size() + ROW_PADDING_BYTES);
        Self { bytes, dtype, dim, count }
    }

    pub(crate) fn len(&self) -> usize {
        self.count
    }

    pub(crate) fn row(&self, row: usize) -> &'a [u8] {
        let size = self.dim * self.dtype.size();
        &self.bytes[row * size..][..size]
    }

    /// Pointers to four rows from `first`. Past the end of the tile, the last row is repeated.
    #[inline(always)]
    pub(super) fn four(&self, first: usize) -> [*const u8; 4] {
        let size = self.dim * self.dtype.size();
        std::array::from_fn(|r| self.bytes.as_ptr().wrapping_add((first + r).min(self.count - 1) * size))
    }
}

/// The multiply-accumulate step of a dot product, for one element type and register type.
pub(super) trait MultiplyAdd {
    /// Elements consumed by one step.
    const STEP: usize;
    type V: Copy;
    unsafe fn zero() -> Self::V;
    /// A pointer to the representation of the query that [`MultiplyAdd::query`] loads from.
    unsafe fn source(query: &Query) -> *const u8;
    /// Loads `STEP` elements from element `at`, as `row` does for a stored row.
    unsafe fn query(source: *const u8, at: usize) -> Self::V;
    unsafe fn row(row: *const u8, at: usize) -> Self::V;
    unsafe fn mac(sum: Self::V, row: Self::V, query: Self::V) -> Self::V;
    /// Reduces the accumulators of four rows to their dot products.
    unsafe fn finish(sums: [Self::V; 4], query: &Query) -> [f32; 4];
}

/// Dot products in `f32`, for rows of any element type.
struct Floats<L, S>(PhantomData<(L, S)>);

impl<L: Lanes, S: StoredElement> MultiplyAdd for Floats<L, S> {
    const STEP: usize = L::N;
    type V = L::V;

    inlined! {
        fn zero() -> L::V { L::splat(0.0) }
        fn source(query: &Query) -> *const u8 { query.floats.as_ptr().cast() }
        fn query(source: *const u8, at: usize) -> L::V { L::load(source.cast::<f32>().add(at)) }
        fn row(row: *const u8, at: usize) -> L::V { S::load::<L>(row.add(at * S::SIZE)) }
        fn mac(sum: L::V, row: L::V, query: L::V) -> L::V { L::fma(row, query, sum) }
        fn finish(sums: [L::V; 4], _query: &Query) -> [f32; 4] { L::sum4(sums) }
    }
}

/// A tier's integer dot products for byte rows and byte queries.
pub(super) trait ByteDots: Lanes {
    /// Fills `tile.out` and returns true, or returns false if the tier has no such kernel.
    #[inline(always)]
    unsafe fn byte_tile<const SIGNED: bool>(_tile: &mut Tile) -> bool {
        false
    }
}

/// The arguments of [`dots`], after their lengths have been checked.
pub(super) struct Tile<'a> {
    pub(super) rows: Rows<'a>,
    pub(super) queries: &'a [&'a Query],
    pub(super) out: &'a mut [f32],
}

impl Tile<'_> {
    /// Fills `out`, taking up to `max_queries` queries at a time. Each needs four accumulator registers.
    #[inline(always)]
    pub(super) unsafe fn run<M: MultiplyAdd>(&mut self, max_queries: usize) {
        let mut query = 0;
        while query < self.queries.len() {
            query += match self.queries.len() - query {
                // With `max_queries` 3, four queries are taken as 2 + 2 rather than 3 + 1.
                4.. if max_queries >= 4 => self.strip::<M, 4>(query),
                3 | 5.. if max_queries >= 3 => self.strip::<M, 3>(query),
                2.. => self.strip::<M, 2>(query),
                _ => self.strip::<M, 1>(query),
            };
        }
    }

    /// Multiplies `Q` queries from `first` by all rows, four rows at a time, and returns `Q`.
    #[inline(always)]
    unsafe fn strip<M: MultiplyAdd, const Q: usize>(&mut self, first: usize) -> usize {
        let queries = &self.queries[first..first + Q];
        let sources: [*const u8; Q] = std::array::from_fn(|q| M::source(queries[q]));
        for row in (0..self.rows.count).step_by(4) {
            let rows = self.rows.four(row);
            let mut sums = [[M::zero(); 4]; Q];
            for at in (0..self.rows.dim.div_ceil(M::STEP)).map(|step| step * M::STEP) {
                for (r, row) in rows.into_iter().enumerate() {
                    let stored = M::row(row, at);
                    for (sums, source) in sums.iter_mut().zip(sources) {
                        sums[r] = M::mac(sums[r], stored, M::query(source, at));
                    }
                }
            }
            for (q, sums) in sums.into_iter().enumerate() {
                let to = self.out.as_mut_ptr().add((first + q) * TILE + row);
                to.cast::<[f32; 4]>().write(M::finish(sums, queries[q]));
            }
        }
        Q
    }
}

/// Dot products of each query with each row, at `out[query * TILE + row]`.
#[inline(always)]
pub(super) unsafe fn dots<L: ByteDots>(rows: Rows, queries: &[&Query], out: &mut [f32]) {
    assert!(out.len() >= queries.len() * TILE && queries.iter().all(|q| q.dim == rows.dim && q.stored == rows.dtype));
    let is_integer = queries.iter().all(|query| query.is_integer);
    let (tile, max_queries) = (&mut Tile { rows, queries, out }, if L::HAS_32_REGISTERS { 4 } else { 3 });
    match rows.dtype {
        Dtype::U8 if is_integer && L::byte_tile::<false>(tile) => {}
        Dtype::I8 if is_integer && L::byte_tile::<true>(tile) => {}
        Dtype::U8 => tile.run::<Floats<L, U8>>(max_queries),
        Dtype::I8 => tile.run::<Floats<L, I8>>(max_queries),
        Dtype::F16 => tile.run::<Floats<L, F16>>(max_queries),
        Dtype::F32 => tile.run::<Floats<L, F32>>(max_queries),
    }
}

/// Writes the squared norm of each row. `out` must have room for [`TILE`] values.
#[inline(always)]
pub(super) unsafe fn norms<L: Lanes>(rows: Rows, out: &mut [f32]) {
    match rows.dtype {
        Dtype::U8 => byte_norms(rows, out, i16::from),
        Dtype::I8 => byte_norms(rows, out, |byte| i16::from(byte as i8)),
        Dtype::F16 => norms_of::<L, F16>(rows, out),
        Dtype::F32 => norms_of::<L, F32>(rows, out),
    }
}

#[inline(always)]
fn byte_norms(rows: Rows, out: &mut [f32], widen: impl Fn(u8) -> i16) {
    for (row, norm) in out[..rows.count].iter_mut().enumerate() {
        *norm = rows
            .row(row)
            .iter()
            .fold(0i32, |sum, &byte| sum.wrapping_add(i32::from(widen(byte)) * i32::from(widen(byte))))
            as f32;
    }
}

#[inline(always)]
unsafe fn norms_of<L: Lanes, S: StoredElement>(rows: Rows, out: &mut [f32]) {
    let whole = rows.dim / L::N * L::N;
    let tail_mask = L::from_fn(|lane| f32::from(whole + lane < rows.dim));
    for first in (0..rows.count).step_by(4) {
        let four = rows.four(first);
        let mut sums = [L::splat(0.0); 4];
        for at in (0..whole).step_by(L::N) {
            for (sum, row) in sums.iter_mut().zip(four) {
                let value = S::load::<L>(row.add(at * S::SIZE));
                *sum = L::fma(value, value, *sum);
            }
        }
        if whole < rows.dim {
            for (sum, row) in sums.iter_mut().zip(four) {
                let value = L::mul(S::load::<L>(row.add(whole * S::SIZE)), tail_mask);
                *sum = L::fma(value, value, *sum);
            }
        }
        out[first..first + 4].copy_from_slice(&L::sum4(sums));
    }
}

/// A bitmask of the positions `i` where `dots[i] * slopes[i] + offsets[i]` is not above `limit`. NaN counts as not
/// above, so a row whose bound is unknown is kept. `dots.len()` must be a multiple of 16 and at most [`TILE`]; bits
/// past it are set.
#[inline(always)]
pub(super) unsafe fn not_above<L: Lanes>(dots: &[f32], slopes: &[f32], offsets: &[f32], limit: f32) -> u128 {
    let count = dots.len();
    assert!(count.is_multiple_of(BLOCK) && count <= TILE && slopes.len() >= count && offsets.len() >= count);
    let mut above = 0;
    for block in (0..count / BLOCK).rev() {
        let mut bits = 0;
        for lane in (0..BLOCK).step_by(L::N) {
            let [dot, slope, offset] = [dots, slopes, offsets].map(|values| values.as_ptr().add(block * BLOCK + lane));
            bits |= L::less_mask(L::splat(limit), L::fma(L::load(dot), L::load(slope), L::load(offset))) << lane;
        }
        above = above << BLOCK | u128::from(bits);
    }
    !above
}
