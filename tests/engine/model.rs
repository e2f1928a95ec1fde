//! Random sequences of operations, against a plain map.

use std::collections::{BTreeMap, BTreeSet};

use insitu::{Codes, Dtype, Error, Index, Metric, Mode};
use rand::RngExt;

use crate::common::*;

const DIM: usize = 6;
const IDS: u64 = 3000;
type Rows = BTreeMap<u64, Vec<f32>>;

fn assert_agrees(index: &Index, rows: &Rows, metric: Metric, query: &[f32], k: usize) {
    let ids: Vec<u64> = rows.keys().copied().collect();
    assert_eq!(index.len(), rows.len() as u64);
    assert!(index.get(&ids).unwrap().to_vec::<f32>().unwrap() == rows.values().flatten().copied().collect::<Vec<_>>());
    for id in (0..IDS).step_by(97).filter(|id| !rows.contains_key(id)) {
        assert!(matches!(index.get(&[id]), Err(Error::Absent(absent)) if absent == id));
    }
    let mut nearest: Vec<f64> = rows.values().map(|row| distance(metric, query, row)).collect();
    nearest.sort_by(f64::total_cmp);
    let coded = if index.info().codes == Codes::None { Mode::Flat } else { Mode::Pq };
    let narrow = [target(0.5).mode(Mode::Flat).probes(1), target(0.5).mode(coded).probes(1).rerank(1)];
    // A batch this large takes the actors' way, and one query the direct one.
    for queries in [query.to_vec(), query.repeat(300)] {
        for (turn, options) in [target(1.0), target(0.95), target(0.9).mode(coded)].iter().chain(&narrow).enumerate() {
            let found = index.search(&vectors(&queries, DIM), k, options).unwrap();
            let (ids, distances) = (found.ids(found.len() - 1), found.distances(found.len() - 1));
            assert_eq!((ids.len(), ids.iter().collect::<BTreeSet<_>>().len()), (k.min(rows.len()), ids.len()));
            for (rank, (id, &found)) in ids.iter().zip(distances).enumerate() {
                let near = |wanted: f64| (f64::from(found) - wanted).abs() <= wanted.abs() * 2e-7 + 1e-12;
                assert!(near(distance(metric, query, &rows[id])) && (turn > 0 || near(nearest[rank])));
            }
        }
    }
}

fn play(seed: u64, dtype: Dtype, metric: Metric, codes: Codes) {
    let (folder, random) = (tempfile::tempdir().unwrap(), &mut random(seed));
    let mut path = folder.path().join("first");
    let mut index = Index::create(&path, DIM, dtype, &options().metric(metric).codes(codes)).unwrap();
    let (mut follower, mut rows) = (Index::open(&path).unwrap(), Rows::new());
    for turn in 0..70 {
        let (count, first) = (1 << random.random_range(0..11), random.random_range(0..IDS));
        let ids: Vec<u64> = (0..count).map(|_| (first + random.random_range(0..2 * count)) % IDS).collect();
        // Whole numbers that every element type holds, sometimes all in one small corner.
        let range = if random.random_bool(0.2) { 1..9 } else { 1..128 };
        let values: Vec<f32> = (0..ids.len() * DIM).map(|_| random.random_range(range.clone()) as f32).collect();
        match random.random_range(0..20) {
            0..10 => {
                index.upsert(&ids, &vectors(&values, DIM)).unwrap();
                rows.extend(ids.iter().copied().zip(values.chunks(DIM).map(<[f32]>::to_vec)));
            }
            10..15 => {
                let ids = if turn % 7 == 0 { (0..IDS).filter(|id| id % 500 >= count).collect() } else { ids };
                assert_eq!(index.delete(&ids).unwrap(), ids.iter().filter_map(|id| rows.remove(id)).count() as u64);
            }
            15 | 16 => {
                index.compact().unwrap();
                assert_eq!((index.info().delta, index.info().tombstones), (0, 0));
            }
            17 | 18 => {
                drop(index);
                index = Index::open(&path).unwrap();
            }
            _ => {
                path = folder.path().join(turn.to_string());
                follower.backup(&path).unwrap();
                [index, follower] = [(); 2].map(|()| Index::open(&path).unwrap());
            }
        }
        let k = [1, 10, 10, 70][random.random_range(0..4)];
        assert_agrees(if turn % 3 == 0 { &follower } else { &index }, &rows, metric, &values[..DIM], k);
    }
    index.verify().unwrap();
    assert!(index.info().generation > 3);
}

#[test]
fn bytes_under_l2() {
    play(1, Dtype::U8, Metric::L2, Codes::Auto);
    play(2, Dtype::I8, Metric::L2, Codes::None);
}

#[test]
fn floats_under_the_other_metrics() {
    play(3, Dtype::F32, Metric::Cosine, Codes::Pq8);
    play(4, Dtype::F16, Metric::Ip, Codes::Auto);
    play(5, Dtype::F32, Metric::L2, Codes::Auto);
}
