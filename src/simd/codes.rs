//! Product quantization (PQ) kernels: the block layout of codes, encoding, and lookup tables. `code_scan.rs` has
//! the scan.
//!
//! An *entry* is a PQ code and two bfloat16 *factors*, a bias and a scale. Its estimated distance is
//! `base + bias + scale * (sum of its table values)`, where `base` is the query's distance to the list's centroid.
//! The scan subtracts a margin for the estimate's error (`code_error.rs`), which makes it a *lower bound*.
//!
//! A *block* interleaves 16 entries. It has one 16-byte *line* for each code byte, and then a 32-bit word for each
//! entry, with the bias in the high half and the scale in the low half. Padding entries have an infinite bias.
//!
//! A *slot* is the position of a PQ subspace in a table or a point, where some slots are unused padding. *Depth* is the
//! number of dimensions in a subspace.

use half::bf16;
use serde::{Deserialize, Serialize};

use super::block::{BLOCK, padded};
use super::code_error::CodeError;
use super::lanes::{Lanes, byte_of_lane, max_abs};
use super::memory::CacheLine;

/// The size and kind of a PQ code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CodeShape {
    /// Two 4-bit subspaces a byte, rather than one of 8 bits.
    pub(crate) nibbles: bool,
    /// Bytes in a code, not counting its factors.
    pub(crate) bytes: usize,
}

impl CodeShape {
    /// Codewords in each subspace.
    pub(crate) fn codewords(self) -> usize {
        if self.nibbles { 16 } else { 256 }
    }

    /// The number of lines that a scan reads. Kernels take four lines of 4-bit codes at a time, or two of 8-bit codes,
    /// so they may read on into the factors. The table is constant for those extra lines, so their contents do not
    /// matter.
    pub(super) fn lines(self) -> usize {
        self.bytes.next_multiple_of(if self.nibbles { 4 } else { 2 })
    }

    /// The number of subspaces in a lookup table. For 4-bit codes, the low nibbles of all lines come before the high.
    fn table_slots(self) -> usize {
        self.lines() << usize::from(self.nibbles)
    }

    pub(crate) fn table_bytes(self) -> usize {
        self.table_slots() * self.codewords()
    }

    /// The number of subspaces in a point to encode, padded with unused ones to a multiple of 16.
    pub(crate) fn slots(self) -> usize {
        padded(self.table_slots())
    }

    /// The slots that a code stores; the others are padding.
    pub(crate) fn used_slots(self) -> impl Iterator<Item = usize> {
        (0..self.table_slots()).filter(move |slot| slot % self.lines() < self.bytes)
    }

    /// Bytes in an entry outside a block: its code, followed by its two factors.
    pub(crate) fn entry_bytes(self) -> usize {
        self.bytes + 4
    }

    pub(crate) fn block_bytes(self) -> usize {
        self.entry_bytes() * BLOCK
    }

    /// Writes an entry, from its factors and the codeword index of each slot in `codes`.
    pub(crate) fn pack(self, codes: &[u8], bias: bf16, scale: bf16, entry: &mut [u8]) {
        let (code, factors) = entry.split_at_mut(self.bytes);
        code.copy_from_slice(&codes[..self.bytes]);
        if self.nibbles {
            code.iter_mut().zip(&codes[self.lines()..]).for_each(|(byte, high)| *byte |= high << 4);
        }
        factors.copy_from_slice(&(u32::from(bias.to_bits()) << 16 | u32::from(scale.to_bits())).to_le_bytes());
    }

    /// Marks all 16 entries of a zeroed block as padding.
    pub(crate) fn clear(self, block: &mut [u8]) {
        block[self.bytes * BLOCK..][..4 * BLOCK].as_chunks_mut().0.fill(f32::INFINITY.to_le_bytes());
    }

    /// Stores an entry in a lane of a block.
    pub(crate) fn put(self, block: &mut [u8], lane: usize, entry: &[u8]) {
        let (lines, factors) = block.split_at_mut(self.bytes * BLOCK);
        lines
            .as_chunks_mut::<BLOCK>()
            .0
            .iter_mut()
            .zip(entry)
            .for_each(|(line, &byte)| line[byte_of_lane(lane)] = byte);
        factors[lane * 4..][..4].copy_from_slice(&entry[self.bytes..]);
    }

    /// Copies the entry in `lane` of a block to `entry`.
    pub(crate) fn get(self, block: &[u8], lane: usize, entry: &mut [u8]) {
        let (lines, factors) = block.split_at(self.bytes * BLOCK);
        entry.iter_mut().zip(lines.as_chunks::<BLOCK>().0).for_each(|(byte, line)| *byte = line[byte_of_lane(lane)]);
        entry[self.bytes..].copy_from_slice(&factors[lane * 4..][..4]);
    }
}

