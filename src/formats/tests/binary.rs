//! Reading vectors from binary files: fixtures written by the real libraries, and files built here with bad contents.

use std::io::{Seek, SeekFrom, Write};

use bytemuck::cast_slice;

use super::*;
use crate::record::Id;
use crate::vectors::Dtype::{F16, F32, I8, U8};

fn counting(len: u8) -> Vec<f32> {
    (1..=len).map(f32::from).collect()
}

#[test]
fn files_from_the_real_writers_give_their_matrix_at_any_chunk_size() {
    let cases = [
        (U8, "u1.npy gzip-u1.parquet"),
        (I8, "i1.npy lz4-i1.parquet"),
        (F16, "f2.npy big-endian-f2.npy none-f2.parquet"),
        (F32, "f4.npy f8.npy i2.npy u4.npy i8.npy big-endian-f4.npy big-endian-f8.npy big-endian-i4.npy"),
        (F32, "version-2.npy version-3.npy fortran.npy benchmark.hdf5 chunked.hdf5"),
        (F32, "snappy-f4.parquet zstd-f8.parquet fixed-size.parquet folder file.arrow stream.arrow arrays.safetensors"),
    ];
    for (dtype, name) in cases.iter().flat_map(|(dtype, names)| names.split(' ').map(move |name| (*dtype, name))) {
        for step in [1, 5, 100] {
            let mut reader = VectorReader::open(&fixture(name), Role::Base, Metric::L2, &Default::default()).unwrap();
            assert_eq!((reader.dtype(), reader.dim(), reader.rows()), (dtype, 4, Some(6)), "{name}");
            let (mut values, mut ids) = (Vec::new(), Vec::new());
            while let Some(chunk) = reader.next_chunk(step).unwrap() {
                assert_eq!(chunk.vectors.len(), step.min(6 - values.len() / 4), "{name}");
                values.extend(floats(&chunk));
                ids.extend(chunk.ids.iter().flat_map(|ids| ids.iter()));
            }
            assert_eq!(values, counting(24), "{name}");
            let has_ids = !name.ends_with("npy") && !name.ends_with("hdf5");
            assert_eq!(ids, if has_ids { IDS.map(Id::Int).to_vec() } else { Vec::new() }, "{name}");
        }
        assert_eq!(floats(&read_with(&fixture(name), &first_rows(3)).unwrap()), counting(12), "{name}");
    }
}

#[test]
fn files_that_are_read_once_give_their_matrix_but_no_row_count() {
    for name in ["arrays.npz", "f4.npy.zst", "unlimited.hdf5", "layout-5.hdf5"] {
        let mut reader = VectorReader::open(&fixture(name), Role::Base, None, &Default::default()).unwrap();
        assert_eq!(reader.rows(), None, "{name}");
        let chunks = std::iter::from_fn(|| reader.next_chunk(5).unwrap());
        assert_eq!(chunks.flat_map(|chunk| floats(&chunk)).collect::<Vec<_>>(), counting(24), "{name}");
    }
}

#[test]
fn unusable_files_from_the_real_writers_are_refused_with_the_cause() {
    for (name, cause) in [
        ("three-axes.npy", "3 axes"),
        ("object.npy", "Python objects"),
        ("structured.npy", "structured"),
        ("own-names.hdf5", "name one with --column"),
        ("two-lists.parquet", "name one with --column"),
        ("ragged.parquet", "ragged.parquet: row 2 has 1 values"),
        ("null.parquet", "row 1 is empty or holds a null"),
        (".", "its columns differ"),
    ] {
        assert_refused(read(&fixture(name)), cause);
    }
    assert_refused(read_with(&fixture("own-names.hdf5"), &column("unfinished")), "not all of it was written");
}

#[test]
fn options_choose_among_columns_and_datasets() {
    let image = read_with(&fixture("own-names.hdf5"), &column("image")).unwrap();
    assert_eq!((floats(&image), image.ids), (counting(24), Some(IDS.into())));
    assert_eq!(floats(&read_with(&fixture("two-lists.parquet"), &column("caption")).unwrap()), counting(24));
    assert_eq!(read_with(&fixture("snappy-f4.parquet"), &id_column("none")).unwrap().ids, None);
    assert_refused(read_with(&fixture("snappy-f4.parquet"), &column("nope")), "the choices are \"emb\"");
    assert_refused(read_with(&fixture("f4.npy"), &id_column("id")), "--ids");
}

#[test]
fn a_benchmark_file_gives_its_queries_and_metric() {
    for (name, len, metric) in [("benchmark.hdf5", 8, Metric::L2), ("chunked.hdf5", 24, Metric::Cosine)] {
        let queries = VectorReader::open(&fixture(name), Role::Queries, metric, &Default::default()).unwrap();
        assert_eq!(floats(&queries.read_all().unwrap()), counting(len));
        assert_eq!(stated_metric(&fixture(name)).unwrap(), metric);
    }
    assert_eq!(stated_metric(&fixture("f4.npy")).unwrap(), Metric::L2);
    assert_refused(stated_metric(&fixture("own-names.hdf5")), "jaccard");
}

