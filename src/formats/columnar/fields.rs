//! Reads dense and sparse fields from a Parquet or Arrow table. A dense field is a column of lists, and a sparse one a
//! column of structs with the lists `indices` and `values`. A null is a record that lacks the field.

use std::collections::BTreeMap;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef};
use arrow_schema::{DataType, FieldRef};

use super::table::Slice;
use super::values::{element_type, integer, list, number, raw_bytes, resolve};
use crate::error::Result;
use crate::formats::common::{Batch, checked_field};
use crate::record::{FieldSpec, FieldValue, SparseVector};

/// Comes before the name of a field whose own name is that of another column of an export.
pub(super) const FIELD_PREFIX: &str = "fields.";

pub(super) struct FieldLeaf {
    name: String,
    spec: FieldSpec,
    /// The name of its column.
    pub column: String,
}

impl FieldLeaf {
    /// Those of the `declared` fields that have a column. A column of strings or numbers with such a name is an attribute.
    pub fn all(columns: &[FieldRef], declared: BTreeMap<String, FieldSpec>) -> Vec<Self> {
        let holds_vectors = |name: &String| {
            let is_nested = |kind: &DataType| element_type(kind).is_some() || matches!(kind, DataType::Struct(_));
            columns.iter().any(|column| column.name() == name && is_nested(column.data_type()))
        };
        let leaf = |(name, spec): (String, _)| {
            let column = [format!("{FIELD_PREFIX}{name}"), name.clone()].into_iter().find(holds_vectors)?;
            Some(Self { name, spec, column })
        };
        declared.into_iter().filter_map(leaf).collect()
    }

    /// Appends the values in a slice to `batch`.
    pub fn append(&self, slice: &Slice, batch: &mut Batch) -> Result<()> {
        let (values, column) = (batch.fields.entry(self.name.clone()).or_default(), slice.columns.get(&self.column));
        for row in 0..slice.rows {
            let found = column.and_then(|(_, array)| resolve(array, row));
            let value = found.map(|(array, row)| checked_field(&self.name, self.spec, field_value(array, row)));
            values.push(value.transpose().map_err(|reason| slice.row_error(row, reason))?);
        }
        Ok(())
    }
}

/// An error completes the sentence "row N ...".
fn field_value(array: &dyn Array, row: usize) -> Result<FieldValue, String> {
    let Some(vector) = array.as_struct_opt() else { return floats(list(array, row)).map(FieldValue::Dense) };
    let member =
        |name| vector.column_by_name(name).filter(|array| array.is_valid(row)).and_then(|array| list(array, row));
    let indices = member("indices").and_then(|indices| {
        (0..indices.len())
            .map(|at| u32::try_from(integer(&indices, at).filter(|_| indices.is_valid(at))?).ok())
            .collect()
    });
    let indices = indices.ok_or("lacks `indices`, a list of integers from 0 to 2^32 - 1")?;
    let vector = SparseVector::new(indices, floats(member("values"))?);
    vector.map(FieldValue::Sparse).map_err(|error| format!("has no usable vector: {error}"))
}

fn floats(items: Option<ArrayRef>) -> Result<Vec<f32>, String> {
    let convert = |items: ArrayRef| match number(items.data_type()).filter(|_| !items.data_type().is_decimal()) {
        Some(number) if items.logical_null_count() == 0 => Some(number.floats(raw_bytes(&items))),
        _ => items.is_empty().then(Vec::new),
    };
    items.and_then(convert).ok_or_else(|| "lacks a list of integers or floats without nulls".to_owned())
}
