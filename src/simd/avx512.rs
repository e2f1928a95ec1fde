//! The kernels' primitives for AVX-512 (F, BW, DQ and VL): 512-bit implementations of the traits in `lanes.rs`,
//! `tile.rs` and `transposed.rs`, which document each method. A *line* of PQ codes has one byte of each of 16 entries.

use std::arch::x86_64::*;

use super::avx2::{Avx2, column_sums, integer_sums};
use super::block::BLOCK;
use super::exact::{Doubles, Query};
use super::lanes::{Lanes, STREAMS, StreamSums, TILE_QUERIES, byte_of_lane, inlined};
use super::memory::Stream;
use super::tile::{ByteDots, MultiplyAdd, Rows, Tile};
use super::transposed::{self, Transpose};

/// The parameters enable two extensions: `VNNI` (byte dot products) and `VBMI` (byte permutes across a register).
pub(super) struct Avx512<const VNNI: bool, const VBMI: bool>;

/// The byte permutation that turns four 16-byte lines of a code block into one 32-bit lane for each entry, which
/// `vpdpbusd` can then sum.
const BY_ENTRY: [u8; 64] = {
    let (mut order, mut at) = ([0; 64], 0);
    while at < 64 {
        order[at] = (at % 4 * BLOCK + byte_of_lane(at / 4)) as u8;
        at += 1;
    }
    order
};

inlined! {
    fn loadu(from: *const u8) -> __m512i { _mm512_loadu_si512(from.cast()) }
    fn load128(from: *const u8) -> __m128i { _mm_loadu_si128(from.cast()) }
    // Each `fold` adds the upper half of a register to the lower half.
    fn fold16(a: __m512i) -> __m256i { _mm256_add_epi16(_mm512_castsi512_si256(a), _mm512_extracti64x4_epi64::<1>(a)) }
    fn fold32(a: __m512i) -> __m256i { _mm256_add_epi32(_mm512_castsi512_si256(a), _mm512_extracti64x4_epi64::<1>(a)) }
    fn fold(a: __m512) -> __m256 { _mm256_add_ps(_mm512_castps512_ps256(a), _mm512_extractf32x8_ps::<1>(a)) }

    fn nibbles(code: __m512i) -> (__m512i, __m512i) {
        let nibble = _mm512_set1_epi8(15);
        (_mm512_and_si512(code, nibble), _mm512_and_si512(_mm512_srli_epi16::<4>(code), nibble))
    }
}

impl<const VNNI: bool, const VBMI: bool> Lanes for Avx512<VNNI, VBMI> {
    const N: usize = 16;
    const HAS_32_REGISTERS: bool = true;
    const PAIRED_TABLES: bool = !VBMI;
    type V = __m512;

