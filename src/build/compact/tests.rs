//! Tests of the compaction policy's thresholds, and that rewriting segments keeps the rows.

use std::collections::{BTreeMap, BTreeSet};

use rand::{RngExt, SeedableRng};

use super::policy::needs_retraining;
use super::{Compaction, compact, must_stall_writes, needs_compaction, repartition};
use crate::attributes::Attributes;
use crate::build::encoder::Encoder;
use crate::build::fixture::{Fixture, rows_of, vectors};
use crate::build::options::BuildOptions;
use crate::quantize::{ListId, Random};
use crate::store::{Change, Snapshot, Version, find_duplicate_id, records_of};

#[test]
fn the_policy_acts_exactly_at_its_thresholds() {
    let fixture = Fixture::new(600, BuildOptions::default().memory(64 << 20));
    // Whether `rule` is false at one less than `threshold` and true at it, for a snapshot said to have `rows`.
    let starts_at = |rule: fn(&Version) -> bool, rows, field: fn(&mut Version) -> &mut u64, threshold: u64| {
        let mut snapshot = (*fixture.version.snapshot).clone();
        snapshot.rows = rows;
        let mut version = Version::from(snapshot);
        [threshold - 1, threshold].map(|value| {
            *field(&mut version) = value;
            rule(&version)
        }) == [false, true]
    };
    for (rows, changed, oversized, stall) in [(600, 1024, 512, 50_000), (800_000, 100_000, 4000, 800_000)] {
        assert!(starts_at(needs_compaction, rows, |version| &mut version.backlog.added, changed));
        assert!(starts_at(needs_compaction, rows, |version| &mut version.backlog.dead, changed));
        assert!(starts_at(needs_compaction, rows, |version| &mut version.backlog.attribute_writes, changed));
        assert!(starts_at(needs_compaction, rows, |version| &mut version.backlog.oversized, oversized));
        assert!(starts_at(needs_compaction, rows, |version| &mut version.backlog.bytes, 16 << 20));
        assert!(starts_at(must_stall_writes, rows, |version| &mut version.backlog.added, stall));
        assert!(starts_at(must_stall_writes, rows, |version| &mut version.backlog.bytes, 32 << 20));
    }
    let retrains = |deletes, upserts| needs_retraining(&fixture.after(deletes, upserts), &[]);
    assert!(!retrains(0..0, 600..1199) && retrains(0..0, 600..1200), "the rows have doubled");
    assert!(!retrains(0..399, 0..0) && retrains(0..400, 0..0), "the rows have fallen to a third");
    assert!(!retrains(0..0, 0..599) && retrains(0..0, 0..600), "every row was written again");
}

#[test]
fn merge_and_repartition_keep_the_rows() {
    let fixture = Fixture::new(2000, BuildOptions::default());
    let version = fixture.after((0..2000).step_by(9), 1950..2100);
    let expected = rows_of(&version);
    assert!(expected.iter().map(|row| row.0).eq((0..2100).filter(|&id| id % 9 != 0 || id >= 1950)));

    let mut snapshot = compact(&version, None, fixture.directory.path(), &fixture.monitor).unwrap();
    assert!(snapshot.manifest.model == version.snapshot.manifest.model, "a merge keeps the model");
    assert!(rows_of(&snapshot.clone().into()) == expected);
    for parts in [7, 3, 1] {
        let next = repartition(&snapshot, parts, fixture.directory.path(), &fixture.monitor).unwrap();
        let sizes: Vec<usize> = next.segments.iter().map(|segment| segment.rows() as usize).collect();
        assert!(sizes.len() == parts && sizes.iter().all(|size| size.abs_diff(expected.len() / parts) <= 1));
        assert!(next.entries == snapshot.entries && rows_of(&next.clone().into()) == expected);
        snapshot = next;
    }
}

#[test]
fn a_segment_is_rewritten_only_once_a_fifth_of_it_is_dead() {
    let fixture = Fixture::new(2000, BuildOptions::default());
    let (mut version, segments) = (fixture.version.clone(), fixture.version.snapshot.manifest.segments.clone());
    for (deletes, is_kept) in [(0..20, true), (20..399, true), (399..400, false)] {
        version.apply(&Change { deletes: deletes.clone().collect(), ..Change::default() });
        let snapshot = compact(&version, None, fixture.directory.path(), &fixture.monitor).unwrap();
        let manifest = &snapshot.manifest;
        assert_eq!((manifest.segments == segments, manifest.tombstones.is_some()), (is_kept, is_kept));
        // A node that has only the metadata knows the same list sizes.
        let routing = Snapshot::from_metadata(fixture.directory.path(), &snapshot.metadata(), None).unwrap().into();
        version = snapshot.into();
        let sizes = |of: &Version| {
            Vec::from_iter((0..of.lists() as u32).map(|list| of.vectors.list_size(ListId(list)).primary_rows))
        };
        assert!(sizes(&version) == sizes(&routing) && sizes(&version).iter().sum::<u64>() == 2000 - deletes.end);
        let sample = version.snapshot.sample(2000, &mut Random::seed_from_u64(0));
        assert!(sample.into_iter().eq(version.live_rows(|_| true)));
        assert!(rows_of(&version).iter().map(|row| row.0).eq(deletes.end..2000));
    }
}

