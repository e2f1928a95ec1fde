//! Detects a file's format and compression from its magic number and its extension.

use std::path::{Path, PathBuf};

use super::message::reject;
use super::number::NumberType;
use crate::error::{Result, quoted};

pub(crate) const NPY_MAGIC: &[u8] = b"\x93NUMPY";

/// How many of a file's first bytes are looked at to tell its format.
pub(super) const HEAD_BYTES: usize = 256;

/// Compression of a whole file.
#[derive(Clone, Copy)]
pub(crate) enum Compression {
    Gzip,
    Zstd,
}

impl Compression {
    /// Returns `path` without a compression suffix such as `.gz`, and the compression detected from the first bytes,
    /// `head`.
    pub fn of(path: &Path, head: &[u8]) -> (PathBuf, Option<Self>) {
        let suffixed = ["gz", "gzip", "zst", "zstd"].contains(&&*extension(path));
        let compression = match head {
            _ if Format::named(path).is_some_and(Format::starts_with_count) => None,
            [0x1f, 0x8b, 0x08, ..] => Some(Self::Gzip),
            // The second pattern is a zstd skippable frame, which pzstd writes first.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        };
        (if suffixed { path.with_extension("") } else { path.to_owned() }, compression)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Format {
    /// The big-ann-benchmarks layout. A plain `.bin` does not say its element type.
    BigAnn(Option<NumberType>),
    /// `.fvecs`, `.bvecs` or `.ivecs`.
    Vecs(NumberType),
    Npy,
    Npz,
    Safetensors,
    Hdf5,
    /// A Parquet file, or any folder. A folder is read as one table made of Parquet or Arrow files.
    Parquet,
    /// Arrow IPC, as a file (Feather) or a stream.
    Arrow,
    Json,
    /// A delimited text table. The text reader also recognizes JSON content in such a file.
    Text,
}

impl Format {
    /// The format that the extension of `path` stands for.
    pub fn named(path: &Path) -> Option<Self> {
        Some(match extension(path).as_str() {
            "fbin" => Self::BigAnn(Some(NumberType::F32)),
            "f16bin" => Self::BigAnn(Some(NumberType::F16)),
            "u8bin" => Self::BigAnn(Some(NumberType::U8)),
            "i8bin" => Self::BigAnn(Some(NumberType::I8)),
            "ibin" => Self::BigAnn(Some(NumberType::I32)),
            "bin" => Self::BigAnn(None),
            "fvecs" => Self::Vecs(NumberType::F32),
            "bvecs" => Self::Vecs(NumberType::U8),
            "ivecs" => Self::Vecs(NumberType::I32),
            "npy" => Self::Npy,
            "npz" => Self::Npz,
            "safetensors" => Self::Safetensors,
            "arrow" | "arrows" | "feather" | "ipc" => Self::Arrow,
            "hdf5" | "h5" | "hdf" => Self::Hdf5,
            "parquet" | "parq" | "pq" => Self::Parquet,
            "json" | "jsonl" | "ndjson" => Self::Json,
            "csv" | "tsv" | "tab" | "txt" | "vec" | "dat" | "ids" => Self::Text,
            _ => return None,
        })
    }

    /// Whether the format starts with a row count or a dimension, whose bytes could equal a short magic number by
    /// chance.
    fn starts_with_count(self) -> bool {
        matches!(self, Self::BigAnn(_) | Self::Vecs(_))
    }

    /// Detects the format from the first bytes, `head`, or else from the extension of `name`, which is `path` without
    /// its compression suffix.
    pub fn of(path: &Path, name: &Path, head: &[u8]) -> Result<Self> {
        let starts = |magic: &[u8]| head.starts_with(magic);
        // gzip, zstd, xz, LZ4 and 7z.
        let compression_magics: [&[u8]; 5] =
            [b"\x1f\x8b\x08", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ", b"\x04\x22\x4d\x18", b"7z\xbc\xaf"];
        let is_bzip2 = starts(b"BZh") && head.get(4..10) == Some(b"1AY&SY");
        match Self::named(name) {
            _ if head.is_empty() => reject!(path, "the file is empty"),
            _ if starts(NPY_MAGIC) => Ok(Self::Npy),
            _ if starts(b"\x89HDF\r\n\x1a\n") => Ok(Self::Hdf5),
            _ if starts(b"version ") && head.len() < 200 => {
                reject!(path, "this is a Git LFS pointer and not the data; run `git lfs pull`")
            }
            Some(format) if format.starts_with_count() => Ok(format),
            _ if starts(b"PAR1\x15") => Ok(Self::Parquet),
            // An Arrow stream has no magic, and starts with the continuation marker 0xffffffff.
            _ if starts(b"ARROW1\0\0") || starts(&[0xff; 4]) => Ok(Self::Arrow),
            _ if starts(b"PK\x03\x04") => Ok(Self::Npz),
            // safetensors has no magic: a `u64` length below 2^24, and then a JSON object.
            _ if head.get(3..10) == Some(b"\0\0\0\0\0{\"") => Ok(Self::Safetensors),
            _ if starts(b"FEA1\0") => reject!(path, "this is version 1 of Feather; write it again as version 2"),
            _ if is_bzip2 || compression_magics.into_iter().any(starts) => {
                reject!(path, "only one layer of gzip or zstd compression is read; unpack it first")
            }
            Some(format) => Ok(format),
            // A pipe is text unless its name says otherwise.
            None if extension(name).is_empty() || !path.is_file() => Ok(Self::Text),
            None => reject!(
                path,
                "the extension {} is not a known format; use .fbin, .u8bin, .i8bin, .fvecs, .bvecs, .ivecs, .npy, \
                 .npz, .safetensors, .hdf5, .parquet, .arrow, .csv, .tsv, .txt or .jsonl",
                quoted(&extension(name))
            ),
        }
    }
}

/// The N of a name that ends in `.crop_nb_N`, which big-ann-benchmarks gives to a download of only the first N rows.
pub(crate) fn cropped_rows(path: &Path) -> Option<u64> {
    path.extension()?.to_str()?.strip_prefix("crop_nb_")?.parse().ok()
}

/// The lower-case extension of `path`, ignoring a `.crop_nb_N` suffix.
pub(crate) fn extension(path: &Path) -> String {
    let name = if cropped_rows(path).is_some() { path.with_extension("") } else { path.to_owned() };
    name.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase()
}
