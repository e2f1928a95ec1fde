//! Which format a file is in.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use super::message::{quoted, reject};
use super::npy;
use super::number::Number;
use crate::error::{At, Result};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Format {
    /// The big-ann-benchmarks layout. A plain `.bin` does not say its element type.
    BigAnn(Option<Number>),
    Vecs(Number),
    Npy,
    Hdf5,
    Parquet,
    Json,
    /// A table, or JSON under another name.
    Text,
}

impl Format {
    /// The format that a file's name claims.
    pub fn named(path: &Path) -> Option<Self> {
        Some(match extension(path).as_str() {
            "fbin" => Self::BigAnn(Some(Number::F32)),
            "f16bin" => Self::BigAnn(Some(Number::F16)),
            "u8bin" => Self::BigAnn(Some(Number::U8)),
            "i8bin" => Self::BigAnn(Some(Number::I8)),
            "ibin" => Self::BigAnn(Some(Number::I32)),
            "bin" => Self::BigAnn(None),
            "fvecs" => Self::Vecs(Number::F32),
            "bvecs" => Self::Vecs(Number::U8),
            "ivecs" => Self::Vecs(Number::I32),
            "npy" => Self::Npy,
            "hdf5" | "h5" | "hdf" => Self::Hdf5,
            "parquet" | "pq" => Self::Parquet,
            "json" | "jsonl" | "ndjson" => Self::Json,
            "csv" | "tsv" | "tab" | "txt" | "vec" | "dat" | "ids" => Self::Text,
            _ => return None,
        })
    }

    /// The format of an existing file, from its first bytes where they tell and else from its name.
    pub fn of(path: &Path) -> Result<Self> {
        let metadata = fs::metadata(path).at(path)?;
        if metadata.is_dir() {
            return Ok(Self::Parquet);
        }
        let named = Self::named(path);
        if !metadata.is_file() {
            // Looking into a pipe would use up its first bytes.
            return match named.unwrap_or(Self::Text) {
                format @ (Self::Text | Self::Json) => Ok(format),
                _ => reject!(path, "only text can be read from a pipe; save it as a file first"),
            };
        }
        let mut head = Vec::new();
        File::open(path).and_then(|file| file.take(8).read_to_end(&mut head)).at(path)?;
        let starts = |magic: &[u8]| head.starts_with(magic);
        let packed: [&[u8]; 4] = [b"\x1f\x8b\x08", b"PK\x03\x04", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ"];
        match named {
            _ if head.is_empty() => reject!(path, "the file is empty"),
            _ if starts(npy::MAGIC) => Ok(Self::Npy),
            _ if starts(b"\x89HDF\r\n\x1a\n") => Ok(Self::Hdf5),
            _ if starts(b"version ") && metadata.len() < 200 => {
                reject!(path, "this is a Git LFS pointer and not the data; run `git lfs pull`")
            }
            // These begin with a count, which could equal any short magic number.
            Some(format @ (Self::BigAnn(_) | Self::Vecs(_))) => Ok(format),
            _ if starts(b"PAR1\x15") => Ok(Self::Parquet),
            _ if packed.into_iter().any(starts) => reject!(
                path,
                "this is a compressed file or an archive; unpack it first (save a spreadsheet as CSV, an .npz as .npy)"
            ),
            Some(format) => Ok(format),
            None if extension(path).is_empty() => Ok(Self::Text),
            None => reject!(
                path,
                "the extension {} is not a known format; use .fbin, .u8bin, .i8bin, .fvecs, .bvecs, .ivecs, .npy, \
                 .hdf5, .parquet, .csv, .tsv, .txt or .jsonl",
                quoted(&extension(path))
            ),
        }
    }
}

/// The N of a name that ends in `.crop_nb_N`.
pub(super) fn cropped_rows(path: &Path) -> Option<u64> {
    path.extension()?.to_str()?.strip_prefix("crop_nb_")?.parse().ok()
}

pub(super) fn extension(path: &Path) -> String {
    let name = if cropped_rows(path).is_some() { path.with_extension("") } else { path.to_owned() };
    name.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase()
}
