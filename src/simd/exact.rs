//! The exact distance that is returned to users: computed in integers when both vectors are bytes, and otherwise in
//! `f64`.
//!
//! Sums run in a fixed order, so the result has the same bits on every CPU. A multiply-add is fused only where the product
//! is exact, as that of two widened `f32` is.

use super::block::{BLOCK, ROW_PADDING_BYTES};
use super::element::{F16, F32, I8, StoredElement, U8};
use super::lanes::{Lanes, ROUNDING_BIAS};
use super::memory::{prefetch, prefetch_line};
use crate::vectors::{Dtype, Metric};

/// A tier's arithmetic in `f64`.
pub(super) trait Doubles: Lanes {
    /// As many doubles as a register has floats, laid out as an array of them.
    type D: Copy;

    unsafe fn widen(value: Self::V) -> Self::D;
    unsafe fn add_doubles(a: Self::D, b: Self::D) -> Self::D;
    unsafe fn sub_doubles(a: Self::D, b: Self::D) -> Self::D;
    unsafe fn mul_doubles(a: Self::D, b: Self::D) -> Self::D;
    /// `a * b + c`, which may or may not be fused.
    unsafe fn fma_doubles(a: Self::D, b: Self::D, c: Self::D) -> Self::D;
}

/// A query converted to each representation that kernels read, padded with zeros. It can be reused for another query
/// without allocating.
pub(crate) struct Query {
    metric: Metric,
    /// The element type of the rows that the query is compared with.
    pub(super) stored: Dtype,
    pub(super) dim: usize,
    pub(super) floats: Vec<f32>,
    doubles: Vec<f64>,
    squared_norm: f64,
    /// Whether the rows are bytes and every query value fits their type. If so, `bytes`, `words` and `byte_sum` are
    /// valid; if not, `doubles` is.
    pub(super) is_integer: bool,
    pub(super) bytes: Vec<u8>,
    /// The elements, widened to 16 bits.
    pub(super) words: Vec<i16>,
    /// The sum of the query's elements.
    pub(super) byte_sum: i32,
}

impl Query {
    pub(crate) fn new(metric: Metric, stored: Dtype, dim: usize) -> Self {
        let width = dim.next_multiple_of(ROW_PADDING_BYTES);
        let byte_len = if stored.size() == 1 { width } else { 0 };
        let (floats, doubles, bytes, words) = (vec![0.0; width], vec![], vec![0; byte_len], vec![0; byte_len]);
        Self { metric, stored, dim, floats, doubles, squared_norm: 0.0, is_integer: false, bytes, words, byte_sum: 0 }
    }

    /// Replaces the query with `row`, whose elements are `dtype`.
    pub(crate) fn set(&mut self, row: &[u8], dtype: Dtype) {
        let floats = &mut self.floats[..self.dim];
        dtype.decode(row, floats);
        self.is_integer = match self.stored {
            Dtype::F16 | Dtype::F32 => false,
            _ if dtype == self.stored => true,
            Dtype::U8 => floats.iter().all(|&v| f32::from(v as u8) == v),
            Dtype::I8 => floats.iter().all(|&v| f32::from(v as i8) == v),
        };
        if self.is_integer {
            for ((word, byte), &value) in self.words.iter_mut().zip(&mut self.bytes).zip(&*floats) {
                *word = (value + ROUNDING_BIAS).to_bits() as i16;
                *byte = *word as u8;
            }
            self.byte_sum = self.words.iter().map(|&w| i32::from(w)).sum();
            self.squared_norm = f64::from(self.words.iter().map(|&w| i32::from(w) * i32::from(w)).sum::<i32>());
        } else {
            self.doubles.clear();
            self.doubles.extend(self.floats.iter().map(|&v| f64::from(v)));
            let mut sums = [0.0; BLOCK];
            for block in self.doubles.as_chunks::<BLOCK>().0 {
                sums.iter_mut().zip(block).for_each(|(sum, v)| *sum += v * v);
            }
            self.squared_norm = pairwise_sum(sums);
        }
    }

    pub(crate) fn squared_norm(&self) -> f64 {
        self.squared_norm
    }

    /// The cosine distance to a row, from their dot product and the row's squared norm.
    #[inline(always)]
    fn cosine(&self, dot: f64, squared_norm: f64) -> f64 {
        (1.0 - dot / (self.squared_norm * squared_norm).sqrt()).max(0.0)
    }
}

#[inline(always)]
fn pairwise_sum(mut sums: [f64; BLOCK]) -> f64 {
    for half in [8, 4, 2, 1] {
        for at in 0..half {
            sums[at] += sums[at + half];
        }
    }
    sums[0]
}

