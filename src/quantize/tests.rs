//! Tests of the quantizers against brute-force references in `f64`, on seeded random data.

use rand::{RngExt, SeedableRng};

use super::assign::{AssignScratch, Assigner, SearchHint};
use super::centroids::{Centroids, RouteScratch};
use super::codec::{Codec, CodecScratch};
use super::effort::Effort;
use super::kmeans::{bisect, cluster};
use super::points::{Points, Space};
use super::random::Random;
use super::spectrum::Spectrum;
use super::spill::ListAssignment;
use super::streamed::{RowVisitor, StreamedRows};
use super::train::{refine_centroids, train_centroids};
use crate::monitor::Monitor;
use crate::simd::{BLOCK, CodeRun, Shortlist, Table, kernels};
use crate::vectors::{Dtype, Metric, Vectors};

/// Points uniform in `[-1, 1)^dim`, padded with zeros.
fn uniform(count: usize, dim: usize, random: &mut Random) -> Points {
    let mut points = Points::zeros(count, dim.next_multiple_of(BLOCK));
    (0..count).for_each(|row| points.row_mut(row)[..dim].fill_with(|| random.random_range(-1.0..1.0)));
    points
}

/// Points whose dimension `d` is dimension `d % rank` plus a little noise, so that `rank` components dominate.
fn correlated(count: usize, dim: usize, rank: usize, random: &mut Random) -> Points {
    let mut points = uniform(count, dim, random);
    for point in points.values.chunks_mut(points.width) {
        (rank..dim).for_each(|d| point[d] = point[d % rank] + 0.05 * point[d]);
    }
    points
}

fn dot(a: &[f32], b: &[f32]) -> f64 {
    a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum()
}

fn squared_distance(a: &[f32], b: &[f32]) -> f64 {
    a.iter().zip(b).map(|(&a, &b)| f64::from(a - b).powi(2)).sum()
}

fn score(a: &[f32], b: &[f32], inner_product: bool) -> f64 {
    if inner_product { -dot(a, b) } else { squared_distance(a, b) }
}

/// The indices of all `centroids`, nearest to `point` first.
fn brute_force(point: &[f32], centroids: &Points, inner_product: bool) -> Vec<u32> {
    let scores: Vec<f64> = centroids.rows().map(|centroid| score(point, centroid, inner_product)).collect();
    let mut order = centroids.all_rows();
    order.sort_by(|&a, &b| scores[a as usize].total_cmp(&scores[b as usize]));
    order
}

#[test]
fn embedding_pads_with_zeros_and_normalizes_only_under_cosine() {
    let embed = |metric, vectors: Vectors| Space { dim: 2, dtype: vectors.dtype(), metric }.points(&vectors).values;
    for (metric, expected) in [(Metric::L2, [3.0, -4.0]), (Metric::Ip, [3.0, -4.0]), (Metric::Cosine, [0.6, -0.8])] {
        let point = embed(metric, Vectors::new(&[3i8, -4], 2).unwrap());
        assert!(squared_distance(&point, &expected) < 1e-12 && point[2..] == [0.0; 14], "{metric}: {point:?}");
    }
    // The squares of these underflow and overflow `f32`.
    for scale in [1e-30f32, 1e30] {
        let point = embed(Metric::Cosine, Vectors::new(&[3.0 * scale, -4.0 * scale], 2).unwrap());
        assert!(squared_distance(&point, &[0.6, -0.8]) < 1e-12, "{scale}: {point:?}");
    }
}

#[test]
fn kmeans_converges_to_a_partition_by_nearest_mean_far_from_the_origin() {
    let random = &mut Random::seed_from_u64(1);
    let mut points = uniform(400, 4, random);
    points.values.iter_mut().for_each(|value| *value += 1000.0);
    let clusters = cluster(&points, &points.all_rows(), 6, 60, random);
    let means = Points { values: clusters.rows().flat_map(|rows| points.mean(rows)).collect(), width: points.width };
    assert_eq!(clusters.rows().map(<[u32]>::len).sum::<usize>(), 400);
    for (rows, label) in clusters.rows().zip(0..) {
        assert!(!rows.is_empty());
        assert!(rows.iter().all(|&row| brute_force(points.row(row as usize), &means, false)[0] == label));
    }
}