    inlined! {
        fn splat(value: f32) -> __m512 { _mm512_set1_ps(value) }
        fn load(from: *const f32) -> __m512 { _mm512_loadu_ps(from) }
        fn store(to: *mut f32, value: __m512) { _mm512_storeu_ps(to, value) }
        fn add(a: __m512, b: __m512) -> __m512 { _mm512_add_ps(a, b) }
        fn sub(a: __m512, b: __m512) -> __m512 { _mm512_sub_ps(a, b) }
        fn mul(a: __m512, b: __m512) -> __m512 { _mm512_mul_ps(a, b) }
        fn fma(a: __m512, b: __m512, c: __m512) -> __m512 { _mm512_fmadd_ps(a, b, c) }
        fn min(a: __m512, b: __m512) -> __m512 { _mm512_min_ps(a, b) }
        fn max(a: __m512, b: __m512) -> __m512 { _mm512_max_ps(a, b) }
        fn less_mask(a: __m512, b: __m512) -> u32 { u32::from(_mm512_cmp_ps_mask::<_CMP_LT_OQ>(a, b)) }
        fn load_u8(from: *const u8) -> __m512 { _mm512_cvtepi32_ps(_mm512_cvtepu8_epi32(load128(from))) }
        fn load_i8(from: *const u8) -> __m512 { _mm512_cvtepi32_ps(_mm512_cvtepi8_epi32(load128(from))) }
        fn load_f16(from: *const u8) -> __m512 { _mm512_cvtph_ps(_mm256_loadu_si256(from.cast())) }
        fn load_low_bf16(from: *const u8) -> __m512 { _mm512_castsi512_ps(_mm512_slli_epi32::<16>(loadu(from))) }
        fn load_low_exponent(from: *const u8) -> __m512 { _mm512_castsi512_ps(_mm512_slli_epi32::<23>(loadu(from))) }
        fn sum4(all: [__m512; 4]) -> [f32; 4] { Avx2::sum4([fold(all[0]), fold(all[1]), fold(all[2]), fold(all[3])]) }
        fn reduce_max(value: __m512) -> f32 { _mm512_reduce_max_ps(value) }

        fn and_or(a: __m512, keep: u32, set: u32) -> __m512 {
            _mm512_or_ps(_mm512_and_ps(a, Self::splat(f32::from_bits(keep))), Self::splat(f32::from_bits(set)))
        }

        fn select(mask: u16, set: __m512, clear: __m512) -> __m512 { _mm512_mask_mov_ps(clear, mask, set) }

        fn swap_lanes(value: __m512, pattern: usize) -> __m512 {
            let lanes = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
            _mm512_permutexvar_ps(_mm512_xor_si512(lanes, _mm512_set1_epi32(pattern as i32)), value)
        }

        fn compress(from: *const u32, mask: u32, to: *mut u32) {
            _mm512_storeu_si512(to.cast(), _mm512_maskz_compress_epi32(mask as u16, loadu(from.cast())));
        }

        fn round_block(from: *const f32, scale: f32, offset: u8, to: *mut u8) {
            let rounded = _mm512_cvtepi32_epi8(_mm512_cvtps_epi32(Self::mul(Self::load(from), Self::splat(scale))));
            _mm_storeu_si128(to.cast(), _mm_add_epi8(rounded, _mm_set1_epi8(offset as i8)));
        }

        fn lookup4(streams: [Stream; STREAMS], lines: usize, low: *const u8, high: *const u8) -> StreamSums {
            let mut sums = [[_mm512_setzero_si512(); 2]; STREAMS];
            for four in 0..lines / 4 {
                let (low, high) = (loadu(low.add(four * 64)), loadu(high.add(four * 64)));
                for (stream, [all, odd]) in streams.iter().zip(&mut sums) {
                    stream.prefetch(four);
                    let (first, second) = nibbles(loadu(stream.codes.add(four * 64)));
                    let both = _mm512_add_epi8(_mm512_shuffle_epi8(low, first), _mm512_shuffle_epi8(high, second));
                    if VNNI && VBMI {
                        let by_entry = _mm512_permutexvar_epi8(bytemuck::cast(BY_ENTRY), both);
                        *all = _mm512_dpbusd_epi32(*all, by_entry, _mm512_set1_epi8(1));
                    } else {
                        *all = _mm512_add_epi16(*all, both);
                        *odd = _mm512_add_epi16(*odd, _mm512_srli_epi16::<8>(both));
                    }
                }
            }
            let mut totals = [[0.0; BLOCK]; STREAMS];
            for (total, [all, odd]) in totals.iter_mut().zip(sums) {
                *total = if VNNI && VBMI { Self::to_array(_mm512_cvtepi32_ps(all)) } else { column_sums(fold16(all), fold16(odd)) };
            }
            totals
        }

        fn lookup8(codes: *const u8, lines: usize, table: *const u8) -> [f32; BLOCK] {
            if !VBMI {
                return Avx2::lookup8(codes, lines, table);
            }
            let (mut all, mut odd) = (_mm_setzero_si128(), _mm_setzero_si128());
            for at in 0..lines {
                let (code, table) = (load128(codes.add(at * BLOCK)), table.add(at * 256));
                // A permute indexes 128 bytes. Look up in both halves of the table, and select by the code's top bit.
                let index = _mm512_zextsi128_si512(code);
                let low = _mm512_castsi512_si128(_mm512_permutex2var_epi8(loadu(table), index, loadu(table.add(64))));
                let high = _mm512_permutex2var_epi8(loadu(table.add(128)), index, loadu(table.add(192)));
                let found = _mm_blendv_epi8(low, _mm512_castsi512_si128(high), code);
                all = _mm_add_epi16(all, found);
                odd = _mm_add_epi16(odd, _mm_srli_epi16::<8>(found));
            }
            column_sums(_mm256_zextsi128_si256(all), _mm256_zextsi128_si256(odd))
        }

        fn nibble_dots(block: *const u8, lines: usize, query: *const i8, next: *const u8) -> [f32; BLOCK] {
            // Four independent accumulators hide the latency of `vpdpbusd`.
            let mut sums = [_mm512_setzero_si512(); 4];
            for pair in 0..lines / 2 {
                for (line, slot) in [(2 * pair, 0), (2 * pair + 1, 2)] {
                    super::memory::prefetch_line(next.wrapping_add(line * 64));
                    let weights = query.add(line * 8).cast::<i32>();
                    let low = _mm512_set1_epi32(weights.read_unaligned());
                    let high = _mm512_set1_epi32(weights.add(1).read_unaligned());
                    let bytes = loadu(block.add(line * 64));
                    let (first, second) = nibbles(bytes);
                    if VNNI {
                        // The high nibbles stay in place, and their sums are divided by 16 at the end.
                        sums[slot] = _mm512_dpbusd_epi32(sums[slot], first, low);
                        sums[slot + 1] = _mm512_dpbusd_epi32(sums[slot + 1], _mm512_xor_si512(bytes, first), high);
                    } else {
                        let both = _mm512_add_epi16(_mm512_maddubs_epi16(first, low), _mm512_maddubs_epi16(second, high));
                        sums[slot] = _mm512_add_epi32(sums[slot], _mm512_madd_epi16(both, _mm512_set1_epi16(1)));
                    }
                }
            }
            let high = _mm512_srai_epi32::<4>(_mm512_add_epi32(sums[1], sums[3]));
            Self::to_array(_mm512_cvtepi32_ps(_mm512_add_epi32(_mm512_add_epi32(sums[0], sums[2]), high)))
        }

        fn nibble_tile(block: *const u8, lines: usize, queries: [*const i8; TILE_QUERIES]) -> [[f32; BLOCK]; TILE_QUERIES] {
            let mut sums = [[_mm512_setzero_si512(); 2]; TILE_QUERIES];
            for line in 0..lines {
                let (first, second) = nibbles(loadu(block.add(line * 64)));
                for (query, [low_sum, high_sum]) in sums.iter_mut().enumerate() {
                    let weights = queries[query].add(line * 8).cast::<i32>();
                    let low = _mm512_set1_epi32(weights.read_unaligned());
                    let high = _mm512_set1_epi32(weights.add(1).read_unaligned());
                    if VNNI {
                        *low_sum = _mm512_dpbusd_epi32(*low_sum, first, low);
                        *high_sum = _mm512_dpbusd_epi32(*high_sum, second, high);
                    } else {
                        let both = _mm512_add_epi16(_mm512_maddubs_epi16(first, low), _mm512_maddubs_epi16(second, high));
                        *low_sum = _mm512_add_epi32(*low_sum, _mm512_madd_epi16(both, _mm512_set1_epi16(1)));
                    }
                }
            }
            let mut dots = [[0.0; BLOCK]; TILE_QUERIES];
            for (dots, [low_sum, high_sum]) in dots.iter_mut().zip(sums) {
                Self::store(dots.as_mut_ptr(), _mm512_cvtepi32_ps(_mm512_add_epi32(low_sum, high_sum)));
            }
            dots
        }
    }
}

