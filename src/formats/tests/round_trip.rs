//! Property tests: random vectors and neighbor ids are read back exactly as they were written.

use bytemuck::cast_slice;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::formats::{NeighborTable, read_neighbors, write_neighbors};

fn matrices() -> impl Strategy<Value = Vec<Vec<f32>>> {
    let value = prop_oneof![-1.0f32..1.0, -1e15f32..1e15, -1e-30f32..1e-30, any::<i8>().prop_map(f32::from)];
    (1..9usize).prop_flat_map(move |dim| vec(vec(value.clone(), dim), 1..20))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn vectors_survive_every_format(rows in matrices(), step in 1..8usize) {
        let (dim, values) = (rows[0].len(), rows.concat());
        let wide: Vec<f64> = values.iter().map(|&value| value.into()).collect();
        let lines = |separator: &str| -> String {
            rows.iter().map(|row| format!("{row:?}\n").replace(['[', ']'], "").replace(", ", separator)).collect()
        };
        let mut files = vec![
            scratch("a.fbin", bigann(rows.len() as u32, dim as u32, cast_slice(&values))),
            scratch("a.fvecs", vecs(dim, 4, cast_slice(&values))),
            scratch("a.npy", npy("<f8", rows.len(), dim, cast_slice(&wide))),
            scratch("a.json", format!("{rows:#?}").replace(",\n    ]", "]")),
            scratch("a.csv", lines(",")),
            scratch("a.tsv", lines("\t")),
            scratch("a.txt", lines(" ")),
        ];
        if dim > 1 {
            files.push(scratch("b.csv", lines(";").replace('.', ",")));
        }
        for file in files {
            let mut reader = VectorReader::open(&file.path, Role::Base, Metric::L2, &ReadOptions::default())?;
            let read: Vec<f32> = std::iter::from_fn(|| reader.next_chunk(step).unwrap()).flat_map(|c| floats(&c)).collect();
            prop_assert_eq!((reader.dim(), &read), (dim, &values), "{:?}", file.path);
        }
    }

    #[test]
    fn large_neighbor_ids_survive(k in 1..5usize, ids in vec(0..=i64::MAX, 12)) {
        let table = NeighborTable { k, ids, distances: None };
        for file in [scratch("a.npy", ""), scratch("a.jsonl", "")] {
            write_neighbors(&file.path, &table)?;
            prop_assert_eq!(&read_neighbors(&file.path)?, &table);
        }
    }
}