#[test]
fn bisection_separates_two_clusters_as_far_as_balance_allows() {
    let mut points = uniform(100, 8, &mut Random::seed_from_u64(2));
    (0..20).for_each(|row| points.row_mut(row)[0] += 50.0);
    let [_, mut far] = bisect(&points, &points.all_rows(), 16).unwrap();
    far.sort_unstable();
    assert_eq!(far, (0..20).collect::<Vec<_>>());
    assert_eq!(bisect(&points, &points.all_rows(), 3).unwrap().map(|half| half.len()), [67, 33]);
    assert!(bisect(&points, &[7, 7, 7], 3).is_none());
}

#[test]
fn trained_centroids_fit_the_sample_better_than_random_ones() {
    let random = &mut Random::seed_from_u64(3);
    let sample = uniform(3000, 6, random);
    let trained = train_centroids(&sample, 300, false, Effort::Fast, random, &Monitor::default(), |_| Ok(())).unwrap();
    let loss = |centroids: &Points| -> f64 {
        let nearest = |point| centroids.rows().map(|c| squared_distance(point, c)).fold(f64::MAX, f64::min);
        sample.rows().step_by(5).map(nearest).sum()
    };
    let ratio = loss(&trained.points) / loss(&uniform(300, 6, random));
    assert_eq!(trained.table.len(), 300);
    assert!(ratio < 0.7, "{ratio}");
}

#[test]
fn streamed_rows_make_up_for_a_small_sample() {
    let random = &mut Random::seed_from_u64(3);
    let (rows, others, monitor) = (uniform(12_000, 16, random), uniform(1000, 16, random), Monitor::default());
    let loss = |assigner: &Assigner| -> f64 {
        let nearest = |point| assigner.points.rows().map(|c| squared_distance(point, c)).fold(f64::MAX, f64::min);
        others.rows().map(nearest).sum()
    };
    let sample = rows.pick(&Vec::from_iter(0..1200));
    let [on_sample, on_all] =
        [&sample, &rows].map(|points| train_centroids(points, 300, false, Effort::Fast, random, &monitor, |_| Ok(())));
    let (on_sample, best) = (on_sample.unwrap(), loss(&on_all.unwrap()));
    let (before, space) = (loss(&on_sample), Space { dim: 16, dtype: Dtype::F32, metric: Metric::L2 });
    let for_each = |visit: RowVisitor| rows.rows().try_for_each(|row| visit(bytemuck::cast_slice(row)));
    let streamed = StreamedRows { space, batch_rows: 700, for_each: &for_each };
    let after = loss(&refine_centroids(on_sample, (&sample, &streamed), Effort::Fast, random, |_| Ok(())).unwrap());
    assert!(before > 1.04 * best && after < 1.02 * best, "{before}, {after}, {best}");
}

#[test]
fn routing_through_all_groups_matches_brute_force() {
    let random = &mut Random::seed_from_u64(4);
    let original = uniform(500, 20, random);
    let (table, origins) = Centroids::pack(&original, random);
    let (centroids, mut scratch) = (table.points(), RouteScratch::default());
    assert!(centroids.rows().zip(origins).all(|(c, origin)| squared_distance(c, original.row(origin as usize)) < 0.2));
    for (query, inner_product) in uniform(40, 20, random).rows().zip([false, true].into_iter().cycle()) {
        let exact = |list: u32| score(query, centroids.row(list as usize), inner_product);
        let found = table.nearest(query, inner_product, table.groups(), 10, &mut scratch);
        assert_eq!(found.len(), 10);
        // The query is quantized to bytes, so near ties may be swapped.
        for (found, expected) in found.iter().zip(brute_force(query, &centroids, inner_product)) {
            assert!((f64::from(found.score()) - exact(found.tag())).abs() < 0.1);
            assert!((exact(found.tag()) - exact(expected)).abs() < 0.1);
        }
        // One group holds too few lists, so the search must widen.
        assert_eq!(table.nearest(query, inner_product, 1, 200, &mut scratch).len(), 200);
    }
}

