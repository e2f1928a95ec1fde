//! The PQ filter: estimates distances from the product-quantized codes in a query's probed lists (asymmetric distance
//! computation with one lookup table), and keeps the best as candidates for exact re-ranking.
//!
//! An entry is a vector's code in one list. A vector may have entries in several lists.

use std::collections::BTreeSet;

use super::plan::Plan;
use super::probe::Probe;
use super::scan_list::ScanList;
use crate::error::{Error, Result};
use crate::quantize::CodecScratch;
use crate::simd::{Shortlist, Table, kernels};
use crate::store::{RowAddress, Version};

/// A repeated scan keeps at most this many times as many entries as the one before. Heuristic.
const MAX_RESCAN_GROWTH: usize = 16;

/// Reusable buffers for [`pq_filter`].
#[derive(Default)]
pub(super) struct PqFilterScratch {
    codec: CodecScratch,
    table: Table,
    best: Shortlist,
    scan_list: ScanList,
}

impl PqFilterScratch {
    /// Bytes of the buffers that grow with a query's probes and candidates.
    pub(super) fn capacity_bytes(&self) -> usize {
        self.best.capacity_bytes() + self.scan_list.capacity_bytes()
    }
}

/// Fills `candidates` with the row addresses of about `plan.keep` live entries. A vector appears once for each of its
/// entries among those. They are in order of estimated distance if that is asked for with `ranked`, or if only the first
/// of them will be verified.
pub(super) fn pq_filter(
    version: &Version,
    point: &[f32],
    probes: &[Probe],
    (plan, ranked): (&Plan, bool),
    scratch: &mut PqFilterScratch,
    candidates: &mut Vec<RowAddress>,
) -> Result<()> {
    let codec = version
        .model()
        .codec
        .as_ref()
        .ok_or_else(|| Error::Internal("a scan of codes was planned without codes".into()))?;
    let PqFilterScratch { codec: coding, table, best, scan_list } = scratch;
    ScanList::prefetch(version, probes);
    codec.table(point, table, coding);

    // Deletes mark rows, and finding every entry's row would cost more than the scan. So keep extra entries in
    // proportion to the deleted share, drop the deleted ones afterwards, and scan again if too few are left. Under a
    // predicate, the scan's masks already exclude deleted rows.
    let (keep, all_live) = (plan.keep.unwrap_or(plan.k), version.backlog.dead == 0 || version.match_set.is_some());
    let mut requested = if all_live { keep } else { (keep as f64 / version.live_share()).round() as usize };
    scan_list.with_runs(version, probes, |scan_list, code_runs| {
        loop {
            best.reset(requested.min(scan_list.len()));
            kernels().scan_codes(code_runs, table, best);
            let entries = if ranked || !all_live || plan.rerank < keep { best.sorted() } else { best.unordered() };
            scan_list.addresses(version, entries, candidates)?;
            if all_live {
                return Ok(());
            }
            let exhausted = candidates.len() < requested;
            version.ids.retain_live(candidates);
            candidates.truncate(keep);
            if exhausted || has_enough(version, plan.k, keep, candidates) {
                return Ok(());
            }
            // Aim for twice `keep` live entries, at the share that survived this scan.
            requested = requested.saturating_mul((2 * keep / candidates.len().max(1)).min(MAX_RESCAN_GROWTH));
        }
    })
}

/// Whether `candidates` are at least 3/4 (heuristic) of the planned `keep`, and cover at least `k` distinct vectors.
fn has_enough(version: &Version, k: usize, keep: usize, candidates: &[RowAddress]) -> bool {
    let distinct = || candidates.iter().collect::<BTreeSet<_>>().len();
    4 * candidates.len() >= 3 * keep
        && (candidates.len() >= k * version.snapshot.manifest.max_entries || distinct() >= k)
}
