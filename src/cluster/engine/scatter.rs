//! Partitions a routed batch of queries among an index's slices, the ranges of segments that shard nodes serve. Each
//! slice gets the probes (chosen IVF lists) in which it has entries (PQ codes).
//!
//! A row is stored in the slice of its primary (nearest) list, together with its spilled entries in further lists. So a
//! list's entries can lie in several slices, and a slice with only a few spilled entries may not be worth a call.

use super::list_slices::ListSlices;
use crate::rpc::shard;
use crate::search::{Batch, Probe, SearchParams, may_have_outliers_anywhere};

/// A query skips slices that have only spilled entries of its lists, the smallest first. The skipped entries total at
/// most `SKIP_FACTOR * (1 - recall target)` of all that it would scan. Nothing is skipped if the caller set the number
/// of probes.
const SKIP_FACTOR: f64 = 0.3;

/// One slice's part of a batch.
#[derive(Default)]
pub(crate) struct SliceBatch {
    /// The positions in the batch of the queries that go to this slice.
    pub(crate) query_rows: Vec<usize>,
    pub(crate) request: shard::ScanRequest,
    /// The number of list entries that the slice is to scan.
    pub(crate) entries: u64,
}

/// One slice's share of one query.
#[derive(Clone, Default)]
struct Share {
    probes: Vec<Probe>,
    /// The slice's entries in the probed lists.
    entries: u64,
    /// Whether the slice has primary entries of a probed list, or stores its new rows. It is then never skipped.
    has_primary: bool,
}

/// Each slice's part of `batch`. Without a round the search is exact, and every slice gets every query.
pub(crate) fn partition(batch: &Batch, params: &SearchParams, lists: &ListSlices) -> Vec<SliceBatch> {
    let has_codes = batch.plan.keep.is_some();
    let mut parts: Vec<SliceBatch> = (0..lists.slices()).map(|_| SliceBatch::default()).collect();
    let mut shares = vec![Share::default(); lists.slices()];
    let round = batch.round.as_ref();
    for (row, (probes, bounds)) in round.iter().flat_map(|round| round.probes.rows().zip(&round.bounds)).enumerate() {
        probes.iter().for_each(|probe| lists.prefetch(probe.list));
        for probe in probes {
            for part in lists.of(probe.list) {
                let entries = if has_codes { part.entries } else { part.primary_rows };
                if part.takes_new_rows | (entries > 0) {
                    let share = &mut shares[part.slice as usize];
                    share.probes.push(*probe);
                    share.entries += u64::from(entries);
                    share.has_primary |= part.takes_new_rows | (part.primary_rows > 0);
                }
            }
        }
        let total: u64 = shares.iter().map(|share| share.entries).sum();
        let asks_all = may_have_outliers_anywhere(&batch.version, bounds);
        let allowance = if params.probes.is_some() || asks_all {
            0.0
        } else {
            (1.0 - params.recall) / f64::from(params.correction)
        };
        let mut skip_budget = (total as f64 * SKIP_FACTOR * allowance) as u64;
        while let Some(smallest) = shares
            .iter_mut()
            .filter(|share| !share.has_primary && (1..=skip_budget).contains(&share.entries))
            .min_by_key(|share| share.entries)
        {
            skip_budget -= std::mem::take(&mut smallest.entries);
            smallest.probes.clear();
        }
        for (part, share) in parts.iter_mut().zip(&mut shares).filter(|(_, share)| asks_all || !share.probes.is_empty())
        {
            part.query_rows.push(row);
            part.request.bounds.extend(bytemuck::cast::<_, [f32; 4]>(*bounds));
            part.request.probes.push(share.probes.len() as u32);
            part.request.lists.extend(share.probes.iter().map(|probe| probe.list.0));
            part.request.scores.extend(share.probes.drain(..).map(|probe| probe.score));
            part.entries += std::mem::take(&mut share.entries);
            share.has_primary = false;
        }
    }
    let total: u64 = parts.iter().map(|part| part.entries).sum();
    for part in &mut parts {
        let share =
            if round.is_some() { part.entries as f64 / total.max(1) as f64 } else { 1.0 / lists.slices() as f64 };
        part.query_rows.extend((0..batch.queries.len()).filter(|_| round.is_none()));
        part.request.queries = Some(batch.queries.pick(part.query_rows.iter().copied()).into_wire());
        part.request.cost = batch.plan.cost * share * batch.queries.len() as f64 / part.query_rows.len().max(1) as f64;
        (part.request.k, part.request.rerank) = (batch.plan.k as u32, batch.plan.rerank as u64);
        (part.request.keep, part.request.deviations) = (batch.plan.keep.map(|keep| keep as u64), batch.plan.deviations);
    }
    parts
}
