//! `.fvecs`, `.bvecs` and `.ivecs`: each row is its `u32` dimension and then its values, little-endian.

use std::ops::Range;

use super::matrix::Matrix;
use crate::error::Result;
use crate::formats::common::{BinaryFile, NumberType, reject};
use crate::vectors::MAX_DIM;

const PREFIX_BYTES: usize = 4;

pub(crate) fn open(mut file: BinaryFile, number: NumberType, limit: Option<u64>) -> Result<Matrix> {
    let path = &file.path.clone();
    let dim = file.read_u32(0)? as usize;
    if !(1..=MAX_DIM).contains(&dim) {
        reject!(path, "row 0 gives the dimension {dim}, not one from 1 to {MAX_DIM}; is this a vecs file?");
    }
    let stride = PREFIX_BYTES + dim * number.size;
    let rows = file.len / stride as u64;
    if !file.len.is_multiple_of(stride as u64) && limit.is_none_or(|limit| limit > rows) {
        // A row of another dimension also leaves a remainder. Scan for one, since it is the more useful error.
        let step = ((1 << 20) / stride + 1) as u64;
        for start in (0..rows).step_by(step as usize) {
            read_rows(&mut file, dim, stride, start..rows.min(start + step))?;
        }
        let hint = if rows == 0 { String::new() } else { format!("; pass --rows {rows} to read those before it") };
        reject!(path, "row {rows} is cut short or does not have dimension {dim}{hint}");
    }
    Ok(Matrix::new(path, number, rows, Some(dim), Box::new(move |rows| read_rows(&mut file, dim, stride, rows))))
}

/// Reads rows of `stride` bytes, checks the dimension that starts each one, and removes those prefixes in place.
fn read_rows(file: &mut BinaryFile, dim: usize, stride: usize, rows: Range<u64>) -> Result<Vec<u8>> {
    let count = (rows.end - rows.start) as usize;
    let mut bytes = file.read(rows.start * stride as u64, count * stride)?;
    for (at, row) in rows.enumerate() {
        let start = at * stride;
        let stated: u32 = u32::from_le(bytemuck::pod_read_unaligned(&bytes[start..start + PREFIX_BYTES]));
        if stated as usize != dim {
            reject!(&file.path, "row {row} has dimension {stated}, but the rows before it have {dim}");
        }
        bytes.copy_within(start + PREFIX_BYTES..start + stride, at * (stride - PREFIX_BYTES));
    }
    bytes.truncate(count * (stride - PREFIX_BYTES));
    Ok(bytes)
}
