//! NumPy arrays as vectors, without copying, and back.

use half::f16;
use insitu::{Dtype, Vectors};
use numpy::{IntoPyArray, PyArray2, PyArrayMethods, PyUntypedArrayMethods};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::errors::raise;

/// Lends `work` the rows of a C-ordered matrix of one of the four element types.
pub(crate) fn with_vectors<T>(array: &Bound<PyAny>, work: impl FnOnce(Vectors) -> PyResult<T>) -> PyResult<T> {
    macro_rules! lend {
        ($($element:ty),+) => {$(
            if let Ok(array) = array.cast::<PyArray2<$element>>() && array.is_c_contiguous() {
                let array = array.try_readonly()?;
                return work(Vectors::new(array.as_slice()?, array.shape()[1]).map_err(raise)?);
            }
        )+};
    }
    lend!(f32, u8, i8, f16);
    Err(PyValueError::new_err("vectors must be a C-ordered matrix of uint8, int8, float16 or float32"))
}

/// A matrix of the vectors' own element type.
pub(crate) fn to_array<'py>(py: Python<'py>, vectors: &Vectors) -> PyResult<Bound<'py, PyAny>> {
    fn of<'py, T: insitu::Element + numpy::Element>(py: Python<'py>, vectors: &Vectors) -> PyResult<Bound<'py, PyAny>> {
        Ok(vectors.to_vec::<T>().map_err(raise)?.into_pyarray(py).reshape([vectors.len(), vectors.dim()])?.into_any())
    }
    match vectors.dtype() {
        Dtype::U8 => of::<u8>(py, vectors),
        Dtype::I8 => of::<i8>(py, vectors),
        Dtype::F16 => of::<f16>(py, vectors),
        _ => of::<f32>(py, vectors),
    }
}
