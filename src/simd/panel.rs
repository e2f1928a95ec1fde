//! The kernel that finds a query's nearest IVF lists: scores scalar-quantized centroids with integer dot products.
//!
//! Centroids are clustered into groups. Each is stored as a 4-bit offset from its group's mean, the *anchor*: an
//! element of the offset is `step * (nibble - 8)`. A *panel* is the packed centroids of one group, in blocks of 16.
//!
//! A block starts with one 64-byte line for every 8 dimensions. A line has four bytes for each centroid, with the first
//! four dimensions in the low nibbles. After the lines come 16 `f32` squared norms of the offsets (infinite for
//! padding) and 16 `f32` steps.

use super::block::BLOCK;
use super::lanes::{Lanes, ROUNDING_BIAS, max_abs};
use super::memory::prefetch;
use super::shortlist::Shortlist;

/// The quantization steps tried for an offset, as divisors of its largest absolute element. Divisors above 7 can clip
/// the largest elements, to resolve the others more finely. A heuristic: each one tried adds to the packing time.
const STEP_DIVISORS: [f32; 4] = [7.0, 8.0, 9.5, 11.5];
/// Bytes at the start of a panel that are prefetched while the query is quantized. A heuristic: the rest is read
/// sequentially, and left to the hardware prefetcher.
const PREFETCH_BYTES: usize = 512;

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

/// A point to route, with buffers for its offset from each anchor in turn and that offset's `i8` quantization.
#[derive(Default)]
pub(crate) struct PanelQuery {
    point: Vec<f32>,
    inner_product: bool,
    offset: Vec<f32>,
    bytes: Vec<i8>,
}

impl PanelQuery {
    /// Replaces the point. Scores will be squared distances, or negated dot products if `inner_product`.
    pub(crate) fn set(&mut self, point: &[f32], inner_product: bool) {
        point.clone_into(&mut self.point);
        self.inner_product = inner_product;
        self.offset.resize(point.len(), 0.0);
        self.bytes.resize(point.len(), 0);
    }
}

/// Offers `best` the approximate score of each centroid in `blocks`, tagged `first`, `first + 1` and so on. `base` is
/// the score of the anchor. For point `q`, anchor `a` and offset `o`, the score is `base + |o|^2 - 2 (q - a).o`, or
/// `base - q.o` for inner products.
#[inline(always)]
pub(super) unsafe fn scan_panel<L: Lanes>(
    query: &mut PanelQuery,
    anchor: &[f32],
    base: f32,
    blocks: &[u8],
    mut first: u32,
    best: &mut Shortlist,
) {
    let width = query.point.len();
    assert!(width.is_multiple_of(BLOCK) && anchor.len() == width);
    prefetch(&blocks[..blocks.len().min(PREFETCH_BYTES)]);
    let (offset, bytes) = (query.offset.as_mut_ptr(), query.bytes.as_mut_ptr());
    let anchor_weight = L::splat(if query.inner_product { 0.0 } else { -1.0 });
    for at in (0..width).step_by(L::N) {
        L::store(
            offset.add(at),
            L::fma(L::load(anchor.as_ptr().add(at)), anchor_weight, L::load(query.point.as_ptr().add(at))),
        );
    }
    let query_step = (max_abs::<L>(offset, width) / 127.0).max(f32::MIN_POSITIVE);
    for at in (0..width).step_by(BLOCK) {
        L::round_block(offset.add(at), query_step.recip(), 0, bytes.add(at).cast());
    }
    // Nibbles are stored plus 8, which adds 8 * sum(query) to each dot product.
    let zero_point = L::splat(8.0 * query.bytes.iter().map(|&byte| i32::from(byte)).sum::<i32>() as f32);
    // Inner products do not use the norm. Multiplying it by 0 turns padding's infinite norm into NaN, which the
    // shortlist rejects.
    let (norm_weight, query_step) = if query.inner_product { (0.0, -query_step) } else { (1.0, -2.0 * query_step) };
    for block in blocks.chunks_exact(panel_block_bytes(width)).map(<[u8]>::as_ptr) {
        let mut scores = L::nibble_dots(block, width / 8, query.bytes.as_ptr());
        let factors = block.add(width / 2 * BLOCK).cast::<f32>();
        for at in (0..BLOCK).step_by(L::N) {
            let product = L::mul(L::sub(L::load(scores.as_ptr().add(at)), zero_point), L::splat(query_step));
            let length = L::fma(L::load(factors.add(at)), L::splat(norm_weight), L::splat(base));
            L::store(scores.as_mut_ptr().add(at), L::fma(product, L::load(factors.add(BLOCK + at)), length));
        }
        best.offer::<L>(&scores, first);
        first += BLOCK as u32;
    }
}
