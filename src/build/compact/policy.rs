//! The compaction policy: when to compact, and whether a compaction splits lists, calibrates again or retrains.
//!
//! The backlog is what was written since the last snapshot (the index's immutable files). An IVF list is oversized once
//! the rows that it has gained since then exceed about twice the mean list size. Every threshold here is a heuristic.

use serde::{Deserialize, Serialize};

use super::levels::CHEAP_SEGMENTS;
use crate::build::cost::search_cost;
use crate::quantize::ListId;
use crate::store::{Backlog, Manifest, RowAddress, Snapshot, Version};

/// An index is retrained once search cost > this x cost after training x sqrt(rows now / rows at training).
const MAX_COST_DRIFT: f64 = 1.6;
/// The fewest new, deleted or changed rows that start a compaction.
const MIN_BACKLOG_ROWS: u64 = 1024;
/// The fewest new rows in oversized lists, or new outliers (rows far from every centroid), that start a compaction.
const MIN_OVERSIZED_ROWS: u64 = 512;
/// The fewest new outliers that get centroids of their own.
const MIN_OUTLIERS_TO_SPLIT: usize = 256;
/// The fewest new rows that block writes, memory aside.
const MIN_STALL_ROWS: u64 = 50_000;
/// A list of at most this many rows never counts as large.
const MIN_LARGE_LIST_ROWS: u64 = 64;

/// The sizes by which the policy decides, for the main vectors or for a dense field. In a cluster they are totaled over
/// the slices.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Counts {
    /// Live rows.
    pub(super) rows: u64,
    /// The rows that were live in the snapshot.
    pub(super) stored_rows: u64,
    /// The target number of rows in a segment.
    pub(super) planned_rows: usize,
    pub(super) lists: usize,
    pub(super) backlog: Backlog,
    pub(super) has_alterations: bool,
}

impl Counts {
    pub(super) fn of(version: &Version) -> Self {
        Self {
            rows: version.rows,
            stored_rows: version.snapshot.rows,
            planned_rows: version.snapshot.planned_rows(),
            lists: version.lists(),
            backlog: version.backlog,
            has_alterations: !version.alterations.is_empty(),
        }
    }
}

/// The rows that have one list as their primary list.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct ListRows {
    pub(super) live: u64,
    /// Those written since the snapshot.
    pub(super) new: u64,
    pub(super) is_oversized: bool,
}

impl ListRows {
    pub(super) fn of(version: &Version, list: ListId) -> Self {
        let new = version.vectors.delta_runs(list).map(|run| u64::from(run.primary_rows)).sum();
        Self {
            live: version.vectors.list_size(list).primary_rows,
            new,
            is_oversized: version.vectors.is_oversized(list),
        }
    }

    /// Whether the list is large (over 4 times the mean size) and over 1/8 of it is new, or it is oversized and has over
    /// half that size.
    pub(super) fn must_split(self, index: &Counts) -> bool {
        let large = (4 * index.rows / index.lists as u64).max(MIN_LARGE_LIST_ROWS);
        (self.live > large && 8 * self.new > self.live) || (2 * self.live > large && self.is_oversized)
    }
}

/// Whether a background compaction should start: new, deleted or changed rows have reached 1/8 of the snapshot's rows,
/// new rows in oversized lists or new outliers 0.5% of them, or the backlog a quarter of the memory limit. One
/// also starts if a retraining or a calibration was put off, if the schema was altered, or if a dense field needs one.
pub(crate) fn needs_compaction(version: &Version) -> bool {
    is_due(&version.snapshot.manifest, &Counts::of(version))
        || version.dense.values().any(|field| needs_compaction(field))
}

/// [`needs_compaction`] for the main vectors alone, or for one dense field.
pub(super) fn is_due(manifest: &Manifest, counts: &Counts) -> bool {
    let (backlog, rows) = (counts.backlog, counts.stored_rows);
    backlog.added.max(backlog.dead).max(backlog.attribute_writes) >= (rows / 8).max(MIN_BACKLOG_ROWS)
        || backlog.oversized.max(backlog.outliers) >= (rows / 200).max(MIN_OVERSIZED_ROWS)
        || is_backlog_large(manifest, backlog)
        || manifest.retraining.is_some()
        || is_calibration_stale(manifest, rows, counts.planned_rows)
        || counts.has_alterations
}

/// Whether the backlog has reached a quarter of the memory limit.
pub(crate) fn needs_flush(version: &Version) -> bool {
    is_backlog_large(&version.snapshot.manifest, version.backlog)
}

fn is_backlog_large(manifest: &Manifest, backlog: Backlog) -> bool {
    backlog.bytes >= manifest.training.build_params.memory / 4
}

