//! The kernels' primitives for NEON: 128-bit implementations of the traits in `lanes.rs`, `exact.rs` and `tile.rs`, which
//! document each method. A *line* of PQ codes is 16 bytes: one from each of 16 entries.

use std::arch::aarch64::*;
use std::arch::asm;

use bytemuck::cast;

use super::block::BLOCK;
use super::exact::{Doubles, Query};
use super::lanes::{Lanes, STREAMS, StreamSums, TILE_QUERIES, inlined};
use super::memory::{Stream, prefetch_line};
use super::tile::{ByteDots, MultiplyAdd, Tile};

/// `DOT` enables the extension with the byte dot products `sdot` and `udot`.
pub(super) struct Neon<const DOT: bool>;

/// For each 4-bit mask, the byte indices of the words that it selects: the `tbl` that emulates a compress-store.
static SELECTED_WORDS: [[u8; 16]; 16] = {
    let (mut table, mut mask) = ([[0; 16]; 16], 0usize);
    while mask < 16 {
        let (mut left, mut at) = (mask, 0);
        while left != 0 {
            table[mask][at] = left.trailing_zeros() as u8 * 4 + at as u8 % 4;
            at += 1;
            if at % 4 == 0 {
                left &= left - 1;
            }
        }
        mask += 1;
    }
    table
};

/// An instruction that adds to `$sum`, and has no stable intrinsic.
macro_rules! dot_product {
    ($name:literal, $sum:expr, $a:expr, $b:expr) => {{
        let mut sum: int32x4_t = $sum;
        asm!(
            ".arch_extension dotprod",
            concat!($name, " {:v}.4s, {:v}.16b, {:v}.16b"),
            inout(vreg) sum, in(vreg) $a, in(vreg) $b,
            options(pure, nomem, nostack, preserves_flags),
        );
        sum
    }};
}

inlined! {
    fn nibbles(code: uint8x16_t) -> [uint8x16_t; 2] { [vandq_u8(code, vdupq_n_u8(15)), vshrq_n_u8::<4>(code)] }
    fn load_words(from: *const u8) -> uint32x4_t { vreinterpretq_u32_u8(vld1q_u8(from)) }
    fn splat_word(from: *const u8) -> uint8x16_t { vreinterpretq_u8_u32(vdupq_n_u32(from.cast::<u32>().read_unaligned())) }

    // The totals of 16 entries, from sums of pairs of bytes as words, and of the odd bytes alone. See `byte_of_lane`.
    fn column_sums(all: uint16x8_t, odd: uint16x8_t) -> [f32; BLOCK] {
        let even = vsubq_u16(all, vshlq_n_u16::<8>(odd));
        let words = [vmovl_u16(vget_low_u16(even)), vmovl_high_u16(even), vmovl_u16(vget_low_u16(odd)), vmovl_high_u16(odd)];
        cast(words.map(|words| vcvtq_f32_u32(words)))
    }
}

impl<const DOT: bool> Neon<DOT> {
    /// The dot products of a block's 16 centroids with each of `Q` queries. The block at `next` is prefetched.
    #[inline(always)]
    unsafe fn centroid_dots<const Q: usize>(
        block: *const u8,
        lines: usize,
        queries: [*const i8; Q],
        next: *const u8,
    ) -> [[f32; BLOCK]; Q] {
        let mut sums = [[vdupq_n_s32(0); 4]; Q];
        for line in 0..lines {
            prefetch_line(next.wrapping_add(line * 64));
            for quarter in 0..4 {
                let [low, high] = nibbles(vld1q_u8(block.add(line * 64 + quarter * 16)));
                for (sums, query) in sums.iter_mut().zip(queries) {
                    let weights = query.add(line * 8).cast::<u8>();
                    sums[quarter] =
                        Self::add_dots(sums[quarter], [low, high], [splat_word(weights), splat_word(weights.add(4))]);
                }
            }
        }
        sums.map(|sums| cast(sums.map(|sum| vcvtq_f32_s32(sum))))
    }

    /// Adds to each word of `sum` the products of its four bytes in both `nibbles` with those in `weights`, which are signed.
    #[inline(always)]
    unsafe fn add_dots(sum: int32x4_t, nibbles: [uint8x16_t; 2], weights: [uint8x16_t; 2]) -> int32x4_t {
        if DOT {
            return dot_product!("sdot", dot_product!("sdot", sum, nibbles[0], weights[0]), nibbles[1], weights[1]);
        }
        // Four products of at most 15 * 127 fit 16 bits.
        let ([a, b], [v, w]): ([int8x16_t; 2], [int8x16_t; 2]) = (cast(nibbles), cast(weights));
        let low = vmlal_s8(vmull_s8(vget_low_s8(a), vget_low_s8(v)), vget_low_s8(b), vget_low_s8(w));
        vpadalq_s16(sum, vpaddq_s16(low, vmlal_high_s8(vmull_high_s8(a, v), b, w)))
    }
}

