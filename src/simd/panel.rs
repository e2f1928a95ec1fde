//! The kernel that finds a query's nearest IVF lists: scores scalar-quantized centroids with integer dot products.
//!
//! Centroids are clustered into groups. Each is stored as a 4-bit offset from its group's mean, the *anchor*: an
//! element of the offset is `step * (nibble - 8)`. A *panel* is the packed centroids of one group, in blocks of 16.
//!
//! A block starts with one 64-byte line for every 8 dimensions. A line has four bytes for each centroid, with the first
//! four dimensions in the low nibbles. After the lines come 16 `f32` squared norms of the offsets (infinite for
//! padding) and 16 `f32` steps.

use std::sync::Arc;

use super::block::BLOCK;
use super::lanes::{Lanes, ROUNDING_BIAS, TILE_QUERIES, reduce_min};
use super::memory::prefetch_line;
use super::shortlist::{Scored, Shortlist};

/// The quantization steps tried for an offset, as divisors of its largest absolute element. Divisors above 7 can clip
/// the largest elements, to resolve the others more finely. A heuristic: each one tried adds to the packing time.
const STEP_DIVISORS: [f32; 4] = [7.0, 8.0, 9.5, 11.5];

/// A point is quantized once for all panels, as its offset from their origin. But if its squared distance from there is over
/// this many times that from an anchor, the rounding would be too coarse, and it is quantized again for that panel.
const MAX_ORIGIN_RATIO: f32 = 3.0;

/// Bytes in a block: for each centroid, `width` nibbles and two `f32`. `width` must be a multiple of 16.
pub(crate) fn panel_block_bytes(width: usize) -> usize {
    (width / 2 + 8) * BLOCK
}

/// The byte offset in a block, and the bit shift, of one dimension of the centroid in `lane`.
fn nibble_at(lane: usize, dimension: usize) -> (usize, usize) {
    (dimension / 8 * 64 + lane * 4 + dimension % 4, dimension & 4)
}

/// The bytes of a block that hold the squared norm (`factor` 0) or the step (`factor` 1) of the centroid in `lane`.
fn factor_at(width: usize, lane: usize, factor: usize) -> std::ops::Range<usize> {
    let at = width / 2 * BLOCK + (factor * BLOCK + lane) * 4;
    at..at + 4
}

/// Quantizes a centroid's offset from its anchor into `lane` of a zeroed block. `None` marks the lane as padding.
pub(crate) fn pack_centroid(block: &mut [u8], width: usize, lane: usize, offset: Option<&[f32]>) {
    let (mut squared_norm, mut step) = (f32::INFINITY, 0.0);
    if let Some(offset) = offset {
        let level = |value: f32, step: f32| (value / step).clamp(-8.0, 7.0) + ROUNDING_BIAS - ROUNDING_BIAS;
        let error = |step: f32| {
            let mut sums = [0.0; BLOCK];
            for values in offset.as_chunks::<BLOCK>().0 {
                sums.iter_mut().zip(values).for_each(|(sum, &v)| *sum += (v - step * level(v, step)).powi(2));
            }
            sums.iter().sum::<f32>()
        };
        let largest = offset.iter().fold(f32::MIN_POSITIVE * 16.0, |max, v| v.abs().max(max));
        let steps = STEP_DIVISORS.map(|divisor| (error(largest / divisor), largest / divisor));
        step = steps.into_iter().fold(steps[0], |best, next| if next.0 < best.0 { next } else { best }).1;
        squared_norm = 0.0;
        for (dimension, &value) in offset.iter().enumerate() {
            let ((byte, shift), level) = (nibble_at(lane, dimension), level(value, step));
            block[byte] |= ((level + 8.0) as u8) << shift;
            squared_norm += (level * step).powi(2);
        }
    }
    block[factor_at(width, lane, 0)].copy_from_slice(&squared_norm.to_le_bytes());
    block[factor_at(width, lane, 1)].copy_from_slice(&step.to_le_bytes());
}

/// Adds the offset stored in `lane` to `centroid`, which the caller has set to the anchor.
pub(crate) fn unpack_centroid(block: &[u8], lane: usize, centroid: &mut [f32]) {
    let step: f32 = bytemuck::pod_read_unaligned(&block[factor_at(centroid.len(), lane, 1)]);
    for (dimension, value) in centroid.iter_mut().enumerate() {
        let (byte, shift) = nibble_at(lane, dimension);
        *value += step * (f32::from(block[byte] >> shift & 15) - 8.0);
    }
}

