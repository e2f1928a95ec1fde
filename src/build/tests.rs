//! Tests of sizing, buckets and calibration, and of predicates across writes and a compaction.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::attributes::AttributeSpool;
use super::buckets::Buckets;
use super::destination::Destination;
use super::fixture::{Fixture, rows_of, vectors};
use super::sizing::Sizing;
use super::{BuildOptions, Encoder, Source, build, compact};
use crate::attributes::{Attributes, Filter};
use crate::gpu::Device;
use crate::monitor::Monitor;
use crate::quantize::{ListId, Space};
use crate::search::{Batch, SearchParams, query_cost};
use crate::store::{CALIBRATED_KS, Change, FileName, Follower, Manifest, Snapshot, Version};
use crate::vectors::{Dtype, Metric};

fn attributes(seed: u64) -> Attributes {
    if seed.is_multiple_of(5) {
        Attributes::default()
    } else {
        Attributes::default().with("n", (seed * 37 % 100) as i64)
    }
}

/// Checks each predicate's rows against `model`, and that a search finds only those.
fn check_predicates(version: &Version, model: &BTreeMap<u64, Attributes>) {
    for text in [
        r#"{"n": 3}"#,
        r#"{"n": {"$gte": 10, "$lt": 90}}"#,
        r#"{"n": {"$ne": 3}}"#,
        r#"{"n": {"$exists": false}}"#,
        r#"{"$or": [{"n": {"$in": [1, 2]}}, {"$id": {"$gte": 7900}}]}"#,
        r#"{"n": {"$lt": 50}, "$id": {"$lt": 100}}"#,
    ] {
        let filter: Filter = text.parse().unwrap();
        let expected: Vec<u64> = model.iter().filter(|row| filter.matches(*row.0, row.1)).map(|row| *row.0).collect();
        let filtered = version.filtered(&filter).unwrap();
        let mut found: Vec<u64> = filtered.live_rows(|_| true).map(|address| filtered.vectors.id(address)).collect();
        found.sort_unstable();
        assert!(found == expected && filtered.matching_rows() == expected.len() as u64, "{text}");

        for mode in [crate::Mode::Flat, crate::Mode::Pq] {
            let plan = SearchParams { mode, probes: Some(8), ..SearchParams::default() }.plan(&filtered, 5, 1).unwrap();
            let hits = Batch::new(filtered.clone().into(), vectors(&[1]), plan).search_one(0, None).unwrap().hits;
            assert!(hits.len() == 5 && hits.iter().all(|hit| expected.contains(&hit.id)), "{text}");
        }
    }
}

#[test]
fn predicates_follow_writes_and_compaction() {
    let (folder, monitor) = (tempfile::tempdir().unwrap(), Arc::<Monitor>::default());
    let ids: Vec<u64> = (0..8000).collect();
    let rows: Vec<Attributes> = ids.iter().map(|&id| attributes(id)).collect();
    let source = Source::from(vectors(&ids)).ids(&ids).attributes(&rows);
    let options = BuildOptions::default().device(Device::Cpu);
    let directory = build(&folder.path().join("index"), &source, &options, &monitor).unwrap();
    let mut version = Version::clone(&Follower::open_in(&directory).unwrap().version);
    let mut model: BTreeMap<u64, Attributes> = ids.iter().copied().zip(rows.iter().cloned()).collect();
    check_predicates(&version, &model);

    let encoder = Encoder::from_snapshot(&version.snapshot);
    for round in 0..3 {
        let deletes: Vec<u64> = (round..8200).step_by(41).collect();
        let upserts: Vec<u64> = (7950 + 60 * round..8050 + 60 * round).collect();
        let changed: Vec<_> = (round..8200).step_by(7).map(|id| (id, attributes(id + round + 1))).collect();
        model.retain(|id, _| !deletes.contains(id));
        model.extend(upserts.iter().map(|&id| (id, Attributes::default())));
        changed.iter().for_each(|(id, new)| _ = model.entry(*id).and_modify(|old| *old = new.clone()));
        let records = encoder.records(&vectors(&upserts), &upserts, &monitor).unwrap();
        version.apply(&Change { deletes, records, attributes: changed, ..Change::default() });
        check_predicates(&version, &model);
    }
    check_predicates(&compact(&version, None, directory.path(), &monitor).unwrap().into(), &model);
}

#[test]
fn sizing_stays_within_the_memory_limit() {
    for (dim, memory) in [(8, 32 << 20), (128, 32 << 20), (4096, 32 << 20), (768, 4 << 30)] {
        let space = Space { dim, dtype: Dtype::F32, metric: Metric::L2 };
        for rows in [0, 1, 1000, 1_000_000, 1_000_000_000] {
            let sizing = Sizing::new(space, rows, &BuildOptions::default().memory(memory as u64)).unwrap();
            assert!(sizing.lists >= 1 && sizing.chunk_rows >= 1 && sizing.sample <= rows as usize);
            assert!(sizing.sample >= sizing.lists.min(rows as usize), "too few rows to train {rows} x {dim}");
            // Two chunks are in memory at once, and at least the `f32` values of the centroids and the sample.
            let chunks_and_centroids = (2 * sizing.chunk_rows + sizing.lists) * 4 * dim;
            assert!(chunks_and_centroids + (sizing.sample + sizing.held_out) * 4 * dim <= memory, "{rows} x {dim}");
            assert!(chunks_and_centroids + sizing.memory <= memory, "{rows} x {dim}");
        }
    }
}

