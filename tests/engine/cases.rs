//! Edge cases: tiny indexes, duplicate vectors, odd dimensions, extreme values and ids, and requests past a limit.

use insitu::{Codes, Index, Metric, Mode, SearchOptions, Source};
use rand::RngExt;

use crate::common::*;

#[test]
fn one_probe_of_one_vector_lists_still_gives_k_hits() {
    let base = clustered(100, 128, 100, 1.0, 1);
    let (_folder, index) = built(&base, 128, &options().lists(100));
    assert_eq!(index.info().lists, 100);
    for mode in [Mode::Auto, Mode::Flat, Mode::Pq] {
        let found =
            index.search(&vectors(&base, 128), 5, &SearchOptions::default().probes(1).mode(mode).rerank(1)).unwrap();
        for query in 0..100 {
            assert_eq!(found.ids(query).iter().collect::<std::collections::HashSet<_>>().len(), 5);
            assert_eq!((found.ids(query)[0], found.distances(query)[0]), (query as u64, 0.0));
        }
    }
}

#[test]
fn very_few_vectors_build_and_search() {
    let queries = clustered(3, 24, 3, 1.0, 2);
    for rows in [0, 1, 2, 100, 255, 256] {
        for codes in [Codes::Auto, Codes::None, Codes::Pq8] {
            let base = clustered(rows, 24, 4, 1.0, 3);
            let (_folder, index) = built(&base, 24, &options().codes(codes));
            index.verify().unwrap();
            assert_eq!(index.len(), rows as u64);
            assert_exact(
                &index.search(&vectors(&queries, 24), 300, &target(0.95)).unwrap(),
                &base,
                &queries,
                24,
                Metric::L2,
                300,
            );
            let mode = if codes == Codes::None { Mode::Flat } else { Mode::Pq };
            let found = index.search(&vectors(&queries, 24), 10, &target(0.5).mode(mode).probes(1)).unwrap();
            assert_eq!(found.ids(2).len(), rows.min(10));
            assert_eq!(found.padded(10).0.iter().filter(|&&id| id == -1).count(), 3 * (10 - rows.min(10)));
        }
    }
}

#[test]
fn few_distinct_vectors_give_fewer_lists() {
    let distinct = clustered(50, 35, 50, 1.0, 4);
    let base: Vec<f32> = distinct.iter().cycle().take(1537 * 35).copied().collect();
    let (_folder, index) = built(&base, 35, &options().lists(472));
    assert_eq!((index.info().lists, index.info().smallest_list), (50, 30));
    assert_exact(
        &index.search(&vectors(&distinct, 35), 10, &target(0.95)).unwrap(),
        &base,
        &distinct,
        35,
        Metric::L2,
        10,
    );
}

#[test]
fn a_tight_blob_makes_no_giant_list() {
    for (dim, tightness) in [(8, 0.01), (64, 0.001), (128, 0.05)] {
        let random = &mut random(5);
        let mut base = Vec::new();
        for row in 0..50_000 {
            base.extend(
                (0..dim)
                    .map(|_| if row % 10 == 0 { 10.0 * gaussian(random) } else { 7.0 + tightness * gaussian(random) }),
            );
        }
        let info = built(&base, dim, &options().lists(128)).1.info();
        assert!(info.lists >= 126 && info.smallest_list > 0 && info.largest_list <= 5 * 50_000 / 128, "{info:?}");
    }
}

#[test]
fn odd_dimensions_and_code_sizes_work() {
    let sizes = [
        (1, None),
        (5, None),
        (100, None),
        (100, Some(25)),
        (1009, None),
        (512, Some(96)),
        (7, Some(7)),
        (40, Some(1)),
    ];
    for (dim, bytes) in sizes {
        for codes in [Codes::Pq4, Codes::Pq8] {
            let all = clustered(2600, dim, 40, 2.0, 6);
            let (queries, base) = all.split_at(100 * dim);
            let (_folder, index) =
                built(base, dim, &bytes.into_iter().fold(options().codes(codes), insitu::BuildOptions::code_bytes));
            assert!(bytes.is_none_or(|bytes| bytes == index.info().code_bytes));
            let truth = index.search(&vectors(queries, dim), 10, &target(1.0)).unwrap();
            let found = index.search(&vectors(queries, dim), 10, &target(0.9).mode(Mode::Pq)).unwrap();
            assert!(recall(&found, &truth, 10) >= 0.86, "{dim} dimensions, {codes}: {}", recall(&found, &truth, 10));
        }
    }
}

