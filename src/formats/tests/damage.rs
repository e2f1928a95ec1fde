//! A file that is truncated or corrupted anywhere gives rows or an error that names the file, and never a panic.

use bytemuck::cast_slice;

use super::*;
use crate::formats::{IdReader, read_neighbors};

/// Reads many truncations and single-byte corruptions of `bytes` as vectors, as ids and as neighbors.
fn check_corruptions(name: &str, bytes: &[u8]) {
    let file = scratch(name, "");
    let cuts = (0..bytes.len()).step_by(1 + bytes.len() / 256).map(|len| bytes[..len].to_vec());
    // Most of an HDF5 file is padding, where one byte in 16 is enough.
    let offsets = (0..bytes.len()).filter(|&at| bytes.len() < 4000 || bytes[at] != 0 || at % 16 == 15);
    let flips = offsets.flat_map(|at| {
        [0x01, 0xff].map(|mask| {
            let mut changed = bytes.to_vec();
            changed[at] ^= mask;
            changed
        })
    });
    for damaged in cuts.chain(flips) {
        // Overwriting would make some file systems flush each version to disk.
        std::fs::remove_file(&file.path).unwrap();
        std::fs::write(&file.path, damaged).unwrap();
        let errors = [
            read(&file.path).err(),
            IdReader::open(&file.path).and_then(|mut reader| reader.next_chunk(usize::MAX)).err(),
            read_neighbors(&file.path).err(),
            name.ends_with("hdf5").then(|| stated_metric(&file.path).err()).flatten(),
        ];
        for message in errors.iter().flatten().map(ToString::to_string) {
            assert!(message.contains(name) && !message.contains(char::is_control), "{message:?}");
        }
    }
}

fn check_fixtures(names: &[&str]) {
    names.iter().for_each(|name| check_corruptions(name, &std::fs::read(fixture(name)).unwrap()));
}

#[test]
fn plain_binary() {
    let data = cast_slice(&[1.0f32, 2.0, 3.0, 4.0]);
    check_corruptions("a.fbin", &bigann(2, 2, data));
    check_corruptions("a.ibin", &bigann(2, 1, data));
    check_corruptions("a.fvecs", &vecs(2, 4, data));
    check_corruptions("a.ivecs", &vecs(1, 4, data));
    check_fixtures(&["f4.npy", "fortran.npy", "version-2.npy", "ids.npy"]);
}

#[test]
fn text() {
    check_corruptions("a.csv", b"Title\n,id,x0,x1\n0,7,0.5,\"1e3\"\r\n1,9,-2,3\n");
    check_corruptions("b.csv", b"id;v\n7;[0,5; 1]\n9;\"[2\n 3]\"\n");
    check_corruptions("a.vec", b"2 2\nthe 0.5 1\n# 2 3\n");
    check_corruptions("a.json", br#"[{"id": 7, "v": [0.5, 1], "t": "\"]"}, {"id": "9", "v": [2, 3]}]"#);
    check_corruptions("a.jsonl", b"{\"ids\": [1, 2], \"distances\": [0.5, 1]}\n{\"ids\": [], \"distances\": []}\n");
}

#[test]
fn hdf5() {
    check_fixtures(&["benchmark.hdf5", "chunked.hdf5"]);
}

#[test]
fn parquet() {
    check_fixtures(&["snappy-f4.parquet", "none-f2.parquet", "fixed-size.parquet"]);
}

#[test]
fn arrow() {
    check_fixtures(&["file.arrow"]);
}

#[test]
fn named_arrays_and_compression() {
    check_fixtures(&["arrays.npz", "arrays.safetensors", "unlimited.hdf5", "f4.npy.zst"]);
}
