//! Model-based tests: random sequences of writes, compactions, reopens and backups are applied to both an index and a
//! `BTreeMap`, and the two must agree after every step.

use std::collections::{BTreeMap, BTreeSet};

use insitu::{Attributes, Codes, Dtype, Error, Filter, Index, Metric, Mode, Value};
use rand::RngExt;

use crate::common::*;

const DIM: usize = 6;
/// All ids are below this.
const ID_LIMIT: u64 = 3000;
/// The model: each id's vector and attributes.
type Rows = BTreeMap<u64, (Vec<f32>, Attributes)>;

/// A filter in JSON, and the same predicate as a Rust function of a row's id and attributes.
type Condition = (&'static str, fn(u64, &Attributes) -> bool);
const CONDITIONS: [Condition; 5] = [
    (r#"{"n": {"$lt": 50}}"#, |_, row| number(row).is_some_and(|n| n < 50)),
    (r#"{"n": 7}"#, |_, row| number(row) == Some(7)),
    (r#"{"tags": "t3"}"#, |_, row| has_tag(row, "t3")),
    (r#"{"$or": [{"tags": "t0"}, {"n": {"$gte": 90}}]}"#, |_, row| has_tag(row, "t0") || number(row) >= Some(90)),
    (r#"{"$id": {"$lt": 1500}, "n": {"$ne": 7}}"#, |id, row| id < 1500 && number(row) != Some(7)),
];

fn number(row: &Attributes) -> Option<i64> {
    if let Some(Value::Int(number)) = row.get("n") { Some(*number) } else { None }
}

fn has_tag(row: &Attributes, tag: &str) -> bool {
    matches!(row.get("tags"), Some(Value::Texts(tags)) if tags.iter().any(|own| own == tag))
}

/// Random attributes: a number `n`, a list `tags`, both or neither.
fn random_attributes(random: &mut impl RngExt) -> Attributes {
    let number = random.random_bool(0.8).then(|| ("n", Value::Int(random.random_range(0..100))));
    let tags: Vec<String> = (0..random.random_range(0..3)).map(|_| format!("t{}", random.random_range(0..6))).collect();
    number.into_iter().chain((!tags.is_empty()).then(|| ("tags", tags.into()))).collect()
}

/// Asserts that counts, lookups and searches of `index`, with and without the filter, agree with the model `rows`.
fn assert_agrees(index: &Index, rows: &Rows, metric: Metric, query: &[f32], k: usize, (filter, holds): Condition) {
    let ids: Vec<u64> = rows.keys().copied().collect();
    assert_eq!(index.len(), rows.len() as u64);
    assert!(index.get(&ids).unwrap().to_vec::<f32>().unwrap().iter().eq(rows.values().flat_map(|row| &row.0)));
    assert!(index.attributes(&ids).unwrap().iter().eq(rows.values().map(|row| &row.1)));
    for id in (0..ID_LIMIT).step_by(97).filter(|id| !rows.contains_key(id)) {
        assert!(matches!(index.get(&[id]), Err(Error::Absent(absent)) if absent == id));
    }
    assert_searches_agree(index, rows, metric, query, k, None);
    let (filter, mut matching) = (filter.parse().unwrap(), rows.clone());
    matching.retain(|&id, row| holds(id, &row.1));
    assert_eq!(index.count(&filter).unwrap(), matching.len() as u64);
    assert_searches_agree(index, &matching, metric, query, k, Some(&filter));
}

/// Searches with several options. Each must return distinct ids from `rows`, as many as `k` allows, at their true
/// distances, and exact search must return the nearest. `rows` holds only the rows that match `filter`.
fn assert_searches_agree(index: &Index, rows: &Rows, metric: Metric, query: &[f32], k: usize, filter: Option<&Filter>) {
    let mut nearest: Vec<f64> = rows.values().map(|row| distance(metric, query, &row.0)).collect();
    nearest.sort_by(f64::total_cmp);
    let coded = if index.info().codes == Codes::None { Mode::Flat } else { Mode::Pq };
    let narrow = [target(0.5).mode(Mode::Flat).probes(1), target(0.5).mode(coded).probes(1).rerank(1)];
    // One query runs on the caller's thread, and a batch of 300 goes through the actor pipeline.
    for queries in [query.to_vec(), query.repeat(300)] {
        for (turn, options) in [target(1.0), target(0.95), target(0.9).mode(coded)].iter().chain(&narrow).enumerate() {
            let options = filter
                .into_iter()
                .fold(options.clone(), |all, filter| all.filter(filter.clone()).with_attributes(true));
            let found = index.search(&vectors(&queries, DIM), k, &options).unwrap();
            let (ids, distances) = (found.ids(found.len() - 1), found.distances(found.len() - 1));
            assert_eq!((ids.len(), ids.iter().collect::<BTreeSet<_>>().len()), (k.min(rows.len()), ids.len()));
            assert!(filter.is_none() || ids.iter().map(|id| &rows[id].1).eq(found.attributes(found.len() - 1)));
            for (rank, (id, &found)) in ids.iter().zip(distances).enumerate() {
                let near = |wanted: f64| (f64::from(found) - wanted).abs() <= wanted.abs() * 2e-7 + 1e-12;
                assert!(near(distance(metric, query, &rows[id].0)) && (turn > 0 || near(nearest[rank])));
            }
        }
    }
}

/// Applies 90 random operations to a new index. Every third is checked through `follower`, a second handle that only
/// reads.
fn run_random_operations(seed: u64, dtype: Dtype, metric: Metric, codes: Codes) {
    let (folder, random) = (tempfile::tempdir().unwrap(), &mut random(seed));
    let mut path = folder.path().join("first");
    let mut index = Index::create(&path, DIM, dtype, &options().metric(metric).codes(codes)).unwrap();
    let (mut follower, mut rows) = (Index::open(&path).unwrap(), Rows::new());
    for turn in 0..90 {
        let (count, first) = (1 << random.random_range(0..11), random.random_range(0..ID_LIMIT));
        let ids: Vec<u64> = (0..count).map(|_| (first + random.random_range(0..2 * count)) % ID_LIMIT).collect();
        // Whole numbers that every element type holds, sometimes all in one small corner.
        let range = if random.random_bool(0.2) { 1..9 } else { 1..128 };
        let values: Vec<f32> = (0..ids.len() * DIM).map(|_| random.random_range(range.clone()) as f32).collect();
        let attributes: Vec<Attributes> = ids.iter().map(|_| random_attributes(random)).collect();
        let mut condition = || CONDITIONS[random.random_range(0..CONDITIONS.len())];
        let (deleted, read) = (condition(), condition());
        match random.random_range(0..26) {
            0..8 => {
                index.upsert_with(&ids, &vectors(&values, DIM), &attributes).unwrap();
                rows.extend(ids.iter().copied().zip(values.chunks(DIM).map(<[f32]>::to_vec).zip(attributes)));
            }
            8 | 9 => {
                index.upsert(&ids, &vectors(&values, DIM)).unwrap();
                rows.extend(
                    ids.iter().copied().zip(values.chunks(DIM).map(|row| (row.to_vec(), Attributes::default()))),
                );
            }
            20..24 => {
                let present = ids.iter().copied().zip(attributes).filter(|(id, _)| rows.contains_key(id));
                let (ids, attributes): (Vec<_>, Vec<_>) = present.unzip();
                index.set_attributes(&ids, &attributes).unwrap();
                ids.iter().zip(attributes).for_each(|(id, new)| rows.get_mut(id).unwrap().1 = new);
            }
            24 | 25 => {
                let matching = rows.extract_if(.., |&id, row| deleted.1(id, &row.1)).count() as u64;
                assert_eq!(index.delete_matching(&deleted.0.parse().unwrap()).unwrap(), matching);
            }
            10..15 => {
                let ids = if turn % 7 == 0 { (0..ID_LIMIT).filter(|id| id % 500 >= count).collect() } else { ids };
                assert_eq!(index.delete(&ids).unwrap(), ids.iter().filter_map(|id| rows.remove(id)).count() as u64);
            }
            15 | 16 => {
                index.compact().unwrap();
                // A compaction of only a few deletes stores their tombstones, for the later steps to work on.
                let few: Vec<u64> = rows.keys().copied().skip(3).step_by(20).collect();
                assert_eq!(index.delete(&few).unwrap(), few.iter().filter_map(|id| rows.remove(id)).count() as u64);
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
        assert_agrees(if turn % 3 == 0 { &follower } else { &index }, &rows, metric, &values[..DIM], k, read);
    }
    index.verify().unwrap();
    assert!(index.info().generation > 3);
}

#[test]
fn bytes_under_l2() {
    run_random_operations(1, Dtype::U8, Metric::L2, Codes::Auto);
    run_random_operations(2, Dtype::I8, Metric::L2, Codes::None);
}

#[test]
fn floats_under_the_other_metrics() {
    run_random_operations(3, Dtype::F32, Metric::Cosine, Codes::Pq8);
    run_random_operations(4, Dtype::F16, Metric::Ip, Codes::Auto);
    run_random_operations(5, Dtype::F32, Metric::L2, Codes::Auto);
}