/// A query's lookup table: its dot product with every codeword, quantized to bytes. One table serves all lists.
#[derive(Default)]
pub(crate) struct Table {
    pub(super) shape: CodeShape,
    products: Vec<f32>,
    /// `products`, quantized to a byte each.
    pub(super) entries: Vec<CacheLine>,
    /// A sum of quantized values is converted back to a float as `sum * step + zero`.
    pub(super) step: f32,
    pub(super) zero: f32,
    pub(crate) error: CodeError,
}

impl Table {
    /// A copy for another thread to scan with.
    pub(crate) fn copy_for_scan(&self) -> Self {
        Self { products: Vec::new(), entries: self.entries.clone(), ..*self }
    }

    /// Makes this a copy of `other` to scan with.
    pub(crate) fn copy_from(&mut self, other: &Self) {
        self.entries.clone_from(&other.entries);
        (self.shape, self.step, self.zero, self.error) = (other.shape, other.step, other.zero, other.error);
    }

    /// Bytes in a block of the codes that the table is for.
    pub(crate) fn block_bytes(&self) -> usize {
        self.shape.block_bytes()
    }

    /// The standard deviation of an estimate, for an entry of scale 1 and error level 0 in a list of score `base`.
    #[inline(always)]
    pub(super) fn unit_deviation(&self, base: f32) -> f32 {
        // Each table value is rounded to a multiple of `step`, which is a uniform error.
        let values = self.shape.bytes << usize::from(self.shape.nibbles);
        self.error.unit(base, self.step * self.step * (values as f32 / 12.0))
    }

    /// The standard deviation of the estimate for entry number `entry` of `run`.
    #[inline]
    pub(crate) fn deviation(&self, run: &CodeRun, entry: usize) -> f32 {
        let at = entry / BLOCK * self.shape.block_bytes() + self.shape.bytes * BLOCK + entry % BLOCK * 4;
        self.error.weight(bytemuck::pod_read_unaligned(&run.blocks[at..at + 4])) * self.unit_deviation(run.base)
    }

    /// The largest difference between two estimates from `runs` at which other hardware, such as a GPU, may still order
    /// them the other way. There, a few table values may round to the adjacent byte, and `f32` sums differ in their
    /// last bits.
    pub(crate) fn rounding_tolerance(&self, runs: &[CodeRun]) -> f32 {
        let (mut largest_scale, mut largest_offset) = (0f32, 0f32);
        for run in runs {
            let blocks = run.blocks.chunks_exact(self.shape.block_bytes());
            for factors in blocks.flat_map(|block| block[self.shape.bytes * BLOCK..].as_chunks::<4>().0) {
                let [scale, bias] = [0, 2].map(|at| bf16::from_le_bytes([factors[at], factors[at + 1]]).to_f32().abs());
                if bias.is_finite() {
                    largest_scale = largest_scale.max(scale);
                    largest_offset = largest_offset.max(bias + run.base.abs());
                }
            }
        }
        // Heuristic allowances, not proven bounds: table values that round differently, and 16 ulps of summation error.
        let misrounded_values = 4.0 + self.shape.bytes as f32 / 64.0;
        misrounded_values * self.step * largest_scale + 16.0 * f32::EPSILON * largest_offset
    }
}

/// A run: consecutive code blocks of one IVF list.
#[derive(Clone, Copy)]
pub(crate) struct CodeRun<'a> {
    pub(crate) blocks: &'a [u8],
    /// The query's score against the list's centroid, which is added to every estimate.
    pub(crate) base: f32,
    /// For each block, a bitmask of the entries that may be returned. An empty slice allows all entries, and must
    /// then be that of every run of the scan.
    pub(crate) open: &'a [u16],
}

/// Writes the index of each slot's nearest codeword to `codes`. `point` is laid out `[depth][slot]` and `codewords`
/// `[codeword][depth][slot]`, so that each SIMD lane works on one subspace.
#[inline(always)]
pub(super) unsafe fn encode<L: Lanes>(point: &[f32], codewords: &[f32], codes: &mut [u8]) {
    let slots = codes.len();
    assert!(
        slots.is_multiple_of(BLOCK)
            && point.len().is_multiple_of(slots)
            && codewords.len().is_multiple_of(point.len() * 4)
    );
    // Passing the depth as a literal gives depth 2 its own unrolled copy.
    match point.len() / slots {
        2 => encode_at_depth::<L>(2, point, codewords, codes),
        depth => encode_at_depth::<L>(depth, point, codewords, codes),
    }
}

