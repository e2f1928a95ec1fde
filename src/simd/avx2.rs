//! The kernels' primitives for AVX2, with FMA and F16C: 256-bit implementations of the traits in `lanes.rs`, `tile.rs`
//! and `transposed.rs`, which document each method. A *line* of PQ codes is 16 bytes: one from each of 16 entries.

use std::arch::x86_64::*;

use super::block::BLOCK;
use super::exact::{Doubles, Query};
use super::lanes::{Lanes, STREAMS, StreamSums, TILE_QUERIES, inlined};
use super::memory::Stream;
use super::tile::{ByteDots, MultiplyAdd, Rows, Tile};
use super::transposed::{self, Transpose};

pub(super) struct Avx2;

/// For each 8-bit mask, the positions of its set bits: the permutation that emulates a compress-store.
static SET_BITS: [[u8; 8]; 256] = {
    let (mut table, mut byte) = ([[0; 8]; 256], 0usize);
    while byte < 256 {
        let (mut left, mut at) = (byte, 0);
        while left != 0 {
            table[byte][at] = left.trailing_zeros() as u8;
            (left, at) = (left & (left - 1), at + 1);
        }
        byte += 1;
    }
    table
};

#[inline(always)]
unsafe fn loadu(from: *const u8) -> __m256i {
    _mm256_loadu_si256(from.cast())
}

/// Turns the 16-bit accumulators of a code scan into the totals of 16 entries: the even byte columns, then the odd.
/// `all` summed pairs of bytes as words, so it holds `even + 256 * odd` modulo 2^16. `odd` summed the odd bytes alone.
#[inline(always)]
pub(super) unsafe fn column_sums(all: __m256i, odd: __m256i) -> [f32; BLOCK] {
    let all = _mm_add_epi16(_mm256_castsi256_si128(all), _mm256_extracti128_si256::<1>(all));
    let odd = _mm_add_epi16(_mm256_castsi256_si128(odd), _mm256_extracti128_si256::<1>(odd));
    let even = _mm_sub_epi16(all, _mm_slli_epi16::<8>(odd));
    bytemuck::cast([_mm256_cvtepi32_ps(_mm256_cvtepu16_epi32(even)), _mm256_cvtepi32_ps(_mm256_cvtepu16_epi32(odd))])
}

