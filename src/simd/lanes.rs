//! The register trait that each CPU tier (instruction set) implements, so that every kernel is written once.
//!
//! Some methods read *blocks*, which interleave 16 PQ codes or 16 centroids. In a block of codes, a *line* is 16 bytes:
//! one byte of each *entry* (code). `codes.rs` and `panel.rs` give the full layouts.

use super::block::BLOCK;
use super::memory::Stream;

/// 1.5 * 2^23. Adding it to a float of magnitude below 2^22 rounds that to the nearest integer, and leaves the integer
/// in the low bits of the sum. Unlike `round` and a cast, this auto-vectorizes.
pub(super) const ROUNDING_BIAS: f32 = 12_582_912.0;

/// The queries that [`Lanes::nibble_tile`] takes. They share the loading and unpacking of a block.
pub(super) const TILE_QUERIES: usize = 8;

/// The blocks that [`Lanes::lookup4`] takes. They share each load of the table. If they are far apart, a core also gets them
/// from memory more quickly: on AMD Zen 3, four sequential streams give almost twice the bandwidth of one.
pub(super) const STREAMS: usize = 4;
pub(super) type StreamSums = [[f32; BLOCK]; STREAMS];

/// Declares functions as `#[inline(always)] unsafe`, so that they are compiled with their caller's CPU features.
macro_rules! inlined {
    ($(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)? $body:block)+) => {
        $(#[inline(always)] unsafe fn $name($($argument: $type),*) $(-> $result)? $body)+
    };
}
pub(super) use inlined;

/// A SIMD register of `f32`, and the few integer loops that each tier writes differently.
///
/// Safety: every method needs the tier's CPU features, and pointers that are valid for all the lanes or lines that it
/// accesses. No pointer needs alignment. The provided methods are portable reference versions.
pub(super) trait Lanes {
    /// Floats in a register; divides [`BLOCK`].
    const N: usize;
    /// Whether the tier has 32 vector registers rather than 16, so that kernels can keep more accumulators.
    const HAS_32_REGISTERS: bool = false;
    /// Whether `lookup8` expects the lookup tables of each two subspaces interleaved: 16 bytes of the first, 16 of the
    /// second, and so on. One 256-bit shuffle then serves both.
    const PAIRED_TABLES: bool = false;
    type V: Copy;

    unsafe fn splat(value: f32) -> Self::V;
    unsafe fn load(from: *const f32) -> Self::V;
    unsafe fn store(to: *mut f32, value: Self::V);
    unsafe fn add(a: Self::V, b: Self::V) -> Self::V;
    unsafe fn sub(a: Self::V, b: Self::V) -> Self::V;
    unsafe fn mul(a: Self::V, b: Self::V) -> Self::V;
    /// `a * b + c`.
    unsafe fn fma(a: Self::V, b: Self::V, c: Self::V) -> Self::V;
    /// `b` in the lanes where `a` is NaN.
    unsafe fn min(a: Self::V, b: Self::V) -> Self::V;
    unsafe fn max(a: Self::V, b: Self::V) -> Self::V;
    /// `(bits & keep) | set` in each lane.
    unsafe fn and_or(a: Self::V, keep: u32, set: u32) -> Self::V;
    /// A bitmask of the lanes where `a < b`. NaN compares false.
    unsafe fn less_mask(a: Self::V, b: Self::V) -> u32;

    /// `set` in the lanes whose bits are set in `mask`, and `clear` in the others.
    #[inline(always)]
    unsafe fn select(mask: u16, set: Self::V, clear: Self::V) -> Self::V {
        let (set, clear) = (Self::to_array(set), Self::to_array(clear));
        Self::from_fn(|lane| if mask >> lane & 1 == 1 { set[lane] } else { clear[lane] })
    }

    /// A register whose lane `i` is lane `i ^ pattern` of `value`.
    #[inline(always)]
    unsafe fn swap_lanes(value: Self::V, pattern: usize) -> Self::V {
        let all = Self::to_array(value);
        Self::from_fn(|lane| all[lane ^ pattern])
    }