#[inline(always)]
unsafe fn encode_at_depth<L: Lanes>(depth: usize, point: &[f32], codewords: &[f32], codes: &mut [u8]) {
    let (slots, count) = (codes.len(), codewords.len() / point.len());
    for slot in (0..slots).step_by(L::N) {
        let mut best = [L::splat(f32::MAX); 4];
        for first in (0..count / 4).map(|four| four * 4) {
            let mut sums = [L::splat(0.0); 4];
            for at in (0..depth).map(|level| level * slots + slot) {
                let value = L::load(point.as_ptr().add(at));
                for (n, sum) in sums.iter_mut().enumerate() {
                    let difference = L::sub(value, L::load(codewords.as_ptr().add((first + n) * point.len() + at)));
                    *sum = L::fma(difference, difference, *sum);
                }
            }
            // Replace the low byte of each distance with the codeword's index, so that `min` also finds the argmin.
            for (n, (best, sum)) in best.iter_mut().zip(sums).enumerate() {
                *best = L::min(L::and_or(sum, !0xff, (first + n) as u32), *best);
            }
        }
        let best = L::to_array(L::min(L::min(best[0], best[1]), L::min(best[2], best[3])));
        let last = (count - 1) as u8;
        codes[slot..slot + L::N].iter_mut().zip(best).for_each(|(code, v)| *code = (v.to_bits() as u8).min(last));
    }
}

/// Fills `point`, laid out `[depth][slot]`, with the codewords that `codes` select. `codewords` is laid out
/// `[codeword][depth][slot]`.
#[inline(always)]
pub(super) unsafe fn decode<L: Lanes>(codes: &[u8], codewords: &[f32], point: &mut [f32]) {
    let (slots, size) = (codes.len(), point.len());
    assert!(
        size % slots == 0
            && (usize::from(codes.iter().fold(0, |max, &code| code.max(max))) + 1) * size <= codewords.len()
    );
    for (level, values) in point.chunks_exact_mut(slots).enumerate() {
        for (slot, (value, &code)) in values.iter_mut().zip(codes).enumerate() {
            *value = *codewords.get_unchecked(usize::from(code) * size + level * slots + slot);
        }
    }
}

/// Fills `table` for `point`, laid out `[depth][slot]`, from `codewords` laid out `[slot][depth][codeword]`.
#[inline(always)]
pub(super) unsafe fn fill_table<L: Lanes>(point: &[f32], shape: CodeShape, codewords: &[f32], table: &mut Table) {
    let (slots, count) = (shape.slots(), shape.codewords());
    let (depth, size) = (point.len() / slots, shape.table_bytes());
    assert_eq!(codewords.len(), slots * depth * count);
    table.shape = shape;
    table.products.resize(size, 0.0);
    table.entries.resize(size.div_ceil(64), CacheLine([0; 64]));
    let products = table.products.as_mut_ptr();
    for slot in 0..shape.table_slots() {
        for first in (0..count).step_by(BLOCK) {
            let mut sums = [L::splat(0.0); BLOCK];
            for level in 0..depth {
                let value = L::splat(*point.as_ptr().add(level * slots + slot));
                let from = codewords.as_ptr().add((slot * depth + level) * count + first);
                for (part, sum) in sums[..BLOCK / L::N].iter_mut().enumerate() {
                    *sum = L::fma(value, L::load(from.add(part * L::N)), *sum);
                }
            }
            for (part, &sum) in sums[..BLOCK / L::N].iter().enumerate() {
                L::store(products.add(slot * count + first + part * L::N), sum);
            }
        }
    }
    // The 4-bit kernels add two table values in one byte before widening, so each value gets only 7 bits.
    let zero_point: u8 = if shape.nibbles { 64 } else { 128 };
    table.step = (max_abs::<L>(products, size) / f32::from(zero_point - 1)).max(f32::MIN_POSITIVE);
    table.zero = -table.step * f32::from(zero_point) * shape.table_slots() as f32;
    let (scale, entries) = (table.step.recip(), table.entries.as_mut_ptr().cast::<u8>());
    for at in (0..size).step_by(BLOCK) {
        // Paired tables interleave the 256-byte tables of each two subspaces, 16 bytes at a time.
        let to =
            if L::PAIRED_TABLES && !shape.nibbles { at / 512 * 512 + at % 256 * 2 + at / 256 % 2 * BLOCK } else { at };
        L::round_block(products.add(at), scale, zero_point, entries.add(to));
    }
}
