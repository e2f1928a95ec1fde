//! The scan of PQ codes, which looks tables up with in-register shuffles as Faiss's FastScan does. `codes.rs` has the layout.
//!
//! It first lists the blocks, so that its prefetches can follow the jump from one run to the next. It then waits on
//! memory for most of its time, which hides the cost of selecting the lowest bounds.

use std::mem::MaybeUninit;

use super::block::BLOCK;
use super::codes::{CodeRun, Table};
use super::lanes::Lanes;
use super::memory::{CacheLine, Upcoming, prefetch};
use super::shortlist::Shortlist;

/// The most lines whose table values, at most 255 a line, can be summed in 16 bits.
const MAX_LINES_PER_LOOKUP: usize = 256;
/// How many bytes ahead of the scan codes are prefetched. Tuned on AMD Zen 4 and Zen 5.
const PREFETCH_BYTES: usize = 10 << 10;
/// About as many bytes as a core can have on their way from memory.
const FIRST_PREFETCH_BYTES: usize = 4 << 10;
/// The most blocks that are listed at a time.
const MAX_STEPS: usize = 1024;
/// A table of up to this many cache lines fits in half of the registers of AVX-512.
const SHORT_TABLE_LINES: usize = 16;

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
/// on. Padding, and entries that [`CodeRun::open`] excludes, get infinity. The bounds are also offered to `best`, tagged
/// by position from the number beside it.
#[inline(always)]
pub(super) unsafe fn scan_codes<L: Lanes>(
    runs: &[CodeRun],
    mut skip: usize,
    table: &Table,
    bounds: &mut [f32],
    mut best: Option<(&mut Shortlist, u32)>,
) {
    assert!(!table.entries.is_empty() && bounds.len().is_multiple_of(BLOCK) && u32::try_from(bounds.len()).is_ok());
    let (block_bytes, mut steps) = (table.shape.block_bytes(), [MaybeUninit::<Step>::uninit(); MAX_STEPS]);
    if runs.first().is_some_and(|run| !run.open.is_empty()) {
        bounds.fill(f32::INFINITY);
    }
    // These arrive while the blocks are listed.
    let start = runs.first().and_then(|run| run.blocks.get(skip * block_bytes..)).unwrap_or_default();
    prefetch(&start[..start.len().min(FIRST_PREFETCH_BYTES)]);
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
        let steps = std::slice::from_raw_parts(steps.as_ptr().cast::<Step>(), count);
        // Short 4-bit codes get an unrolled copy for each size.
        macro_rules! unrolled {
            ($($lines:literal)+) => {
                match (table.shape.nibbles, table.shape.lines()) {
                    $((true, $lines) if L::N >= 8 => scan_steps::<L>(steps, table, (bounds, &mut best), (true, $lines)),)+
                    (true, lines) => scan_steps::<L>(steps, table, (bounds, &mut best), (true, lines)),
                    (false, lines) => scan_steps::<L>(steps, table, (bounds, &mut best), (false, lines)),
                }
            };
        }
        unrolled!(8 12 16 20 24 28 32 36 40 44 48 52 56 60 64);
    }
}

/// The loop of [`scan_codes`]. `nibbles` and `lines` repeat the table's shape, so that callers can pass constants.
#[inline(always)]
unsafe fn scan_steps<L: Lanes>(
    steps: &[Step],
    table: &Table,
    (bounds, best): (&mut [f32], &mut Option<(&mut Shortlist, u32)>),
    (nibbles, lines): (bool, usize),
) {
    let (mut entries, mut short) = (table.entries.as_ptr().cast::<u8>(), [CacheLine([0; 64]); SHORT_TABLE_LINES]);
    if nibbles && L::N == BLOCK && lines / 2 <= SHORT_TABLE_LINES {
        // The compiler can keep a local copy in registers.
        short[..lines / 2].copy_from_slice(&table.entries[..lines / 2]);
        entries = short.as_ptr().cast();
    }
    let (step, zero, level_mask) = (L::splat(table.step), L::splat(table.zero), table.error.level_mask << 23);
    let (code_bytes, cache_lines) = (table.shape.bytes * BLOCK, lines.div_ceil(4) + 1);
    let ahead = PREFETCH_BYTES.div_ceil(cache_lines * 64);
    for step in steps.iter().take(ahead) {
        (0..cache_lines).for_each(|line| Upcoming(step.block).prefetch(line));
    }
    for (number, &Step { block, base, margin, first, mask }) in steps.iter().enumerate() {
        let upcoming = Upcoming(steps.get_unchecked((number + ahead).min(steps.len() - 1)).block);
        // A 4-bit lookup prefetches as it goes, which keeps the memory busier than a burst does.
        if nibbles {
            upcoming.prefetch(cache_lines - 1);
        } else {
            (0..cache_lines).for_each(|line| upcoming.prefetch(line));
        }
        let mut found = lookup::<L>(nibbles, lines, (block, upcoming), entries, 0);
        for line in (MAX_LINES_PER_LOOKUP..lines).step_by(MAX_LINES_PER_LOOKUP) {
            let more = lookup::<L>(nibbles, lines, (block, upcoming), entries, line);
            found.iter_mut().zip(more).for_each(|(sum, more)| *sum += more);
        }
        for at in (0..BLOCK).step_by(L::N) {
            let (factors, lanes) = (block.add(code_bytes + at * 4), found.as_mut_ptr().add(at));
            let bias = L::add(L::and_or(L::load(factors.cast()), !0xffff, 0), L::splat(base));
            let weight = L::and_or(L::load_low_exponent(factors), level_mask, (127 - 7) << 23);
            let product = L::fma(L::load(lanes), step, L::fma(weight, L::splat(margin), zero));
            let bound = L::fma(product, L::load_low_bf16(factors), bias);
            L::store(lanes, L::select(mask >> at, bound, L::splat(f32::INFINITY)));
        }
        bounds.as_mut_ptr().add(first as usize).cast::<[f32; BLOCK]>().write(found);
        if let Some((best, first_tag)) = best {
            best.offer::<L>(&found, *first_tag + first);
        }
    }
}

/// Sums the table values of a block's 16 entries over at most [`MAX_LINES_PER_LOOKUP`] lines, starting at `line`.
#[inline(always)]
unsafe fn lookup<L: Lanes>(
    nibbles: bool,
    lines: usize,
    (block, upcoming): (*const u8, Upcoming),
    entries: *const u8,
    line: usize,
) -> [f32; BLOCK] {
    let (codes, count) = (block.add(line * BLOCK), (lines - line).min(MAX_LINES_PER_LOOKUP));
    if nibbles {
        let upcoming = Upcoming(upcoming.0.wrapping_add(line * BLOCK));
        L::lookup4(codes, count, entries.add(line * 16), entries.add((lines + line) * 16), upcoming)
    } else {
        L::lookup8(codes, count, entries.add(line * 256))
    }
}
