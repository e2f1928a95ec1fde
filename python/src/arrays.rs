//! NumPy arrays as vectors, without copying.

use half::f16;
use insitu::Vectors;
use numpy::{PyArray2, PyArrayMethods, PyUntypedArrayMethods};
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
