//! The kernels' primitives without SIMD (see `lanes.rs`), which run on any CPU: a register is a single `f32`.

use super::exact::Doubles;
use super::lanes::{Lanes, inlined};
use super::tile::ByteDots;

pub(super) struct Scalar;

impl ByteDots for Scalar {}

impl Doubles for Scalar {
    type D = f64;

    inlined! {
        fn widen(value: f32) -> f64 { value.into() }
        fn add_doubles(a: f64, b: f64) -> f64 { a + b }
        fn sub_doubles(a: f64, b: f64) -> f64 { a - b }
        fn mul_doubles(a: f64, b: f64) -> f64 { a * b }
        fn fma_doubles(a: f64, b: f64, c: f64) -> f64 { a * b + c }
    }
}

impl Lanes for Scalar {
    const N: usize = 1;
    type V = f32;

    inlined! {
        fn splat(value: f32) -> f32 { value }
        fn load(from: *const f32) -> f32 { from.read_unaligned() }
        fn store(to: *mut f32, value: f32) { to.write_unaligned(value) }
        fn add(a: f32, b: f32) -> f32 { a + b }
        fn sub(a: f32, b: f32) -> f32 { a - b }
        fn mul(a: f32, b: f32) -> f32 { a * b }
        fn fma(a: f32, b: f32, c: f32) -> f32 { a * b + c }
        fn min(a: f32, b: f32) -> f32 { if a < b { a } else { b } }
        fn max(a: f32, b: f32) -> f32 { if a > b { a } else { b } }
        fn and_or(a: f32, keep: u32, set: u32) -> f32 { f32::from_bits(a.to_bits() & keep | set) }
        fn less_mask(a: f32, b: f32) -> u32 { u32::from(a < b) }
    }
}
