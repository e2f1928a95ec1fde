//! The kernels' primitives for NEON (see `lanes.rs`), written with the portable 128-bit vectors of the `wide` crate.
//! Tests on x86 compile them to SSE2.

use bytemuck::cast;
use wide::{f32x4, u8x16, u16x8, u32x4};

use super::block::BLOCK;
use super::lanes::{Lanes, inlined};
use super::tile::ByteDots;

pub(super) struct Portable;

impl ByteDots for Portable {}

impl Lanes for Portable {
    const N: usize = 4;
    const HAS_32_REGISTERS: bool = true;
    type V = f32x4;

    inlined! {
        fn splat(value: f32) -> f32x4 { f32x4::splat(value) }
        fn load(from: *const f32) -> f32x4 { from.cast::<f32x4>().read_unaligned() }
        fn store(to: *mut f32, value: f32x4) { to.cast::<f32x4>().write_unaligned(value) }
        fn add(a: f32x4, b: f32x4) -> f32x4 { a + b }
        fn sub(a: f32x4, b: f32x4) -> f32x4 { a - b }
        fn mul(a: f32x4, b: f32x4) -> f32x4 { a * b }
        fn fma(a: f32x4, b: f32x4, c: f32x4) -> f32x4 { a.mul_add(b, c) }
        fn min(a: f32x4, b: f32x4) -> f32x4 { a.fast_min(b) }
        fn max(a: f32x4, b: f32x4) -> f32x4 { a.fast_max(b) }
        fn less_mask(a: f32x4, b: f32x4) -> u32 { a.simd_lt(b).to_bitmask() }

        fn and_or(a: f32x4, keep: u32, set: u32) -> f32x4 {
            cast(cast::<_, u32x4>(a) & u32x4::splat(keep) | u32x4::splat(set))
        }

        fn lookup4(codes: *const u8, lines: usize, low: *const u8, high: *const u8) -> [f32; BLOCK] {
            let line = |from: *const u8, at: usize| from.add(at * BLOCK).cast::<u8x16>().read_unaligned();
            let (mut even, mut odd) = (u16x8::splat(0), u16x8::splat(0));
            for at in 0..lines {
                let (code, nibble) = (cast::<_, u16x8>(line(codes, at)), u16x8::splat(0x0f0f));
                let first = line(low, at).shuffle(cast::<_, u8x16>(code & nibble));
                let second = line(high, at).shuffle(cast::<_, u8x16>(code >> 4 & nibble));
                let both: u16x8 = cast(first + second);
                even += both & u16x8::splat(0xff);
                odd += both >> 8;
            }
            cast::<_, [u16; BLOCK]>([even, odd]).map(f32::from)
        }
    }
}
