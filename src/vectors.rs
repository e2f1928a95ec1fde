//! Batches of vectors, their element types and distance metrics, and the checks on their values.

use std::borrow::Cow;
use std::ops::Range;

use half::f16;

use crate::error::{Result, refuse};
use crate::named::named_enum;

/// The most dimensions a vector may have.
pub(crate) const MAX_DIM: usize = 16_384;
/// The most neighbors a query may ask for.
pub(crate) const MAX_K: usize = 16_384;
/// The largest id, so that every id fits a signed 64-bit integer.
pub(crate) const MAX_ID: u64 = i64::MAX as u64;
/// The largest absolute value of an element. A squared distance is then at most `MAX_DIM * (2e16)^2`, about 6.6e36,
/// which fits an `f32`.
const MAX_MAGNITUDE: f32 = 1e16;

named_enum!(
    /// The type of a vector's elements. An index stores them as given.
    Dtype, "element type", {
        /// Unsigned bytes.
        U8 = "u8",
        /// Signed bytes.
        I8 = "i8",
        /// Half-precision floats.
        F16 = "f16",
        /// Single-precision floats.
        F32 = "f32",
    }
);

impl Dtype {
    /// Bytes in one element.
    pub(crate) fn size(self) -> usize {
        match self {
            Self::U8 | Self::I8 => 1,
            Self::F16 => 2,
            Self::F32 => 4,
        }
    }

    /// Converts little-endian elements to `f32`, which is exact for every element type.
    pub(crate) fn decode(self, bytes: &[u8], out: &mut [f32]) {
        debug_assert_eq!(bytes.len(), out.len() * self.size());
        match self {
            Self::U8 => out.iter_mut().zip(bytes).for_each(|(o, &b)| *o = f32::from(b)),
            Self::I8 => out.iter_mut().zip(bytes).for_each(|(o, &b)| *o = f32::from(b as i8)),
            Self::F16 => out.iter_mut().zip(bytes.as_chunks().0).for_each(|(o, &b)| *o = f16::from_le_bytes(b).into()),
            Self::F32 => bytemuck::cast_slice_mut(out).copy_from_slice(bytes),
        }
    }
}

named_enum!(
    /// How distance is measured. Smaller is always nearer.
    #[derive(Default)]
    Metric, "metric", {
        /// Squared Euclidean distance.
        #[default]
        L2 = "l2",
        /// One minus the cosine of the angle.
        Cosine = "cosine",
        /// The negated inner product.
        Ip = "ip",
    }
);

mod sealed {
    pub trait Sealed: bytemuck::Pod {}
}

/// A Rust type that vectors can be made of: `u8`, `i8`, [`half::f16`] or `f32`.
pub trait Element: sealed::Sealed {
    /// The matching element type.
    const DTYPE: Dtype;
}

macro_rules! elements {
    ($($type:ty => $dtype:ident),+) => {$(
        impl sealed::Sealed for $type {}
        impl Element for $type {
            const DTYPE: Dtype = Dtype::$dtype;
        }
    )+};
}
elements!(u8 => U8, i8 => I8, f16 => F16, f32 => F32);

/// A row-major batch of vectors of one dimension and element type, borrowed or owned.
#[derive(Clone)]
pub struct Vectors<'a> {
    bytes: Cow<'a, [u8]>,
    dtype: Dtype,
    dim: usize,
}

impl<'a> Vectors<'a> {
    /// Views `values` as rows of `dim` elements, without copying.
    pub fn new<T: Element>(values: &'a [T], dim: usize) -> Result<Self> {
        Self::from_bytes(bytemuck::cast_slice::<T, u8>(values), T::DTYPE, dim)
    }

    /// Rows from little-endian bytes, which need no alignment.
    pub(crate) fn from_bytes(bytes: impl Into<Cow<'a, [u8]>>, dtype: Dtype, dim: usize) -> Result<Self> {
        let bytes = bytes.into();
        check_dim(dim)?;
        if bytes.len() % (dim * dtype.size()) != 0 {
            refuse!("{} values do not make whole vectors of dimension {dim}", bytes.len() / dtype.size());
        }
        Ok(Self { bytes, dtype, dim })
    }

    /// The number of vectors.
    pub fn len(&self) -> usize {
        self.bytes.len() / self.row_bytes()
    }

    /// Whether there are no vectors.
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Elements in each vector.
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// The type of the elements.
    pub fn dtype(&self) -> Dtype {
        self.dtype
    }

    /// Copies the values in row-major order, converted to `T`. Conversion to `f16` rounds. Conversion to a byte type
    /// fails unless it represents every value exactly.
    pub fn to_vec<T: Element>(&self) -> Result<Vec<T>> {
        Ok(bytemuck::pod_collect_to_vec(self.converted(T::DTYPE)?.bytes()))
    }