#[test]
fn the_largest_memory_limit_does_not_overflow() {
    assert_eq!(Fixture::new(600, BuildOptions::default().memory(u64::MAX)).version.rows, 600);
}

#[test]
fn too_many_lists_are_refused_with_a_memory_limit_that_suffices() {
    let space = Space { dim: 128, dtype: Dtype::F32, metric: Metric::L2 };
    let size = |mib: u64| Sizing::new(space, 1 << 30, &BuildOptions::default().lists(100_000).memory(mib << 20));
    let message = size(32).err().unwrap().to_string();
    let needed: u64 = message.split(' ').find_map(|word| word.strip_suffix("MiB;")).unwrap().parse().unwrap();
    assert!(size(needed).is_ok_and(|sizing| sizing.lists == 100_000) && size(needed - 1).is_err());
}

#[test]
fn buckets_write_the_same_rows_whether_or_not_they_spill() {
    let Fixture { version, directory, monitor, .. } = &Fixture::new(2000, BuildOptions::default());
    let (encoder, ids) = (Encoder::from_snapshot(&version.snapshot), (0..2000).collect::<Vec<u64>>());
    let records = encoder.records(&vectors(&ids), &ids, monitor).unwrap();
    let renumber: Vec<_> = (0..version.lists() as u32).map(|list| Some(ListId(list))).collect();
    for (generation, memory, spills) in [(10, 64 << 20, false), (11, 64 << 10, true)] {
        let to = Destination { directory, generation, queries: None, recent: &[], gpu: None, monitor };
        let mut buckets = Buckets::new(&encoder, &version.space().points(&vectors(&ids)), 2000, memory, to);
        records.chunks(130 * encoder.shape().size()).for_each(|chunk| buckets.distribute(chunk).unwrap());
        let spill_file = directory.path_of(FileName::Spill(0).of(generation));
        assert_eq!((spill_file.exists(), buckets.list_sizes().iter().sum()), (spills, 2000u64));

        let segments = buckets.write_segments(&renumber, version.snapshot.outlier_rule()).unwrap();
        assert_eq!((spill_file.exists(), segments.len() > 1), (false, spills));
        let manifest = Manifest { segments, ..version.snapshot.manifest.clone() };
        assert!(rows_of(&Snapshot::open(directory, manifest, &[]).unwrap().into()) == rows_of(version));
    }
}

#[test]
fn a_higher_recall_target_is_never_cheaper() {
    let version = &Fixture::new(3000, BuildOptions::default()).version;
    let calibration = version.calibration();
    for (curve, k) in calibration.curves.iter().zip(CALIBRATED_KS) {
        for (settings, flat_batch) in [(&curve.flat, Some(super::cost::REFERENCE_BATCH)), (&curve.pq, None)] {
            let cost = |&setting| query_cost(version, setting, calibration.adaptive_probing, k, flat_batch);
            let costs: Vec<f64> = settings.iter().map(cost).collect();
            assert!(costs.len() >= 10 && costs.is_sorted() && costs[0] < costs[9], "k = {k}: {costs:?}");
        }
    }
    assert_eq!(Fixture::new(299, BuildOptions::default()).version.calibration().queries, 0);
}

/// The memory limit is far below what a build accepts, so that every step goes through its temporary file.
#[test]
fn attributes_reach_their_rows_in_many_segments_with_little_memory() {
    let Fixture { version, directory, monitor, .. } = &Fixture::new(3000, BuildOptions::default());
    let mut snapshot = super::repartition(&version.snapshot, 7, directory.path(), monitor).unwrap();
    snapshot.manifest.training.build_params.memory = 20_000;
    let (ids, mut spool) = (Vec::from_iter((0..3000).map(|at| at * 7 % 3000)), AttributeSpool::new(directory));
    spool.push(&ids, &Vec::from_iter(ids.iter().map(|&id| attributes(id)))).unwrap();
    let built = Version::from(spool.attach(snapshot, monitor).unwrap());
    let copied = Version::from(super::repartition(&built.snapshot, 3, directory.path(), monitor).unwrap());
    for version in [built, copied] {
        assert!(ids.iter().all(|&id| version.attributes.get(version.ids.find(id).unwrap()).unwrap() == attributes(id)));
        assert_eq!(version.filtered(&r#"{"n": 37}"#.parse().unwrap()).unwrap().matching_rows(), 30);
    }
}
