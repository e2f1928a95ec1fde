//! The tier for any CPU: one float at a time.

use super::lanes::Lanes;

pub(super) struct Scalar;

impl Lanes for Scalar {
    const N: usize = 1;
    type V = f32;

    super::tier::inlined! {
        fn splat(value: f32) -> f32 { value }
        fn load(from: *const f32) -> f32 { from.read_unaligned() }
        fn store(to: *mut f32, value: f32) { to.write_unaligned(value) }
        fn add(a: f32, b: f32) -> f32 { a + b }
        fn sub(a: f32, b: f32) -> f32 { a - b }
        fn mul(a: f32, b: f32) -> f32 { a * b }
        fn fma(a: f32, b: f32, c: f32) -> f32 { a * b + c }
        fn min(a: f32, b: f32) -> f32 { if a < b { a } else { b } }
        fn max(a: f32, b: f32) -> f32 { if a > b { a } else { b } }
        fn rebit(a: f32, keep: u32, set: u32) -> f32 { f32::from_bits(a.to_bits() & keep | set) }
        fn less(a: f32, b: f32) -> u32 { u32::from(a < b) }
    }
}
