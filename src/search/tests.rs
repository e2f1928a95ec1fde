//! Tests of planning and of each search stage, against sorting and brute force.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::interpolate::interpolate;
use super::lower_bounds::LowerBounds;
use super::probe::{Probe, merge_by_score};
use super::scan_list::ScanList;
use super::split_scan::SplitScan;
use super::top_k::{TopK, keep_best};
use super::{Batch, Found, Helpers, Hit, Job, Mode, Products, Rounds, SearchParams, StopReason};
use crate::build::BuildOptions;
use crate::build::fixture::{Fixture, rows_of, vectors};
use crate::quantize::{CodecScratch, Codes, ListId};
use crate::simd::{BLOCK, CodeRun, Shortlist, Table, kernels};
use crate::store::{Curve, RECALL_TARGETS, RowAddress, SearchSetting, Version};

const K: usize = 10;

fn params(mode: Mode, probes: Option<usize>, rerank: Option<usize>) -> SearchParams {
    SearchParams { mode, probes, rerank, ..SearchParams::default() }
}

/// `version` under a predicate that selects the ids below `end`.
fn ids_below(version: &Version, end: u64) -> Version {
    version.filtered(&format!(r#"{{"$id": {{"$lt": {end}}}}}"#).parse().unwrap()).unwrap()
}

/// 50 queries that are not rows of the index.
fn batch(version: &Version, params: SearchParams, k: usize) -> Batch {
    let queries = vectors(&Vec::from_iter(1_000_000..1_000_050));
    Batch::new(version.clone().into(), queries, params.plan(version, k, 50).unwrap())
}

/// Searches `batch` one round at a time, as a GPU or remote shards do.
fn round_by_round(batch: &Batch) -> Found {
    let mut rounds = Rounds::start(batch, None).unwrap();
    loop {
        match rounds.finish_round(batch, &rounds.next_round(batch).scan(None).unwrap()) {
            Some(found) => return found,
            None => rounds.route(batch).unwrap(),
        }
    }
}

fn distances_and_ids(found: &Found) -> Vec<Vec<(f32, u64)>> {
    found.hits.rows().map(|hits| hits.iter().map(|hit| (hit.distance, hit.id)).collect()).collect()
}

/// Each query's distances and ids, as the actors find them. It also checks that the single-query path gives the same.
fn search(batch: &Batch) -> Vec<Vec<(f32, u64)>> {
    let found = match batch.plan.keep {
        _ if !batch.needs_routing() => batch.scan(None).unwrap(),
        Some(_) => Rounds::start(batch, None).unwrap().finish(batch).unwrap(),
        None => round_by_round(batch),
    };
    let products = Products::new(0..batch.queries.len());
    batch.score_groups(&products);
    batch.project(&products);
    for (query, (hits, report)) in found.hits.rows().zip(&found.reports).enumerate() {
        for single in [None, Some(&products)].map(|products| batch.search_one(query, products).unwrap()) {
            assert_eq!((&single.hits[..], &single.report), (hits, report), "query {query} of {:?}", batch.plan);
        }
    }
    distances_and_ids(&found)
}

fn brute_force(batch: &Batch) -> Vec<Vec<(f32, u64)>> {
    let rows = rows_of(&batch.version);
    let squared = |a: &[u8], b: &[u8]| a.iter().zip(b).map(|(&a, &b)| u32::from(a.abs_diff(b)).pow(2)).sum::<u32>();
    let nearest = |query| {
        let all: BTreeSet<_> = rows.iter().map(|(id, row)| (squared(row, batch.queries.row(query)), *id)).collect();
        all.into_iter().take(batch.plan.k).map(|(distance, id)| (distance as f32, id)).collect()
    };
    (0..batch.queries.len()).map(nearest).collect()
}

#[test]
fn top_k_agrees_with_sorting_and_breaks_ties_by_id() {
    let pairs: Vec<(u64, u64)> = (0..300).map(|at| (at * 7 % 23, at * 101 % 300)).collect();
    let hit = |&(distance, id): &(u64, u64)| Hit::new(id, distance as f32);
    for k in [1, 20, 200, 300, 301] {
        let expected: Vec<_> = BTreeSet::from_iter(pairs.iter().copied()).into_iter().take(k).collect();
        let mut top = TopK::default();
        let bounds: Vec<_> = pairs.iter().map(|pair| top.offer(hit(pair), k)).collect();
        assert!(bounds[..k - 1].iter().all(Option::is_none));
        assert_eq!(bounds[299], expected.get(k - 1).map(|worst| worst.0 as f32));
        for mut hits in [top.hits().to_vec(), pairs.iter().map(hit).collect()] {
            keep_best(&mut hits, k);
            assert!(hits.iter().map(|hit| (hit.distance as u64, hit.id)).eq(expected.iter().copied()), "k = {k}");
        }
    }
}

#[test]
fn interpolation_reproduces_a_power_law() {
    let budget = |k: usize, recall: f64| (k as f64 / (1.0 - recall)) as f32;
    let mut curves = [1, 10, 100].map(|k| {
        let settings =
            RECALL_TARGETS.map(|recall| SearchSetting { probe_budget: budget(k, recall), groups: 4.0, keep: 2.0 });
        Curve { flat: settings.to_vec(), pq: Vec::new() }
    });
    for k in [1, 3, 10, 42, 100, 400] {
        for recall in [0.1f64, 0.3, 0.55, 0.95, 0.975, 0.999] {
            let found = interpolate(&curves, |curve| &curve.flat, k, recall).unwrap();
            assert!((found.probe_budget / budget(k, recall.max(0.3)) - 1.0).abs() < 1e-4, "k = {k}, recall {recall}");
        }
    }
    assert!(interpolate(&curves, |curve| &curve.flat, 10, 0.9995).is_none());
    assert!(interpolate(&curves, |curve| &curve.pq, 10, 0.5).is_none());

    // A curve that stops short of the target falls back on that of the next k, and keeps as many candidates.
    curves[1].flat.truncate(3);
    let found = interpolate(&curves, |curve| &curve.flat, 10, RECALL_TARGETS[3]).unwrap();
    assert!((found.probe_budget / budget(100, RECALL_TARGETS[3]) - 1.0).abs() < 1e-4 && found.keep == 20.0);
}

#[test]
fn the_planner_obeys_overrides_and_widens_under_a_predicate() {
    let version = &Fixture::new(4000, BuildOptions::default()).version;
    let plan = |params: SearchParams, version: &Version| params.plan(version, K, 1).unwrap();
    let fixed = plan(params(Mode::Auto, Some(7), Some(3)), version);
    assert_eq!((fixed.probes, fixed.entry_budget, fixed.min_share, fixed.rerank), (7, u64::MAX, 1.0, K));
    assert!(fixed.keep >= Some(K) && plan(params(Mode::Flat, Some(7), Some(3)), version).keep.is_none());
    assert!(plan(params(Mode::Auto, Some(usize::MAX), None), version).is_exact(version));
    assert!(plan(SearchParams { recall: 1.0, ..SearchParams::default() }, version).is_exact(version));

    let [auto, flat, pq] = [Mode::Auto, Mode::Flat, Mode::Pq].map(|mode| plan(params(mode, None, None), version));
    assert!(flat.keep.is_none() && !flat.is_exact(version) && pq.keep.is_some());
    assert_eq!(auto.cost, flat.cost.min(pq.cost));

    let (few, half) = (&ids_below(version, 20), &ids_below(version, 2000));
    assert!(plan(SearchParams::default(), few).is_exact(few));
    let wider = plan(params(Mode::Pq, None, None), half);
    assert!(wider.entry_budget > pq.entry_budget && wider.budget_factor.is_some());
    assert!(plan(params(Mode::Pq, Some(7), None), half).budget_factor.is_none());

    let without_codes = Fixture::new(400, BuildOptions::default().codes(Codes::None));
    assert!(params(Mode::Pq, None, None).plan(&without_codes.version, K, 1).is_err());
}

#[test]
fn one_probe_widens_until_it_covers_k_live_rows() {
    let fixture = Fixture::new(3000, BuildOptions::default());
    for version in [fixture.after(60..3000, 0..0), fixture.after(4..3000, 0..0), ids_below(&fixture.version, 60)] {
        for mode in [Mode::Flat, Mode::Pq] {
            let batch = batch(&version, params(mode, Some(1), None), K);
            let needed = K.min(version.matching_rows() as usize);
            for probes in batch.route().unwrap().unwrap().rows() {
                let runs = probes.iter().flat_map(|probe| version.vectors.runs(probe.list));
                let rows = runs.flat_map(|run| run.rows().map(move |row| RowAddress { segment: run.segment, row }));
                assert!(rows.filter(|&address| version.ids.is_live(address)).count() >= needed);
                assert!(probes.is_sorted_by_key(|probe| probe.score));
            }
            assert!(search(&batch).iter().all(|hits| hits.len() == needed), "{mode:?}");
        }
    }
}

#[test]
fn flat_and_pq_agree_with_brute_force() {
    for codes in [Codes::Pq4, Codes::Pq8] {
        let fixture = Fixture::new(3000, BuildOptions::default().codes(codes));
        let written = fixture.after((0..3000).step_by(5), 2900..3200);
        for version in [&fixture.version, &written, &ids_below(&written, 1500)] {
            let exact = batch(version, SearchParams::EXACT, K);
            let truth = brute_force(&exact);
            assert_eq!(search(&exact), truth);
            // With every list probed, only the codes can lose a neighbor, and a tenth of the rows is ample for them.
            assert_eq!(search(&batch(version, params(Mode::Pq, Some(usize::MAX), Some(300)), K)), truth);
            for mode in [Mode::Flat, Mode::Pq] {
                let found = search(&batch(version, params(mode, None, None), K));
                let right = found.iter().zip(&truth).flat_map(|(a, b)| a.iter().filter(|hit| b.contains(hit))).count();
                assert!(right >= 460, "{codes:?}, {mode:?}: {right} of 500 at a target of 0.95");
            }
        }
    }
}

#[test]
fn queries_stop_after_different_numbers_of_rounds_and_a_correction_widens_them() {
    let version = &Fixture::new(6000, BuildOptions::default()).version;
    for mode in [Mode::Flat, Mode::Pq] {
        let lists_probed = |correction| {
            let mut batch = batch(version, SearchParams { mode, correction, ..SearchParams::default() }, K);
            // On so small an index, the first round that is planned is long enough for every query.
            batch.plan.entry_budget = batch.plan.entry_budget * 2 / 3;
            let (found, truth) = (round_by_round(&batch), brute_force(&batch));
            let hits = distances_and_ids(&found);
            let right = hits.iter().zip(&truth).flat_map(|(a, b)| a.iter().filter(|hit| b.contains(hit))).count();
            assert!(right >= if correction > 1.0 { 498 } else { 465 }, "{mode:?}: {right} of 500");
            assert!(
                found
                    .reports
                    .iter()
                    .all(|report| matches!(report.work.stop, StopReason::Target | StopReason::AllLists))
            );
            let rounds: BTreeSet<_> = found.reports.iter().map(|report| report.work.rounds).collect();
            assert!(correction > 1.0 || rounds.len() > 1, "{mode:?}: {rounds:?}");
            found.reports.iter().map(|report| report.work.lists_probed).sum::<u64>()
        };
        assert!(lists_probed(30.0) > 2 * lists_probed(1.0), "{mode:?}");
    }
}

#[test]
fn hits_without_evidence_from_a_shard_of_an_earlier_release_end_the_search() {
    let version = &Fixture::new(6000, BuildOptions::default()).version;
    let batch = batch(version, params(Mode::Pq, None, None), K);
    let mut rounds = Rounds::start(&batch, None).unwrap();
    let (first, mut bare) = (rounds.next_round(&batch).scan(None).unwrap(), crate::ragged::Ragged::default());
    first.hits.rows().for_each(|hits| bare.push(hits.iter().map(|hit| Hit::new(hit.id, hit.distance))));
    let found = rounds.finish_round(&batch, &Found { hits: bare, reports: first.reports.clone() }).unwrap();
    assert_eq!(distances_and_ids(&found), distances_and_ids(&first));
}

#[test]
fn a_scan_in_parts_keeps_the_same_entries_whoever_scans_them() {
    let whole = &Fixture::new(4000, BuildOptions::default()).version;
    for (version, limit) in
        [(whole.clone(), f32::INFINITY), (ids_below(whole, 1500), f32::INFINITY), (whole.clone(), 0.0)]
    {
        let batch = batch(&version, params(Mode::Pq, Some(30), None), K);
        let (probes, mut table) = (batch.route().unwrap().unwrap(), Table::default());
        let codec = version.model().codec.as_ref().unwrap();
        codec.table(&batch.points(0..1), &mut table, &mut CodecScratch::default());
        let compare = |scan_list: &ScanList, runs: &[CodeRun]| {
            let best_of = |scan: &mut dyn FnMut(&mut Shortlist)| {
                let mut best = Shortlist::default();
                best.reset(70);
                best.ignore_above(limit);
                scan(&mut best);
                best.sorted().to_vec()
            };
            let (mut bounds, blocks) = (LowerBounds::default(), 0..scan_list.len() / BLOCK);
            let expected = best_of(&mut |best| bounds.scan((scan_list, runs), &table, None, best));
            assert_eq!(expected.len() == 70, limit.is_infinite());
            assert_eq!(best_of(&mut |best| bounds.offer_again(scan_list, best)), expected);
            let scan = |block: usize, bounds: &mut [f32]| {
                let (number, skip) = scan_list.run_of(block);
                kernels().scan_codes(&runs[number..], skip, &table, bounds);
            };
            for (parts, is_helped) in [(2, true), (5, true), (5, false), (blocks.len() / 2, true)] {
                let split = SplitScan::new(batch.version.clone(), (scan_list, runs), &table, (blocks.clone(), parts));
                std::thread::scope(|scope| drop(is_helped.then(|| scope.spawn(|| split.take_parts()))));
                let mut bounds = vec![0.0; scan_list.len()];
                split.finish(blocks.clone(), &mut bounds, scan);
                assert_eq!(best_of(&mut |best| kernels().offer_all(&bounds, 0, best)), expected, "{parts} parts");
            }
            Ok(())
        };
        ScanList::default().with_runs(&version, probes.row(0), compare).unwrap();
    }
}

#[test]
fn helpers_do_not_change_the_answers() {
    // A scan of all its codes has several pieces, and is long enough to wake a helper.
    let version = &Fixture::new(50_000, BuildOptions::default().lists_per_vector(4).code_bytes(8)).version;
    let pool = Arc::new(rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap());
    for rerank in [None, Some(40)] {
        let mut batch = batch(version, params(Mode::Pq, Some(version.lists()), rerank), K);
        let answers =
            |batch: &Batch| (0..10).map(|query| batch.search_one(query, None).unwrap().hits).collect::<Vec<_>>();
        let (alone, helpers) = (answers(&batch), Helpers::new(&pool));
        helpers.allow(3);
        batch.helpers = Some(helpers.clone());
        assert_eq!(answers(&batch), alone);
        assert!(helpers.jobs_offered() > 0);
    }
}

#[test]
fn a_job_with_parts_left_is_not_displaced_by_a_later_one() {
    struct Once(AtomicBool);
    impl Job for Once {
        fn take_parts(&self) {
            self.0.store(false, Relaxed);
        }

        fn has_parts(&self) -> bool {
            self.0.load(Relaxed)
        }
    }
    let (helpers, [first, second]) = (Helpers::default(), [(); 2].map(|()| Arc::new(Once(true.into()))));
    helpers.offer(&first);
    helpers.offer(&second);
    assert!(!helpers.help_until(|| false) && !first.has_parts() && second.has_parts());
    helpers.offer(&second);
    assert!(helpers.help_until(|| !second.has_parts()));
}

#[test]
fn two_sorted_runs_of_probes_are_merged() {
    for (middle, later) in [(0, 5), (5, 0), (20, 3), (20, 40), (3, 40)] {
        let scores = (0..middle).map(|at| 3 * at).chain((0..later).map(|at| 2 * at + 1));
        let mut probes: Vec<_> =
            scores.zip(0..).map(|(score, list)| Probe { list: ListId(list), score: score as f32 }).collect();
        let mut expected = probes.clone();
        expected.sort_by(|a, b| a.score.total_cmp(&b.score));
        merge_by_score(&mut probes, middle);
        assert!(probes.iter().map(|probe| probe.list).eq(expected.iter().map(|probe| probe.list)));
    }
}

#[test]
fn merged_runs_have_the_entries_of_the_segments_and_give_the_same_hits() {
    let Fixture { version, directory, monitor, .. } = &Fixture::new(6000, BuildOptions::default().lists_per_vector(3));
    let snapshot = crate::build::repartition(&version.snapshot, 40, directory.path(), monitor).unwrap();
    let (plain, merged) = (Version::from(snapshot.clone()), Version::for_searches(snapshot, None));
    let entries = |version: &Version, list: ListId| {
        let (shape, mut all) = (version.model().code_shape().unwrap(), BTreeSet::new());
        for (run, entry) in
            version.vectors.scanned_runs(list).iter().flat_map(|run| (0..run.entries).map(move |entry| (run, entry)))
        {
            let (mut code, block) = (vec![0; shape.entry_bytes()], entry as usize / BLOCK * shape.block_bytes());
            shape.get(&version.vectors.blocks(run)[block..], entry as usize % BLOCK, &mut code);
            all.insert((version.vectors.address(run, entry).unwrap(), code));
        }
        (all, version.vectors.list_size(list).primary_rows)
    };
    let lists = || (0..plain.lists() as u32).map(ListId);
    let runs = |version: &Version| lists().map(|list| version.vectors.scanned_runs(list).len()).sum::<usize>();
    assert!(3 * runs(&merged) < runs(&plain) && lists().all(|list| entries(&plain, list) == entries(&merged, list)));
    for end in [6000, 3000, 100] {
        let hits = |version| search(&batch(&ids_below(version, end), params(Mode::Pq, Some(9), Some(5000)), K));
        assert_eq!(hits(&plain), hits(&merged));
    }
}
