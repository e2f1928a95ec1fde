//! Routing: centroids as 4-bit offsets from their group's anchor, scored with byte dot products.
//!
//! A block holds 16 centroids. Each 64-byte line has four bytes a centroid and covers 8 dimensions,
//! the first four in the low nibbles. After the lines come 16 `f32` squared lengths of the offsets
//! (infinite for padding) and 16 `f32` steps. An offset's element is `step * (nibble - 8)`.

use super::lanes::{Lanes, magnitude};
use super::shortlist::Shortlist;
use super::{BLOCK, prefetch};

/// Bytes in a block of centroids of `width` dimensions, a multiple of 16.
pub(crate) fn panel_block_bytes(width: usize) -> usize {
    (width / 2 + 8) * BLOCK
}

fn nibble_at(lane: usize, dimension: usize) -> (usize, usize) {
    (dimension / 8 * 64 + lane * 4 + dimension % 4, dimension & 4)
}

fn factor_at(width: usize, lane: usize, factor: usize) -> std::ops::Range<usize> {
    let at = width / 2 * BLOCK + (factor * BLOCK + lane) * 4;
    at..at + 4
}

/// Stores a centroid's offset in a lane of a zeroed block, or marks the lane as padding.
pub(crate) fn pack_centroid(block: &mut [u8], width: usize, lane: usize, offset: Option<&[f32]>) {
    let (mut squared_length, mut step) = (f32::INFINITY, 0.0);
    if let Some(offset) = offset {
        // Adding and taking away 1.5 * 2^23 rounds, in a way that vectorizes.
        let level = |value: f32, step: f32| (value / step).clamp(-8.0, 7.0) + 12_582_912.0 - 12_582_912.0;
        let error = |step: f32| {
            let mut sums = [0.0; BLOCK];
            for values in offset.as_chunks::<BLOCK>().0 {
                sums.iter_mut().zip(values).for_each(|(sum, &v)| *sum += (v - step * level(v, step)).powi(2));
            }
            sums.iter().sum::<f32>()
        };
        // Clipping the few largest elements often serves the rest better.
        let largest = offset.iter().fold(f32::MIN_POSITIVE * 16.0, |most, v| v.abs().max(most));
        let steps = [7.0, 8.0, 9.5, 11.5].map(|levels| (error(largest / levels), largest / levels));
        step = steps.into_iter().fold(steps[0], |best, next| if next.0 < best.0 { next } else { best }).1;
        squared_length = 0.0;
        for (dimension, &value) in offset.iter().enumerate() {
            let ((byte, shift), level) = (nibble_at(lane, dimension), level(value, step));
            block[byte] |= ((level + 8.0) as u8) << shift;
            squared_length += (level * step).powi(2);
        }
    }
    block[factor_at(width, lane, 0)].copy_from_slice(&squared_length.to_le_bytes());
    block[factor_at(width, lane, 1)].copy_from_slice(&step.to_le_bytes());
}

/// Adds the offset stored in a lane to `centroid`.
pub(crate) fn unpack_centroid(block: &[u8], lane: usize, centroid: &mut [f32]) {
    let step: f32 = bytemuck::pod_read_unaligned(&block[factor_at(centroid.len(), lane, 1)]);
    for (dimension, value) in centroid.iter_mut().enumerate() {
        let (byte, shift) = nibble_at(lane, dimension);
        *value += step * (f32::from(block[byte] >> shift & 15) - 8.0);
    }
}

/// A point to route, with room to round it to bytes anew for each anchor.
#[derive(Default)]
pub(crate) struct PanelQuery {
    point: Vec<f32>,
    by_product: bool,
    offset: Vec<f32>,
    bytes: Vec<i8>,
}

impl PanelQuery {
    /// Scores will be squared distances, or with `by_product` negated dot products.
    pub(crate) fn set(&mut self, point: &[f32], by_product: bool) {
        point.clone_into(&mut self.point);
        self.by_product = by_product;
        self.offset.resize(point.len(), 0.0);
        self.bytes.resize(point.len(), 0);
    }
}

/// Offers `best` the score of every centroid of `blocks`, tagged from `first` on. `base` is the
/// score of the anchor itself.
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
    prefetch(&blocks[..blocks.len().min(512)]);
    let (offset, bytes) = (query.offset.as_mut_ptr(), query.bytes.as_mut_ptr());
    let pull = L::splat(if query.by_product { 0.0 } else { -1.0 });
    for at in (0..width).step_by(L::N) {
        L::store(offset.add(at), L::fma(L::load(anchor.as_ptr().add(at)), pull, L::load(query.point.as_ptr().add(at))));
    }
    let unit = (magnitude::<L>(offset, width) / 127.0).max(f32::MIN_POSITIVE);
    for at in (0..width).step_by(BLOCK) {
        L::round_block(offset.add(at), unit.recip(), 0, bytes.add(at).cast());
    }
    let zero = L::splat(8.0 * query.bytes.iter().map(|&byte| i32::from(byte)).sum::<i32>() as f32);
    // Under products a length counts for nothing, yet padding must stay out: 0 * inf is NaN, which no limit passes.
    let (weight, unit) = if query.by_product { (0.0, -unit) } else { (1.0, -2.0 * unit) };
    for block in blocks.chunks_exact(panel_block_bytes(width)).map(<[u8]>::as_ptr) {
        let mut scores = L::nibble_dots(block, width / 8, query.bytes.as_ptr());
        let factors = block.add(width / 2 * BLOCK).cast::<f32>();
        for at in (0..BLOCK).step_by(L::N) {
            let product = L::mul(L::sub(L::load(scores.as_ptr().add(at)), zero), L::splat(unit));
            let length = L::fma(L::load(factors.add(at)), L::splat(weight), L::splat(base));
            L::store(scores.as_mut_ptr().add(at), L::fma(product, L::load(factors.add(BLOCK + at)), length));
        }
        best.offer::<L>(&scores, first);
        first += BLOCK as u32;
    }
}