/// The length of the longest offset in `blocks`.
pub(crate) fn panel_radius(blocks: &[u8], width: usize) -> f32 {
    let blocks = blocks.chunks_exact(panel_block_bytes(width));
    let lanes = blocks.flat_map(|block| (0..BLOCK).map(move |lane| &block[factor_at(width, lane, 0)]));
    lanes.map(bytemuck::pod_read_unaligned::<f32>).filter(|squared| squared.is_finite()).fold(0.0, f32::max).sqrt()
}

/// For each lane of `blocks`, `|o|^2 + 2 (anchor - origin).o`, where `o` is its offset. See [`Panel::shifted_norms`].
pub(crate) fn shifted_norms(blocks: &[u8], anchor: &[f32], origin: &[f32]) -> Vec<f32> {
    let width = anchor.len();
    let shift: Vec<f32> = anchor.iter().zip(origin).map(|(anchor, origin)| anchor - origin).collect();
    let of_block = |block: &[u8]| -> [f32; BLOCK] {
        let mut sums = [[0.0; 4]; BLOCK];
        for (line, shift) in block.as_chunks::<64>().0.iter().zip(shift.as_chunks::<8>().0) {
            for (sums, bytes) in sums.iter_mut().zip(line.as_chunks::<4>().0) {
                for at in 0..4 {
                    let [low, high] = [bytes[at] & 15, bytes[at] >> 4].map(|nibble| f32::from(nibble) - 8.0);
                    sums[at] += low * shift[at] + high * shift[at + 4];
                }
            }
        }
        let factor = |lane, factor| bytemuck::pod_read_unaligned::<f32>(&block[factor_at(width, lane, factor)]);
        std::array::from_fn(|lane| factor(lane, 0) + 2.0 * factor(lane, 1) * sums[lane].iter().sum::<f32>())
    };
    blocks.chunks_exact(panel_block_bytes(width)).flat_map(of_block).collect()
}

/// One group of centroids, as the kernels read it.
pub(crate) struct Panel<'a> {
    pub(crate) anchor: &'a [f32],
    pub(crate) blocks: &'a [u8],
    /// The tag of the first centroid. The others follow in order.
    pub(crate) first: u32,
    /// What a squared distance to the anchor has been raised by, to give the score that the kernels are passed.
    pub(crate) bias: f32,
    /// A point in the middle of all anchors. It must be the same for all panels of one search.
    pub(crate) origin: &'a [f32],
    /// What replaces the blocks' norms for a point that is quantized as an offset from `origin`, and not from `anchor`.
    pub(crate) shifted_norms: &'a [f32],
}

/// A vector that is rounded to multiples of `step`.
#[derive(Default)]
struct Quantized {
    bytes: Vec<i8>,
    step: f32,
    /// Nibbles are stored plus 8, which adds this to each dot product.
    zero_point: f32,
    squared_length: f32,
}

impl Quantized {
    /// Makes this `point + weight * other`.
    #[inline(always)]
    unsafe fn set<L: Lanes>(&mut self, point: &[f32], weight: f32, other: &[f32]) {
        assert!(point.len().is_multiple_of(BLOCK) && other.len() == point.len());
        self.bytes.resize(point.len(), 0);
        let (point, other, mut block) = (point.as_ptr(), other.as_ptr(), [0.0; BLOCK]);
        let (weight, mut largest, mut squares) = (L::splat(weight), L::splat(0.0), L::splat(0.0));
        for at in (0..self.bytes.len()).step_by(L::N) {
            let value = L::fma(L::load(other.add(at)), weight, L::load(point.add(at)));
            (largest, squares) = (L::max(largest, L::and_or(value, !0 >> 1, 0)), L::fma(value, value, squares));
        }
        self.step = (L::reduce_max(largest) / 127.0).max(f32::MIN_POSITIVE);
        self.squared_length = L::sum4([squares; 4])[0];
        for first in (0..self.bytes.len()).step_by(BLOCK) {
            for at in (0..BLOCK).step_by(L::N) {
                let value = L::fma(L::load(other.add(first + at)), weight, L::load(point.add(first + at)));
                L::store(block.as_mut_ptr().add(at), value);
            }
            L::round_block(block.as_ptr(), self.step.recip(), 0, self.bytes.as_mut_ptr().add(first).cast());
        }
        self.zero_point = 8.0 * self.bytes.iter().map(|&byte| i32::from(byte)).sum::<i32>() as f32;
    }
}

