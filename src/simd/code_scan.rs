//! The scan of PQ codes, which looks tables up with in-register shuffles as Faiss's FastScan does. `codes.rs` has the layout.
//!
//! It first lists the blocks, so that its prefetches can follow the jump from one run to the next. It then cuts that list into
//! a few consecutive parts, the *streams*, and scans a block of each at a time.

use std::mem::MaybeUninit;

use super::block::BLOCK;
use super::codes::{CodeRun, Table};
use super::lanes::{Lanes, STREAMS, StreamSums};
use super::memory::Stream;

/// The most lines whose table values, at most 255 a line, can be summed in 16 bits.
const MAX_LINES_PER_LOOKUP: usize = 256;
/// How many bytes ahead of the scan codes are prefetched, in all streams together. Tuned on AMD Zen 3.
const PREFETCH_BYTES: usize = 8 << 10;
/// The most blocks that are listed at a time.
const MAX_STEPS: usize = 1024;

/// One block to scan.
#[derive(Clone, Copy)]
struct Step {
    block: *const u8,
    /// The score of its list, and what is added to each estimate for each unit of its entry's weight.
    base: f32,
    margin: f32,
    /// The position of its first entry in the output.
    first: u32,
    mask: u16,
}

/// Fills `bounds` with the lower bound of each entry of the concatenated `runs`, from block number `skip` of the first run
/// on. Padding, and entries that [`CodeRun::open`] excludes, get infinity.
#[inline(always)]
pub(super) unsafe fn scan_codes<L: Lanes>(runs: &[CodeRun], mut skip: usize, table: &Table, bounds: &mut [f32]) {
    assert!(!table.entries.is_empty() && bounds.len().is_multiple_of(BLOCK) && u32::try_from(bounds.len()).is_ok());
    let (block_bytes, mut steps) = (table.shape.block_bytes(), [MaybeUninit::<Step>::uninit(); MAX_STEPS]);
    if runs.first().is_some_and(|run| !run.open.is_empty()) {
        bounds.fill(f32::INFINITY);
    }
    let (mut runs, mut first) = (runs.iter().peekable(), 0);
    while first < bounds.len() {
        let (mut count, end) = (0, bounds.len().min(first + MAX_STEPS * BLOCK));
        while first < end {
            let run = runs.peek().expect("the runs have a block for each 16 bounds");
            // Times 2^7, because `weight` below is 2^(level - 7).
            let margin = -128.0 * table.error.deviations * table.unit_deviation(run.base);
            let mut left = run.blocks.len().saturating_sub(skip * block_bytes);
            while first < end && left >= block_bytes {
                let (block, mask) =
                    (run.blocks.as_ptr_range().end.sub(left), run.open.get(skip).map_or(u16::MAX, |&mask| mask));
                steps.get_unchecked_mut(count).write(Step { block, base: run.base, margin, first: first as u32, mask });
                (count, first, skip, left) =
                    (count + usize::from(mask != 0), first + BLOCK, skip + 1, left - block_bytes);
            }
            if first < end {
                (_, skip) = (runs.next(), 0);
            }
        }
        scan_steps::<L>(std::slice::from_raw_parts(steps.as_ptr().cast::<Step>(), count), table, bounds);
    }
}

/// The loop of [`scan_codes`].
#[inline(always)]
unsafe fn scan_steps<L: Lanes>(steps: &[Step], table: &Table, bounds: &mut [f32]) {
    let (length, lines) = (steps.len().div_ceil(STREAMS), table.shape.lines());
    // The last stream may be shorter than the others. It then repeats its last block, which gives the same bounds again.
    let step_of = |stream: usize, number: usize| steps.get_unchecked((stream * length + number).min(steps.len() - 1));
    let (step, zero, level_mask) = (L::splat(table.step), L::splat(table.zero), table.error.level_mask << 23);
    let (code_bytes, cache_lines) = (table.shape.bytes * BLOCK, lines.div_ceil(4) + 1);
    let ahead = PREFETCH_BYTES.div_ceil(STREAMS * cache_lines * 64);
    let streams_at = |number: usize, ahead: usize| -> [Stream; STREAMS] {
        std::array::from_fn(|at| Stream {
            codes: step_of(at, number).block,
            upcoming: step_of(at, number + ahead).block,
        })
    };
    if length > 0 {
        let streams = streams_at(0, 0);
        (0..cache_lines).for_each(|line| streams.iter().for_each(|stream| stream.prefetch(line)));
    }
    for number in 0..length {
        let streams = streams_at(number, ahead);
        streams.iter().for_each(|stream| stream.prefetch(cache_lines - 1));
        let mut sums = lookup::<L>(streams, table, 0);
        for line in (MAX_LINES_PER_LOOKUP..lines).step_by(MAX_LINES_PER_LOOKUP) {
            let more = lookup::<L>(streams, table, line);
            sums.as_flattened_mut().iter_mut().zip(more.as_flattened()).for_each(|(sum, more)| *sum += more);
        }
        for (stream, sums) in sums.iter().enumerate() {
            let Step { block, base, margin, first, mask } = *step_of(stream, number);
            for at in (0..BLOCK).step_by(L::N) {
                let factors = block.add(code_bytes + at * 4);
                let bias = L::add(L::and_or(L::load(factors.cast()), !0xffff, 0), L::splat(base));
                let weight = L::and_or(L::load_low_exponent(factors), level_mask, (127 - 7) << 23);
                let product = L::fma(L::load(sums.as_ptr().add(at)), step, L::fma(weight, L::splat(margin), zero));
                let bound = L::fma(product, L::load_low_bf16(factors), bias);
                let bound = L::select(mask >> at, bound, L::splat(f32::INFINITY));
                L::store(bounds.as_mut_ptr().add(first as usize + at), bound);
            }
        }
    }
}

/// Sums the table values of each stream's 16 entries over at most [`MAX_LINES_PER_LOOKUP`] lines, starting at `line`.
#[inline(always)]
unsafe fn lookup<L: Lanes>(streams: [Stream; STREAMS], table: &Table, line: usize) -> StreamSums {
    let (entries, lines) = (table.entries.as_ptr().cast::<u8>(), table.shape.lines());
    let (streams, count) = (streams.map(|stream| stream.skip(line * BLOCK)), (lines - line).min(MAX_LINES_PER_LOOKUP));
    if table.shape.nibbles {
        return L::lookup4(streams, count, entries.add(line * 16), entries.add((lines + line) * 16));
    }
    let mut sums = [[0.0; BLOCK]; STREAMS];
    for (sums, stream) in sums.iter_mut().zip(streams) {
        (0..count.div_ceil(4)).for_each(|four| stream.prefetch(four));
        *sums = L::lookup8(stream.codes, count, entries.add(line * 256));
    }
    sums
}
