//! One query's scan of codes, cut into parts that helpers can take. The result is the same as that of one thread.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use super::helpers::{Helpers, Job, wait_until};
use super::scan_list::ScanList;
use crate::simd::{BLOCK, CodeRun, Table, kernels};
use crate::store::{Run, Version};

/// The fewest bytes of codes in a part. They take about 1 µs to read, as does handing them over.
const MIN_PART_BYTES: usize = 24 << 10;
/// A sleeping thread is woken for each so many bytes of a scan. They take about as long to read as it takes to wake.
const BYTES_PER_WOKEN_THREAD: usize = 1 << 20;
/// The query's own thread scans about this many bytes before another has fetched the table. Its part is so much longer.
const HEAD_START_BYTES: usize = 32 << 10;

pub(super) struct SplitScan {
    version: Arc<Version>,
    table: Table,
    /// The runs of `parts`, each with the number of its first block and its list's score.
    runs: Vec<(usize, Run, f32)>,
    /// The masks of those runs' blocks, if there are any.
    masks: Vec<u16>,
    /// All parts but the first, which the query's own thread scans.
    parts: Vec<Part>,
    next_part: AtomicUsize,
}

struct Part {
    blocks: Range<usize>,
    bounds: OnceLock<Vec<f32>>,
}

/// Into how many parts to cut each piece of a scan of `total` bytes, if a piece has so many `bytes`. It calls `helpers` if
/// that is worth their waking.
pub(super) fn parts_for(helpers: &Arc<Helpers>, bytes: usize, total: usize) -> usize {
    let called = helpers.call_up_to((total / BYTES_PER_WOKEN_THREAD).saturating_sub(1));
    (1 + helpers.polling() + called).min(bytes / MIN_PART_BYTES)
}

impl SplitScan {
    /// Cuts the scan of `blocks` into `count` parts, of which there must be at least two.
    pub(super) fn new(
        version: Arc<Version>,
        (scan_list, code_runs): (&ScanList, &[CodeRun]),
        table: &Table,
        (blocks, count): (Range<usize>, usize),
    ) -> Self {
        let head_start = (HEAD_START_BYTES / table.block_bytes()).min(blocks.len() / 2);
        let start = |part: usize| blocks.start + head_start + (blocks.len() - head_start) * part / count;
        let numbers = scan_list.run_of(start(1)).0..=scan_list.run_of(blocks.end - 1).0;
        let (runs, masks) = scan_list.layout();
        let with_base =
            |(&(position, run), codes): (&(u32, Run), &CodeRun)| (position as usize / BLOCK, run, codes.base);
        let runs: Vec<_> = runs[numbers.clone()].iter().zip(&code_runs[numbers]).map(with_base).collect();
        Self {
            version,
            table: table.copy_for_scan(),
            masks: masks.get(runs[0].0..blocks.end).unwrap_or_default().to_vec(),
            runs,
            parts: (1..count)
                .map(|part| Part { blocks: start(part)..start(part + 1), bounds: OnceLock::new() })
                .collect(),
            next_part: AtomicUsize::new(0),
        }
    }

    /// The work of the query's own thread, which can `scan` from any block on. It fills the `bounds` of all `blocks`.
    pub(super) fn finish(&self, blocks: Range<usize>, bounds: &mut [f32], scan: impl Fn(usize, &mut [f32])) {
        let place = |part: &Range<usize>| (part.start - blocks.start) * BLOCK..(part.end - blocks.start) * BLOCK;
        let start = Instant::now();
        scan(blocks.start, &mut bounds[place(&(blocks.start..self.parts[0].blocks.start))]);
        let patience = start.elapsed();
        self.take_parts();
        let deadline = Instant::now() + patience;
        for part in &self.parts {
            let bounds = &mut bounds[place(&part.blocks)];
            if let Some(found) = wait_until(deadline, &part.bounds) {
                bounds.copy_from_slice(found);
            } else {
                scan(part.blocks.start, bounds);
            }
        }
    }
}

impl Job for SplitScan {
    fn has_parts(&self) -> bool {
        self.next_part.load(Relaxed) < self.parts.len()
    }

    fn take_parts(&self) {
        while let Some(Part { blocks, bounds }) = self.parts.get(self.next_part.fetch_add(1, Relaxed)) {
            let runs = &self.runs[self.runs.partition_point(|run| run.0 <= blocks.start) - 1..];
            let code_run = |&(first, ref run, base): &(usize, Run, f32)| CodeRun {
                blocks: self.version.vectors.blocks(run),
                base,
                open: self.masks.get(first - self.runs[0].0..).unwrap_or_default(),
            };
            let code_runs: Vec<_> = runs.iter().take_while(|run| run.0 < blocks.end).map(code_run).collect();
            let mut found = vec![0.0; blocks.len() * BLOCK];
            kernels().scan_codes(&code_runs, blocks.start - runs[0].0, &self.table, &mut found);
            let _ = bounds.set(found);
        }
    }
}