/// A point's search for its nearest centroids, one panel at a time.
#[derive(Default)]
pub(crate) struct PanelSearch {
    /// The nearest so far.
    pub(crate) lists: Shortlist,
    point: Vec<f32>,
    inner_product: bool,
    /// The point's offset from the origin, or under the inner product the point itself. It serves for most panels.
    from_origin: Quantized,
    has_from_origin: bool,
    from_anchor: Quantized,
    penalties: Option<Arc<[f32]>>,
}

impl PanelSearch {
    /// Starts to look for the `count` centroids nearest to `point`. Scores will be squared distances, or negated dot
    /// products if `inner_product`.
    pub(crate) fn start(&mut self, point: &[f32], inner_product: bool, count: usize) {
        point.clone_into(&mut self.point);
        (self.inner_product, self.has_from_origin) = (inner_product, false);
        self.lists.reset(count);
        self.penalties = None;
    }

    /// Makes the search add to the score of each centroid that it keeps. `penalties` are by tag, and then a block more.
    pub(crate) fn penalize(&mut self, penalties: Arc<[f32]>) {
        self.penalties = Some(penalties);
    }

    /// Offers the `scores` of the centroids from tag `first` on.
    #[inline(always)]
    unsafe fn offer<L: Lanes>(&mut self, scores: &mut [f32; BLOCK], first: u32) {
        if let Some(penalties) = &self.penalties {
            scores.iter_mut().zip(&penalties[first as usize..][..BLOCK]).for_each(|(score, more)| *score += more);
        }
        self.lists.offer::<L>(scores, first);
    }

    /// Heap bytes held by the buffers.
    pub(crate) fn capacity_bytes(&self) -> usize {
        // Each element of the point may be quantized twice.
        self.lists.capacity_bytes() + self.point.capacity() * (size_of::<f32>() + 2)
    }

    /// Quantizes the point for `panel`, whose anchor has the score `base`.
    #[inline(always)]
    unsafe fn prepare<L: Lanes>(&mut self, panel: &Panel, base: f32) -> Scoring {
        let (width, block_bytes) = (self.point.len(), panel_block_bytes(self.point.len()));
        assert!(panel.anchor.len() == width && panel.blocks.len() == panel.shifted_norms.len() / BLOCK * block_bytes);
        let base = if self.inner_product { base } else { base - panel.bias };
        self.lists.reopen();
        if !std::mem::replace(&mut self.has_from_origin, true) {
            self.from_origin.set::<L>(&self.point, if self.inner_product { 0.0 } else { -1.0 }, panel.origin);
        }
        let stored_norms = (panel.blocks.as_ptr().wrapping_add(width / 2 * BLOCK).cast(), block_bytes / 4);
        let (quantized, (norms, norms_stride)) = if self.inner_product {
            (&self.from_origin, stored_norms)
        } else if self.from_origin.squared_length <= MAX_ORIGIN_RATIO * base {
            (&self.from_origin, (panel.shifted_norms.as_ptr(), BLOCK))
        } else {
            self.from_anchor.set::<L>(&self.point, -1.0, panel.anchor);
            (&self.from_anchor, stored_norms)
        };
        // Inner products do not use the norm. Multiplying it by 0 turns padding's infinite norm into NaN, which the
        // shortlist rejects.
        let (norm_weight, step) =
            if self.inner_product { (0.0, -quantized.step) } else { (1.0, -2.0 * quantized.step) };
        let (bytes, zero_point) = (quantized.bytes.as_ptr(), quantized.zero_point);
        Scoring { bytes, norms, norms_stride, base, norm_weight, step, zero_point }
    }
}

/// One quantized point, and what turns its integer dot products with a panel into scores.
#[derive(Clone, Copy)]
struct Scoring {
    bytes: *const i8,
    /// The norms of the first block, and the floats from there to those of the next.
    norms: *const f32,
    norms_stride: usize,
    base: f32,
    norm_weight: f32,
    step: f32,
    zero_point: f32,
}