/// The horizontal sum of each of four registers of 32-bit integers.
#[inline(always)]
pub(super) unsafe fn integer_sums([a, b, c, d]: [__m256i; 4]) -> __m128i {
    let ab = _mm256_add_epi32(_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
    let cd = _mm256_add_epi32(_mm256_unpacklo_epi32(c, d), _mm256_unpackhi_epi32(c, d));
    let all = _mm256_add_epi32(_mm256_unpacklo_epi64(ab, cd), _mm256_unpackhi_epi64(ab, cd));
    _mm_add_epi32(_mm256_castsi256_si128(all), _mm256_extracti128_si256::<1>(all))
}

impl Lanes for Avx2 {
    const N: usize = 8;
    const PAIRED_TABLES: bool = true;
    type V = __m256;

    inlined! {
        fn splat(value: f32) -> __m256 { _mm256_set1_ps(value) }
        fn load(from: *const f32) -> __m256 { _mm256_loadu_ps(from) }
        fn store(to: *mut f32, value: __m256) { _mm256_storeu_ps(to, value) }
        fn add(a: __m256, b: __m256) -> __m256 { _mm256_add_ps(a, b) }
        fn sub(a: __m256, b: __m256) -> __m256 { _mm256_sub_ps(a, b) }
        fn mul(a: __m256, b: __m256) -> __m256 { _mm256_mul_ps(a, b) }
        fn fma(a: __m256, b: __m256, c: __m256) -> __m256 { _mm256_fmadd_ps(a, b, c) }
        fn min(a: __m256, b: __m256) -> __m256 { _mm256_min_ps(a, b) }
        fn max(a: __m256, b: __m256) -> __m256 { _mm256_max_ps(a, b) }
        fn less_mask(a: __m256, b: __m256) -> u32 { _mm256_movemask_ps(_mm256_cmp_ps::<_CMP_LT_OQ>(a, b)) as u32 }
        fn load_u8(from: *const u8) -> __m256 { _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(_mm_loadu_si64(from))) }
        fn load_i8(from: *const u8) -> __m256 { _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(_mm_loadu_si64(from))) }
        fn load_f16(from: *const u8) -> __m256 { _mm256_cvtph_ps(_mm_loadu_si128(from.cast())) }
        fn load_low_bf16(from: *const u8) -> __m256 { _mm256_castsi256_ps(_mm256_slli_epi32::<16>(loadu(from))) }
        fn load_low_exponent(from: *const u8) -> __m256 { _mm256_castsi256_ps(_mm256_slli_epi32::<23>(loadu(from))) }

        fn and_or(a: __m256, keep: u32, set: u32) -> __m256 {
            _mm256_or_ps(_mm256_and_ps(a, Self::splat(f32::from_bits(keep))), Self::splat(f32::from_bits(set)))
        }

        fn round_block(from: *const f32, scale: f32, offset: u8, to: *mut u8) {
            let first = _mm256_cvtps_epi32(Self::mul(Self::load(from), Self::splat(scale)));
            let second = _mm256_cvtps_epi32(Self::mul(Self::load(from.add(8)), Self::splat(scale)));
            let words = _mm256_packs_epi32(first, second);
            let mixed = _mm_packs_epi16(_mm256_castsi256_si128(words), _mm256_extracti128_si256::<1>(words));
            // Packing works within 128-bit halves, which leaves the middle two groups of four bytes swapped.
            let ordered = _mm_shuffle_epi32::<0b11_01_10_00>(mixed);
            _mm_storeu_si128(to.cast(), _mm_add_epi8(ordered, _mm_set1_epi8(offset as i8)));
        }

        fn select(mask: u16, set: __m256, clear: __m256) -> __m256 {
            let signs = _mm256_sllv_epi32(_mm256_set1_epi32(mask.into()), _mm256_setr_epi32(31, 30, 29, 28, 27, 26, 25, 24));
            _mm256_blendv_ps(clear, set, _mm256_castsi256_ps(signs))
        }

        fn swap_lanes(value: __m256, pattern: usize) -> __m256 {
            let lanes = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7);
            _mm256_permutevar8x32_ps(value, _mm256_xor_si256(lanes, _mm256_set1_epi32(pattern as i32)))
        }

        fn compress(from: *const u32, mask: u32, to: *mut u32) {
            let halves = [loadu(from.cast()), loadu(from.add(8).cast())];
            for (half, mask, at) in [(0, mask as u8, 0), (1, (mask >> 8) as u8, (mask as u8).count_ones() as usize)] {
                let indices = _mm256_cvtepu8_epi32(_mm_loadu_si64(SET_BITS[usize::from(mask)].as_ptr()));
                _mm256_storeu_si256(to.add(at).cast(), _mm256_permutevar8x32_epi32(halves[half], indices));
            }
        }

        fn sum4(values: [__m256; 4]) -> [f32; 4] {
            let [a, b, c, d] = values;
            let ab = _mm256_add_ps(_mm256_unpacklo_ps(a, b), _mm256_unpackhi_ps(a, b));
            let cd = _mm256_add_ps(_mm256_unpacklo_ps(c, d), _mm256_unpackhi_ps(c, d));
            let all = _mm256_add_ps(_mm256_shuffle_ps::<0x44>(ab, cd), _mm256_shuffle_ps::<0xee>(ab, cd));
            bytemuck::cast(_mm_add_ps(_mm256_castps256_ps128(all), _mm256_extractf128_ps::<1>(all)))
        }

        fn reduce_max(value: __m256) -> f32 {
            let four = _mm_max_ps(_mm256_castps256_ps128(value), _mm256_extractf128_ps::<1>(value));
            let two = _mm_max_ps(four, _mm_movehl_ps(four, four));
            _mm_cvtss_f32(_mm_max_ss(two, _mm_movehdup_ps(two)))
        }

        fn lookup4(streams: [Stream; STREAMS], lines: usize, low: *const u8, high: *const u8) -> StreamSums {
            let nibble = _mm256_set1_epi8(15);
            let mut sums = [[_mm256_setzero_si256(); 2]; STREAMS];
            for four in 0..lines / 4 {
                streams.iter().for_each(|stream| stream.prefetch(four));
                for at in [four * 64, four * 64 + 32] {
                    let (low, high) = (loadu(low.add(at)), loadu(high.add(at)));
                    for (stream, [all, odd]) in streams.iter().zip(&mut sums) {
                        let code = loadu(stream.codes.add(at));
                        let first = _mm256_shuffle_epi8(low, _mm256_and_si256(code, nibble));
                        let shifted = _mm256_and_si256(_mm256_srli_epi16::<4>(code), nibble);
                        let both = _mm256_add_epi8(first, _mm256_shuffle_epi8(high, shifted));
                        *all = _mm256_add_epi16(*all, both);
                        *odd = _mm256_add_epi16(*odd, _mm256_srli_epi16::<8>(both));
                    }
                }
            }
            let mut totals = [[0.0; BLOCK]; STREAMS];
            for (total, [all, odd]) in totals.iter_mut().zip(sums) {
                *total = column_sums(all, odd);
            }
            totals
        }

        fn lookup8(codes: *const u8, lines: usize, table: *const u8) -> [f32; BLOCK] {
            let (mut all, mut odd) = (_mm256_setzero_si256(), _mm256_setzero_si256());
            for pair in 0..lines / 2 {
                // `vpshufb` indexes only 16 bytes. So the low nibble is looked up in all 16 parts of the 256-byte
                // table, and a tree of blends on the four high bits selects the right part.
                let (code, table) = (loadu(codes.add(pair * 32)), table.add(pair * 512));
                let low = _mm256_and_si256(code, _mm256_set1_epi8(15));
                let bits = [_mm256_slli_epi16::<3>(code), _mm256_slli_epi16::<2>(code), _mm256_slli_epi16::<1>(code), code];
                macro_rules! pick {
                    ($part:expr;) => { _mm256_shuffle_epi8(loadu(table.add($part * 32)), low) };
                    ($part:expr; $bit:literal $($lower:literal)*) => {
                        _mm256_blendv_epi8(pick!($part; $($lower)*), pick!($part + (1 << $bit); $($lower)*), bits[$bit])
                    };
                }
                let found = pick!(0usize; 3 2 1 0);
                all = _mm256_add_epi16(all, found);
                odd = _mm256_add_epi16(odd, _mm256_srli_epi16::<8>(found));
            }
            column_sums(all, odd)
        }

        fn nibble_dots(block: *const u8, lines: usize, query: *const i8, next: *const u8) -> [f32; BLOCK] {
            let nibble = _mm256_set1_epi8(15);
            let mut totals = [_mm256_setzero_si256(); 2];
            // A line adds at most 4 * 15 * 127 to a 16-bit lane, so four lines can be summed before widening.
            macro_rules! add_lines {
                ($first:expr, $count:literal) => {{
                    let mut sums = [_mm256_setzero_si256(); 2];
                    for line in $first..$first + $count {
                        super::memory::prefetch_line(next.wrapping_add(line * 64));
                        let weights = query.add(line * 8).cast::<i32>();
                        let low = _mm256_set1_epi32(weights.read_unaligned());
                        let high = _mm256_set1_epi32(weights.add(1).read_unaligned());
                        for (half, sum) in sums.iter_mut().enumerate() {
                            let code = loadu(block.add(line * 64 + half * 32));
                            let first = _mm256_maddubs_epi16(_mm256_and_si256(code, nibble), low);
                            let shifted = _mm256_and_si256(_mm256_srli_epi16::<4>(code), nibble);
                            *sum = _mm256_add_epi16(*sum, _mm256_add_epi16(first, _mm256_maddubs_epi16(shifted, high)));
                        }
                    }
                    for (total, sum) in totals.iter_mut().zip(sums) {
                        *total = _mm256_add_epi32(*total, _mm256_madd_epi16(sum, _mm256_set1_epi16(1)));
                    }
                }};
            }
            for four in 0..lines / 4 {
                add_lines!(4 * four, 4);
            }
            if !lines.is_multiple_of(4) {
                add_lines!(lines - 2, 2);
            }
            bytemuck::cast([_mm256_cvtepi32_ps(totals[0]), _mm256_cvtepi32_ps(totals[1])])
        }

        fn nibble_tile(block: *const u8, lines: usize, queries: [*const i8; TILE_QUERIES]) -> [[f32; BLOCK]; TILE_QUERIES] {
            let (nibble, zero) = (_mm256_set1_epi8(15), _mm256_setzero_si256());
            let mut totals = [[zero; 2]; TILE_QUERIES];
            // Four queries at a time take 8 of the 16 registers for their 16-bit sums, which hold four lines.
            for (four, totals) in totals.as_chunks_mut::<4>().0.iter_mut().enumerate() {
                for first in (0..lines.div_ceil(4)).map(|step| 4 * step) {
                    let mut sums = [[zero; 2]; 4];
                    for line in first..lines.min(first + 4) {
                        let codes = [loadu(block.add(line * 64)), loadu(block.add(line * 64 + 32))];
                        let shifted = [_mm256_srli_epi16::<4>(codes[0]), _mm256_srli_epi16::<4>(codes[1])];
                        for (part, codes) in [codes, shifted].into_iter().enumerate() {
                            let codes = [_mm256_and_si256(codes[0], nibble), _mm256_and_si256(codes[1], nibble)];
                            for (query, sums) in sums.iter_mut().enumerate() {
                                let weights = queries[4 * four + query].add(line * 8).cast::<i32>();
                                let weights = _mm256_set1_epi32(weights.add(part).read_unaligned());
                                for (sum, code) in sums.iter_mut().zip(codes) {
                                    *sum = _mm256_add_epi16(*sum, _mm256_maddubs_epi16(code, weights));
                                }
                            }
                        }
                    }
                    for (total, &sum) in totals.as_flattened_mut().iter_mut().zip(sums.as_flattened()) {
                        *total = _mm256_add_epi32(*total, _mm256_madd_epi16(sum, _mm256_set1_epi16(1)));
                    }
                }
            }
            let mut dots = [[0.0; BLOCK]; TILE_QUERIES];
            for (at, &total) in totals.as_flattened().iter().enumerate() {
                Self::store(dots.as_flattened_mut().as_mut_ptr().add(8 * at), _mm256_cvtepi32_ps(total));
            }
            dots
        }
    }
}

