//! Scans the codes of a query's probes, and keeps the most promising vectors.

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
    seen: Vec<u64>,
}

impl FilterScratch {
    /// Drops all but the first of each vector's appearances in `candidates`.
    fn dedup(&mut self, candidates: &mut Vec<Place>) {
        let slots = (4 * candidates.len()).next_power_of_two();
        self.seen.clear();
        self.seen.resize(slots, u64::MAX);
        candidates.retain(|place| {
            let key = u64::from(place.segment) << 32 | u64::from(place.row);
            let mut slot = (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize;
            while ![key, u64::MAX].contains(&self.seen[slot & (slots - 1)]) {
                slot += 1;
            }
            std::mem::replace(&mut self.seen[slot & (slots - 1)], key) != key
        });
    }
}

/// Fills `candidates` with the `rerank` vectors estimated nearest, best first. It may give somewhat
/// fewer where many were found through several entries, but not fewer than `k`.
pub(super) fn filter(
    version: &Version,
    point: &[f32],
    probes: &[Probe],
    (k, rerank): (usize, usize),
    scratch: &mut FilterScratch,
    candidates: &mut Vec<Place>,
) -> Result<()> {
    let codec = version
        .model
        .codec
        .as_ref()
        .ok_or_else(|| Error::Internal("a scan of codes was planned without codes".into()))?;
    let (mut scans, mut position) = (recycle(std::mem::take(&mut scratch.scans)), 0u32);
    scratch.runs.clear();
    for probe in probes {
        for run in version.runs(probe.list) {
            scans.push(CodeRun { blocks: version.blocks(run), base: probe.score });
            scratch.runs.push((position, *run));
            let too_many =
                || Error::Invalid("a query may scan at most 2^32 codes; use fewer probes, or mode flat".into());
            position = position.checked_add((run.blocks() * BLOCK) as u32).ok_or_else(too_many)?;
        }
    }
    codec.table(point, &mut scratch.table, &mut scratch.codec);
    // Not all of a near vector's entries are in probed lists.
    let mut keep = (rerank as f64 * (version.entries as f64 / version.rows.max(1) as f64).powf(0.7)) as usize;
    loop {
        scratch.best.reset(keep);
        kernels().scan_codes(&scans, &scratch.table, &mut scratch.best);
        candidates.clear();
        for entry in scratch.best.sorted() {
            let (first, run) = &scratch.runs[scratch.runs.partition_point(|run| run.0 <= entry.tag()) - 1];
            candidates.push(version.place(run, entry.tag() - first)?);
        }
        let exhausted = candidates.len() < keep;
        if version.entries > version.rows {
            scratch.dedup(candidates);
        }
        if exhausted || candidates.len() >= k {
            break;
        }
        keep *= 2;
    }
    candidates.truncate(rerank);
    scratch.scans = recycle(scans);
    Ok(())
}

/// Empties `scans` and frees its lifetime. Collecting in place keeps the allocation.
fn recycle<'b>(mut scans: Vec<CodeRun>) -> Vec<CodeRun<'b>> {
    scans.clear();
    scans.into_iter().map(|_| CodeRun { blocks: &[], base: 0.0 }).collect()
}
