//! Byte rows against many queries on AVX2. Sixteen rows are widened and transposed once, so that each
//! query then costs only multiplies and adds, and its products come out in lanes with no horizontal sums.

use std::arch::x86_64::*;
use std::mem::MaybeUninit;

use super::tile::{Mac, TILE, Tile};

/// The most dimensions whose transposed rows stay in the first-level cache.
pub(super) const MAX_DIM: usize = 512;

/// As [`Tile::run`]. `M` widens 16 bytes of a row to words, and reads queries as words.
#[inline(always)]
pub(super) unsafe fn dots<M: Mac<V = __m256i>>(tile: &mut Tile) {
    // For each pair of dimensions, its two words of the first eight rows and of the next eight.
    let mut columns = [MaybeUninit::<__m256i>::uninit(); MAX_DIM];
    assert!(tile.rows.dim <= MAX_DIM);
    for first in (0..tile.rows.len()).step_by(16) {
        if tile.rows.len() - first > 8 {
            block::<M, 2>(tile, first, columns.as_mut_ptr().cast());
        } else {
            block::<M, 1>(tile, first, columns.as_mut_ptr().cast());
        }
    }
}

/// `EIGHTS` times eight rows from `first` on, against every query.
#[inline(always)]
unsafe fn block<M: Mac<V = __m256i>, const EIGHTS: usize>(tile: &mut Tile, first: usize, columns: *mut __m256i) {
    for eight in 0..EIGHTS {
        let rows = [tile.rows.four(first + 8 * eight), tile.rows.four(first + 8 * eight + 4)];
        for at in (0..tile.rows.dim).step_by(16) {
            let (top, bottom) = (transpose_four::<M>(rows[0], at), transpose_four::<M>(rows[1], at));
            for pair in 0..4 {
                *columns.add(at + 2 * pair + eight) = _mm256_permute2x128_si256::<0x20>(top[pair], bottom[pair]);
                *columns.add(at + 2 * pair + 8 + eight) = _mm256_permute2x128_si256::<0x31>(top[pair], bottom[pair]);
            }
        }
    }
    let mut query = 0;
    while query < tile.queries.len() {
        query += match tile.queries.len() - query {
            4.. => multiply::<M, EIGHTS, 4>(tile, first, query, columns),
            2.. => multiply::<M, EIGHTS, 2>(tile, first, query, columns),
            _ => multiply::<M, EIGHTS, 1>(tile, first, query, columns),
        };
    }
}

/// Sixteen dimensions of four rows: register `n` has pair `n` of each in its low half, and pair `n + 4` in its high.
#[inline(always)]
unsafe fn transpose_four<M: Mac<V = __m256i>>(rows: [*const u8; 4], at: usize) -> [__m256i; 4] {
    let (a, b, c, d) = (M::row(rows[0], at), M::row(rows[1], at), M::row(rows[2], at), M::row(rows[3], at));
    let (ab, cd) = (_mm256_unpacklo_epi32(a, b), _mm256_unpacklo_epi32(c, d));
    let (ab_high, cd_high) = (_mm256_unpackhi_epi32(a, b), _mm256_unpackhi_epi32(c, d));
    [
        _mm256_unpacklo_epi64(ab, cd),
        _mm256_unpackhi_epi64(ab, cd),
        _mm256_unpacklo_epi64(ab_high, cd_high),
        _mm256_unpackhi_epi64(ab_high, cd_high),
    ]
}

#[inline(always)]
unsafe fn multiply<M: Mac<V = __m256i>, const EIGHTS: usize, const Q: usize>(
    tile: &mut Tile,
    first_row: usize,
    first_query: usize,
    columns: *const __m256i,
) -> usize {
    let sources: [*const i32; Q] = std::array::from_fn(|q| M::source(tile.queries[first_query + q]).cast());
    let mut sums = [[M::zero(); EIGHTS]; Q];
    for two in 0..tile.rows.dim.div_ceil(4) {
        for pair in [2 * two, 2 * two + 1] {
            for (sums, source) in sums.iter_mut().zip(sources) {
                let weights = _mm256_set1_epi32(source.add(pair).read_unaligned());
                for (eight, sum) in sums.iter_mut().enumerate() {
                    *sum = M::mac(*sum, *columns.add(2 * pair + eight), weights);
                }
            }
        }
    }
    for (q, sums) in sums.into_iter().enumerate() {
        for (eight, sum) in sums.into_iter().enumerate() {
            let to = tile.out.as_mut_ptr().add((first_query + q) * TILE + first_row + 8 * eight);
            _mm256_storeu_ps(to, _mm256_cvtepi32_ps(sum));
        }
    }
    Q
}