impl Doubles for Avx2 {
    type D = [__m256d; 2];

    inlined! {
        fn widen(value: __m256) -> Self::D { [_mm256_cvtps_pd(_mm256_castps256_ps128(value)), _mm256_cvtps_pd(_mm256_extractf128_ps::<1>(value))] }
        fn add_doubles(a: Self::D, b: Self::D) -> Self::D { [_mm256_add_pd(a[0], b[0]), _mm256_add_pd(a[1], b[1])] }
        fn sub_doubles(a: Self::D, b: Self::D) -> Self::D { [_mm256_sub_pd(a[0], b[0]), _mm256_sub_pd(a[1], b[1])] }
        fn mul_doubles(a: Self::D, b: Self::D) -> Self::D { [_mm256_mul_pd(a[0], b[0]), _mm256_mul_pd(a[1], b[1])] }
        fn fma_doubles(a: Self::D, b: Self::D, c: Self::D) -> Self::D { [_mm256_fmadd_pd(a[0], b[0], c[0]), _mm256_fmadd_pd(a[1], b[1], c[1])] }
    }
}

impl ByteDots for Avx2 {
    #[inline(always)]
    unsafe fn byte_tile<const SIGNED: bool>(tile: &mut Tile) -> bool {
        // At most 2 queries at a time if the rows are not transposed. Each takes 4 of the 16 registers.
        transposed::dots::<Words<SIGNED>>(tile, 2);
        true
    }
}

