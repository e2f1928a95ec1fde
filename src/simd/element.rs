//! The element types of stored vectors as type parameters, so that a kernel is compiled once for each.

use super::lanes::Lanes;

/// How to load one element type into a register of `f32`.
pub(super) trait StoredElement {
    /// Bytes in one element.
    const SIZE: usize;
    unsafe fn load<L: Lanes>(from: *const u8) -> L::V;
}

macro_rules! stored {
    ($($name:ident: $size:literal, $load:ident;)+) => {$(
        pub(super) struct $name;
        impl StoredElement for $name {
            const SIZE: usize = $size;
            #[inline(always)]
            unsafe fn load<L: Lanes>(from: *const u8) -> L::V {
                L::$load(from.cast())
            }
        }
    )+};
}
stored! { U8: 1, load_u8; I8: 1, load_i8; F16: 2, load_f16; F32: 4, load; }