/// A row's id, lists with their codes, and vector. The order of its spilled entries means nothing.
type Row = (u64, BTreeSet<(u32, Vec<u8>)>, Vec<u8>);

fn entries_of(version: &Version, records: &[u8]) -> Vec<Row> {
    let shape = version.snapshot.record_shape();
    let parse = |record: &[u8]| {
        let mut copy = record.to_vec();
        let entry = |at| shape.list(record, at).map(|list| (list.0, shape.set_entry(&mut copy, at, list).to_vec()));
        let entries = (0..shape.entries).filter_map(entry).collect();
        (u64::from_le_bytes(record[..8].try_into().unwrap()), entries, shape.vector(record).to_vec())
    };
    let mut rows: Vec<_> = records.chunks(shape.size()).map(parse).collect();
    rows.sort_unstable();
    rows
}

/// A model-based test with segments of about 100 rows, so that a small index has several levels.
#[test]
fn random_writes_pass_through_the_levels_unchanged() {
    let Fixture { version, directory, monitor, .. } = &Fixture::new(4000, BuildOptions::default().lists_per_vector(2));
    let mut snapshot = repartition(&version.snapshot, 40, directory.path(), monitor).unwrap();
    snapshot.manifest.training.build_params.memory = 50_000;
    let (mut version, random) = (Version::from(snapshot), &mut Random::seed_from_u64(2));
    let all_records = |version: &Version| {
        let sources = 0..=version.snapshot.segments.len() as u32;
        records_of(&version.vectors, &sources.flat_map(|source| version.listed_rows(source)).collect::<Vec<_>>())
            .unwrap()
    };
    let rows = entries_of(&version, &all_records(&version)).into_iter();
    let mut model: BTreeMap<u64, _> = rows.map(|row| (row.0, (row, Attributes::default()))).collect();
    let (encoder, mut most_upper, mut tombstones) = (Encoder::from_snapshot(&version.snapshot), 0, 0);
    for turn in 0..40 {
        let mut draw = |count| Vec::from_iter(BTreeSet::from_iter((0..count).map(|_| random.random_range(0..6000u64))));
        let (deletes, upserts, changed) = (draw(30), draw(if turn % 5 == 4 { 0 } else { 120 }), draw(3));
        let values = vectors(&Vec::from_iter(upserts.iter().map(|id| id + 10_000 * turn)));
        let records = encoder.records(&values, &upserts, monitor).unwrap();
        let attributes = Attributes::default().with("turn", turn as i64);
        let attributes: Vec<_> = changed.iter().chain(&upserts).map(|&id| (id, attributes.clone())).collect();
        model.retain(|id, _| !deletes.contains(id));
        model.extend(entries_of(&version, &records).into_iter().map(|row| (row.0, (row, Attributes::default()))));
        attributes.iter().for_each(|(id, new)| model.get_mut(id).into_iter().for_each(|row| row.1 = new.clone()));
        version.apply(&Change { deletes, records, attributes, ..Change::default() });

        // This is what a backup does.
        let mut copy = Version::from(version.snapshot.clone());
        copy.apply(&version.to_change().unwrap());
        assert!(rows_of(&copy) == rows_of(&version));

        let generation = version.snapshot.manifest.generation + 1;
        let next = Compaction::new(&version, None, generation, directory, monitor).unwrap().flush().unwrap();
        let mut next = Snapshot::open(directory, next.manifest, &[]).unwrap();
        (most_upper, tombstones) = (most_upper.max(next.manifest.upper_segments.len()), tombstones + next.dead.count);
        if turn == 39 {
            next = repartition(&next, 3, directory.path(), monitor).unwrap();
            assert!(next.manifest.upper_segments.is_empty() && next.dead.count == 0);
        }
        assert_eq!((find_duplicate_id(&next, monitor).unwrap(), next.rows), (None, model.len() as u64));
        version = next.into();
        assert!(entries_of(&version, &all_records(&version)).iter().eq(model.values().map(|row| &row.0)));
        for id in (0..6000).filter(|id| id % 4 == turn % 4) {
            let found = version.ids.find(id).map(|address| version.attributes.get(address).unwrap());
            assert_eq!(found.as_ref(), model.get(&id).map(|row| &row.1), "id {id} in turn {turn}");
        }
    }
    assert!(most_upper > 8 && tombstones > 1000, "{most_upper} upper segments, {tombstones} tombstones");
}
