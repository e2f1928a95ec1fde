//! The ids, attributes and fields of a batch of records, in the forms that the Python code prepares.

use std::collections::BTreeMap;
use std::str::FromStr;

use insitu::{Error, FieldColumn, FieldSpec, Ids, IndexedAttributes, SparseVector};
use numpy::{PyArray1, PyArrayMethods, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::arrays::Matrix;
use crate::errors::to_exception;

/// An array of uint64, or a list of `str`.
pub(crate) enum IdList<'py> {
    Int(PyReadonlyArray1<'py, u64>),
    Str(Vec<String>),
}

impl<'py> FromPyObject<'_, 'py> for IdList<'py> {
    type Error = PyErr;

    fn extract(ids: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        match ids.cast::<PyArray1<u64>>() {
            Ok(array) => Ok(Self::Int(array.try_readonly()?)),
            Err(_) => ids.extract().map(Self::Str),
        }
    }
}

impl IdList<'_> {
    pub(crate) fn ids(&self) -> PyResult<Ids<'_>> {
        Ok(match self {
            Self::Int(array) => array.as_slice()?.into(),
            Self::Str(ids) => ids.into(),
        })
    }
}

/// Parses one JSON object for each row, as attributes or as a patch. An error names the row by its number.
pub(crate) fn parse_rows<T: FromStr<Err = Error>>(rows: &[String]) -> insitu::Result<Vec<T>> {
    let with_row_number = |row, error: Error| {
        let message = error.to_string();
        let fault = message.strip_prefix("the row ").or(message.strip_prefix("the patch "));
        Error::Invalid(format!("row {row} {}", fault.unwrap_or(&message)))
    };
    rows.iter().enumerate().map(|(row, text)| text.parse().map_err(|error| with_row_number(row, error))).collect()
}

/// Parses the JSON declaration of the field `name`.
pub(crate) fn parse_spec(name: &str, declaration: &str) -> insitu::Result<FieldSpec> {
    // By way of a `Value`, an error has no line and column, which would be those of text that the caller never saw.
    serde_json::from_str(declaration)
        .and_then(serde_json::from_value)
        .map_err(|error| Error::Invalid(format!("the declaration of the field {name:?} cannot be used: {error}")))
}

/// Parses the JSON that says which attributes are indexed.
pub(crate) fn parse_indexed(text: &str) -> insitu::Result<IndexedAttributes> {
    let choices = r#""all", {"only": [paths]} or {"except": [paths]}"#;
    serde_json::from_str(text).map_err(|_| Error::Invalid(format!("indexed must be {choices}")))
}

/// Sparse vectors in compressed sparse row form: where each row starts, the indices and the values.
type SparseRows<'py> = (PyReadonlyArray1<'py, usize>, PyReadonlyArray1<'py, u32>, PyReadonlyArray1<'py, f32>);

/// One field's values, from the named tuple `Column` of `_fields.py`.
#[derive(FromPyObject)]
pub(crate) struct Column<'py> {
    /// The positions of the records that have a value, unless all do.
    rows: Option<Vec<usize>>,
    #[pyo3(from_py_with = optional_matrix)]
    dense: Option<Matrix<'py>>,
    sparse: Option<SparseRows<'py>>,
}

fn optional_matrix<'py>(array: &Bound<'py, PyAny>) -> PyResult<Option<Matrix<'py>>> {
    (!array.is_none()).then(|| Matrix::borrow(array)).transpose()
}

impl Column<'_> {
    fn sparse_vectors(&self, name: &str) -> PyResult<Vec<SparseVector>> {
        let Some((starts, indices, values)) = &self.sparse else { return Ok(Vec::new()) };
        let (indices, values) = (indices.as_slice()?, values.as_slice()?);
        let vector = |(at, range): (usize, &[usize])| {
            let row = self.rows.as_ref().and_then(|rows| rows.get(at)).unwrap_or(&at);
            let fail = |fault: String| PyValueError::new_err(format!("row {row} of the field {name:?}: {fault}"));
            let parts = indices.get(range[0]..range[1]).zip(values.get(range[0]..range[1]));
            let (indices, values) = parts.ok_or_else(|| fail("the matrix's row pointers are out of range".into()))?;
            SparseVector::new(indices.to_vec(), values.to_vec()).map_err(|error| fail(error.to_string()))
        };
        starts.as_slice()?.windows(2).enumerate().map(vector).collect()
    }

    fn values(&self, name: &str) -> PyResult<FieldColumn<'_>> {
        let column = match &self.dense {
            Some(matrix) => FieldColumn::from(matrix.vectors()?),
            None => self.sparse_vectors(name)?.into(),
        };
        Ok(self.rows.clone().into_iter().fold(column, FieldColumn::for_rows))
    }
}

/// The engine's form of each of `columns`. Dense values are borrowed.
pub(crate) fn field_columns<'a>(columns: &'a BTreeMap<String, Column>) -> PyResult<Vec<(&'a str, FieldColumn<'a>)>> {
    columns.iter().map(|(name, column)| Ok((name.as_str(), column.values(name)?))).collect()
}

/// Parses a filter's JSON text, if there is one.
pub(crate) fn parse_filter(filter: Option<&str>) -> PyResult<Option<insitu::Filter>> {
    filter.map(str::parse).transpose().map_err(to_exception)
}
