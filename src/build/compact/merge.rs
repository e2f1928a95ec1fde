//! The merge step of a compaction: moves the delta (rows written since the snapshot) into segments, carries out the
//! merges that `levels` chooses, and stores the tombstones of the segments that stay.
//!
//! Rows are copied as *records* (id, lists, PQ codes and vector), so they keep their codes, except in the merge after an
//! upgrade. Only the records of one new segment are in memory at a time.

use std::collections::BTreeSet;
use std::ops::Range;

use super::levels::{self, CHEAP_SEGMENTS, Source, Target, cut_by_blocks, cut_evenly, max_rows};
use crate::build::cost::search_cost;
use crate::build::destination::Destination;
use crate::build::encoder::Encoder;
use crate::build::tombstones::store_tombstones;
use crate::error::Result;
use crate::quantize::ListId;
use crate::ragged::Ragged;
use crate::store::{FileName, FileRef, RowAddress, Snapshot, Version, records_of, write_segment};

/// Bytes of records that are encoded again at a time, which bounds the temporary memory. Heuristic.
const RECODE_BYTES: usize = 4 << 20;

/// A row's primary (nearest) list, and its address.
type ListedRow = (ListId, RowAddress);

/// Writes a snapshot of the live rows of `version`, with the old calibration. `original` is the version being
/// compacted, and `version` is either the same or the result of splitting some of its lists, or of upgrading it.
pub(super) fn merge(version: &Version, original: &Version, to: Destination) -> Result<Snapshot> {
    let snapshot = &*version.snapshot;
    let is_upgrade = original.snapshot.needs_upgrade() && !snapshot.needs_upgrade();
    let mut sources = sources(version, original);
    sources.iter_mut().for_each(|source| source.must_rewrite |= is_upgrade);
    let (owners, changed) = (snapshot.segment_by_list(), (version.backlog.added, version.backlog.dead));
    let targets = levels::plan(&sources, &owners, snapshot.planned_rows() as u64, changed);

    let mut writer = SegmentWriter::new(version, to);
    writer.encoder = is_upgrade.then(|| Encoder::from_snapshot(snapshot));
    let mut merger = Merger { writer, sources: &sources, owners: &owners, targets: &targets, outputs: Vec::new() };
    merger.write_base_level()?;
    merger.write_upper_levels()?;
    let Merger { mut outputs, .. } = merger;
    // Upper segments lie beside the base segments of their lists, so that a range of segments is about a range of lists.
    outputs.sort_by_key(|output| (output.owner, output.is_upper));

    let mut manifest = snapshot.manifest.at_generation(to.generation);
    let kept: BTreeSet<u32> = outputs.iter().filter_map(|output| output.kept).collect();
    verify_deleted_from(version, &kept, to.generation)?;
    let name = FileName::Tombstones.of(to.generation);
    manifest.tombstones = store_tombstones(version, kept.into_iter(), to.directory, &name)?;
    let upper = outputs.iter().filter(|output| output.is_upper);
    manifest.upper_segments = upper.map(|output| output.file.name.clone()).collect();
    manifest.segments = outputs.into_iter().map(|output| output.file).collect();
    let training = &mut manifest.training;
    // The baseline for detecting drift in search cost, if the manifest has none yet.
    training.cost.get_or_insert_with(|| search_cost(&original.snapshot));
    training.written += original.backlog.added;
    training.uncalibrated += changed.0 + changed.1;
    Snapshot::open(to.directory, manifest, &[snapshot])
}

/// Describes each segment of `version`, and then its delta.
fn sources(version: &Version, original: &Version) -> Vec<Source> {
    let snapshot = &*version.snapshot;
    let describe = |(is_upper, number): (bool, u32)| {
        let dead = snapshot.dead.count_in(number);
        let live = u64::from(snapshot.segments[number as usize].rows()) - dead;
        Source { lists: snapshot.list_range(number), live, dead, is_upper, must_rewrite: false }
    };
    let mut sources: Vec<Source> = snapshot.upper_levels().into_iter().zip(0..).map(describe).collect();
    for address in version.ids.deleted_rows() {
        let source = &mut sources[address.segment as usize];
        (source.live, source.dead) = (source.live - 1, source.dead + 1);
        // A split has moved this row. Attributes are copied only from segments that are rewritten.
        source.must_rewrite |= original.ids.is_live(address);
    }
    let lists = || version.listed_rows(snapshot.segments.len() as u32).map(|(list, _)| list.0);
    let (first, last, live) = (lists().min().unwrap_or(0), lists().max().unwrap_or(0), lists().count() as u64);
    sources.push(Source { lists: first..=last, live, dead: 0, is_upper: true, must_rewrite: true });
    sources
}

/// A segment of the next snapshot.
struct Output {
    file: FileRef,
    /// Its number in the old snapshot, if it is kept.
    kept: Option<u32>,
    is_upper: bool,
    /// The old base segment of its middle list.
    owner: u32,
}

struct Merger<'a> {
    writer: SegmentWriter<'a>,
    sources: &'a [Source],
    /// By list, its base segment.
    owners: &'a [u32],
    targets: &'a [Target],
    outputs: Vec<Output>,
}

