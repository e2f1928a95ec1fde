//! Indexes written in each released format keep opening, whole.
//!
//! `tests/fixtures/format-N/` holds `base.csv` and the indexes made from it when format N was current:
//! `insitu build base.csv pq4 --lists 40 --lists-per-vector 2` and `... pq8 --lists 8 --codes pq8 --metric cosine`.
//! They are never made again.

use std::path::Path;

use insitu::{Index, Metric, Mode};

use crate::common::*;

#[test]
fn format_1() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1");
    let text = std::fs::read_to_string(folder.join("base.csv")).unwrap();
    let base: Vec<f32> =
        text.split([',', '\n']).filter(|cell| !cell.is_empty()).map(|cell| cell.parse().unwrap()).collect();
    let queries = &base[..200 * 8];
    for (name, metric) in [("pq4", Metric::L2), ("pq8", Metric::Cosine)] {
        let index = Index::open(folder.join(name)).unwrap();
        index.verify().unwrap();
        let search = |options| index.search(&vectors(queries, 8), 10, &options).unwrap();
        let truth = search(target(1.0));
        assert_exact(&truth, &base, queries, 8, metric, 10);
        // So few candidates find the neighbors only if centroids and codes still mean what they did.
        assert!(recall(&search(target(0.9).mode(Mode::Pq).probes(6).rerank(14)), &truth, 10) > 0.9);
        assert!((0.85..0.99).contains(&recall(&search(target(0.9).mode(Mode::Pq)), &truth, 10)));
    }
}

#[test]
fn format_1_becomes_the_current_one_at_its_first_write() {
    let folder = copy_of(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1/pq4"));
    let (index, follower) = (Index::open(folder.path()).unwrap(), Index::open(folder.path()).unwrap());
    let (before, ids) = (index.info(), numbers(0..index.len() as usize));
    let values = index.get(&ids).unwrap().to_vec::<f32>().unwrap();
    index.upsert(&[1 << 40], &vectors(&[0.5f32; 8], 8)).unwrap();
    assert_eq!((before.format, follower.info().format, follower.len()), (1, 2, before.count + 1));
    // Writing every row again makes it train, as it was first built.
    index.upsert(&ids, &vectors(&values, 8)).unwrap();
    index.compact().unwrap();
    assert!(follower.get(&ids).unwrap().to_vec::<f32>().unwrap() == values);
    assert_eq!((follower.info().code_bytes, follower.info().lists_per_vector), (before.code_bytes, 2.0));
    follower.verify().unwrap();
}
