//! Backward compatibility: indexes written in each released file format still open, with all their data.
//!
//! `tests/fixtures/format-N/` holds indexes made when format N was current. Format 1's are from its `base.csv`:
//! `insitu build base.csv pq4 --lists 40 --lists-per-vector 2` and `... pq8 --lists 8 --codes pq8 --metric cosine`.
//! The fixtures must never be regenerated.

use std::path::Path;

use insitu::{Index, Metric, Mode};

use crate::common::*;

fn base() -> Vec<f32> {
    let cells = include_str!("../fixtures/format-1/base.csv").split([',', '\n']);
    cells.filter(|cell| !cell.is_empty()).map(|cell| cell.parse().unwrap()).collect()
}

#[test]
fn format_1() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1");
    let base = base();
    let queries = &base[..200 * 8];
    for (name, metric) in [("pq4", Metric::L2), ("pq8", Metric::Cosine)] {
        let index = Index::open(folder.join(name)).unwrap();
        index.verify().unwrap();
        let search = |options| index.search(&vectors(queries, 8), 10, &options).unwrap();
        let truth = search(target(1.0));
        assert_exact(&truth, &base, queries, 8, metric, 10);
        // With so few probes and candidates, recall is high only if the stored centroids and codes are decoded
        // correctly.
        assert!(recall(&search(target(0.9).mode(Mode::Pq).probes(6).rerank(14)), &truth, 10) > 0.9);
        assert!(recall(&search(target(0.9).mode(Mode::Pq)), &truth, 10) >= 0.88);
        assert!(share_probed(&index, &vectors(queries, 8), target(0.9).mode(Mode::Pq)) < 0.7);
    }
}

#[test]
fn format_1_becomes_the_current_one_at_its_first_write() {
    let folder = copy_of(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1/pq4"));
    let (index, follower) = (Index::open(folder.path()).unwrap(), Index::open(folder.path()).unwrap());
    let (before, ids) = (index.info(), id_range(0..index.len() as usize));
    let values = index.get(&ids).unwrap().to_vec::<f32>().unwrap();
    index.upsert(&[1 << 40], &vectors(&[0.5f32; 8], 8)).unwrap();
    assert_eq!((before.format, follower.info().format, follower.len()), (1, 3, before.count + 1));
    // Rewriting every row triggers a retrain, which must keep the original build parameters.
    index.upsert(&ids, &vectors(&values, 8)).unwrap();
    index.compact().unwrap();
    assert!(follower.get(&ids).unwrap().to_vec::<f32>().unwrap() == values);
    assert_eq!((follower.info().code_bytes, follower.info().lists_per_vector), (before.code_bytes, 2.0));
    follower.verify().unwrap();
}

#[test]
fn format_2_becomes_the_current_one_at_its_first_write_and_keeps_its_log() {
    let folder = copy_of(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-2/index"));
    let (index, follower) = (Index::open(folder.path()).unwrap(), Index::open(folder.path()).unwrap());
    assert_eq!((index.info().format, index.delete(&[0, 10, 305, 306]).unwrap()), (2, 2));
    for handle in [&index, &follower, &Index::open(folder.path()).unwrap()] {
        assert_eq!((handle.info().format, handle.len()), (3, 314));
        assert_eq!(handle.attributes(&[1]).unwrap()[0].to_string(), r#"{"n":-1}"#);
    }
    assert!(!folder.path().join("log-1").exists() && follower.verify().is_ok());
}

#[test]
fn a_compaction_adds_error_bounds_even_with_nothing_written() {
    let (fixtures, base) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures"), base());
    for fixture in ["format-1/pq4", "format-1/pq8", "format-2/index"] {
        let folder = copy_of(&fixtures.join(fixture));
        let index = Index::open(folder.path()).unwrap();
        let search = |index: &Index, options| index.search(&vectors(&base[..200 * 8], 8), 10, &options).unwrap();
        let (before, truth) = (index.info(), search(&index, target(1.0)));
        assert!(!before.error_bounds && recall(&search(&index, target(0.95).mode(Mode::Pq)), &truth, 10) >= 0.93);
        index.compact().unwrap();
        let reopened = Index::open(folder.path()).unwrap();
        reopened.verify().unwrap();
        assert!(reopened.info().error_bounds && reopened.info().code_bytes == before.code_bytes);
        assert_eq!(search(&reopened, target(1.0)), truth);
        assert!(recall(&search(&reopened, target(0.95).mode(Mode::Pq)), &truth, 10) >= 0.93);
    }
}

/// The fixture was built from the first 300 rows of format 1's `base.csv`. Row `i` has the attributes `{"n": i, "tags":
/// ["a"]}` if it is even, and the tags `["b", "é"]` if it is odd. The fixture's log then upserts rows 300 to 319
/// likewise, gives row 1 `{"n": -1}`, deletes rows 10 and 305 by id, and deletes by `{"n": {"$gte": 318}}`.
#[test]
fn format_2() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    let (folder, base) = (copy_of(&fixtures.join("format-2/index")), base());
    let ids: Vec<u64> = (0..318).filter(|id| ![10, 305].contains(id)).collect();
    let values: Vec<f32> = ids.iter().flat_map(|&id| base[id as usize * 8..][..8].to_vec()).collect();
    let index = Index::open(folder.path()).unwrap();
    for _ in 0..2 {
        index.verify().unwrap();
        assert!(index.len() == 316 && index.get(&ids).unwrap().to_vec::<f32>().unwrap() == values);
        let rows: Vec<_> = index.attributes(&[1, 3, 316]).unwrap().iter().map(ToString::to_string).collect();
        assert_eq!(rows, [r#"{"n":-1}"#, r#"{"n":3,"tags":["b","é"]}"#, r#"{"n":316,"tags":["a"]}"#]);
        assert_eq!(index.count(&r#"{"tags": "é", "n": {"$gt": 100.5}}"#.parse().unwrap()).unwrap(), 108);
        let found = index.search(&vectors(&values, 8), 1, &target(0.9).mode(Mode::Pq).probes(2).rerank(6)).unwrap();
        assert!((0..316).filter(|&row| found.distances(row) == [0.0]).count() > 300);
        index.compact().unwrap();
    }
}