/// Dot products of byte vectors, widened to 16 bits because `vpmaddubsw` would saturate on full-range bytes.
struct Words<const SIGNED: bool>;

impl<const SIGNED: bool> MultiplyAdd for Words<SIGNED> {
    const STEP: usize = 16;
    type V = __m256i;

    inlined! {
        fn zero() -> __m256i { _mm256_setzero_si256() }
        fn source(query: &Query) -> *const u8 { query.words.as_ptr().cast() }
        fn query(source: *const u8, at: usize) -> __m256i { loadu(source.add(at * 2)) }
        fn mac(sum: __m256i, row: __m256i, query: __m256i) -> __m256i { _mm256_add_epi32(sum, _mm256_madd_epi16(row, query)) }
        fn finish(sums: [__m256i; 4], _query: &Query) -> [f32; 4] { bytemuck::cast(_mm_cvtepi32_ps(integer_sums(sums))) }

        fn row(row: *const u8, at: usize) -> __m256i {
            let narrow = _mm_loadu_si128(row.add(at).cast());
            if SIGNED { _mm256_cvtepi8_epi16(narrow) } else { _mm256_cvtepu8_epi16(narrow) }
        }
    }
}

impl<const SIGNED: bool> Transpose for Words<SIGNED> {
    /// A heuristic; no measurement of the break-even point is recorded.
    const MIN_QUERIES: usize = 5;