impl Scoring {
    /// Replaces the `dots` with block `number`, which ends at `end`, by scores. Keeps each lane's least in `lowest`.
    #[inline(always)]
    unsafe fn apply<L: Lanes>(
        &self,
        dots: &mut [f32; BLOCK],
        number: usize,
        end: *const u8,
        lowest: &mut [f32; BLOCK],
    ) {
        let (norms, steps) = (self.norms.add(number * self.norms_stride), end.cast::<f32>().sub(BLOCK));
        for at in (0..BLOCK).step_by(L::N) {
            let dot = L::sub(L::load(dots.as_ptr().add(at)), L::splat(self.zero_point));
            let length = L::fma(L::load(norms.add(at)), L::splat(self.norm_weight), L::splat(self.base));
            let score = L::fma(L::mul(dot, L::splat(self.step)), L::load(steps.add(at)), length);
            L::store(dots.as_mut_ptr().add(at), score);
            L::store(lowest.as_mut_ptr().add(at), L::min(score, L::load(lowest.as_ptr().add(at))));
        }
    }
}

/// Offers `search.lists` the approximate score of each centroid of `panel`, and returns the lowest. `base` is the score of
/// the anchor. For point `q`, anchor `a` and offset `o`, the score is `base + |o|^2 - 2 (q - a).o`, or `base - q.o` for
/// inner products. `next` has the blocks to be scanned next, if any.
#[inline(always)]
pub(super) unsafe fn scan_panel<L: Lanes>(search: &mut PanelSearch, panel: &Panel, base: f32, next: &[u8]) -> f32 {
    let (scoring, width, mut lowest) = (search.prepare::<L>(panel, base), panel.anchor.len(), [f32::INFINITY; BLOCK]);
    let (block_bytes, count) = (panel_block_bytes(width), panel.shifted_norms.len() / BLOCK);
    for number in 0..count {
        let block = panel.blocks.as_ptr().add(number * block_bytes);
        let ahead = if number + 1 < count {
            block.add(block_bytes)
        } else if next.is_empty() {
            block
        } else {
            next.as_ptr()
        };
        prefetch_line(ahead.wrapping_add(block_bytes - 64));
        prefetch_line(scoring.norms.wrapping_add((number + 1) * scoring.norms_stride));
        let mut scores = L::nibble_dots(block, width / 8, scoring.bytes, ahead);
        scoring.apply::<L>(&mut scores, number, block.add(block_bytes), &mut lowest);
        search.offer::<L>(&mut scores, panel.first + (number * BLOCK) as u32);
    }
    least_of_block::<L>(&lowest)
}

/// [`scan_panel`] for several of `searches`, which share each load of the panel. Each of `picks` has the anchor's score and
/// the position of a different search. `lowest` gets the result for each.
#[inline(always)]
pub(super) unsafe fn scan_panel_batch<L: Lanes>(
    searches: &mut [PanelSearch],
    panel: &Panel,
    picks: &[Scored],
    lowest: &mut Vec<f32>,
) {
    let (lines, block_bytes) = (panel.anchor.len() / 8, panel_block_bytes(panel.anchor.len()));
    lowest.clear();
    for picks in picks.chunks(TILE_QUERIES) {
        let mut scorings = [searches[picks[0].tag() as usize].prepare::<L>(panel, picks[0].score()); TILE_QUERIES];
        for (pick, scoring) in picks.iter().zip(&mut scorings).skip(1) {
            *scoring = searches[pick.tag() as usize].prepare::<L>(panel, pick.score());
        }
        let (queries, mut least) = (scorings.map(|scoring| scoring.bytes), [[f32::INFINITY; BLOCK]; TILE_QUERIES]);
        for (number, block) in panel.blocks.chunks_exact(block_bytes).map(<[u8]>::as_ptr).enumerate() {
            let mut dots = [[0.0; BLOCK]; TILE_QUERIES];
            // A whole tile takes about as long as half as many single points.
            if 2 * picks.len() > TILE_QUERIES {
                dots = L::nibble_tile(block, lines, queries);
            } else {
                for (dots, query) in dots[..picks.len()].iter_mut().zip(queries) {
                    *dots = L::nibble_dots(block, lines, query, block.add(block_bytes));
                }
            }
            for (at, pick) in picks.iter().enumerate() {
                scorings[at].apply::<L>(&mut dots[at], number, block.add(block_bytes), &mut least[at]);
                searches[pick.tag() as usize].offer::<L>(&mut dots[at], panel.first + (number * BLOCK) as u32);
            }
        }
        for least in &least[..picks.len()] {
            lowest.push(least_of_block::<L>(least));
        }
    }
}

#[inline(always)]
unsafe fn least_of_block<L: Lanes>(scores: &[f32; BLOCK]) -> f32 {
    let mut least = L::splat(f32::INFINITY);
    for at in (0..BLOCK).step_by(L::N) {
        least = L::min(least, L::load(scores.as_ptr().add(at)));
    }
    reduce_min::<L>(least)
}
