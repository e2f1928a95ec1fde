//! Exact search equals brute force, and every returned distance is exact.

use half::f16;
use insitu::{Codes, Element, Metric, Mode};
use proptest::prelude::*;

use crate::common::*;

const METRICS: [Metric; 3] = [Metric::L2, Metric::Cosine, Metric::Ip];

/// Indexes all but the first five rows of `all`, converted to `T` by `narrow`. Those five are the queries, both as `T`
/// and as `f32`, and every exhaustive search must equal brute force.
fn check<T: Element + Into<f32>>(all: &[f32], dim: usize, metric: Metric, k: usize, narrow: fn(f32) -> T) {
    let stored: Vec<T> = all.iter().map(|&value| narrow(value)).collect();
    let widened: Vec<f32> = stored.iter().map(|&value| value.into()).collect();
    let (_folder, index) = built(&stored[5 * dim..], dim, &options().metric(metric));
    let found = index.search(&vectors(&stored[..5 * dim], dim), k, &target(1.0)).unwrap();
    assert_exact(&found, &widened[5 * dim..], &widened[..5 * dim], dim, metric, k);
    for options in
        [target(1.0), target(0.5).probes(1 << 30), target(0.5).mode(Mode::Pq).probes(1 << 30).rerank(1 << 12)]
    {
        let found = index.search(&vectors(&all[..5 * dim], dim), k, &options).unwrap();
        assert_exact(&found, &widened[5 * dim..], &all[..5 * dim], dim, metric, k);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(2), ..ProptestConfig::with_cases(60) })]

    #[test]
    fn any_type_metric_and_shape(rows in 6usize..700, dim in 1usize..140, k in 1usize..60, metric in 0usize..3, kind in 0..4, seed: u64) {
        let (all, metric) = (clustered(rows, dim, 5, 1.0, seed), METRICS[metric]);
        match kind {
            0 => check(&all, dim, metric, k, |value| (value * 40.0 + 128.0) as u8 | 1),
            1 => check(&all, dim, metric, k, |value| (value * 40.0) as i8 | 1),
            2 => check(&all, dim, metric, k, f16::from_f32),
            _ => check(&all, dim, metric, k, |value| value),
        }
    }
}

#[test]
fn far_from_the_origin_and_at_extreme_scales() {
    for (scale, offset) in [(0.01, 1000.0), (1e14, 0.0), (1e-18, 0.0)] {
        let all: Vec<f32> = clustered(1500, 40, 5, 1.0, 1).iter().map(|value| value * scale + offset).collect();
        METRICS.into_iter().for_each(|metric| check(&all, 40, metric, 10, |value| value));
    }
}

#[test]
fn every_batch_size_gives_the_same_answer() {
    let all = clustered(9000, 33, 20, 1.0, 2);
    let (queries, base) = all.split_at(5000 * 33);
    for (metric, codes) in METRICS.into_iter().zip([Codes::Pq4, Codes::Pq8, Codes::None]) {
        let (_folder, index) = built(base, 33, &options().metric(metric).codes(codes));
        let coded = if codes == Codes::None { Mode::Flat } else { Mode::Pq };
        for options in [target(1.0), target(0.9).mode(Mode::Flat), target(0.9).mode(coded)] {
            let whole = index.search(&vectors(queries, 33), 10, &options).unwrap();
            for batch in [1, 2, 7, 8, 33, 256, 2048] {
                let part = index.search(&vectors(&queries[(5000 - batch) * 33..], 33), 10, &options).unwrap();
                assert!((0..batch).all(|at| (part.ids(at), part.distances(at))
                    == (whole.ids(5000 - batch + at), whole.distances(5000 - batch + at))));
            }
        }
        assert_exact(
            &index.search(&vectors(&queries[..300 * 33], 33), 10, &target(1.0)).unwrap(),
            base,
            &queries[..300 * 33],
            33,
            metric,
            10,
        );
    }
}

#[test]
fn a_radius_gives_what_lies_within_it() {
    let all = clustered(12_100, 16, 10, 2.0, 3);
    let (queries, base) = all.split_at(100 * 16);
    let (_folder, index) = built(base, 16, &options());
    for radius in [-1.0, 10.0, 30.0] {
        let within = |query| base.chunks(16).filter(|row| distance(Metric::L2, query, row) as f32 <= radius).count();
        let counts: Vec<usize> = queries.chunks(16).map(within).collect();
        let search = |k, recall| index.search(&vectors(queries, 16), k, &target(recall).radius(radius)).unwrap();
        let (exact, near, capped) = (search(16_384, 1.0), search(16_384, 0.95), search(7, 1.0));
        assert!(
            (0..100)
                .all(|at| exact.ids(at).len() == counts[at] && capped.ids(at) == &exact.ids(at)[..counts[at].min(7)])
        );
        assert!((0..100).all(|at| near.distances(at).iter().all(|&distance| distance <= radius)));
        assert!((0..100).map(|at| near.ids(at).len()).sum::<usize>() * 100 >= counts.iter().sum::<usize>() * 93);
        assert_eq!(counts.iter().any(|&count| count > 400), radius == 30.0);
    }
}

#[test]
fn many_threads_search_one_index_at_once() {
    let base = clustered(8000, 32, 30, 1.0, 4);
    let (_folder, index) = built(&base, 32, &options().threads(2));
    std::thread::scope(|scope| {
        for thread in 0..12 {
            let (index, base) = (&index, &base);
            scope.spawn(move || {
                for (first, batch) in (thread * 600..).zip([1, 3, 500, 8, 1, 40].repeat(5)) {
                    let found = index.search(&vectors(&base[first * 32..][..batch * 32], 32), 1, &target(1.0)).unwrap();
                    assert!((0..batch).all(|at| found.ids(at) == [(first + at) as u64]));
                }
            });
        }
    });
}
