//! One query's scan of codes, cut into parts that other threads can take.
//!
//! The parts' best entries are merged in order, so the result is the same as that of one thread.

use std::cell::RefCell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use super::scan_list::ScanList;
use crate::simd::{BLOCK, CodeRun, Scored, Shortlist, Table, kernels};
use crate::store::{Run, Version};

/// The query's own thread scans about this many bytes before another has fetched the table. Its part is so much longer.
const HEAD_START_BYTES: usize = 24 << 10;
/// The most bytes of buffers that a thread keeps between parts.
const MAX_RETAINED_BYTES: usize = 1 << 20;

pub(super) struct SplitScan {
    version: Arc<Version>,
    table: Table,
    /// Each run, with the position of its first entry and its list's score.
    runs: Vec<(u32, Run, f32)>,
    masks: Vec<u16>,
    keep: usize,
    limit: f32,
    /// All parts but the first, which the query's own thread scans.
    parts: Vec<Part>,
    next_part: AtomicUsize,
}

struct Part {
    runs: std::ops::Range<usize>,
    /// Its best entries in order, tagged by their positions within the part.
    best: OnceLock<Vec<Scored>>,
}

impl SplitScan {
    /// Cuts a scan of so many `bytes` into at most `count` parts. It is for the `keep` lowest bounds that are at most `limit`.
    pub(super) fn new(
        version: Arc<Version>,
        (scan_list, code_runs): (&ScanList, &[CodeRun]),
        table: &Table,
        (keep, limit): (usize, f32),
        (bytes, count): (usize, usize),
    ) -> Self {
        let ((runs, masks), entries) = (scan_list.layout(), scan_list.len());
        let head_start = (entries * HEAD_START_BYTES / bytes).min(entries);
        // A run belongs to the part that has its middle.
        let first_run = |part: usize| {
            let cut = head_start + (entries - head_start) * part / count;
            runs.partition_point(|(position, run)| *position as usize + run.entries as usize / 2 < cut)
        };
        let ranges = (1..count).map(|part| first_run(part)..first_run(part + 1)).filter(|runs| !runs.is_empty());
        Self {
            version,
            table: table.copy_for_scan(),
            runs: runs.iter().zip(code_runs).map(|(&(position, run), codes)| (position, run, codes.base)).collect(),
            masks: masks.to_vec(),
            keep,
            limit,
            parts: ranges.map(|runs| Part { runs, best: OnceLock::new() }).collect(),
            next_part: AtomicUsize::new(0),
        }
    }

    /// Scans parts that no thread has taken yet, until none is left.
    pub(super) fn take_parts(&self) {
        while let Some(part) = self.parts.get(self.next_part.fetch_add(1, Relaxed)) {
            let _ = part.best.set(self.scan(part));
        }
    }

    fn scan(&self, part: &Part) -> Vec<Scored> {
        thread_local!(static BEST: RefCell<Shortlist> = RefCell::default());
        let code_run = |&(position, ref run, base): &(u32, Run, f32)| CodeRun {
            blocks: self.version.vectors.blocks(run),
            base,
            open: self.masks.get(position as usize / BLOCK..).unwrap_or_default(),
        };
        let runs: Vec<_> = self.runs[part.runs.clone()].iter().map(code_run).collect();
        BEST.with_borrow_mut(|best| {
            best.reset(self.keep);
            best.ignore_above(self.limit);
            kernels().scan_codes(&runs, &self.table, best);
            let found = best.sorted().to_vec();
            if best.capacity_bytes() > MAX_RETAINED_BYTES {
                *best = Shortlist::default();
            }
            found
        })
    }

    /// The work of the query's own thread, which has the `runs` and the `table` that this was made from. It leaves the best
    /// entries of all parts in `best`.
    pub(super) fn finish(&self, runs: &[CodeRun], table: &Table, best: &mut Shortlist) {
        let start = Instant::now();
        kernels().scan_codes(&runs[..self.parts.first().map_or(runs.len(), |part| part.runs.start)], table, best);
        let patience = start.elapsed();
        self.take_parts();
        let deadline = Instant::now() + patience;
        for part in &self.parts {
            // A thread that has lost its CPU may be gone for milliseconds, so a late part is scanned again here.
            while part.best.get().is_none() && Instant::now() < deadline {
                std::hint::spin_loop();
            }
            let position = self.runs[part.runs.start].0;
            match part.best.get() {
                Some(found) => best.merge(found, position),
                None => best.merge(&self.scan(part), position),
            }
        }
    }
}
