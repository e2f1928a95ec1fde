//! Reading files of ids.

use bytemuck::cast_slice;

use super::*;
use crate::formats::IdReader;

fn ids(name: &str, bytes: impl AsRef<[u8]>) -> Result<Vec<u64>> {
    IdReader::open(&scratch(name, bytes).path)?.next_chunk(usize::MAX)
}

#[test]
fn ids_come_in_full_chunks_until_the_end() {
    let texts = [
        scratch("a.txt", IDS.map(|id| format!("{id}\n")).concat()),
        scratch("a.json", format!("{IDS:?}")),
        scratch("b.json", format!("{{\"ids\": {IDS:?}}}")),
    ];
    let fixtures = ["ids.npy", "own-names.hdf5", "snappy-f4.parquet", "fixed-size.parquet", "folder"].map(fixture);
    for path in fixtures.iter().chain(texts.iter().map(|text| &text.path)) {
        let mut reader = IdReader::open(path).unwrap();
        for expected in [&IDS[..5], &IDS[5..], &[]] {
            assert_eq!(reader.next_chunk(5).unwrap(), expected, "{path:?}");
        }
    }
}

#[test]
fn every_spelling_gives_the_same_ids() {
    for text in [
        "0\r\n\r\n12",
        "Ids to delete\nid\n0\n12\n",
        "doc\n\"0\"\n\"12\"\n",
        "name,id\na,0\nb,12\n",
        ",0\n0,0\n1,12\n",
        "0.000000000000000000e+00\n1.200000000000000000e+01\n",
        "[0, \"12\"]",
        "{\"id\": 0}\n{\"id\": \"12\", \"x\": 1}\n",
    ] {
        assert_eq!(ids("a.txt", text).unwrap(), [0, 12], "{text}");
    }
    assert_eq!(ids("a.jsonl", "0\n\"12\"").unwrap(), [0, 12]);
    assert_eq!(ids("a.ibin", bigann(2, 1, cast_slice(&[0, 1u32 << 31]))).unwrap(), [0, 1 << 31]);
    assert_eq!(ids("a.npy", npy("|i1", 2, 1, &[0, 12])).unwrap(), [0, 12]);
    assert!(ids("a.csv", "id\n").unwrap().is_empty());
}

#[test]
fn what_is_not_an_id_is_refused() {
    assert_refused(ids("a.txt", "1\n-2\n"), "row 1 (line 2) has the id \"-2\"");
    assert_refused(ids("a.txt", "1x\n2\n"), "row 0 (line 1)");
    assert_refused(ids("a.txt", "1.5\n"), "not a whole number");
    assert_refused(ids("a.txt", "abc\n"), "no line holds an id");
    assert_refused(ids("a.txt", "1,2\n3,4\n"), "one id on each line");
    assert_refused(ids("a.json", "[9007199254740993.0]"), "lost digits");
    assert_refused(ids("a.npy", npy("<f4", 1, 1, &[0; 4])), "floats");
    assert_refused(ids("a.npy", npy("<u8", 1, 1, &[255; 8])), "row 0 has the id");
    assert_refused(ids("a.ibin", bigann(2, 1, &[0; 4])), "holds 1; copy or write the file again");
    assert_refused(ids("a.ibin", bigann(1, 2, &[0; 8])), "2 columns");
}