impl<const DOT: bool> Lanes for Neon<DOT> {
    const N: usize = 4;
    const HAS_32_REGISTERS: bool = true;
    type V = float32x4_t;

    inlined! {
        fn splat(value: f32) -> Self::V { vdupq_n_f32(value) }
        fn load(from: *const f32) -> Self::V { from.cast::<Self::V>().read_unaligned() }
        fn store(to: *mut f32, value: Self::V) { to.cast::<Self::V>().write_unaligned(value) }
        fn add(a: Self::V, b: Self::V) -> Self::V { vaddq_f32(a, b) }
        fn sub(a: Self::V, b: Self::V) -> Self::V { vsubq_f32(a, b) }
        fn mul(a: Self::V, b: Self::V) -> Self::V { vmulq_f32(a, b) }
        fn fma(a: Self::V, b: Self::V, c: Self::V) -> Self::V { vfmaq_f32(c, a, b) }
        fn min(a: Self::V, b: Self::V) -> Self::V { vminnmq_f32(a, b) }
        fn max(a: Self::V, b: Self::V) -> Self::V { vmaxnmq_f32(a, b) }
        fn reduce_max(value: Self::V) -> f32 { vmaxnmvq_f32(value) }
        fn less_mask(a: Self::V, b: Self::V) -> u32 { vaddvq_u32(vandq_u32(vcltq_f32(a, b), cast([1u32, 2, 4, 8]))) }
        fn load_low_bf16(from: *const u8) -> Self::V { cast(vshlq_n_u32::<16>(load_words(from))) }
        fn load_low_exponent(from: *const u8) -> Self::V { cast(vshlq_n_u32::<23>(load_words(from))) }
        fn sum4(all: [Self::V; 4]) -> [f32; 4] { cast(vpaddq_f32(vpaddq_f32(all[0], all[1]), vpaddq_f32(all[2], all[3]))) }

        fn load_u8(from: *const u8) -> Self::V {
            vcvtq_f32_u32(vmovl_u16(vget_low_u16(vmovl_u8(vget_low_u8(splat_word(from))))))
        }

        fn load_i8(from: *const u8) -> Self::V {
            vcvtq_f32_s32(vmovl_s16(vget_low_s16(vmovl_s8(vget_low_s8(cast(splat_word(from)))))))
        }

        fn load_f16(from: *const u8) -> Self::V {
            let wide;
            asm!("fcvtl {:v}.4s, {:v}.4h", lateout(vreg) wide, in(vreg) vld1_u8(from), options(pure, nomem, nostack));
            wide
        }

        fn and_or(a: Self::V, keep: u32, set: u32) -> Self::V {
            cast(vorrq_u32(vandq_u32(cast(a), vdupq_n_u32(keep)), vdupq_n_u32(set)))
        }

        fn round_block(from: *const f32, scale: f32, offset: u8, to: *mut u8) {
            let [a, b, c, d] = [0, 4, 8, 12].map(|at| vcvtnq_s32_f32(vmulq_n_f32(Self::load(from.add(at)), scale)));
            let bytes = vmovn_high_s16(vmovn_s16(vmovn_high_s32(vmovn_s32(a), b)), vmovn_high_s32(vmovn_s32(c), d));
            vst1q_u8(to, vaddq_u8(cast(bytes), vdupq_n_u8(offset)));
        }

        fn compress(from: *const u32, mask: u32, to: *mut u32) {
            let (quarters, mut count) = (from.cast::<[uint8x16_t; 4]>().read_unaligned(), 0);
            for (at, words) in quarters.into_iter().enumerate() {
                let selected = (mask >> (4 * at) & 15) as usize;
                vst1q_u8(to.add(count).cast(), vqtbl1q_u8(words, cast(SELECTED_WORDS[selected])));
                count += selected.count_ones() as usize;
            }
        }

        fn lookup4(streams: [Stream; STREAMS], lines: usize, low: *const u8, high: *const u8) -> StreamSums {
            let mut sums = [[vdupq_n_u16(0); 2]; STREAMS];
            for four in 0..lines / 4 {
                streams.iter().for_each(|stream| stream.prefetch(four));
                for at in (0..4).map(|line| (4 * four + line) * BLOCK) {
                    let (low, high) = (vld1q_u8(low.add(at)), vld1q_u8(high.add(at)));
                    for (stream, [all, odd]) in streams.iter().zip(&mut sums) {
                        let [first, second] = nibbles(vld1q_u8(stream.codes.add(at)));
                        let both = vaddq_u8(vqtbl1q_u8(low, first), vqtbl1q_u8(high, second));
                        (*all, *odd) = (vaddq_u16(*all, cast(both)), vsraq_n_u16::<8>(*odd, cast(both)));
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
            let (mut all, mut odd) = (vdupq_n_u16(0), vdupq_n_u16(0));
            for line in 0..lines {
                // A `tbl` indexes 64 bytes, and gives 0 for any other index. So exactly one of the four finds a value.
                let (code, mut found) = (vld1q_u8(codes.add(line * BLOCK)), vdupq_n_u8(0));
                for first in [0, 64, 128, 192] {
                    let part = vld1q_u8_x4(table.add(line * 256 + usize::from(first)));
                    found = vorrq_u8(found, vqtbl4q_u8(part, vsubq_u8(code, vdupq_n_u8(first))));
                }
                (all, odd) = (vaddq_u16(all, cast(found)), vsraq_n_u16::<8>(odd, cast(found)));
            }
            column_sums(all, odd)
        }

        fn nibble_dots(block: *const u8, lines: usize, query: *const i8, next: *const u8) -> [f32; BLOCK] {
            Self::centroid_dots(block, lines, [query], next)[0]
        }

        fn nibble_tile(block: *const u8, lines: usize, queries: [*const i8; TILE_QUERIES]) -> [[f32; BLOCK]; TILE_QUERIES] {
            // Four queries at a time take 16 of the 32 registers for their sums.
            let mut dots = [[0.0; BLOCK]; TILE_QUERIES];
            for (dots, &queries) in dots.as_chunks_mut::<4>().0.iter_mut().zip(queries.as_chunks::<4>().0) {
                *dots = Self::centroid_dots(block, lines, queries, block);
            }
            dots
        }
    }
}

impl<const DOT: bool> Doubles for Neon<DOT> {
    type D = [float64x2_t; 2];

    inlined! {
        fn widen(value: float32x4_t) -> Self::D { [vcvt_f64_f32(vget_low_f32(value)), vcvt_high_f64_f32(value)] }
        fn add_doubles(a: Self::D, b: Self::D) -> Self::D { [vaddq_f64(a[0], b[0]), vaddq_f64(a[1], b[1])] }
        fn sub_doubles(a: Self::D, b: Self::D) -> Self::D { [vsubq_f64(a[0], b[0]), vsubq_f64(a[1], b[1])] }
        fn mul_doubles(a: Self::D, b: Self::D) -> Self::D { [vmulq_f64(a[0], b[0]), vmulq_f64(a[1], b[1])] }
        fn fma_doubles(a: Self::D, b: Self::D, c: Self::D) -> Self::D { [vfmaq_f64(c[0], a[0], b[0]), vfmaq_f64(c[1], a[1], b[1])] }
    }
}

impl<const DOT: bool> ByteDots for Neon<DOT> {
    #[inline(always)]
    unsafe fn byte_tile<const SIGNED: bool>(tile: &mut Tile) -> bool {
        // At most 4 queries at a time. Each takes 4 of the 32 registers.
        tile.run::<Bytes<DOT, SIGNED>>(4);
        true
    }
}

/// Dot products of byte vectors. A register holds 16 bytes of a vector, or four sums, which stay below 2^31.
struct Bytes<const DOT: bool, const SIGNED: bool>;

impl<const DOT: bool, const SIGNED: bool> MultiplyAdd for Bytes<DOT, SIGNED> {
    const STEP: usize = 16;
    type V = int32x4_t;

    inlined! {
        fn zero() -> Self::V { vdupq_n_s32(0) }
        fn source(query: &Query) -> *const u8 { query.bytes.as_ptr() }
        fn query(source: *const u8, at: usize) -> Self::V { cast(vld1q_u8(source.add(at))) }
        fn row(row: *const u8, at: usize) -> Self::V { cast(vld1q_u8(row.add(at))) }

        fn mac(sum: Self::V, row: Self::V, query: Self::V) -> Self::V {
            match (DOT, SIGNED) {
                (true, true) => dot_product!("sdot", sum, row, query),
                (true, false) => dot_product!("udot", sum, row, query),
                (false, true) => {
                    let (a, b) = (cast(row), cast(query));
                    vpadalq_s16(vpadalq_s16(sum, vmull_s8(vget_low_s8(a), vget_low_s8(b))), vmull_high_s8(a, b))
                }
                (false, false) => {
                    let (a, b) = (cast(row), cast(query));
                    cast(vpadalq_u16(vpadalq_u16(cast(sum), vmull_u8(vget_low_u8(a), vget_low_u8(b))), vmull_high_u8(a, b)))
                }
            }
        }

        fn finish(sums: [Self::V; 4], _query: &Query) -> [f32; 4] {
            cast(vcvtq_f32_s32(vpaddq_s32(vpaddq_s32(sums[0], sums[1]), vpaddq_s32(sums[2], sums[3]))))
        }
    }
}
