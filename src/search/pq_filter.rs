//! The PQ filter: estimates distances from the product-quantized codes in a query's probed lists (asymmetric distance
//! computation with one lookup table), and keeps the best as candidates for exact re-ranking.
//!
//! An entry is a vector's code in one list. A vector may have entries in several lists.

use std::collections::BTreeSet;
use std::ops::Range;

use super::batch::Batch;
use super::bounded::{Candidate, Candidates, Verification};
use super::codes::{Codes, MappedCodes};
use super::disk_codes::DiskCodes;
use super::lower_bounds::LowerBounds;
use super::probe::Probe;
use super::scan_list::ScanList;
use super::timing::{Stage, StageTimes, timed};
use crate::error::{Error, Result};
use crate::quantize::{Codec, CodecScratch};
use crate::simd::{Scored, Shortlist, Table};
use crate::store::disk::Disk;
use crate::store::{RowAddress, Version};

/// A repeated scan for a fixed number of live entries keeps at most this many times as many as the one before. Heuristic.
const MAX_RESCAN_GROWTH: usize = 16;
/// If all the selected entries needed verifying, this many times as many are selected, or the second number of times if
/// that takes another scan. Heuristic.
const RESELECT_GROWTH: usize = 3;
const RESCAN_GROWTH: usize = 6;
/// If more can be selected without another scan, only half as many are selected at first, but at least this many.
const MIN_SELECTED: usize = 40;
/// A scan is repeated if verification has widened the bounds by more than this factor since. Heuristic.
const MAX_WIDENING: f32 = 1.5;

/// One query's lookup table, and reusable buffers.
#[derive(Default)]
pub(super) struct PqFilter {
    codec: CodecScratch,
    table: Table,
    has_table: bool,
    bounds: LowerBounds,
    best: Shortlist,
    scan_list: ScanList,
}

impl PqFilter {
    pub(super) fn start_query(&mut self) {
        self.has_table = false;
    }

    /// Bytes of the buffers that grow with a query's probes and candidates.
    pub(super) fn capacity_bytes(&self) -> usize {
        self.bounds.capacity_bytes() + self.best.capacity_bytes() + self.scan_list.capacity_bytes()
    }

    /// Fills the table of the query `point` from its `values`, which [`Codec::table_query`] gave.
    pub(super) fn set_table(&mut self, codec: &Codec, point: &[f32], values: &[f32]) {
        codec.table_from(point, values, &mut self.table);
        self.has_table = true;
    }

    /// Takes the table that a helper has filled.
    pub(super) fn copy_table(&mut self, table: &Table) {
        self.table.copy_from(table);
        self.has_table = true;
    }

    /// Starts to fetch the runs of `probes`, and meanwhile fills the table of the query `point` unless that is done.
    fn prepare(&mut self, version: &Version, point: &[f32], probes: &[Probe]) -> Result<()> {
        let no_codes = || Error::Internal("a scan of codes was planned without codes".into());
        ScanList::prefetch(version, probes);
        if !std::mem::replace(&mut self.has_table, true) {
            version.model().codec.as_ref().ok_or_else(no_codes)?.table(point, &mut self.table, &mut self.codec);
        }
        Ok(())
    }

    /// Passes `verification` every entry in `probes` whose lower bound is low enough. It selects about `keep` entries at
    /// first, and more if those are too few. Returns how many entries the lists have.
    pub(super) fn scan_and_verify(
        &mut self,
        batch: &Batch,
        point: &[f32],
        probes: &[Probe],
        keep: usize,
        verification: &mut Verification,
        times: Option<&StageTimes>,
    ) -> Result<u64> {
        let version = &*batch.version;
        timed(times, Stage::PqFilter, || self.prepare(version, point, probes))?;
        let (Self { table, bounds, best, scan_list, .. }, keep) = (self, with_room_for_deleted(version, keep));
        with_codes(batch, scan_list, probes, |codes| {
            let scan_list = codes.scan_list();
            let has_room = LowerBounds::has_room_for(scan_list);
            let mut keep = if has_room { (keep / 2).max(MIN_SELECTED) } else { keep };
            // The entries that have been verified since the last scan, if its bounds are still of use.
            let mut verified = None;
            loop {
                if verified.is_none() {
                    table.error.deviations = verification.margin();
                }
                let (margin, reach) = (table.error.deviations, verification.reach(table.error.deviations));
                let entries = timed(times, Stage::PqFilter, || {
                    best.reset(keep.min(scan_list.len()));
                    best.ignore_above(reach);
                    match verified {
                        Some(_) => bounds.offer_again(scan_list, best),
                        None => codes.scan(table, bounds, best)?,
                    }
                    Ok::<_, Error>(best.sorted())
                })?;
                let new = entries.get(verified.unwrap_or(0)..).unwrap_or_default();
                let kept = Kept { codes, table, entries: new };
                let has_enough = timed(times, Stage::Verify, || verification.run(&kept, margin))?;
                let is_full = entries.len() == keep && keep < scan_list.len();
                let is_too_narrow = verification.margin() > MAX_WIDENING * margin;
                let has_more = is_full || (verification.reach(margin) > reach && (has_room || is_too_narrow));
                if has_enough || !has_more {
                    return Ok(scan_list.entries());
                }
                verified = (has_room && !is_too_narrow).then_some(entries.len());
                keep = keep.saturating_mul(if verified.is_some() { RESELECT_GROWTH } else { RESCAN_GROWTH });
            }
        })
    }