    inlined! {
        fn splat(group: i32) -> __m256i { _mm256_set1_epi32(group) }
        fn store(to: *mut f32, sums: __m256i, _query: &Query) { _mm256_storeu_ps(to, _mm256_cvtepi32_ps(sums)) }

        fn transpose(rows: &Rows, first: usize, at: usize, to: *mut __m256i) {
            let (top, bottom) = (Self::transpose_four(rows.four(first), at), Self::transpose_four(rows.four(first + 4), at));
            for group in 0..4 {
                *to.add(2 * group) = _mm256_permute2x128_si256::<0x20>(top[group], bottom[group]);
                *to.add(2 * group + 8) = _mm256_permute2x128_si256::<0x31>(top[group], bottom[group]);
            }
        }
    }
}

impl<const SIGNED: bool> Words<SIGNED> {
    /// Transposes 16 elements from `at` of four rows, in groups of two elements (32 bits). Output register `n` holds
    /// group `n` of each row in its low half, and group `n + 4` in its high half.
    #[inline(always)]
    unsafe fn transpose_four([a, b, c, d]: [*const u8; 4], at: usize) -> [__m256i; 4] {
        let (a, b, c, d) = (Self::row(a, at), Self::row(b, at), Self::row(c, at), Self::row(d, at));
        let (ab, cd) = (_mm256_unpacklo_epi32(a, b), _mm256_unpacklo_epi32(c, d));
        let (ab_high, cd_high) = (_mm256_unpackhi_epi32(a, b), _mm256_unpackhi_epi32(c, d));
        [
            _mm256_unpacklo_epi64(ab, cd),
            _mm256_unpackhi_epi64(ab, cd),
            _mm256_unpacklo_epi64(ab_high, cd_high),
            _mm256_unpackhi_epi64(ab_high, cd_high),
        ]
    }
}
