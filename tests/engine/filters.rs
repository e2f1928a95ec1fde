//! Attributes and filters through the Rust API. `python/tests/test_filters.py` compares filters with a reference
//! evaluator.

use insitu::{Attributes, Filter, Index, Mode, Source};

use crate::common::*;

fn filter(text: &str) -> Filter {
    text.parse().unwrap()
}

#[test]
fn the_nearest_of_a_few_distant_matches_are_found() {
    let mut values = clustered(10_000, 16, 30, 3.0, 1);
    values[..20 * 16].iter_mut().for_each(|value| *value += 100.0);
    let rows: Vec<_> = (0..10_000).map(|row| Attributes::default().with("far", row < 20)).collect();
    let folder = tempfile::tempdir().unwrap();
    let index = Index::build(folder.path(), Source::from(vectors(&values, 16)).attributes(&rows), &options()).unwrap();
    let queries = &values[500 * 16..550 * 16];
    for mode in [Mode::Auto, Mode::Flat, Mode::Pq] {
        let options = target(0.95).mode(mode).filter(filter(r#"{"far": true}"#)).with_attributes(true);
        let found = index.search(&vectors(queries, 16), 10, &options).unwrap();
        assert_exact(&found, &values[..20 * 16], queries, 16, insitu::Metric::L2, 10);
        assert_eq!(found.attributes(49), &rows[..10]);
    }
}

#[test]
fn a_delete_by_filter_spares_what_is_rewritten_meanwhile() {
    let (_folder, index) = built(&clustered(2000, 4, 5, 3.0, 2), 4, &options());
    let (ids, [old, new]) = (id_range(0..2000), [true, false].map(|old| Attributes::default().with("old", old)));
    for id in 0..30 {
        index.upsert_with(&ids, &vectors(&[1.0f32; 8000], 4), &vec![old.clone(); 2000]).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| index.upsert_with(&[id], &vectors(&[2.0f32; 4], 4), std::slice::from_ref(&new)).unwrap());
            index.delete_matching(&filter(r#"{"old": true}"#)).unwrap();
        });
        assert_eq!((index.len(), index.attributes(&[id]).unwrap()), (1, vec![new.clone()]));
    }
}

#[test]
fn the_other_columns_of_parquet_are_attributes() {
    let (folder, file) = (
        tempfile::tempdir().unwrap(),
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/formats/attributes.parquet"),
    );
    let index = Index::build(folder.path(), Source::file(file), &options()).unwrap();
    let rows = index.attributes(&[0, 7]).unwrap();
    let first = r#"{"codes":[1,2],"day":"2024-05-01","flag":true,"nested":{"a":1},"price":0.1,"tags":["a","é"],"title":" a\n","year":2020}"#;
    assert_eq!((rows[0].to_string(), rows[1].to_string()), (first.into(), r#"{"tags":[]}"#.into()));
    let explicit_file = Source::from(vectors(&[0.0f32, 1.0], 1)).attributes_file(file);
    let more = Index::build(folder.path().join("more"), explicit_file, &options()).unwrap();
    assert_eq!(more.attributes(&[0]).unwrap()[0].get("nested"), rows[0].get("nested"));
}