impl Merger<'_> {
    fn keep(&mut self, number: u32, owner: u32) {
        let file = self.writer.version.snapshot.manifest.segments[number as usize].clone();
        self.outputs.push(Output { file, kept: Some(number), is_upper: self.sources[number as usize].is_upper, owner });
    }

    /// The live rows of the upper sources that have this target.
    fn upper_rows(&self, target: Target) -> Vec<ListedRow> {
        let chosen = (0..self.sources.len()).filter(|&at| self.sources[at].is_upper && self.targets[at] == target);
        chosen.flat_map(|at| self.writer.version.listed_rows(at as u32)).collect()
    }

    fn write_base_level(&mut self) -> Result<()> {
        let (version, rows) = (self.writer.version, self.upper_rows(Target::Base));
        let by_owner = rows.iter().map(|&row| (self.owners[row.0.index()] as usize, row));
        let incoming = Ragged::group_by_row(self.sources.len(), by_owner);
        drop(rows);
        for (incoming, number) in incoming.rows().zip(0..) {
            self.writer.to.monitor.report("compacting", number.into(), Some(self.sources.len() as u64))?;
            let is_base = !self.sources[number as usize].is_upper;
            if is_base && incoming.is_empty() && self.targets[number as usize] == Target::Keep {
                self.keep(number, number);
                continue;
            }
            let own = is_base.then(|| version.listed_rows(number)).into_iter().flatten();
            let mut rows: Vec<ListedRow> = own.chain(incoming.iter().copied()).collect();
            rows.sort_by_key(|row| row.0);
            for part in cut_evenly(rows.len(), rows.len().div_ceil(max_rows(version.snapshot.planned_rows()))) {
                let file = self.writer.write(&rows[part])?;
                self.outputs.push(Output { file, kept: None, is_upper: false, owner: number });
            }
        }
        Ok(())
    }

    fn write_upper_levels(&mut self) -> Result<()> {
        let (owners, max_rows) = (self.owners, max_rows(self.writer.version.snapshot.planned_rows()));
        let owner = |first: u32, last: u32| owners[first.midpoint(last) as usize];
        for (at, source) in self.sources.iter().enumerate().filter(|(_, source)| source.is_upper) {
            if self.targets[at] == Target::Keep {
                self.keep(at as u32, owner(*source.lists.start(), *source.lists.end()));
            } else if self.targets[at] == Target::Tier(at) {
                let mut rows = self.upper_rows(Target::Tier(at));
                rows.sort_by_key(|row| row.0);
                for Range { start, end } in cut_by_blocks(&rows, |row| row.0.0, max_rows) {
                    let (file, owner) =
                        (self.writer.write(&rows[start..end])?, owner(rows[start].0.0, rows[end - 1].0.0));
                    self.outputs.push(Output { file, kept: None, is_upper: true, owner });
                }
            }
        }
        Ok(())
    }
}

/// Writes rows of a version as the segments of a new generation.
pub(super) struct SegmentWriter<'a> {
    version: &'a Version,
    to: Destination<'a>,
    /// With one, every row is encoded again.
    encoder: Option<Encoder>,
    /// By old segment, whether its checksums have been verified.
    is_verified: Vec<bool>,
    written: usize,
}

impl<'a> SegmentWriter<'a> {
    pub(super) fn new(version: &'a Version, to: Destination<'a>) -> Self {
        Self { version, to, encoder: None, is_verified: vec![false; version.snapshot.segments.len()], written: 0 }
    }

    pub(super) fn write(&mut self, rows: &[ListedRow]) -> Result<FileRef> {
        let (snapshot, to) = (&*self.version.snapshot, self.to);
        for segment in rows.iter().map(|row| row.1.segment).filter(|&segment| !snapshot.is_delta(segment)) {
            if !std::mem::replace(&mut self.is_verified[segment as usize], true) {
                // Verify what is about to be copied, or corrupt data would get a valid new checksum.
                snapshot.segments[segment as usize].verify()?;
            }
        }
        to.monitor.check()?;
        let (shape, mut records) = (snapshot.record_shape(), records_of(&self.version.vectors, rows)?);
        if let Some(encoder) = &self.encoder {
            for some in records.chunks_mut(RECODE_BYTES.next_multiple_of(shape.size())) {
                let recoded = encoder.recode(some, shape.size(), to.monitor)?;
                some.copy_from_slice(&recoded);
            }
        }
        let same_numbers: Vec<_> = (0..snapshot.lists() as u32).map(|list| Some(ListId(list))).collect();
        let name = FileName::Segment(self.written).of(to.generation);
        self.written += 1;
        write_segment(to.directory, &name, shape, &records, &same_numbers, snapshot.outlier_rule())
    }
}

/// Looks for damage in the `kept` segments that have new tombstones, as far as that is cheap. Their dead rows were found
/// through the segments' ids, and the log that names those ids is about to go. Each generation starts at another segment.
fn verify_deleted_from(version: &Version, kept: &BTreeSet<u32>, generation: u64) -> Result<()> {
    let snapshot = &*version.snapshot;
    let changed: BTreeSet<u32> = version.ids.deleted_rows().map(|address| address.segment).collect();
    let changed: Vec<u32> = changed.intersection(kept).copied().collect();
    let mut unchecked = CHEAP_SEGMENTS * snapshot.planned_rows() as u64;
    for &number in changed.iter().cycle().skip(generation as usize % changed.len().max(1)).take(changed.len()) {
        let segment = &snapshot.segments[number as usize];
        let Some(left) = unchecked.checked_sub(segment.rows().into()) else { break };
        unchecked = segment.verify().map(|()| left)?;
    }
    Ok(())
}
