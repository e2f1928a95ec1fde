//! Tests of the readers and writers through the module's interface, and the helpers that they share.
//! `tests/fixtures/formats/make.py` writes the fixtures.

mod binary;
mod damage;
mod ids;
mod json;
mod neighbors;
mod round_trip;
mod table;
mod writer;

use std::fmt::Debug;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::reader::Chunk;
use super::{IdReader, ReadOptions, Role, VectorReader};
use crate::error::Result;
use crate::vectors::Metric;

/// The ids in the fixtures.
const IDS: [u64; 6] = [0, 7, 1 << 32, 1 << 53, (1 << 53) + 1, i64::MAX as u64];

/// A file that is removed when dropped.
struct Scratch {
    path: PathBuf,
    _folder: TempDir,
}

fn scratch(name: &str, bytes: impl AsRef<[u8]>) -> Scratch {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join(name);
    std::fs::write(&path, bytes).unwrap();
    Scratch { path, _folder: folder }
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/formats").join(name)
}

fn read_with(path: &Path, options: &ReadOptions) -> Result<Chunk> {
    VectorReader::open(path, Role::Base, Metric::L2, options)?.read_all()
}

fn stated_metric(path: &Path) -> Result<Metric> {
    VectorReader::open(path, Role::Base, None, &ReadOptions::default()).map(|reader| reader.metric())
}

fn read(path: &Path) -> Result<Chunk> {
    read_with(path, &ReadOptions::default())
}

fn first_rows(rows: u64) -> ReadOptions {
    ReadOptions { rows: Some(rows), ..ReadOptions::default() }
}

fn column(name: &str) -> ReadOptions {
    ReadOptions { column: Some(name.to_owned()), ..ReadOptions::default() }
}

fn id_column(name: &str) -> ReadOptions {
    ReadOptions { id_column: Some(name.to_owned()), ..ReadOptions::default() }
}

fn floats(chunk: &Chunk) -> Vec<f32> {
    let mut values = vec![0.0; chunk.vectors.len() * chunk.vectors.dim()];
    chunk.vectors.dtype().decode(chunk.vectors.bytes(), &mut values);
    values
}

#[track_caller]
fn assert_refused<T: Debug>(result: Result<T>, cause: &str) {
    let message = result.expect_err(cause).to_string();
    assert!(message.contains(cause), "{message:?} does not say {cause:?}");
}

fn bigann(rows: u32, dim: u32, data: &[u8]) -> Vec<u8> {
    [&rows.to_le_bytes(), &dim.to_le_bytes(), data].concat()
}

fn vecs(dim: usize, size: usize, data: &[u8]) -> Vec<u8> {
    data.chunks(dim * size).flat_map(|row| [&(dim as u32).to_le_bytes(), row].concat()).collect()
}

fn npy(descr: &str, rows: usize, dim: usize, data: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    super::binary::npy::write_header(&mut bytes, descr, &[rows, dim]).unwrap();
    [&bytes, data].concat()
}

#[test]
fn readers_can_move_between_threads() {
    fn is_send<T: Send>() {}
    is_send::<VectorReader>();
    is_send::<super::IdReader>();
}

/// Most tests are of integer ids.
impl IdReader {
    fn open(path: &Path) -> Result<Self> {
        Self::open_as(path, Some(crate::IdType::Int))
    }

    fn next_chunk(&mut self, max: usize) -> Result<Vec<u64>> {
        Ok(if let crate::Ids::Int(ids) = self.next_ids(max)? { ids.into_owned() } else { Vec::new() })
    }
}
