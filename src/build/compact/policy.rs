//! The compaction policy: when to compact, and whether a compaction splits lists, calibrates again or retrains.
//!
//! The backlog is what was written since the last snapshot (the index's immutable files). An IVF list is oversized once
//! the rows that it has gained since then exceed about twice the mean list size. Every threshold here is a heuristic.

use super::levels::CHEAP_SEGMENTS;
use crate::build::cost::search_cost;
use crate::quantize::ListId;
use crate::store::{RowAddress, Snapshot, Version};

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

/// Whether a background compaction should start: new, deleted or changed rows have reached 1/8 of the snapshot's rows,
/// new rows in oversized lists or new outliers 0.5% of them, or the backlog a quarter of the memory limit. One
/// also starts if a retraining or a calibration was put off, if the schema was altered, or if a dense field needs one.
pub(crate) fn needs_compaction(version: &Version) -> bool {
    let (backlog, rows) = (version.backlog, version.snapshot.rows);
    backlog.added.max(backlog.dead).max(backlog.attribute_writes) >= (rows / 8).max(MIN_BACKLOG_ROWS)
        || backlog.oversized.max(backlog.outliers) >= (rows / 200).max(MIN_OVERSIZED_ROWS)
        || needs_flush(version)
        || version.snapshot.manifest.retraining.is_some()
        || needs_calibration(&version.snapshot)
        || !version.alterations.is_empty()
        || version.dense.values().any(|field| needs_compaction(field))
}

/// Whether the backlog has reached a quarter of the memory limit.
pub(crate) fn needs_flush(version: &Version) -> bool {
    version.backlog.bytes >= version.snapshot.manifest.training.build_params.memory / 4
}

/// Whether the snapshot's model says too little about the backlog to be worth flushing it with: the index was too small
/// to calibrate, or the backlog has twice its rows.
pub(crate) fn is_bulk_load(version: &Version) -> bool {
    version.calibration().queries == 0 || version.backlog.added >= 2 * version.snapshot.rows
}

/// Whether a pass over the whole index takes about as long as a few flushes.
pub(super) fn is_small(snapshot: &Snapshot) -> bool {
    snapshot.rows <= CHEAP_SEGMENTS * snapshot.planned_rows() as u64
}

/// Whether writes must block until a compaction ends: the backlog has reached half of the memory limit, or has as many
/// new rows as the snapshot.
pub(crate) fn must_stall_writes(version: &Version) -> bool {
    version.backlog.bytes >= version.snapshot.manifest.training.build_params.memory / 2
        || version.backlog.added >= version.snapshot.rows.max(MIN_STALL_ROWS)
}

/// The lists to split: large ones (over 4 times the mean size) of which over 1/8 is new, and oversized ones of over
/// half that size.
pub(super) fn lists_to_split(version: &Version) -> Vec<ListId> {
    let large = (4 * version.rows / version.lists() as u64).max(MIN_LARGE_LIST_ROWS);
    let must_split = |&list: &ListId| {
        let rows = version.vectors.list_size(list).primary_rows;
        let new: u32 = version.vectors.delta_runs(list).map(|run| run.primary_rows).sum();
        (rows > large && 8 * u64::from(new) > rows) || (2 * rows > large && version.vectors.is_oversized(list))
    };
    (0..version.lists() as u32).map(ListId).filter(must_split).collect()
}

/// The new outliers, if they are to get centroids of their own: they are many, and over 2% of the new rows.
pub(super) fn outliers_to_split(version: &Version) -> Vec<RowAddress> {
    let live: Vec<_> = version.outliers.recent(f32::INFINITY).filter(|&address| version.ids.is_live(address)).collect();
    if live.len() >= MIN_OUTLIERS_TO_SPLIT.max(version.backlog.added as usize / 50) { live } else { Vec::new() }
}

/// Whether to retrain instead of merging. Unless a retraining was put off, rows must have been added or deleted, and one
/// of these must hold: the index was too small to calibrate; the rows have doubled or fallen to a third since training; as many rows were written
/// since training as there are now; or over a quarter are in the lists `to_split`.
///
/// Each rule but the first needs writes in proportion to the index, so the amortized cost of training is bounded.
pub(super) fn needs_retraining(version: &Version, to_split: &[ListId]) -> bool {
    let (training, rows) = (&version.snapshot.manifest.training, version.rows);
    let rows_to_split: u64 = to_split.iter().map(|&list| version.vectors.list_size(list).primary_rows).sum();
    version.snapshot.manifest.retraining.is_some()
        || version.backlog.added + version.backlog.dead > 0
            && (version.calibration().queries == 0
                || rows >= 2 * training.rows
                || 3 * rows <= training.rows
                || training.written + version.backlog.added >= rows
                || 4 * rows_to_split > rows)
}

/// Whether a dense field is to be retrained, and has so many rows that writers should not wait for that.
pub(super) fn needs_long_retraining(field: &Version) -> bool {
    field.rows >= MIN_STALL_ROWS && needs_retraining(field, &lists_to_split(field))
}

/// Whether over 2% of the rows were added or deleted since the last calibration, or in a large index over an eighth. A
/// calibration takes time in proportion to the index, so its cost for each written row is bounded.
pub(crate) fn needs_calibration(snapshot: &Snapshot) -> bool {
    // Index format 1 does not store the user's tuning queries. A stale calibration on them beats a new one on rows.
    let irreplaceable = snapshot.manifest.calibration.tuned && snapshot.manifest.queries.is_none();
    snapshot.manifest.training.uncalibrated * if is_small(snapshot) { 50 } else { 8 } > snapshot.rows && !irreplaceable
}

/// Whether search has become costly enough to retrain, by [`MAX_COST_DRIFT`]. It is never so until over 2% of the rows
/// were written since training.
pub(super) fn has_drifted(snapshot: &Snapshot) -> bool {
    let training = &snapshot.manifest.training;
    let growth = (snapshot.rows as f64 / training.rows.max(1) as f64).max(1.0);
    training.written * 50 > snapshot.rows
        && training.cost.is_some_and(|cost| search_cost(snapshot) > MAX_COST_DRIFT * growth.sqrt() * cost)
}