/// The distance from `query` to one stored row.
///
/// Meanwhile it prefetches `next`, a later row or nothing. A line at each step of the loop keeps the memory busy, where a
/// CPU drops or stalls on prefetches that come all at once.
#[inline(always)]
pub(super) unsafe fn exact<L: Doubles>(query: &Query, row: &[u8], next: &[u8]) -> f32 {
    assert_eq!(row.len(), query.dim * query.stored.size());
    if query.is_integer {
        prefetch(next);
    }
    let ahead = if next.is_empty() { row } else { next }.as_ptr();
    let distance = match (query.stored, query.is_integer) {
        (Dtype::U8, true) => integer_distance(query, row, i16::from),
        (Dtype::I8, true) => integer_distance(query, row, |byte| i16::from(byte as i8)),
        (Dtype::U8, false) => f64_distance::<L, U8>(query, row, ahead),
        (Dtype::I8, false) => f64_distance::<L, I8>(query, row, ahead),
        (Dtype::F16, _) => f64_distance::<L, F16>(query, row, ahead),
        (Dtype::F32, _) => f64_distance::<L, F32>(query, row, ahead),
    };
    // Adding zero turns -0 into 0, so that equal distances have equal bits.
    distance as f32 + 0.0
}

#[inline(always)]
fn integer_distance(query: &Query, row: &[u8], widen: impl Fn(u8) -> i16 + Copy) -> f64 {
    // At the maximum dimension, 16,384 * 255^2 is still below 2^31.
    #[inline(always)]
    fn sum(query: &Query, row: &[u8], factors: impl Fn(i16, u8) -> (i16, i16)) -> f64 {
        let products = query.words.iter().zip(row).map(|(&q, &x)| factors(q, x));
        f64::from(products.fold(0i32, |sum, (a, b)| sum.wrapping_add(i32::from(a) * i32::from(b))))
    }
    match query.metric {
        Metric::L2 => sum(query, row, |q, x| (q.wrapping_sub(widen(x)), q.wrapping_sub(widen(x)))),
        Metric::Ip => -sum(query, row, |q, x| (q, widen(x))),
        Metric::Cosine => {
            query.cosine(sum(query, row, |q, x| (q, widen(x))), sum(query, row, |_, x| (widen(x), widen(x))))
        }
    }
}

#[inline(always)]
unsafe fn f64_distance<L: Doubles, S: StoredElement>(query: &Query, row: &[u8], ahead: *const u8) -> f64 {
    // For each register of a block: the sum of products or of squared differences, and for cosine that of the row's squares.
    let mut sums = [[L::widen(L::splat(0.0)); BLOCK]; 2];
    let mut tail = [0u8; BLOCK * 4];
    let full_blocks = query.dim / BLOCK;
    if !query.dim.is_multiple_of(BLOCK) {
        let rest = &row[full_blocks * BLOCK * S::SIZE..];
        tail[..rest.len()].copy_from_slice(rest);
    }
    // The loop is written out for each metric, so that it has no branch.
    macro_rules! add_terms {
        (|$q:ident, $x:ident, $so_far:ident| $($sum:literal: $term:expr),+) => {
            for (at, values) in query.doubles.as_chunks::<BLOCK>().0[..query.dim.div_ceil(BLOCK)].iter().enumerate() {
                let from = if at < full_blocks { row.as_ptr().add(at * BLOCK * S::SIZE) } else { tail.as_ptr() };
                prefetch_line(ahead.wrapping_add(at * BLOCK * S::SIZE));
                for part in 0..BLOCK / L::N {
                    let $q = values.as_ptr().add(part * L::N).cast::<L::D>().read_unaligned();
                    let $x = L::widen(S::load::<L>(from.add(part * L::N * S::SIZE)));
                    $(
                        let $so_far = sums[$sum][part];
                        sums[$sum][part] = $term;
                    )+
                }
            }
        };
    }
    match query.metric {
        Metric::L2 => {
            add_terms!(|q, x, sum| 0: L::add_doubles(sum, L::mul_doubles(L::sub_doubles(q, x), L::sub_doubles(q, x))));
        }
        Metric::Ip => add_terms!(|q, x, sum| 0: L::fma_doubles(q, x, sum)),
        Metric::Cosine => add_terms!(|q, x, sum| 0: L::fma_doubles(q, x, sum), 1: L::fma_doubles(x, x, sum)),
    }
    prefetch_line(ahead.wrapping_add(row.len() - 1));
    // The first `BLOCK / L::N` registers are 16 interleaved partial sums.
    let total = |sum: usize| pairwise_sum(sums[sum].as_ptr().cast::<[f64; BLOCK]>().read_unaligned());
    match query.metric {
        Metric::L2 => total(0),
        Metric::Ip => -total(0),
        Metric::Cosine => query.cosine(total(0), total(1)),
    }
}
