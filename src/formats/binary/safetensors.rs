//! The safetensors format: a `u64` length, a JSON header of that length that describes each tensor, then the values.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::value::RawValue;

use super::matrix::Matrix;
use super::named_arrays::{ArrayFile, rows_and_columns};
use crate::error::{Result, quoted, with_commas};
use crate::formats::common::{BinaryFile, NumberKind, NumberType, guarded, reject, truncated};

const MAX_HEADER_BYTES: u64 = 16 << 20;

#[derive(Deserialize)]
struct Tensor {
    dtype: String,
    shape: Vec<u64>,
    /// The half-open byte range of the tensor's values, relative to the end of the header.
    data_offsets: [u64; 2],
}

impl Tensor {
    fn number(&self) -> Option<NumberType> {
        let (kind, bits) = self.dtype.split_at(self.dtype.find(|c: char| c.is_ascii_digit())?);
        let kind = match (kind, bits) {
            ("BF", "16") => NumberKind::BrainFloat,
            ("F", _) => NumberKind::Float,
            ("I", _) => NumberKind::Signed,
            ("U", _) => NumberKind::Unsigned,
            _ => return None,
        };
        NumberType::new(kind, bits.parse::<usize>().ok().filter(|bits| bits % 8 == 0)? / 8, false)
    }
}

pub(crate) struct Safetensors {
    file: BinaryFile,
    data_start: u64,
    tensors: BTreeMap<String, Tensor>,
}

impl Safetensors {
    pub fn open(mut file: BinaryFile) -> Result<Self> {
        let len = u64::from(file.read_u32(0)?) | u64::from(file.read_u32(4)?) << 32;
        if len > MAX_HEADER_BYTES {
            let len = with_commas(len);
            reject!(&file.path, "the header claims {len} bytes, past the limit of 16 MiB; is this safetensors?");
        }
        let header = file.read(8, len as usize)?;
        let tensors = guarded(&file.path, "safetensors", || {
            let mut entries: BTreeMap<String, &RawValue> = serde_json::from_slice(&header)?;
            entries.remove("__metadata__");
            entries.into_iter().map(|(name, raw)| serde_json::from_str(raw.get()).map(|entry| (name, entry))).collect()
        })?;
        Ok(Self { file, data_start: 8 + len, tensors })
    }
}

impl ArrayFile for Safetensors {
    fn names(&self) -> Vec<&str> {
        self.tensors.keys().map(String::as_str).collect()
    }

    fn is_matrix(&self, name: &str) -> bool {
        self.tensors.get(name).is_some_and(|tensor| tensor.shape.len() == 2)
    }

    fn matrix(&self, name: &str, limit: Option<u64>) -> Result<Matrix> {
        let (path, shown) = (&self.file.path, quoted(name));
        let Some(tensor) = self.tensors.get(name) else { reject!(path, "there is no tensor {shown}") };
        let Some(number) = tensor.number() else {
            reject!(path, "the tensor {shown} holds {}, which is not read; save it as float32", quoted(&tensor.dtype));
        };
        let (rows, columns) = rows_and_columns(path, name, &tensor.shape)?;
        let [first, end] = tensor.data_offsets;
        let fits = |row_bytes: &u64| row_bytes.checked_mul(rows).and_then(|len| len.checked_add(first)) == Some(end);
        let Some(row_bytes) = (columns.unwrap_or(1) as u64).checked_mul(number.size as u64).filter(fits) else {
            reject!(path, "the shape of the tensor {shown} does not match its size; the file is damaged");
        };
        let start = self.data_start.saturating_add(first);
        let present = self.file.len.saturating_sub(start).checked_div(row_bytes).unwrap_or(rows).min(rows);
        // A file that is cut short will do if it has the first `limit` rows. An array with one axis must be whole.
        if present < rows.min(limit.filter(|_| columns.is_some()).unwrap_or(rows)) {
            return Err(truncated(path, rows, present));
        }
        let rows = rows.min(limit.filter(|_| present < rows).unwrap_or(rows));
        Ok(Matrix::contiguous(self.file.duplicate()?, start, number, rows, columns))
    }
}
