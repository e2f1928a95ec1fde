//! Scans the codes of a query's probes, and keeps the most promising vectors.

use std::collections::BTreeSet;

use super::plan::Plan;
use super::route::Probe;
use crate::error::{Error, Result};
use crate::quantize::CodecScratch;
use crate::simd::{BLOCK, CodeRun, Shortlist, Table, kernels};
use crate::store::{Place, Run, Version};

/// Reusable room for [`filter`].
#[derive(Default)]
pub(super) struct FilterScratch {
    codec: CodecScratch,
    table: Table,
    best: Shortlist,
    /// The runs scanned, each with the position of its first entry among them all.
    runs: Vec<(u32, Run)>,
    /// Always empty between calls; kept for its allocation.
    scans: Vec<CodeRun<'static>>,
    /// The kept entries, each as its run's place in `runs` and its own place in the run.
    kept: Vec<(u32, u32)>,
    /// Under a filter, the entries that match in each block of `runs`.
    masks: Vec<u16>,
}

/// Fills `candidates` with the vectors of the plan's number of live entries estimated nearest, best first.
/// A vector appears once for each of its entries among those.
pub(super) fn filter(
    version: &Version,
    point: &[f32],
    probes: &[Probe],
    plan: &Plan,
    scratch: &mut FilterScratch,
    candidates: &mut Vec<Place>,
) -> Result<()> {
    let codec = version
        .model()
        .codec
        .as_ref()
        .ok_or_else(|| Error::Internal("a scan of codes was planned without codes".into()))?;
    let (mut scans, mut position) = (recycle(std::mem::take(&mut scratch.scans)), 0u32);
    let mut masks = std::mem::take(&mut scratch.masks);
    scratch.runs.clear();
    masks.clear();
    version.prefetch_runs(probes.iter().map(|probe| probe.list));
    if let Some(selection) = &version.selection {
        probes.iter().flat_map(|probe| version.snapshot.runs(probe.list)).for_each(|run| selection.prefetch_mask(run));
    }
    for probe in probes {
        for (run, blocks) in version.coded_runs(probe.list).filter(|run| run.0.entries > 0) {
            if let Some(selection) = &version.selection {
                selection.mask(version, &run, &mut masks)?;
                if masks[position as usize / BLOCK..].iter().all(|&mask| mask == 0) {
                    masks.truncate(position as usize / BLOCK);
                    continue;
                }
            }
            scans.push(CodeRun { blocks, base: probe.score, open: &[] });
            scratch.runs.push((position, run));
            let too_many =
                || Error::Invalid("a query may scan at most 2^32 codes; use fewer probes, or mode flat".into());
            position = position.checked_add((run.blocks() * BLOCK) as u32).ok_or_else(too_many)?;
        }
    }
    for (scan, (position, _)) in scans.iter_mut().zip(&scratch.runs).take(masks.len()) {
        scan.open = &masks[*position as usize / BLOCK..];
    }
    codec.table(point, &mut scratch.table, &mut scratch.codec);

    // Tombstones are by row, and finding every entry's row would cost more than the scan. So it keeps
    // as many more as are likely dead, and is done again in the rare place where far more are.
    let (keep, all_live) = (plan.keep.unwrap_or(plan.k), version.backlog.dead == 0 || version.selection.is_some());
    let mut asked = if all_live { keep } else { (keep as f64 / version.live_share()).round() as usize };
    loop {
        scratch.best.reset(asked.min(position as usize));
        kernels().scan_codes(&scans, &scratch.table, &mut scratch.best);
        scratch.places(version, candidates)?;
        let exhausted = candidates.len() < asked;
        if all_live {
            break;
        }
        candidates.iter().for_each(|&place| version.prefetch_tombstone(place));
        candidates.retain(|&place| version.is_live(place));
        candidates.truncate(keep);
        if exhausted || suffice(version, plan.k, keep, candidates) {
            break;
        }
        asked = asked.saturating_mul((2 * keep / candidates.len().max(1)).min(16));
    }
    scratch.scans = recycle(scans);
    scratch.masks = masks;
    Ok(())
}

/// Whether `candidates` are nearly the `keep` that were planned, and stand for at least `k` vectors.
fn suffice(version: &Version, k: usize, keep: usize, candidates: &[Place]) -> bool {
    let distinct = || candidates.iter().collect::<BTreeSet<_>>().len();
    4 * candidates.len() >= 3 * keep
        && (candidates.len() >= k * version.snapshot.manifest.most_entries || distinct() >= k)
}

impl FilterScratch {
    /// The vectors of the entries that the scan kept.
    fn places(&mut self, version: &Version, candidates: &mut Vec<Place>) -> Result<()> {
        let Self { best, runs, kept, .. } = self;
        kept.clear();
        kept.extend(best.sorted().iter().map(|entry| {
            let at = runs.partition_point(|run| run.0 <= entry.tag()) - 1;
            version.prefetch_place(&runs[at].1, entry.tag() - runs[at].0);
            (at as u32, entry.tag() - runs[at].0)
        }));
        candidates.clear();
        kept.iter()
            .try_for_each(|&(at, entry)| version.place(&runs[at as usize].1, entry).map(|place| candidates.push(place)))
    }
}

/// Empties `scans` and frees its lifetime. Collecting in place keeps the allocation.
fn recycle<'b>(mut scans: Vec<CodeRun>) -> Vec<CodeRun<'b>> {
    scans.clear();
    scans.into_iter().map(|_| CodeRun { blocks: &[], base: 0.0, open: &[] }).collect()
}