#[test]
fn graph_search_from_a_single_group_usually_finds_the_nearest_centroid() {
    let random = &mut Random::seed_from_u64(5);
    let assigner = Assigner::with_groups(1, Centroids::pack(&uniform(1000, 8, random), random).0, Effort::Fast, random);
    assert!(assigner.graph().is_some());
    let (points, mut scratch) = (uniform(300, 8, random), AssignScratch::default());
    let hits = points.rows().filter(|point| {
        assigner.primary_list(point, SearchHint::Unknown, &mut scratch).0
            == brute_force(point, &assigner.points, false)[0]
    });
    let hits = hits.count();
    assert!(hits >= 240, "{hits} of 300");
}

#[test]
fn spilled_lists_minimize_the_soar_loss() {
    let random = &mut Random::seed_from_u64(6);
    let assigner = Assigner::with_groups(1, Centroids::pack(&uniform(100, 8, random), random).0, Effort::Full, random);
    for point in uniform(50, 8, random).rows() {
        let mut entries = [ListAssignment::default(); 3];
        assert_eq!(assigner.lists(point, SearchHint::Unknown, &mut entries, &mut AssignScratch::default()), 3);
        let residual = |list: u32| point.iter().zip(assigner.points.row(list as usize)).map(|(p, c)| p - c).collect();
        let mut candidates = brute_force(point, &assigner.points, false)[..assigner.spill_candidates].to_vec();
        let mut chosen: Vec<Vec<f32>> = Vec::new();
        for entry in entries {
            let loss = |list: u32| {
                let s: Vec<f32> = residual(list);
                dot(&s, &s) + 2.0 * chosen.iter().map(|r| dot(&s, r).powi(2) / dot(r, r)).sum::<f64>()
            };
            candidates.sort_by(|&a, &b| loss(a).total_cmp(&loss(b)));
            assert_eq!(entry.list.0, candidates.remove(0));
            assert!((f64::from(entry.loss * entries[0].squared) / loss(entry.list.0) - 1.0).abs() < 1e-4);
            chosen.push(residual(entry.list.0));
        }
    }
}

#[test]
fn the_rotation_is_orthonormal_and_concentrates_the_variance() {
    let points = correlated(500, 24, 3, &mut Random::seed_from_u64(7));
    let [axes, principal] = Spectrum::measure(&points, 24);
    let directions: Vec<_> = principal.spans[0].directions.chunks(24).collect();
    for (i, direction) in directions.iter().enumerate() {
        assert!((0..24).all(|j| (dot(direction, directions[j]) - f64::from(i == j)).abs() < 1e-5));
        let variance = points.rows().map(|point| dot(point, direction).powi(2)).sum::<f64>() / 500.0;
        assert!((variance - principal.variances[i]).abs() < 1e-4);
    }
    assert_eq!(principal.variances.iter().filter(|&&variance| variance > 0.01).count(), 3);
    assert!(principal.distortion(32) < axes.distortion(32) / 10.0);
}

