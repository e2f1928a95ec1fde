//! Flat scanning: dot products of stored rows with a tile of queries, each row loaded once for all.
//!
//! These sums round, so they only prune. What survives is measured by [`super::exact`].

use std::marker::PhantomData;

use super::BLOCK;
use super::exact::Query;
use super::lanes::Lanes;
use super::tier::inlined;
use crate::vectors::Dtype;

/// Readable bytes that must follow the last row. Kernels read whole registers past a row's end,
/// where the query is zero.
pub(crate) const SLACK: usize = 64;
/// The most rows in one call, and the stride between queries in its output.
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
    /// The first `count` rows of `bytes`, which must go on for [`SLACK`] bytes after them.
    pub(crate) fn new(bytes: &'a [u8], dtype: Dtype, dim: usize, count: usize) -> Self {
        assert!((1..=TILE).contains(&count) && bytes.len() >= count * dim * dtype.size() + SLACK);
        Self { bytes, dtype, dim, count }
    }

    pub(crate) fn len(&self) -> usize {
        self.count
    }

    pub(crate) fn row(&self, row: usize) -> &'a [u8] {
        let size = self.dim * self.dtype.size();
        &self.bytes[row * size..][..size]
    }

    /// Four rows from `first` on; the last one repeats where there are fewer.
    #[inline(always)]
    pub(super) fn four(&self, first: usize) -> [*const u8; 4] {
        let size = self.dim * self.dtype.size();
        std::array::from_fn(|r| self.bytes.as_ptr().wrapping_add((first + r).min(self.count - 1) * size))
    }
}

/// An element type, as kernels load it.
pub(super) trait Stored {
    const SIZE: usize;
    unsafe fn load<L: Lanes>(from: *const u8) -> L::V;
}

macro_rules! stored {
    ($($name:ident: $size:literal, $load:ident;)+) => {$(
        pub(super) struct $name;
        impl Stored for $name {
            const SIZE: usize = $size;
            #[inline(always)]
            unsafe fn load<L: Lanes>(from: *const u8) -> L::V {
                L::$load(from.cast())
            }
        }
    )+};
}
stored! { U8: 1, load_u8; I8: 1, load_i8; F16: 2, load_f16; F32: 4, load; }

/// One way to multiply and accumulate `STEP` elements of a row and a query.
pub(super) trait Mac {
    const STEP: usize;
    type V: Copy;
    unsafe fn zero() -> Self::V;
    /// The form of the query that [`Mac::query`] reads.
    unsafe fn source(query: &Query) -> *const u8;
    unsafe fn query(source: *const u8, at: usize) -> Self::V;
    unsafe fn row(row: *const u8, at: usize) -> Self::V;
    unsafe fn mac(sum: Self::V, row: Self::V, query: Self::V) -> Self::V;
    unsafe fn finish(sums: [Self::V; 4], query: &Query) -> [f32; 4];
}

struct Floats<L, S>(PhantomData<(L, S)>);

impl<L: Lanes, S: Stored> Mac for Floats<L, S> {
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

/// The checked arguments of [`dots`].
pub(super) struct Tile<'a> {
    pub(super) rows: Rows<'a>,
    pub(super) queries: &'a [&'a Query],
    pub(super) out: &'a mut [f32],
}

impl Tile<'_> {
    /// `most` queries' sums must fit in registers, four rows each.
    #[inline(always)]
    pub(super) unsafe fn run<M: Mac>(&mut self, most: usize) {
        let mut query = 0;
        while query < self.queries.len() {
            query += match self.queries.len() - query {
                4.. if most >= 4 => self.strip::<M, 4>(query),
                3 | 5.. if most >= 3 => self.strip::<M, 3>(query),
                2.. => self.strip::<M, 2>(query),
                _ => self.strip::<M, 1>(query),
            };
        }
    }

    /// `Q` queries against all rows, four rows at a time.
    #[inline(always)]
    unsafe fn strip<M: Mac, const Q: usize>(&mut self, first: usize) -> usize {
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
pub(super) unsafe fn dots<L: Lanes>(rows: Rows, queries: &[&Query], out: &mut [f32]) {
    assert!(out.len() >= queries.len() * TILE && queries.iter().all(|q| q.dim == rows.dim && q.stored == rows.dtype));
    let integral = queries.iter().all(|query| query.integral);
    let (tile, most) = (&mut Tile { rows, queries, out }, if L::ROOMY { 4 } else { 3 });
    match rows.dtype {
        Dtype::U8 if integral && L::byte_tile::<false>(tile) => {}
        Dtype::I8 if integral && L::byte_tile::<true>(tile) => {}
        Dtype::U8 => tile.run::<Floats<L, U8>>(most),
        Dtype::I8 => tile.run::<Floats<L, I8>>(most),
        Dtype::F16 => tile.run::<Floats<L, F16>>(most),
        Dtype::F32 => tile.run::<Floats<L, F32>>(most),
    }
}

/// The squared norm of each row. `out` holds [`TILE`].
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
unsafe fn norms_of<L: Lanes, S: Stored>(rows: Rows, out: &mut [f32]) {
    let whole = rows.dim / L::N * L::N;
    let inside = L::gather(|lane| f32::from(whole + lane < rows.dim));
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
                let value = L::mul(S::load::<L>(row.add(whole * S::SIZE)), inside);
                *sum = L::fma(value, value, *sum);
            }
        }
        out[first..first + 4].copy_from_slice(&L::sum4(sums));
    }
}

/// A bit for each of at most [`TILE`] positions, in whole blocks, where `dot * slope + offset` is not
/// above `limit`. NaN is not above anything, so what cannot be bounded is kept.
#[inline(always)]
pub(super) unsafe fn not_above<L: Lanes>(dots: &[f32], slopes: &[f32], offsets: &[f32], limit: f32) -> u128 {
    let count = dots.len();
    assert!(count.is_multiple_of(BLOCK) && count <= TILE && slopes.len() >= count && offsets.len() >= count);
    let mut above = 0;
    for block in (0..count / BLOCK).rev() {
        let mut bits = 0;
        for lane in (0..BLOCK).step_by(L::N) {
            let [dot, slope, offset] = [dots, slopes, offsets].map(|values| values.as_ptr().add(block * BLOCK + lane));
            bits |= L::less(L::splat(limit), L::fma(L::load(dot), L::load(slope), L::load(offset))) << lane;
        }
        above = above << BLOCK | u128::from(bits);
    }
    !above
}
