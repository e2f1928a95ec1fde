//! Converts the Arrow columns that hold vectors (a [`Layout`]) to row-major bytes of the engine's element type. A leaf
//! is a column or a member of a struct column, and a slice is some consecutive rows of a table.

use arrow_array::cast::AsArray;
use arrow_array::{Array, StructArray};

use super::layout::{Layout, Leaf};
use super::table::Slice;
use super::values::{decimal, element_type, integer, list, number, raw_bytes, text};
use crate::error::{Result, quoted};
use crate::formats::common::{NumberType, Shape, ValueError};
use crate::formats::text::parse_vector;
use crate::vectors::{Dtype, MAX_DIM};

/// Converts a numeric array to little-endian elements of `dtype`, which must be the array's natural element type or
/// `f32`.
fn elements(leaf: &Leaf, array: &dyn Array, dtype: Dtype) -> Result<Vec<u8>, ValueError> {
    if array.is_empty() || array.logical_null_count() > 0 {
        return Err((0, leaf.null_reason()));
    }
    let number = number(array.data_type()).filter(|number| dtype == number.dtype() || dtype == Dtype::F32);
    let number = number.ok_or_else(|| (0, type_mismatch(leaf)))?;
    if array.data_type().is_decimal() {
        let float = |at| decimal(array, at).and_then(|digits| digits.parse().ok()).unwrap_or(f32::NAN);
        return Ok((0..array.len()).map(float).flat_map(f32::to_le_bytes).collect());
    } else if number.dtype() != dtype {
        return Ok(number.floats(raw_bytes(array)).into_iter().flat_map(f32::to_le_bytes).collect());
    }
    number.elements(raw_bytes(array).to_vec())
}

fn type_mismatch(leaf: &Leaf) -> String {
    format!("has another type in {} than the first file; a folder must hold one table", quoted(&leaf.name))
}

/// Converts the vector at `row` of a column of whole vectors. An error completes the sentence "row N ...".
fn vector_in_row(leaf: &Leaf, array: &dyn Array, row: usize, dtype: Dtype) -> Result<Vec<u8>, String> {
    if let Some(values) = list(array, row) {
        return elements(leaf, &values, dtype).map_err(|(_, reason)| reason);
    }
    match (array.as_struct_opt(), text(array, row)) {
        (Some(vector), _) if leaf.is_spark_vector() => spark_row(leaf, vector, row),
        (_, Some(text)) if dtype == Dtype::F32 => {
            Ok(parse_vector(text)?.into_iter().flat_map(f32::to_le_bytes).collect())
        }
        _ => Err(type_mismatch(leaf)),
    }
}

/// Converts a Spark ML vector to dense `f32` values. If its `type` is 1, `values` is the whole vector. If it is 0, the
/// vector is sparse: it has `size` elements, which are zero except for `values` at `indices`.
fn spark_row(leaf: &Leaf, vector: &StructArray, row: usize) -> Result<Vec<u8>, String> {
    let member = |name| vector.column_by_name(name).filter(|array| array.is_valid(row));
    let damaged = || format!("has a damaged Spark vector in {}", quoted(&leaf.name));
    let values = member("values").and_then(|array| list(array, row)).ok_or_else(damaged)?;
    let floats = || elements(leaf, &values, Dtype::F32).map_err(|(_, reason)| reason);
    if member("type").and_then(|array| integer(array, row)) == Some(1) {
        return floats();
    }
    let size = member("size").and_then(|array| integer(array, row)).ok_or_else(damaged)?;
    let indices = member("indices").and_then(|array| list(array, row)).filter(|array| array.len() == values.len());
    let (indices, floats) = (indices.ok_or_else(damaged)?, if values.is_empty() { Vec::new() } else { floats()? });
    if !(1..=MAX_DIM as i128).contains(&size) {
        return Err(format!("has a sparse vector of size {size}; the dimension must be from 1 to {MAX_DIM}"));
    }
    let mut dense = vec![[0; 4]; size as usize];
    for (at, &value) in floats.as_chunks().0.iter().enumerate() {
        let index = integer(&indices, at).and_then(|index| usize::try_from(index).ok());
        *index.and_then(|index| dense.get_mut(index)).ok_or_else(damaged)? = value;
    }
    Ok(dense.into_flattened())
}

impl Layout {
    /// The element type of the vectors: the type that all their columns share, or else `f32`.
    pub fn dtype(&self) -> Dtype {
        let dtype =
            |leaf: &Leaf| number(element_type(&leaf.kind).unwrap_or(&leaf.kind)).map_or(Dtype::F32, NumberType::dtype);
        self.leaves().iter().map(dtype).reduce(|a, b| if a == b { a } else { Dtype::F32 }).unwrap_or(Dtype::F32)
    }

    /// The dimension of the first row of a slice.
    pub fn dim(&self, slice: &Slice) -> Result<usize> {
        match self {
            Self::MultiColumn(leaves) => Ok(leaves.len()),
            Self::SingleColumn(leaf) => {
                let row = vector_in_row(leaf, &leaf.values(slice)?, 0, self.dtype());
                Ok(row.map_err(|reason| slice.row_error(0, reason))?.len() / self.dtype().size())
            }
        }
    }

    /// Appends the vectors of a slice to `bytes`, in row-major order.
    pub fn append(&self, slice: &Slice, Shape { dim, dtype, .. }: Shape, bytes: &mut Vec<u8>) -> Result<()> {
        let size = dtype.size();
        match self {
            Self::SingleColumn(leaf) => {
                let array = leaf.values(slice)?;
                for row in 0..slice.rows {
                    let vector =
                        vector_in_row(leaf, &array, row, dtype).map_err(|reason| slice.row_error(row, reason))?;
                    if vector.len() != dim * size {
                        let reason = format!("has {} values, but the first row has {dim}", vector.len() / size);
                        return Err(slice.row_error(row, reason));
                    }
                    bytes.extend(vector);
                }
            }
            Self::MultiColumn(leaves) => {
                let start = bytes.len();
                bytes.resize(start + slice.rows * dim * size, 0);
                for (at, leaf) in leaves.iter().enumerate() {
                    let column = elements(leaf, &leaf.values(slice)?, dtype)
                        .map_err(|(row, reason)| slice.row_error(row, reason))?;
                    for (row, value) in bytes[start..].chunks_exact_mut(dim * size).zip(column.chunks_exact(size)) {
                        row[at * size..][..size].copy_from_slice(value);
                    }
                }
            }
        }
        Ok(())
    }
}