#[test]
fn code_estimates_are_close_to_true_distances() {
    // At rank 32 the codec does not rotate. At rank 8 it must, or 4 bytes would not meet the limit.
    let cases = [(Metric::L2, true, 32, 16), (Metric::L2, false, 32, 16), (Metric::Ip, true, 32, 16)];
    for (metric, nibbles, rank, bytes) in cases.into_iter().chain([(Metric::L2, true, 8, 4)]) {
        let random = &mut Random::seed_from_u64(8);
        let (space, inner_product) = (Space { dim: 32, dtype: Dtype::F32, metric }, metric == Metric::Ip);
        let (centroid, mut points) = ([0.5; 32], correlated(2100, 32, rank, random));
        let codec = Codec::train(space, points.clone(), vec![0.4; 32], nibbles, Some(bytes), random);
        points.values.iter_mut().for_each(|value| *value += 0.5);
        let projected = codec.project_all(&points);
        let projected_centroid = codec.project_all(&Points { values: centroid.to_vec(), width: 32 }).values;

        let (shape, mut scratch) = (codec.shape(), CodecScratch::default());
        let (mut block, mut entry) = (vec![0; shape.block_bytes()], vec![0; shape.entry_bytes()]);
        for lane in 0..BLOCK {
            let squared = squared_distance(points.row(lane), &centroid) as f32;
            codec.encode(projected.row(lane), &projected_centroid, squared, &mut entry, &mut scratch);
            shape.put(&mut block, lane, &entry);
        }
        let (mut table, mut best) = (Table::default(), Shortlist::default());
        let (mut error, mut error_without_codes) = (0.0, 0.0);
        for query in points.rows().skip(BLOCK).take(50) {
            let base = score(query, &centroid, inner_product);
            codec.table(query, &mut table, &mut scratch);
            best.reset(BLOCK);
            let run = CodeRun { blocks: &block, base: base as f32, open: &[] };
            let mut estimates = [0.0; BLOCK];
            kernels().scan_codes(&[run], 0, &table, &mut estimates);
            kernels().offer_all(&estimates, 0, &mut best);
            for estimate in best.sorted() {
                let point = points.row(estimate.tag() as usize);
                let truth = score(query, point, inner_product);
                let norm = if inner_product { 0.0 } else { squared_distance(point, &centroid) };
                error += (f64::from(estimate.score()) - truth).powi(2);
                error_without_codes += (base + norm - truth).powi(2);
            }
        }
        let ratio = error / error_without_codes;
        assert!(ratio < 0.015, "{metric}, rank {rank}, {shape:?}: {ratio}");
    }
}

#[test]
fn spilled_lists_are_sought_more_widely_in_many_dimensions() {
    let widths = [3, 64].map(|dim| {
        let random = &mut Random::seed_from_u64(9);
        let table = Centroids::pack(&uniform(2000, dim, random), random).0;
        let mut assigner = Assigner::with_groups(1, table, Effort::Fast, random);
        assigner.widen_for_spills(&uniform(200, dim, random));
        (assigner.spill_candidates, assigner.seed_count())
    });
    assert!(widths[0].0 < 24 && widths[0].1 < 8 && widths[1].0 > 24 && widths[1].1 > 16, "{widths:?}");
}

#[test]
fn no_list_is_spilled_into_another_cluster() {
    let random = &mut Random::seed_from_u64(11);
    // Two tight clusters of 14 centroids. The second is farther from the origin, but at right angles to the first.
    let mut centroids = uniform(28, 16, random);
    centroids.values.iter_mut().for_each(|value| *value *= 0.02);
    (0..28).for_each(|at| centroids.row_mut(at)[at / 14] += [1.0, 1.3][at / 14]);
    let mut assigner = Assigner::with_groups(1, Centroids::pack(&centroids, random).0, Effort::Full, random);
    assigner.widen(28, 0);
    let mut entries = [ListAssignment::default(); 3];
    assert_eq!(assigner.lists(&[0.0; 16], SearchHint::Unknown, &mut entries, &mut AssignScratch::default()), 3);
    assert!(entries.iter().all(|entry| entry.squared < 1.3));
}

#[test]
fn group_biases_change_no_score_and_stay_with_their_groups() {
    let random = &mut Random::seed_from_u64(10);
    let plain = Centroids::pack(&uniform(500, 20, random), random).0;
    let biases: Vec<_> = (0..plain.groups()).map(|group| group as f32).collect();
    assert!(plain.clone().with_biases(&biases[1..]).is_none());
    let biased = plain.clone().with_biases(&biases).unwrap();
    for (query, inner_product) in uniform(10, 20, random).rows().zip([false, true].into_iter().cycle()) {
        let [a, b] = [&plain, &biased].map(|table| {
            table.nearest(query, inner_product, table.groups(), 10, &mut RouteScratch::default()).to_vec()
        });
        assert!(a.iter().zip(&b).all(|(a, b)| a.tag() == b.tag() && (a.score() - b.score()).abs() < 1e-4));
    }
    let keep: Vec<_> = (0..plain.len()).map(|list| !plain.lists_of(1).contains(&list)).collect();
    assert_eq!(biased.retain(&keep).concat(&biased).biases(), [&biases[..1], &biases[2..], &biases].concat());
}