    /// The register's lanes, followed by zeros.
    #[inline(always)]
    unsafe fn to_array(value: Self::V) -> [f32; BLOCK] {
        let mut all = [0.0; BLOCK];
        Self::store(all.as_mut_ptr(), value);
        all
    }

    /// A register whose lane `i` is `lane(i)`.
    #[inline(always)]
    unsafe fn from_fn(lane: impl Fn(usize) -> f32) -> Self::V {
        let all: [f32; BLOCK] = std::array::from_fn(|i| if i < Self::N { lane(i) } else { 0.0 });
        Self::load(all.as_ptr())
    }

    #[inline(always)]
    unsafe fn load_u8(from: *const u8) -> Self::V {
        Self::from_fn(|i| f32::from(*from.add(i)))
    }

    #[inline(always)]
    unsafe fn load_i8(from: *const u8) -> Self::V {
        Self::from_fn(|i| f32::from(*from.add(i) as i8))
    }

    #[inline(always)]
    unsafe fn load_f16(from: *const u8) -> Self::V {
        Self::from_fn(|i| half::f16::from_bits(from.cast::<u16>().add(i).read_unaligned()).to_f32())
    }

    /// Loads 32-bit words, and widens the bfloat16 in the low half of each.
    #[inline(always)]
    unsafe fn load_low_bf16(from: *const u8) -> Self::V {
        Self::from_fn(|i| f32::from_bits(from.cast::<u32>().add(i).read_unaligned() << 16))
    }

    /// Loads 32-bit words, and moves the lowest 8 bits of each to where a float has its exponent.
    #[inline(always)]
    unsafe fn load_low_exponent(from: *const u8) -> Self::V {
        Self::from_fn(|i| f32::from_bits(from.cast::<u32>().add(i).read_unaligned() << 23))
    }

    /// Quantizes 16 floats to bytes as `round(value * scale) + offset`. Each product must fit a signed byte.
    #[inline(always)]
    unsafe fn round_block(from: *const f32, scale: f32, offset: u8, to: *mut u8) {
        for i in 0..BLOCK {
            *to.add(i) = ((*from.add(i) * scale + ROUNDING_BIAS).to_bits() as u8).wrapping_add(offset);
        }
    }

    /// Compress-store: of the 16 words at `from`, writes those whose bits are set in `mask` consecutively at `to`. `to`
    /// needs room for 16 words, and may overlap `from` if it does not start after it.
    #[inline(always)]
    unsafe fn compress(from: *const u32, mut mask: u32, mut to: *mut u32) {
        while mask != 0 {
            *to = *from.add(mask.trailing_zeros() as usize);
            (to, mask) = (to.add(1), mask & (mask - 1));
        }
    }

    /// The horizontal sum of each of four registers.
    #[inline(always)]
    unsafe fn sum4(values: [Self::V; 4]) -> [f32; 4] {
        values.map(|value| Self::to_array(value)[..Self::N].iter().sum())
    }

    #[inline(always)]
    unsafe fn reduce_max(value: Self::V) -> f32 {
        Self::to_array(value)[..Self::N].iter().fold(f32::NEG_INFINITY, |a, &b| a.max(b))
    }

    /// For each entry of several blocks of 4-bit codes, the sum of its lookup-table values over `lines` lines (a multiple
    /// of 4, at most 256). For each line, `low` holds the 16-byte table of its low nibbles and `high` that of its high
    /// nibbles. Table values must be below 128. It prefetches as many bytes of the upcoming blocks as it reads.
    #[inline(always)]
    unsafe fn lookup4(streams: [Stream; STREAMS], lines: usize, low: *const u8, high: *const u8) -> StreamSums {
        streams.map(|stream| {
            (0..lines / 4).for_each(|four| stream.prefetch(four));
            let mut sums = [0u32; BLOCK];
            for line in (0..lines).map(|line| line * BLOCK) {
                for (at, sum) in sums.iter_mut().enumerate() {
                    let code = usize::from(*stream.codes.add(line + at));
                    *sum += u32::from(*low.add(line + (code & 15))) + u32::from(*high.add(line + (code >> 4)));
                }
            }
            std::array::from_fn(|lane| sums[byte_of_lane(lane)] as f32)
        })
    }

