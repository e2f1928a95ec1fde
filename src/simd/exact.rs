//! The distance that is returned to users: integers for bytes, `f64` otherwise.
//!
//! Sums run in a fixed order without fused operations, so every tier gives the same bits.

use super::BLOCK;
use super::lanes::Lanes;
use super::tile::{F16, F32, I8, SLACK, Stored, U8};
use crate::vectors::{Dtype, Metric};

/// A query in the forms that kernels read, each padded with zeros. Reusable without allocating.
pub(crate) struct Query {
    metric: Metric,
    /// The element type of the rows it will meet.
    pub(super) stored: Dtype,
    pub(super) dim: usize,
    pub(super) floats: Vec<f32>,
    doubles: Vec<f64>,
    squared_norm: f64,
    /// Whether `bytes` and `words` hold the query: its values all fit the rows' byte type.
    pub(super) integral: bool,
    pub(super) bytes: Vec<u8>,
    pub(super) words: Vec<i16>,
    pub(super) byte_sum: i32,
}

impl Query {
    pub(crate) fn new(metric: Metric, stored: Dtype, dim: usize) -> Self {
        let width = dim.next_multiple_of(SLACK);
        let narrow = if stored.size() == 1 { width } else { 0 };
        let (floats, doubles, bytes, words) = (vec![0.0; width], vec![], vec![0; narrow], vec![0; narrow]);
        Self { metric, stored, dim, floats, doubles, squared_norm: 0.0, integral: false, bytes, words, byte_sum: 0 }
    }

    /// Takes on the values of `row`, whose elements are `dtype`.
    pub(crate) fn set(&mut self, row: &[u8], dtype: Dtype) {
        let floats = &mut self.floats[..self.dim];
        dtype.decode(row, floats);
        self.integral = match self.stored {
            Dtype::F16 | Dtype::F32 => false,
            _ if dtype == self.stored => true,
            Dtype::U8 => floats.iter().all(|&v| f32::from(v as u8) == v),
            Dtype::I8 => floats.iter().all(|&v| f32::from(v as i8) == v),
        };
        if self.integral {
            for ((word, byte), &value) in self.words.iter_mut().zip(&mut self.bytes).zip(&*floats) {
                // Adding 1.5 * 2^23 leaves the integer in the low bits, in a way that vectorizes.
                *word = (value + 12_582_912.0).to_bits() as i16;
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
            self.squared_norm = total(sums);
        }
    }

    pub(crate) fn squared_norm(&self) -> f64 {
        self.squared_norm
    }

    #[inline(always)]
    fn cosine(&self, dot: f64, squared_norm: f64) -> f64 {
        (1.0 - dot / (self.squared_norm * squared_norm).sqrt()).max(0.0)
    }
}

#[inline(always)]
fn total(mut sums: [f64; BLOCK]) -> f64 {
    for half in [8, 4, 2, 1] {
        for at in 0..half {
            sums[at] += sums[at + half];
        }
    }
    sums[0]
}

/// The distance from `query` to one stored row.
#[inline(always)]
pub(super) unsafe fn exact<L: Lanes>(query: &Query, row: &[u8]) -> f32 {
    assert_eq!(row.len(), query.dim * query.stored.size());
    let distance = match (query.stored, query.integral) {
        (Dtype::U8, true) => in_integers(query, row, i16::from),
        (Dtype::I8, true) => in_integers(query, row, |byte| i16::from(byte as i8)),
        (Dtype::U8, false) => in_doubles::<L, U8>(query, row),
        (Dtype::I8, false) => in_doubles::<L, I8>(query, row),
        (Dtype::F16, _) => in_doubles::<L, F16>(query, row),
        (Dtype::F32, _) => in_doubles::<L, F32>(query, row),
    };
    // Adding zero turns -0 into 0, so that equal distances have equal bits.
    distance as f32 + 0.0
}

#[inline(always)]
fn in_integers(query: &Query, row: &[u8], widen: impl Fn(u8) -> i16 + Copy) -> f64 {
    // 16,384 products of bytes stay below 2^31.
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
unsafe fn in_doubles<L: Lanes, S: Stored>(query: &Query, row: &[u8]) -> f64 {
    match query.metric {
        Metric::L2 => sums::<L, S, 1>(query, row, |q, x| [(q - x) * (q - x)])[0],
        Metric::Ip => -sums::<L, S, 1>(query, row, |q, x| [q * x])[0],
        Metric::Cosine => {
            let [dot, squared_norm] = sums::<L, S, 2>(query, row, |q, x| [q * x, x * x]);
            query.cosine(dot, squared_norm)
        }
    }
}

#[inline(always)]
unsafe fn sums<L: Lanes, S: Stored, const N: usize>(
    query: &Query,
    row: &[u8],
    terms: impl Fn(f64, f64) -> [f64; N],
) -> [f64; N] {
    let mut sums = [[0.0; BLOCK]; N];
    let mut tail = [0u8; BLOCK * 4];
    let whole = query.dim / BLOCK;
    if !query.dim.is_multiple_of(BLOCK) {
        let rest = &row[whole * BLOCK * S::SIZE..];
        tail[..rest.len()].copy_from_slice(rest);
    }
    for (at, wanted) in query.doubles.as_chunks::<BLOCK>().0[..query.dim.div_ceil(BLOCK)].iter().enumerate() {
        let from = if at < whole { row.as_ptr().add(at * BLOCK * S::SIZE) } else { tail.as_ptr() };
        let mut values = [0.0; BLOCK];
        for lane in (0..BLOCK).step_by(L::N) {
            L::store(values.as_mut_ptr().add(lane), S::load::<L>(from.add(lane * S::SIZE)));
        }
        for (n, sums) in sums.iter_mut().enumerate() {
            for lane in 0..BLOCK {
                sums[lane] += terms(wanted[lane], f64::from(values[lane]))[n];
            }
        }
    }
    sums.map(total)
}
