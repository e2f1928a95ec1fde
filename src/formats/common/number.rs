//! The numeric types that binary files store, and their conversion to the engine's element types ([`Dtype`]).

use half::{bf16, f16};

use crate::vectors::Dtype;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum NumberKind {
    Unsigned,
    Signed,
    Float,
    /// bfloat16: the upper half of an `f32`.
    BrainFloat,
}

/// How one value is stored: its kind, its size in bytes and its byte order.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct NumberType {
    pub kind: NumberKind,
    pub size: usize,
    big_endian: bool,
}

/// The index of a value that cannot be converted, and a reason that completes the sentence "row N ...".
pub(crate) type ValueError = (usize, String);

impl NumberType {
    pub const U8: Self = Self::little(NumberKind::Unsigned, 1);
    pub const I8: Self = Self::little(NumberKind::Signed, 1);
    pub const U32: Self = Self::little(NumberKind::Unsigned, 4);
    pub const I32: Self = Self::little(NumberKind::Signed, 4);
    pub const F16: Self = Self::little(NumberKind::Float, 2);
    pub const F32: Self = Self::little(NumberKind::Float, 4);

    const fn little(kind: NumberKind, size: usize) -> Self {
        Self { kind, size, big_endian: false }
    }

    /// Returns `None` for an unsupported `size`, which is in bytes.
    pub fn new(kind: NumberKind, size: usize, big_endian: bool) -> Option<Self> {
        let is_supported = matches!(size, 2 | 4 | 8) || (size == 1 && kind != NumberKind::Float);
        is_supported.then_some(Self { kind, size, big_endian })
    }

    /// The element type that vectors of this type are read as. Types that the engine lacks become `f32`.
    pub fn dtype(self) -> Dtype {
        match (self.kind, self.size) {
            (NumberKind::Unsigned, 1) => Dtype::U8,
            (NumberKind::Signed, 1) => Dtype::I8,
            (NumberKind::Float, 2) => Dtype::F16,
            _ => Dtype::F32,
        }
    }

    /// Converts stored values to little-endian elements of [`Self::dtype`], in place if the type does not change. Fails
    /// on an integer that `f32` cannot represent exactly.
    pub fn elements(self, mut bytes: Vec<u8>) -> Result<Vec<u8>, ValueError> {
        if self.kind == NumberKind::BrainFloat {
            return Ok(self.floats(&bytes).into_iter().flat_map(f32::to_le_bytes).collect());
        }
        if self.size == 1 || (self.kind == NumberKind::Float && self.size < 8) {
            if self.big_endian {
                bytes.chunks_exact_mut(self.size).for_each(<[u8]>::reverse);
            }
            return Ok(bytes);
        }
        if self.kind == NumberKind::Float {
            // A value that overflows `f32` becomes infinite, and `VectorReader` then rejects its row.
            let decode = if self.big_endian { f64::from_be_bytes } else { f64::from_le_bytes };
            let narrowed: Vec<_> = bytes.as_chunks().0.iter().map(|&b| (decode(b) as f32).to_le_bytes()).collect();
            return Ok(narrowed.into_flattened());
        }
        let mut elements = Vec::with_capacity(bytes.len() / self.size * 4);
        for (at, value) in self.integers(&bytes).enumerate() {
            let magnitude = value.unsigned_abs() as u64;
            // An integer is exact in `f32` if its set bits span at most 24 positions.
            if magnitude.leading_zeros() + magnitude.trailing_zeros() < u64::BITS - f32::MANTISSA_DIGITS {
                return Err((at, format!("holds {value}, which f32 cannot hold exactly; convert the file to float32")));
            }
            elements.extend((magnitude as f32).copysign(value.signum() as i8 as f32).to_le_bytes());
        }
        Ok(elements)
    }

    /// Decodes stored values. The type must be an integer type.
    pub fn integers(self, bytes: &[u8]) -> impl Iterator<Item = i128> {
        let unused_bits = 64 - 8 * self.size as u32;
        bytes.chunks_exact(self.size).map(move |value| match self.kind {
            NumberKind::Signed => i128::from((self.bits(value) << unused_bits) as i64 >> unused_bits),
            _ => i128::from(self.bits(value)),
        })
    }

    /// Decodes stored values of any type to `f32`, rounding if necessary.
    pub fn floats(self, bytes: &[u8]) -> Vec<f32> {
        let each = bytes.chunks_exact(self.size).map(|value| self.bits(value));
        match (self.kind, self.size) {
            (NumberKind::BrainFloat, _) => each.map(|bits| bf16::from_bits(bits as u16).into()).collect(),
            (NumberKind::Float, 2) => each.map(|bits| f16::from_bits(bits as u16).into()).collect(),
            (NumberKind::Float, 4) => each.map(|bits| f32::from_bits(bits as u32)).collect(),
            (NumberKind::Float, _) => each.map(|bits| f64::from_bits(bits) as f32).collect(),
            _ => self.integers(bytes).map(|value| value as f32).collect(),
        }
    }

    fn bits(self, value: &[u8]) -> u64 {
        let push = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        if self.big_endian { value.iter().fold(0, push) } else { value.iter().rev().fold(0, push) }
    }
}
