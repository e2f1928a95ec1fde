//! Deals a routed batch to slices, and merges what they find.

use super::records::Slice;
use crate::Neighbors;
use crate::error::Result;
use crate::ragged::Ragged;
use crate::rpc::{shard, v1};
use crate::search::{Batch, Hit, Probe, Wish};
use crate::store::Place;

/// A slice that is home to none of a query's lists holds only guests of them. Such slices are passed over
/// for as long as their entries come to this much of the share that the recall target may miss.
const PASSED_OVER: f64 = 0.6;

/// One slice's part of a batch.
#[derive(Default)]
pub(super) struct Part {
    /// Its queries, by their rows in the batch.
    pub(super) rows: Vec<usize>,
    pub(super) request: shard::ScanRequest,
    /// The entries that it is to scan.
    pub(super) entries: u64,
}

/// Each slice's part of `batch`. `owners` has the segment that takes each list's new rows.
pub(super) fn scatter(
    batch: &Batch,
    probes: Option<&Ragged<Probe>>,
    wish: &Wish,
    slices: &[Slice],
    owners: &[u32],
) -> Vec<Part> {
    let slice_of: Vec<usize> =
        slices.iter().enumerate().flat_map(|(at, slice)| slice.segments.clone().map(move |_| at)).collect();
    let (slice_of, coded) =
        (|segment: u32| slice_of.get(segment as usize).copied().unwrap_or(0), batch.plan.keep.is_some());
    let mut parts: Vec<Part> = slices.iter().map(|_| Part::default()).collect();
    // For one query: each slice's probes, its entries in them, and whether it is home to any.
    let mut shares = vec![(Vec::<Probe>::new(), 0, false); slices.len()];
    for (row, probes) in probes.iter().flat_map(|probes| probes.rows()).enumerate() {
        batch.version.snapshot.prefetch_runs(probes.iter().map(|probe| probe.list));
        for probe in probes {
            let runs = batch.version.snapshot.runs(probe.list).iter();
            let held = runs
                .map(|run| (run.segment, if coded { run.entries } else { run.homes }, run.homes > 0))
                .filter(|held| held.1 > 0);
            for (segment, entries, home) in held.chain([(owners[probe.list.index()], 0, true)]) {
                let share = &mut shares[slice_of(segment)];
                share.0.extend(share.0.last().is_none_or(|last| last.list != probe.list).then_some(*probe));
                (share.1, share.2) = (share.1 + u64::from(entries), share.2 | home);
            }
        }
        let total: u64 = shares.iter().map(|share| share.1).sum();
        let mut spare =
            if wish.probes.is_some() { 0 } else { (total as f64 * PASSED_OVER * (1.0 - wish.recall)) as u64 };
        while let Some(least) =
            shares.iter_mut().filter(|share| !share.2 && (1..=spare).contains(&share.1)).min_by_key(|share| share.1)
        {
            spare -= std::mem::take(&mut least.1);
            least.0.clear();
        }
        for (part, share) in parts.iter_mut().zip(&mut shares).filter(|(_, share)| !share.0.is_empty()) {
            part.rows.push(row);
            part.request.probes.push(share.0.len() as u32);
            part.request.lists.extend(share.0.iter().map(|probe| probe.list.0));
            part.request.scores.extend(share.0.drain(..).map(|probe| probe.score));
            (part.entries, share.1, share.2) = (part.entries + share.1, 0, false);
        }
    }
    let total: u64 = parts.iter().map(|part| part.entries).sum();
    for part in &mut parts {
        let share =
            if probes.is_some() { part.entries as f64 / total.max(1) as f64 } else { 1.0 / slices.len() as f64 };
        part.rows.extend((0..batch.queries.len()).filter(|_| probes.is_none()));
        part.request.queries = Some(batch.queries.pick(part.rows.iter().copied()).into_wire());
        part.request.cost = batch.plan.cost * share * batch.queries.len() as f64 / part.rows.len().max(1) as f64;
        (part.request.k, part.request.rerank) = (batch.plan.k as u32, batch.plan.rerank as u64);
        part.request.keep = batch.plan.keep.map(|keep| keep as u64);
    }
    parts
}

/// The `k` nearest of each of `count` queries, from each slice's rows and its answer for them.
pub(super) fn merge(
    count: usize,
    k: usize,
    stale: bool,
    answers: &[(Vec<usize>, v1::SearchResponse)],
) -> Result<Vec<Vec<Hit>>> {
    let mut all: Vec<Vec<Hit>> = (0..count).map(|_| Vec::with_capacity(k.min(256) * answers.len().min(4))).collect();
    for (rows, answer) in answers {
        let mut found = Neighbors::with_capacity(rows.len());
        found.extend_from_wire(answer, rows.len())?;
        for (at, &row) in rows.iter().enumerate() {
            all[row].extend(found.ids(at).iter().zip(found.distances(at)).map(|(&id, &distance)| Hit {
                distance,
                id,
                place: Place::default(),
            }));
        }
    }
    for hits in all.iter_mut().filter(|_| answers.len() > 1) {
        // Slices at different versions, which only a stale search allows, can both have a row that has moved.
        if stale {
            hits.sort_unstable_by_key(|hit| hit.id);
            hits.dedup_by_key(|hit| hit.id);
        }
        // This sort merges the runs that are in order already.
        hits.sort();
        hits.truncate(k);
    }
    Ok(all)
}
