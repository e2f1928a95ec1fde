//! Tests of the compaction policy's thresholds, and that rewriting segments keeps the rows.

use super::policy::needs_retraining;
use super::{compact, must_stall_writes, needs_compaction, repartition};
use crate::build::fixture::{Fixture, rows_of};
use crate::build::options::BuildOptions;
use crate::store::Version;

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