    /// The scores of the entries that a ranked [`Self::select`] kept. They match its candidates if no row is deleted.
    pub(super) fn selected_scores(&mut self) -> impl Iterator<Item = f32> {
        self.best.sorted().iter().map(|entry| entry.score())
    }

    /// Fills `candidates` with the row addresses of about `plan.keep` live entries. A vector appears once for each of its
    /// entries among those. They are in order of estimated distance if that is asked for with `ranked`, or if only the first
    /// of them will be verified. Returns how many entries the lists have.
    pub(super) fn select(
        &mut self,
        batch: &Batch,
        point: &[f32],
        probes: &[Probe],
        ranked: bool,
        candidates: &mut Vec<RowAddress>,
    ) -> Result<u64> {
        let (version, plan) = (&*batch.version, &batch.plan);
        self.prepare(version, point, probes)?;
        let (Self { table, bounds, best, scan_list, .. }, keep) = (self, plan.keep.unwrap_or(plan.k));
        let (mut requested, all_live) = (with_room_for_deleted(version, keep), scans_only_live(version));
        with_codes(batch, scan_list, probes, |codes| {
            let scan_list = codes.scan_list();
            loop {
                best.reset(requested.min(scan_list.len()));
                codes.scan(table, bounds, best)?;
                let entries = if ranked || !all_live || plan.rerank < keep { best.sorted() } else { best.unordered() };
                codes.addresses(entries, candidates)?;
                if all_live {
                    return Ok(scan_list.entries());
                }
                let exhausted = candidates.len() < requested;
                version.ids.retain_live(candidates);
                candidates.truncate(keep);
                if exhausted || has_enough(version, plan.k, keep, candidates) {
                    return Ok(scan_list.entries());
                }
                // Aim for twice `keep` live entries, at the share that survived this scan.
                requested = requested.saturating_mul((2 * keep / candidates.len().max(1)).min(MAX_RESCAN_GROWTH));
            }
        })
    }
}

/// Builds the scan list of `probes`, and calls `work` with its codes.
fn with_codes<T>(
    batch: &Batch,
    scan_list: &mut ScanList,
    probes: &[Probe],
    work: impl FnOnce(&dyn Codes) -> Result<T>,
) -> Result<T> {
    match Disk::of(&batch.version) {
        Some(disk) => work(&DiskCodes::new(&batch.version, &disk, scan_list, probes)?),
        None => {
            scan_list.with_runs(&batch.version, probes, |scan_list, runs| work(&MappedCodes { batch, scan_list, runs }))
        }
    }
}

/// The entries that a scan kept, in order of lower bound.
struct Kept<'a> {
    codes: &'a dyn Codes,
    table: &'a Table,
    entries: &'a [Scored],
}

impl Candidates for Kept<'_> {
    fn count(&self) -> usize {
        self.entries.len()
    }

    fn lower_bound(&self, at: usize) -> f32 {
        self.entries[at].score()
    }

    fn append(&self, range: Range<usize>, to: &mut Vec<Candidate>) -> Result<()> {
        self.codes.append_candidates(self.table, self.entries, range, to)
    }
}

/// Under a predicate, the scan's masks exclude deleted rows.
fn scans_only_live(version: &Version) -> bool {
    !version.has_dead_rows() || version.match_set.is_some()
}

/// How many entries a scan must keep for `keep` of them to be live. Deletes mark rows, and finding every entry's row
/// would cost more than the scan, so deleted entries are dropped afterwards.
fn with_room_for_deleted(version: &Version, keep: usize) -> usize {
    if scans_only_live(version) { keep } else { (keep as f64 / version.live_share()).round() as usize }
}

/// Whether `candidates` are at least 3/4 (heuristic) of the planned `keep`, and cover at least `k` distinct vectors.
fn has_enough(version: &Version, k: usize, keep: usize, candidates: &[RowAddress]) -> bool {
    let distinct = || candidates.iter().collect::<BTreeSet<_>>().len();
    4 * candidates.len() >= 3 * keep
        && (candidates.len() >= k * version.snapshot.manifest.max_entries || distinct() >= k)
}
