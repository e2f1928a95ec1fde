//! Reading and writing tables of neighbors.

use bytemuck::cast_slice;

use super::*;
use crate::formats::{NeighborTable, read_neighbors, write_neighbors};

fn padded() -> NeighborTable {
    NeighborTable { k: 2, ids: vec![3, 1, 4, -1], distances: Some(vec![0.1, 2.0, -3.5, f32::INFINITY]) }
}

#[test]
fn a_written_table_reads_back() {
    for (name, keeps_distances) in
        [("a.bin", true), ("a.ibin", true), ("a.jsonl", true), ("a.ivecs", false), ("a.npy", false)]
    {
        for distances in [padded().distances, None] {
            let (file, table) = (scratch(name, "old"), NeighborTable { distances, ..padded() });
            write_neighbors(&file.path, &table).unwrap();
            let expected = NeighborTable { distances: table.distances.filter(|_| keeps_distances), ..table };
            assert_eq!(read_neighbors(&file.path).unwrap(), expected, "{name}");
            assert_eq!(file.path.parent().unwrap().read_dir().unwrap().count(), 1);
        }
    }
}

#[test]
fn the_big_ann_layout_is_all_ids_then_all_distances() {
    let file = scratch("a.bin", "");
    write_neighbors(&file.path, &padded()).unwrap();
    let data = [cast_slice::<u32, u8>(&[3, 1, 4, u32::MAX]), cast_slice(&padded().distances.unwrap())].concat();
    assert_eq!(std::fs::read(&file.path).unwrap(), bigann(2, 2, &data));
    assert_eq!(read_neighbors(&scratch("truth-10M", bigann(2, 2, &data)).path).unwrap(), padded());
    assert_refused(read_neighbors(&scratch("a.bin", bigann(2, 2, &data[1..])).path), "cut short");
}

#[test]
fn a_refused_write_leaves_the_old_file() {
    let table = NeighborTable { k: 1, ids: vec![u32::MAX.into()], distances: None };
    for (name, cause) in
        [("a.bin", "write .npy or .jsonl"), ("a.ivecs", "write .npy or .jsonl"), ("a.csv", "extensions")]
    {
        let file = scratch(name, "old");
        assert_refused(write_neighbors(&file.path, &table), cause);
        assert_eq!(std::fs::read(&file.path).unwrap(), b"old");
    }
}

#[test]
fn each_neighbor_in_json_needs_its_distance() {
    for (distances, cause) in [("[null]", "not a finite number"), ("[]", "1 ids but 0 distances")] {
        let file = scratch("a.jsonl", format!("{{\"ids\": [1], \"distances\": {distances}}}"));
        assert_refused(read_neighbors(&file.path), cause);
    }
}

#[test]
fn euclidean_benchmark_distances_are_squared() {
    let expected = NeighborTable { k: 2, ids: vec![0, 1, 1, 0], distances: Some(vec![0.0, 64.0, 0.0, 64.0]) };
    assert_eq!(read_neighbors(&fixture("benchmark.hdf5")).unwrap(), expected);
}