#[test]
fn one_axis_is_one_vector_and_no_rows_is_valid() {
    let one = read(&fixture("one-axis.npy")).unwrap();
    assert_eq!((one.vectors.dim(), floats(&one)), (4, counting(4)));
    for path in [&fixture("no-rows.npy"), &scratch("a.fbin", bigann(0, 4, &[])).path] {
        let none = read(path).unwrap().vectors;
        assert_eq!((none.len(), none.dim()), (0, 4));
    }
}

#[test]
fn a_truncated_file_is_refused_and_rows_rescues_it() {
    let data = [1; 7];
    for (name, bytes) in
        [("a.u8bin", bigann(1000, 3, &data)), ("a.npy", npy("|u1", 1000, 3, &data)), ("a.bvecs", vecs(3, 1, &data))]
    {
        let file = scratch(name, bytes);
        assert_refused(read(&file.path), "pass --rows 2 ");
        assert_refused(read_with(&file.path, &first_rows(3)), "pass --rows 2 ");
        assert_eq!(read_with(&file.path, &first_rows(2)).unwrap().vectors.len(), 2);
    }
}

#[test]
fn a_cropped_file_holds_the_rows_in_its_name() {
    let bytes = bigann(1_000_000_000, 2, &[1, 2, 3, 4]);
    assert_eq!(floats(&read(&scratch("a.u8bin.crop_nb_2", &bytes).path).unwrap()), counting(4));
    assert_refused(read(&scratch("a.u8bin.crop_nb_3", &bytes).path), "promises 3 rows but the file holds 2");
}

#[test]
fn bad_headers_and_values_are_refused() {
    for (name, bytes, cause) in [
        ("a.fbin", vec![], "empty"),
        ("a.fbin", bigann(u32::MAX, 16_384, &[]), "promises 4,294,967,295 rows"),
        ("a.fbin", bigann(1, u32::MAX, &[]), "dimension 4294967295"),
        ("a.u8bin", bigann(1, 1, &[0; 4]), "the element type is another"),
        ("a.bin", bigann(1, 1, &[0; 4]), "rename it"),
        ("a.bvecs", [vecs(2, 1, &[1, 2]), vecs(3, 1, &[1, 2, 3])].concat(), "row 1 has dimension 3"),
        ("a.fbin", bigann(2, 1, cast_slice(&[1.0, f32::NAN])), "a.fbin: row 1 holds NaN"),
        ("a.npy", npy("<f8", 2, 1, cast_slice(&[1.0, 1e39])), "row 1 holds an infinite value, or one too large"),
        ("a.npy", npy("<i4", 2, 1, cast_slice(&[1 << 30, (1 << 24) + 1])), "row 1 holds 16777217"),
        ("a.npy", npy("<c8", 0, 1, &[]), "\"<c8\" is not read"),
        ("a.npy", npy("<f4", 0, 16_385, &[]), "dimension is 16385"),
        ("a.csv.gz", b"\x1f\x8b\x08\0".to_vec(), "gzip data is damaged or cut short"),
        ("a.csv.xz", b"\xfd7zXZ\0".to_vec(), "unpack it"),
        ("a.doc", b"1,2".to_vec(), "not a known format"),
    ] {
        assert_refused(read(&scratch(name, bytes).path), cause);
    }
}

#[test]
fn a_bad_value_in_a_later_chunk_names_its_row_in_the_file() {
    let file = scratch("a.i8bin", bigann(3, 1, &[1, 255, 0]));
    let mut reader = VectorReader::open(&file.path, Role::Base, Metric::Cosine, &Default::default()).unwrap();
    assert_eq!(floats(&reader.next_chunk(2).unwrap().unwrap()), [1.0, -1.0]);
    assert_refused(reader.next_chunk(2), "row 2 is all zeros");
}

#[test]
fn the_last_vector_of_a_file_past_4_gib_is_intact() {
    let (rows, dim) = (262_150, 16_384);
    let sparse = scratch("a.u8bin", bigann(rows, dim, &[]));
    let last: Vec<u8> = (0..dim).map(|at| at as u8).collect();
    let mut file = std::fs::File::options().write(true).open(&sparse.path).unwrap();
    file.seek(SeekFrom::Start(8 + u64::from(rows - 1) * u64::from(dim))).unwrap();
    file.write_all(&last).unwrap();
    let mut reader = VectorReader::open(&sparse.path, Role::Base, Metric::L2, &Default::default()).unwrap();
    let final_chunk = std::iter::from_fn(|| reader.next_chunk(256).unwrap()).last().unwrap().vectors;
    assert_eq!(final_chunk.len(), 6);
    assert_eq!(final_chunk.row(5), last);
}