impl<const VNNI: bool, const VBMI: bool> Doubles for Avx512<VNNI, VBMI> {
    type D = [__m512d; 2];

    inlined! {
        fn widen(value: __m512) -> Self::D { [_mm512_cvtps_pd(_mm512_castps512_ps256(value)), _mm512_cvtps_pd(_mm512_extractf32x8_ps::<1>(value))] }
        fn add_doubles(a: Self::D, b: Self::D) -> Self::D { [_mm512_add_pd(a[0], b[0]), _mm512_add_pd(a[1], b[1])] }
        fn sub_doubles(a: Self::D, b: Self::D) -> Self::D { [_mm512_sub_pd(a[0], b[0]), _mm512_sub_pd(a[1], b[1])] }
        fn mul_doubles(a: Self::D, b: Self::D) -> Self::D { [_mm512_mul_pd(a[0], b[0]), _mm512_mul_pd(a[1], b[1])] }
        fn fma_doubles(a: Self::D, b: Self::D, c: Self::D) -> Self::D { [_mm512_fmadd_pd(a[0], b[0], c[0]), _mm512_fmadd_pd(a[1], b[1], c[1])] }
    }
}

impl<const VNNI: bool, const VBMI: bool> ByteDots for Avx512<VNNI, VBMI> {
    #[inline(always)]
    unsafe fn byte_tile<const SIGNED: bool>(tile: &mut Tile) -> bool {
        // At most 4 queries at a time if the rows are not transposed. Each takes 4 of the 32 registers.
        transposed::dots::<Bytes<VNNI, SIGNED>>(tile, 4);
        true
    }
}

/// Dot products of byte vectors. Without VNNI, both sides are widened to 16 bits. With VNNI, `vpdpbusd` needs one
/// signed and one unsigned operand, so the top bit of each row element is flipped. That changes the element by 128, and
/// [`Bytes::correction`] compensates.
struct Bytes<const VNNI: bool, const SIGNED: bool>;

impl<const VNNI: bool, const SIGNED: bool> MultiplyAdd for Bytes<VNNI, SIGNED> {
    const STEP: usize = if VNNI { 64 } else { 32 };
    type V = __m512i;