#[test]
fn the_largest_dimension_works_and_the_next_is_refused() {
    let random = &mut random(7);
    let base: Vec<u8> = (0..40 * 16_384).map(|_| random.random()).collect();
    let (_folder, index) = built(&base, 16_384, &options().lists(4));
    let found = index
        .search(&vectors(&base[16_384..][..16_384], 16_384), 1, &target(0.9).mode(Mode::Pq).probes(1).rerank(2))
        .unwrap();
    assert_eq!((found.ids(0), found.distances(0)), (&[1][..], &[0.0][..]));
    assert_refused(insitu::Vectors::new(&base[..16_385], 16_385), "16384");
}

#[test]
fn values_that_cannot_be_measured_are_refused_with_their_row() {
    let folder = tempfile::tempdir().unwrap();
    let good = clustered(300, 4, 3, 1.0, 8);
    let (_built, index) = built(&good, 4, &options().metric(Metric::Cosine));
    for (value, words) in [
        (f32::NAN, "row 217 holds NaN"),
        (f32::NEG_INFINITY, "row 217 holds an infinite"),
        (1e20, "row 217 holds 1e20"),
        (0.0, "row 217 is all zeros"),
    ] {
        let mut bad = good.clone();
        bad[217 * 4..218 * 4].fill(value);
        assert_refused(
            Index::build(folder.path().join("index"), vectors(&bad, 4), &options().metric(Metric::Cosine)),
            words,
        );
        assert!(files(folder.path()).is_empty());
        assert_refused(index.search(&vectors(&bad, 4), 1, &target(0.9)), words);
    }
}

#[test]
fn the_extremes_of_bytes_do_not_saturate() {
    fn check<T: insitu::Element>(low: T, high: T) {
        let (_folder, index) = built(&[low; 128], 128, &options());
        for options in [target(1.0), target(0.9).mode(Mode::Pq).probes(1)] {
            assert_eq!(index.search(&vectors(&[high; 128], 128), 1, &options).unwrap().distances(0), [8_323_200.0]);
        }
    }
    check(-128i8, 127);
    check(127i8, -128);
    check(0u8, 255);
    check(255u8, 0);
}

#[test]
fn the_largest_ids_stay_distinct_and_bad_ids_are_refused() {
    let (folder, base) = (tempfile::tempdir().unwrap(), [1u8, 2, 3]);
    let build =
        |ids: &[u64]| Index::build(folder.path().join("index"), Source::from(vectors(&base, 1)).ids(ids), &options());
    assert_refused(build(&[1, 2]), "fewer than the vectors");
    assert_refused(build(&[1, 2, 3, 4]), "more ids than the 3 vectors");
    assert_refused(build(&[1, 1 << 63, 3]), "row 1 has id 9223372036854775808");
    assert_refused(build(&[7, 8, 7]), "id 7 is given to more than one");
    let ids = [1 << 53, (1 << 53) + 1, i64::MAX as u64];
    assert_eq!(build(&ids).unwrap().search(&vectors(&[0u8], 1), 3, &target(1.0)).unwrap().ids(0), ids);
}

#[test]
fn requests_past_a_limit_are_refused() {
    let (_folder, index) = built(&[1.0f32, 2.0], 2, &options().codes(Codes::None));
    let search = |k, options: SearchOptions| index.search(&vectors(&[0.0f32; 2], 2), k, &options);
    for k in [0, 16_385, usize::MAX] {
        assert_refused(search(k, target(0.9)), "limit of 16384");
    }
    for recall in [0.0, 1.01, f64::NAN] {
        assert_refused(search(1, target(recall)), "recall");
    }
    assert_refused(search(1, target(0.9).probes(0)), "probes");
    assert_refused(search(1, target(0.9).rerank(usize::MAX)), "rerank");
    assert_refused(search(1, target(0.9).radius(f32::NAN)), "radius");
    assert_refused(search(1, target(0.9).mode(Mode::Pq)), "without codes");
    assert_refused(index.search(&vectors(&[0.0f32; 3], 3), 1, &target(0.9)), "dimension 3");
    assert_eq!(search(16_384, target(0.9).probes(usize::MAX)).unwrap().ids(0), [0]);
    assert!(index.search(&vectors::<f32>(&[], 2), 1, &target(0.9)).unwrap().is_empty());
}