    /// Converts the values to `dtype`. Conversion to `f16` rounds, and overflows to infinity. Conversion to a byte type
    /// fails unless it represents every value exactly.
    pub(crate) fn converted(&self, dtype: Dtype) -> Result<Vectors<'_>> {
        self.converted_naming_rows(dtype, |row| format!("row {row}"))
    }

    /// [`Self::converted`], with an error that calls a row what `name_of` returns for its position.
    pub(crate) fn converted_naming_rows(&self, dtype: Dtype, name_of: impl Fn(usize) -> String) -> Result<Vectors<'_>> {
        if dtype == self.dtype {
            return Ok(self.slice(0..self.len()));
        }
        let (mut values, mut bytes) = (vec![0.0; self.dim], Vec::with_capacity(self.len() * self.dim * dtype.size()));
        for row in 0..self.len() {
            self.dtype.decode(self.row(row), &mut values);
            let fits = |&value: &f32| match dtype {
                Dtype::U8 => f32::from(value as u8) == value,
                Dtype::I8 => f32::from(value as i8) == value,
                Dtype::F16 | Dtype::F32 => true,
            };
            if let Some(value) = values.iter().find(|value| !fits(value)) {
                refuse!("{} holds {value}, which the element type {dtype} cannot hold", name_of(row));
            }
            match dtype {
                Dtype::U8 | Dtype::I8 => bytes.extend(values.iter().map(|&value| value as i16 as u8)),
                Dtype::F16 => bytes.extend(values.iter().flat_map(|&value| f16::from_f32(value).to_le_bytes())),
                Dtype::F32 => bytes.extend_from_slice(bytemuck::cast_slice(&values)),
            }
        }
        Vectors::from_bytes(bytes, dtype, self.dim)
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn row_bytes(&self) -> usize {
        self.dim * self.dtype.size()
    }

    pub(crate) fn row(&self, row: usize) -> &[u8] {
        &self.bytes[row * self.row_bytes()..][..self.row_bytes()]
    }

    /// One row's values as `f32`, which holds every element type exactly.
    pub(crate) fn decoded_row(&self, row: usize) -> Vec<f32> {
        let mut values = vec![0.0; self.dim];
        self.dtype.decode(self.row(row), &mut values);
        values
    }

    pub(crate) fn slice(&self, rows: Range<usize>) -> Vectors<'_> {
        let bytes = &self.bytes[rows.start * self.row_bytes()..rows.end * self.row_bytes()];
        Vectors { bytes: bytes.into(), dtype: self.dtype, dim: self.dim }
    }

    /// A copy of the given rows.
    pub(crate) fn pick(&self, rows: impl Iterator<Item = usize>) -> Vectors<'static> {
        Vectors {
            bytes: rows.map(|row| self.row(row)).collect::<Vec<_>>().concat().into(),
            dtype: self.dtype,
            dim: self.dim,
        }
    }

    pub(crate) fn into_bytes(self) -> Vec<u8> {
        self.bytes.into_owned()
    }

    pub(crate) fn into_owned(self) -> Vectors<'static> {
        Vectors { bytes: self.bytes.into_owned().into(), dtype: self.dtype, dim: self.dim }
    }

    /// Finds the first invalid row: one with a non-finite or too large value, or all zeros under cosine. Returns its
    /// index and a description that completes the sentence "row N ...".
    pub(crate) fn first_invalid_row(&self, metric: Metric) -> Option<(usize, String)> {
        if self.dtype.size() == 1 && metric != Metric::Cosine {
            return None;
        }
        let mut values = vec![0.0; self.dim];
        (0..self.len()).find_map(|row| {
            self.dtype.decode(self.row(row), &mut values);
            // Absolute values sort as their bit patterns do, with NaN above infinity, so one integer maximum finds all
            // faults.
            let largest = f32::from_bits(values.iter().fold(0, |max, v| v.abs().to_bits().max(max)));
            let fault = match largest {
                v if v.is_nan() => "holds NaN; every value must be finite".to_owned(),
                f32::INFINITY => "holds an infinite value, or one too large for its type".to_owned(),
                v if v > MAX_MAGNITUDE => format!("holds {v:e}, past the limit of {MAX_MAGNITUDE:e}; scale it down"),
                0.0 if metric == Metric::Cosine => "is all zeros, which has no direction under cosine".to_owned(),
                _ => return None,
            };
            Some((row, fault))
        })
    }
}

impl std::fmt::Debug for Vectors<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Vectors({} x {} {})", self.len(), self.dim, self.dtype)
    }
}

pub(crate) fn check_dim(dim: usize) -> Result<()> {
    if !(1..=MAX_DIM).contains(&dim) {
        refuse!("the dimension is {dim}; it must be from 1 to {MAX_DIM}");
    }
    Ok(())
}