    /// For each entry of a block of 8-bit codes, the sum of its lookup-table values over `lines` lines (even, at most
    /// 256). `table` holds 256 bytes for each line.
    #[inline(always)]
    unsafe fn lookup8(codes: *const u8, lines: usize, table: *const u8) -> [f32; BLOCK] {
        let mut sums = [0u32; BLOCK];
        for half in [0, 8] {
            let mut part = [0u32; 8];
            for line in 0..lines {
                let word = codes.add(line * BLOCK + half).cast::<u64>().read_unaligned();
                for (at, sum) in part.iter_mut().enumerate() {
                    *sum += u32::from(*table.add(line * 256 + usize::from((word >> (8 * at)) as u8)));
                }
            }
            sums[half..half + 8].copy_from_slice(&part);
        }
        std::array::from_fn(|lane| sums[byte_of_lane(lane)] as f32)
    }

    /// The dot product of each of a block's 16 centroids, as unsigned nibbles, with an `i8` query. Here a line is 64
    /// bytes and covers 8 dimensions. `lines` must be even. The SIMD tiers prefetch the block at `_next` as they go.
    #[inline(always)]
    unsafe fn nibble_dots(block: *const u8, lines: usize, query: *const i8, _next: *const u8) -> [f32; BLOCK] {
        let mut sums = [0i32; BLOCK];
        for line in 0..lines {
            let weights = query.add(line * 8).cast::<[i8; 8]>().read().map(i32::from);
            for (lane, sum) in sums.iter_mut().enumerate() {
                for (at, byte) in block.add(line * 64 + lane * 4).cast::<[u8; 4]>().read().into_iter().enumerate() {
                    *sum += i32::from(byte & 15) * weights[at] + i32::from(byte >> 4) * weights[at + 4];
                }
            }
        }
        sums.map(|sum| sum as f32)
    }

    /// [`Lanes::nibble_dots`] for several queries.
    #[inline(always)]
    unsafe fn nibble_tile(
        block: *const u8,
        lines: usize,
        queries: [*const i8; TILE_QUERIES],
    ) -> [[f32; BLOCK]; TILE_QUERIES] {
        let mut dots = [[0.0; BLOCK]; TILE_QUERIES];
        for (dots, query) in dots.iter_mut().zip(queries) {
            *dots = Self::nibble_dots(block, lines, query, block);
        }
        dots
    }
}

/// The position of entry `lane` within a 16-byte line of codes. Widening a line to 16 bits separates its even bytes
/// from its odd ones. Entries 0 to 7 are in the even bytes and 8 to 15 in the odd, so the sums come out in order.
pub(super) const fn byte_of_lane(lane: usize) -> usize {
    lane % 8 * 2 + lane / 8
}

/// The lowest of a register's lanes.
#[inline(always)]
pub(super) unsafe fn reduce_min<L: Lanes>(value: L::V) -> f32 {
    -L::reduce_max(L::sub(L::splat(0.0), value))
}

/// The largest absolute value among `count` floats. `count` must be a multiple of 16.
#[inline(always)]
pub(super) unsafe fn max_abs<L: Lanes>(values: *const f32, count: usize) -> f32 {
    let mut max = [L::splat(0.0); BLOCK];
    for block in (0..count).step_by(BLOCK) {
        for (part, max) in max[..BLOCK / L::N].iter_mut().enumerate() {
            *max = L::max(*max, L::and_or(L::load(values.add(block + part * L::N)), !0 >> 1, 0));
        }
    }
    for part in 1..BLOCK / L::N {
        max[0] = L::max(max[0], max[part]);
    }
    L::reduce_max(max[0])
}
