//! Builds Python objects from the engine's answers: arrays of hits, and dicts of records.

use insitu::{FieldValue, Hit, Id, IdType, Neighbors, Record};
use numpy::ndarray::Array2;
use numpy::{IntoPyArray, PyArray1, PyArray2};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList, PyString};
use pythonize::pythonize;

/// The ids and the distances, each with one row for each query.
pub(crate) type HitArrays<'py> = (Bound<'py, PyAny>, Bound<'py, PyArray2<f32>>);

fn matrix<T: numpy::Element>(py: Python<'_>, cells: Vec<T>, shape: (usize, usize)) -> Bound<'_, PyArray2<T>> {
    Array2::from_shape_vec(shape, cells).expect("padding fills the shape").into_pyarray(py)
}

/// Copies the hits into arrays of `columns` columns, padded with an infinite distance and the id -1 or `None`.
pub(crate) fn hit_arrays<'py>(py: Python<'py>, found: &Neighbors, id_type: IdType, columns: usize) -> HitArrays<'py> {
    let ((ids, distances), shape) = (found.padded(columns), (found.len(), columns));
    let ids = if id_type == IdType::Str {
        let mut cells = Vec::with_capacity(ids.len());
        for query in 0..found.len() {
            cells.extend(found.string_ids(query).iter().map(|id| PyString::new(py, id).into_any().unbind()));
            cells.resize_with((query + 1) * columns, || py.None());
        }
        matrix(py, cells, shape).into_any()
    } else {
        matrix(py, ids, shape).into_any()
    };
    (ids, matrix(py, distances, shape))
}

/// A list of what `convert` makes of each item.
pub(crate) fn list<'py, T, U: IntoPyObject<'py>>(
    py: Python<'py>,
    items: impl IntoIterator<Item = T>,
    convert: impl FnMut(T) -> PyResult<U>,
) -> PyResult<Bound<'py, PyList>> {
    PyList::new(py, items.into_iter().map(convert).collect::<PyResult<Vec<_>>>()?)
}

fn with_id<'py>(py: Python<'py>, id: &Id) -> PyResult<Bound<'py, PyDict>> {
    let dict = PyDict::new(py);
    match id {
        Id::Int(id) => dict.set_item(intern!(py, "id"), id)?,
        Id::Str(id) => dict.set_item(intern!(py, "id"), id)?,
    }
    Ok(dict)
}

fn field_value<'py>(py: Python<'py>, value: &FieldValue) -> PyResult<Bound<'py, PyAny>> {
    match value {
        FieldValue::Dense(values) => Ok(PyArray1::from_slice(py, values).into_any()),
        FieldValue::Sparse(vector) => {
            let dict = PyDict::new(py);
            dict.set_item(intern!(py, "indices"), PyArray1::from_slice(py, vector.indices()))?;
            dict.set_item(intern!(py, "values"), PyArray1::from_slice(py, vector.values()))?;
            Ok(dict.into_any())
        }
        other => Ok(pythonize(py, other)?),
    }
}

/// Adds `attributes` to `dict`, and if the record has its vectors, `vector` and `fields`.
fn add_contents<'py>(dict: Bound<'py, PyDict>, record: &Record) -> PyResult<Bound<'py, PyDict>> {
    let py = dict.py();
    dict.set_item(intern!(py, "attributes"), pythonize(py, &record.attributes)?)?;
    if let Some(vector) = &record.vector {
        let fields = PyDict::new(py);
        record.fields.iter().try_for_each(|(name, value)| fields.set_item(name, field_value(py, value)?))?;
        dict.set_item(intern!(py, "vector"), PyArray1::from_slice(py, vector))?;
        dict.set_item(intern!(py, "fields"), fields)?;
    }
    Ok(dict)
}

pub(crate) fn record_dict<'py>(py: Python<'py>, record: &Record) -> PyResult<Bound<'py, PyDict>> {
    add_contents(with_id(py, &record.id)?, record)
}

pub(crate) fn hit_dict<'py>(py: Python<'py>, hit: &Hit) -> PyResult<Bound<'py, PyDict>> {
    let dict = with_id(py, &hit.record.id)?;
    dict.set_item(intern!(py, "score"), hit.score)?;
    if let Some(distance) = hit.distance {
        dict.set_item(intern!(py, "distance"), distance)?;
    }
    if let Some(group) = &hit.group {
        dict.set_item(intern!(py, "group"), pythonize(py, group)?)?;
    }
    add_contents(dict, &hit.record)
}