    inlined! {
        fn zero() -> __m512i { _mm512_setzero_si512() }
        fn source(query: &Query) -> *const u8 { if VNNI { query.bytes.as_ptr() } else { query.words.as_ptr().cast() } }
        fn query(source: *const u8, at: usize) -> __m512i { loadu(source.add(if VNNI { at } else { at * 2 })) }

        fn row(row: *const u8, at: usize) -> __m512i {
            match (VNNI, SIGNED) {
                (true, _) => _mm512_xor_si512(loadu(row.add(at)), _mm512_set1_epi8(i8::MIN)),
                (false, true) => _mm512_cvtepi8_epi16(_mm256_loadu_si256(row.add(at).cast())),
                (false, false) => _mm512_cvtepu8_epi16(_mm256_loadu_si256(row.add(at).cast())),
            }
        }

        fn mac(sum: __m512i, row: __m512i, query: __m512i) -> __m512i {
            match (VNNI, SIGNED) {
                (true, true) => _mm512_dpbusd_epi32(sum, row, query),
                (true, false) => _mm512_dpbusd_epi32(sum, query, row),
                (false, _) => _mm512_add_epi32(sum, _mm512_madd_epi16(row, query)),
            }
        }

        fn finish(sums: [__m512i; 4], query: &Query) -> [f32; 4] {
            let sums = integer_sums([fold32(sums[0]), fold32(sums[1]), fold32(sums[2]), fold32(sums[3])]);
            bytemuck::cast(_mm_cvtepi32_ps(_mm_add_epi32(sums, _mm_set1_epi32(Self::correction(query)))))
        }
    }
}

impl<const VNNI: bool, const SIGNED: bool> Transpose for Bytes<VNNI, SIGNED> {
    /// Chosen while tuning on AMD Zen 4; the measurement is not recorded.
    const MIN_QUERIES: usize = 3;

    inlined! {
        fn splat(group: i32) -> __m512i { _mm512_set1_epi32(group) }

        fn store(to: *mut f32, sums: __m512i, query: &Query) {
            _mm512_storeu_ps(to, _mm512_cvtepi32_ps(_mm512_add_epi32(sums, Self::splat(Self::correction(query)))));
        }

        fn transpose(rows: &Rows, first: usize, at: usize, to: *mut __m512i) {
            let (a, b) = (Self::transpose_four(rows.four(first), at), Self::transpose_four(rows.four(first + 4), at));
            let (c, d) = (Self::transpose_four(rows.four(first + 8), at), Self::transpose_four(rows.four(first + 12), at));
            for n in 0..4 {
                let (ab, cd) = (_mm512_shuffle_i32x4::<0x44>(a[n], b[n]), _mm512_shuffle_i32x4::<0x44>(c[n], d[n]));
                let (ab_high, cd_high) = (_mm512_shuffle_i32x4::<0xee>(a[n], b[n]), _mm512_shuffle_i32x4::<0xee>(c[n], d[n]));
                *to.add(2 * n) = _mm512_shuffle_i32x4::<0x88>(ab, cd);
                *to.add(2 * n + 8) = _mm512_shuffle_i32x4::<0xdd>(ab, cd);
                *to.add(2 * n + 16) = _mm512_shuffle_i32x4::<0x88>(ab_high, cd_high);
                *to.add(2 * n + 24) = _mm512_shuffle_i32x4::<0xdd>(ab_high, cd_high);
            }
        }
    }
}

impl<const VNNI: bool, const SIGNED: bool> Bytes<VNNI, SIGNED> {
    /// What to add to a dot product to undo flipping the top bit of every row element: ±128 * sum(query).
    #[inline(always)]
    fn correction(query: &Query) -> i32 {
        match (VNNI, SIGNED) {
            (true, true) => -128 * query.byte_sum,
            (true, false) => 128 * query.byte_sum,
            (false, _) => 0,
        }
    }

    /// Transposes one register of elements from `at` of four rows, in groups of 32 bits. The 128-bit quarter `q` of
    /// output register `n` holds group `4 * q + n` of each row.
    #[inline(always)]
    unsafe fn transpose_four([a, b, c, d]: [*const u8; 4], at: usize) -> [__m512i; 4] {
        let (a, b, c, d) = (Self::row(a, at), Self::row(b, at), Self::row(c, at), Self::row(d, at));
        let (ab, cd) = (_mm512_unpacklo_epi32(a, b), _mm512_unpacklo_epi32(c, d));
        let (ab_high, cd_high) = (_mm512_unpackhi_epi32(a, b), _mm512_unpackhi_epi32(c, d));
        [
            _mm512_unpacklo_epi64(ab, cd),
            _mm512_unpackhi_epi64(ab, cd),
            _mm512_unpacklo_epi64(ab_high, cd_high),
            _mm512_unpackhi_epi64(ab_high, cd_high),
        ]
    }
}
