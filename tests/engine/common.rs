//! Seeded data, and a brute-force reference that shares no code with the engine.

use std::collections::BTreeMap;
use std::path::Path;

use insitu::{BuildOptions, Element, Index, Metric, Neighbors, SearchOptions, Vectors};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;
use tempfile::TempDir;

pub fn random(seed: u64) -> Random {
    Random::seed_from_u64(seed)
}

pub fn bell(random: &mut Random) -> f32 {
    (0..3).map(|_| random.random_range(-1.0..1.0f32)).sum()
}

/// Rows around `clusters` centers that are `apart` times farther from each other than the rows are from them.
pub fn clustered(rows: usize, dim: usize, clusters: usize, apart: f32, seed: u64) -> Vec<f32> {
    let random = &mut random(seed);
    let centers: Vec<f32> = (0..clusters * dim).map(|_| bell(random) * apart).collect();
    let mut values = Vec::new();
    for _ in 0..rows {
        let center = &centers[random.random_range(0..clusters) * dim..][..dim];
        values.extend(center.iter().map(|value| value + bell(random)));
    }
    values
}

pub fn vectors<T: Element>(values: &[T], dim: usize) -> Vectors<'_> {
    Vectors::new(values, dim).unwrap()
}

pub fn options() -> BuildOptions {
    BuildOptions::default()
}

pub fn target(recall: f64) -> SearchOptions {
    SearchOptions::default().recall(recall)
}

/// An index at `index` in a new folder.
pub fn built<T: Element>(values: &[T], dim: usize, options: &BuildOptions) -> (TempDir, Index) {
    let folder = tempfile::tempdir().unwrap();
    let index = Index::build(folder.path().join("index"), vectors(values, dim), options).unwrap();
    (folder, index)
}

pub fn distance(metric: Metric, a: &[f32], b: &[f32]) -> f64 {
    let sum = |a: &[f32], b: &[f32], term: fn(f64, f64) -> f64| {
        a.iter().zip(b).map(|(&a, &b)| term(a.into(), b.into())).sum::<f64>()
    };
    let dot = |a, b| sum(a, b, |a, b| a * b);
    match metric {
        Metric::L2 => sum(a, b, |a, b| (a - b) * (a - b)),
        Metric::Ip => -dot(a, b),
        _ => 1.0 - dot(a, b) / (dot(a, a) * dot(b, b)).sqrt(),
    }
}

/// Asserts that `found` holds each query's true `k` nearest, in order, at their true distances.
pub fn assert_exact(found: &Neighbors, base: &[f32], queries: &[f32], dim: usize, metric: Metric, k: usize) {
    assert_eq!(found.len(), queries.len() / dim);
    for (at, query) in queries.chunks(dim).enumerate() {
        let all: Vec<f64> = base.chunks(dim).map(|row| distance(metric, query, row)).collect();
        let mut sorted = all.clone();
        sorted.sort_by(f64::total_cmp);
        assert_eq!(found.ids(at).len(), k.min(all.len()), "query {at}");
        for ((&id, &reported), wanted) in found.ids(at).iter().zip(found.distances(at)).zip(sorted) {
            for truth in [wanted, all[id as usize]] {
                assert!(
                    (f64::from(reported) - truth).abs() <= truth.abs() * 2e-7 + 1e-12,
                    "query {at}, id {id}: {reported}, not {truth}"
                );
            }
        }
        assert!(found.distances(at).iter().zip(found.ids(at)).is_sorted_by(|a, b| a < b), "query {at} is out of order");
    }
}

/// The share of `truth`'s first `k` that `found` matches by distance, which is fair to ties.
pub fn recall(found: &Neighbors, truth: &Neighbors, k: usize) -> f64 {
    let right =
        |query: usize| found.distances(query).iter().filter(|&&found| found <= truth.distances(query)[k - 1]).count();
    (0..found.len()).map(right).sum::<usize>() as f64 / (found.len() * k) as f64
}

pub fn files(folder: &Path) -> BTreeMap<String, Vec<u8>> {
    let entries = std::fs::read_dir(folder).unwrap().map(Result::unwrap);
    entries
        .map(|entry| (entry.file_name().into_string().unwrap(), std::fs::read(entry.path()).unwrap_or_default()))
        .collect()
}

pub fn write_fbin(path: &Path, values: &[f32], dim: usize) {
    let header = [(values.len() / dim) as u32, dim as u32].map(u32::to_le_bytes).concat();
    std::fs::write(path, [&header[..], bytemuck::cast_slice(values)].concat()).unwrap();
}

#[track_caller]
pub fn assert_refused<T: std::fmt::Debug>(result: insitu::Result<T>, words: &str) {
    let error = result.unwrap_err();
    assert!(
        matches!(error, insitu::Error::Invalid(_)) && error.to_string().contains(words),
        "{error:?} lacks {words:?}"
    );
}

pub fn numbers(range: std::ops::Range<usize>) -> Vec<u64> {
    range.map(|number| number as u64).collect()
}

pub fn copy_of(folder: &Path) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    files(folder).iter().for_each(|(name, bytes)| std::fs::write(copy.path().join(name), bytes).unwrap());
    copy
}
