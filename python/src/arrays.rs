//! Conversions between NumPy arrays and the engine's `Vectors`. Input arrays are borrowed, not copied.

use half::f16;
use insitu::{Dtype, Vectors};
use numpy::{IntoPyArray, PyArray2, PyArrayMethods, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::errors::to_exception;

/// A borrowed NumPy matrix in C order, of one of the engine's element types.
pub(crate) enum Matrix<'py> {
    F32(PyReadonlyArray2<'py, f32>),
    U8(PyReadonlyArray2<'py, u8>),
    I8(PyReadonlyArray2<'py, i8>),
    F16(PyReadonlyArray2<'py, f16>),
}

impl<'py> Matrix<'py> {
    pub(crate) fn borrow(array: &Bound<'py, PyAny>) -> PyResult<Self> {
        macro_rules! try_element_types {
            ($($element:ty => $variant:ident),+) => {$(
                if let Ok(array) = array.cast::<PyArray2<$element>>() && array.is_c_contiguous() {
                    return Ok(Self::$variant(array.try_readonly()?));
                }
            )+};
        }
        try_element_types!(f32 => F32, u8 => U8, i8 => I8, f16 => F16);
        Err(PyValueError::new_err("vectors must be a C-ordered matrix of uint8, int8, float16 or float32"))
    }

    pub(crate) fn vectors(&self) -> PyResult<Vectors<'_>> {
        match self {
            Self::F32(array) => Vectors::new(array.as_slice()?, array.shape()[1]),
            Self::U8(array) => Vectors::new(array.as_slice()?, array.shape()[1]),
            Self::I8(array) => Vectors::new(array.as_slice()?, array.shape()[1]),
            Self::F16(array) => Vectors::new(array.as_slice()?, array.shape()[1]),
        }
        .map_err(to_exception)
    }
}

/// Calls `work` with a borrowed view of `array`, which must be a C-ordered matrix of uint8, int8, float16 or float32.
pub(crate) fn with_vectors<T>(array: &Bound<PyAny>, work: impl FnOnce(Vectors) -> PyResult<T>) -> PyResult<T> {
    work(Matrix::borrow(array)?.vectors()?)
}

/// Copies `vectors` into a NumPy matrix of the same element type.
pub(crate) fn to_array<'py>(py: Python<'py>, vectors: &Vectors) -> PyResult<Bound<'py, PyAny>> {
    fn typed<'py, T: insitu::Element + numpy::Element>(
        py: Python<'py>,
        vectors: &Vectors,
    ) -> PyResult<Bound<'py, PyAny>> {
        Ok(vectors
            .to_vec::<T>()
            .map_err(to_exception)?
            .into_pyarray(py)
            .reshape([vectors.len(), vectors.dim()])?
            .into_any())
    }
    match vectors.dtype() {
        Dtype::U8 => typed::<u8>(py, vectors),
        Dtype::I8 => typed::<i8>(py, vectors),
        Dtype::F16 => typed::<f16>(py, vectors),
        _ => typed::<f32>(py, vectors),
    }
}
