//! The big-ann-benchmarks layout (`.fbin`, `.u8bin`, ...): a `u32` row count, a `u32` width, then the rows, all
//! little-endian.
//!
//! A table of neighbors holds all its `u32` ids, optionally followed by the same number of `f32` distances.

use super::matrix::Matrix;
use crate::error::{Result, with_commas};
use crate::formats::common::{BinaryFile, NumberType, cropped_rows, reject};
use crate::vectors::MAX_DIM;

const HEADER_BYTES: u64 = 8;

/// Opens a file of vectors or ids. If `limit` is given, only that many rows need to be present.
pub(crate) fn open(mut file: BinaryFile, number: NumberType, limit: Option<u64>) -> Result<Matrix> {
    let path = &file.path.clone();
    let (stated, dim) = (u64::from(file.read_u32(0)?), file.read_u32(4)? as usize);
    if !(1..=MAX_DIM).contains(&dim) {
        reject!(path, "the header gives the dimension {dim}, not one from 1 to {MAX_DIM}; is this a big-ann file?");
    }
    let row_bytes = (dim * number.size) as u64;
    // A partial download, named `*.crop_nb_N`, keeps the header of the full data set.
    let declared = cropped_rows(path).map_or(stated, |rows| rows.min(stated));
    if declared < stated {
        file.len = file.len.min(HEADER_BYTES + declared * row_bytes);
    }
    let rows = file.usable_rows(HEADER_BYTES, row_bytes, declared, limit)?;
    Ok(Matrix::contiguous(file, HEADER_BYTES, number, rows, Some(dim)))
}

/// Opens a table of neighbors. Returns the ids, and the distances if the file has them.
pub(crate) fn open_neighbors(mut file: BinaryFile) -> Result<(Matrix, Option<Matrix>)> {
    let path = &file.path.clone();
    let (rows, k) = (u64::from(file.read_u32(0)?), u64::from(file.read_u32(4)?));
    let (data, id_bytes) = (file.len.saturating_sub(HEADER_BYTES), (rows * k).saturating_mul(4));
    if data != id_bytes && data != id_bytes.saturating_mul(2) {
        reject!(
            path,
            "the header promises {} rows of {} neighbors, which take {} bytes or twice that with distances, but {} \
             follow; the file is cut short or is not a table of neighbors",
            with_commas(rows),
            with_commas(k),
            with_commas(id_bytes),
            with_commas(data)
        );
    }
    let matrix = |file, number, start| Matrix::contiguous(file, start, number, rows, Some(k as usize));
    let distances =
        if data > id_bytes { Some(matrix(file.duplicate()?, NumberType::F32, HEADER_BYTES + id_bytes)) } else { None };
    Ok((matrix(file, NumberType::U32, HEADER_BYTES), distances))
}