/// Whether the snapshot's model says too little about the backlog to be worth flushing it with: the index was too small
/// to calibrate, or the backlog has twice its rows.
pub(crate) fn is_bulk_load(version: &Version) -> bool {
    version.calibration().queries == 0 || version.backlog.added >= 2 * version.snapshot.rows
}

/// Whether a pass over the whole index takes about as long as a few flushes.
pub(super) fn is_small(snapshot: &Snapshot) -> bool {
    are_few(snapshot.rows, snapshot.planned_rows())
}

fn are_few(rows: u64, planned_rows: usize) -> bool {
    rows <= CHEAP_SEGMENTS * planned_rows as u64
}

/// Whether writes must block until a compaction ends: the backlog has reached half of the memory limit, or has as many
/// new rows as the snapshot.
pub(crate) fn must_stall_writes(version: &Version) -> bool {
    version.backlog.bytes >= version.snapshot.manifest.training.build_params.memory / 2
        || version.backlog.added >= version.snapshot.rows.max(MIN_STALL_ROWS)
}

/// The lists that [must be split](ListRows::must_split).
pub(super) fn lists_to_split(version: &Version) -> Vec<ListId> {
    let counts = Counts::of(version);
    (0..version.lists() as u32).map(ListId).filter(|&list| ListRows::of(version, list).must_split(&counts)).collect()
}

/// The live outliers among the new rows.
pub(super) fn new_outliers(version: &Version) -> Vec<RowAddress> {
    version.outliers.recent(f32::INFINITY).filter(|&address| version.ids.is_live(address)).collect()
}

/// Whether so many new `outliers` get centroids of their own: they are many, and over 2% of the new rows.
pub(super) fn must_split_outliers(outliers: usize, backlog: Backlog) -> bool {
    outliers >= MIN_OUTLIERS_TO_SPLIT.max(backlog.added as usize / 50)
}

/// The new outliers, if they are to get centroids of their own.
pub(super) fn outliers_to_split(version: &Version) -> Vec<RowAddress> {
    Some(new_outliers(version)).filter(|rows| must_split_outliers(rows.len(), version.backlog)).unwrap_or_default()
}

/// Whether to retrain instead of merging. Unless a retraining was put off, rows must have been added or deleted, and one
/// of these must hold: the index was too small to calibrate; the rows have doubled or fallen to a third since training; as many rows were written
/// since training as there are now; or over a quarter are in the lists `to_split`.
///
/// Each rule but the first needs writes in proportion to the index, so the amortized cost of training is bounded.
pub(super) fn needs_retraining(version: &Version, to_split: &[ListId]) -> bool {
    let rows_to_split = to_split.iter().map(|&list| version.vectors.list_size(list).primary_rows).sum();
    is_model_stale(&version.snapshot.manifest, &Counts::of(version), rows_to_split)
}

/// [`needs_retraining`], given the number of rows in the lists to split.
pub(super) fn is_model_stale(manifest: &Manifest, &Counts { rows, backlog, .. }: &Counts, rows_to_split: u64) -> bool {
    let training = &manifest.training;
    manifest.retraining.is_some()
        || backlog.added + backlog.dead > 0
            && (manifest.calibration.queries == 0
                || rows >= 2 * training.rows
                || 3 * rows <= training.rows
                || training.written + backlog.added >= rows
                || 4 * rows_to_split > rows)
}

/// Whether a dense field is to be retrained, and has so many rows that writers should not wait for that.
pub(super) fn needs_long_retraining(field: &Version) -> bool {
    field.rows >= MIN_STALL_ROWS && needs_retraining(field, &lists_to_split(field))
}

/// Whether over 2% of the rows were added or deleted since the last calibration, or in a large index over an eighth. A
/// calibration takes time in proportion to the index, so its cost for each written row is bounded.
pub(crate) fn needs_calibration(snapshot: &Snapshot) -> bool {
    is_calibration_stale(&snapshot.manifest, snapshot.rows, snapshot.planned_rows())
}

fn is_calibration_stale(manifest: &Manifest, rows: u64, planned_rows: usize) -> bool {
    // Index format 1 does not store the user's tuning queries. A stale calibration on them beats a new one on rows.
    let irreplaceable = manifest.calibration.tuned && manifest.queries.is_none();
    manifest.training.uncalibrated * if are_few(rows, planned_rows) { 50 } else { 8 } > rows && !irreplaceable
}

/// Whether search has become costly enough to retrain, by [`MAX_COST_DRIFT`]. It is never so until over 2% of the rows
/// were written since training.
pub(super) fn has_drifted(snapshot: &Snapshot) -> bool {
    let training = &snapshot.manifest.training;
    let growth = (snapshot.rows as f64 / training.rows.max(1) as f64).max(1.0);
    training.written * 50 > snapshot.rows
        && training.cost.is_some_and(|cost| search_cost(snapshot) > MAX_COST_DRIFT * growth.sqrt() * cost)
}
