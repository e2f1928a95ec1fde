//! What a CPU tier must provide for the kernels to be written once.

use super::BLOCK;
use super::tile::Tile;

/// A register of floats, and the few integer loops that differ between tiers.
///
/// Every method needs the tier's CPU features, and pointers valid for the lanes or lines it names.
/// No pointer needs alignment. The provided methods are the plain reference versions.
pub(super) trait Lanes {
    /// Floats in a register; divides [`BLOCK`].
    const N: usize;
    /// Whether there are 32 registers, which hold larger tiles than 16 do.
    const ROOMY: bool = false;
    /// Whether the tables of 8-bit codes are interleaved in pairs, 16 entries of one and then of the other.
    const PAIRED_TABLES: bool = false;
    type V: Copy;

    unsafe fn splat(value: f32) -> Self::V;
    unsafe fn load(from: *const f32) -> Self::V;
    unsafe fn store(to: *mut f32, value: Self::V);
    unsafe fn add(a: Self::V, b: Self::V) -> Self::V;
    unsafe fn sub(a: Self::V, b: Self::V) -> Self::V;
    unsafe fn mul(a: Self::V, b: Self::V) -> Self::V;
    /// `a * b + c`.
    unsafe fn fma(a: Self::V, b: Self::V, c: Self::V) -> Self::V;
    unsafe fn min(a: Self::V, b: Self::V) -> Self::V;
    unsafe fn max(a: Self::V, b: Self::V) -> Self::V;
    /// `(bits & keep) | set` in each lane.
    unsafe fn rebit(a: Self::V, keep: u32, set: u32) -> Self::V;
    /// A bit for each lane where `a < b`; NaN compares false.
    unsafe fn less(a: Self::V, b: Self::V) -> u32;

    #[inline(always)]
    unsafe fn lanes(value: Self::V) -> [f32; BLOCK] {
        let mut all = [0.0; BLOCK];
        Self::store(all.as_mut_ptr(), value);
        all
    }

    #[inline(always)]
    unsafe fn gather(lane: impl Fn(usize) -> f32) -> Self::V {
        let all: [f32; BLOCK] = std::array::from_fn(|i| if i < Self::N { lane(i) } else { 0.0 });
        Self::load(all.as_ptr())
    }

    #[inline(always)]
    unsafe fn load_u8(from: *const u8) -> Self::V {
        Self::gather(|i| f32::from(*from.add(i)))
    }

    #[inline(always)]
    unsafe fn load_i8(from: *const u8) -> Self::V {
        Self::gather(|i| f32::from(*from.add(i) as i8))
    }

    #[inline(always)]
    unsafe fn load_f16(from: *const u8) -> Self::V {
        Self::gather(|i| half::f16::from_bits(from.cast::<u16>().add(i).read_unaligned()).to_f32())
    }

    /// The low half of each 32-bit word, as a bfloat16.
    #[inline(always)]
    unsafe fn load_low_halves(from: *const u8) -> Self::V {
        Self::gather(|i| f32::from_bits(from.cast::<u32>().add(i).read_unaligned() << 16))
    }

    /// Rounds a block of floats, each times `scale` and so within a signed byte, and adds `offset`.
    #[inline(always)]
    unsafe fn round_block(from: *const f32, scale: f32, offset: u8, to: *mut u8) {
        for i in 0..BLOCK {
            // Adding 1.5 * 2^23 leaves the rounded integer in the low bits.
            *to.add(i) = ((*from.add(i) * scale + 12_582_912.0).to_bits() as u8).wrapping_add(offset);
        }
    }

    /// Copies the words of a block whose bits are set in `mask` to the start of `to`, which has room
    /// for a block. It may overlap `from`, if it starts no later.
    #[inline(always)]
    unsafe fn compress(from: *const u32, mut mask: u32, mut to: *mut u32) {
        while mask != 0 {
            *to = *from.add(mask.trailing_zeros() as usize);
            (to, mask) = (to.add(1), mask & (mask - 1));
        }
    }

    #[inline(always)]
    unsafe fn sum4(values: [Self::V; 4]) -> [f32; 4] {
        values.map(|value| Self::lanes(value)[..Self::N].iter().sum())
    }

    #[inline(always)]
    unsafe fn largest(value: Self::V) -> f32 {
        Self::lanes(value)[..Self::N].iter().fold(f32::NEG_INFINITY, |a, &b| a.max(b))
    }

    /// Sums table entries over `lines` lines of 4-bit codes: a multiple of 4, at most 256.
    /// `low` and `high` hold 16 entries below 128 for each line's low and high nibbles.
    #[inline(always)]
    unsafe fn lookup4(codes: *const u8, lines: usize, low: *const u8, high: *const u8) -> [f32; BLOCK] {
        let mut sums = [0u32; BLOCK];
        for line in (0..lines).map(|line| line * BLOCK) {
            for (at, sum) in sums.iter_mut().enumerate() {
                let code = usize::from(*codes.add(line + at));
                *sum += u32::from(*low.add(line + (code & 15))) + u32::from(*high.add(line + (code >> 4)));
            }
        }
        std::array::from_fn(|lane| sums[byte_of_lane(lane)] as f32)
    }

    /// Sums table entries over an even number of lines of 8-bit codes, at most 256. `table` holds 256 entries a line.
    #[inline(always)]
    unsafe fn lookup8(codes: *const u8, lines: usize, table: *const u8) -> [f32; BLOCK] {
        let mut sums = [0u32; BLOCK];
        for half in [0, 8] {
            let mut part = [0u32; 8];
            for line in 0..lines {
                let word = codes.add(line * BLOCK + half).cast::<u64>().read_unaligned();
                for (at, sum) in part.iter_mut().enumerate() {
                    *sum += u32::from(*table.add(line * 256 + usize::from((word >> (8 * at)) as u8)));
                }
            }
            sums[half..half + 8].copy_from_slice(&part);
        }
        std::array::from_fn(|lane| sums[byte_of_lane(lane)] as f32)
    }

    /// Dot products of a block of 4-bit centroids with a byte query, over an even number of lines
    /// of 64 bytes and 8 dimensions.
    #[inline(always)]
    unsafe fn nibble_dots(block: *const u8, lines: usize, query: *const i8) -> [f32; BLOCK] {
        let mut sums = [0i32; BLOCK];
        for line in 0..lines {
            let weights = query.add(line * 8).cast::<[i8; 8]>().read().map(i32::from);
            for (lane, sum) in sums.iter_mut().enumerate() {
                for (at, byte) in block.add(line * 64 + lane * 4).cast::<[u8; 4]>().read().into_iter().enumerate() {
                    *sum += i32::from(byte & 15) * weights[at] + i32::from(byte >> 4) * weights[at + 4];
                }
            }
        }
        sums.map(|sum| sum as f32)
    }

    /// Runs a tile of byte queries against byte rows in integers; false if this tier has no such kernel.
    #[inline(always)]
    unsafe fn byte_tile<const SIGNED: bool>(_tile: &mut Tile) -> bool {
        false
    }
}

/// Where in a line of codes an entry's byte lies. Widening a line to 16-bit lanes parts the even
/// bytes from the odd ones, and this order makes those the first and the last eight entries.
pub(super) const fn byte_of_lane(lane: usize) -> usize {
    lane % 8 * 2 + lane / 8
}

/// The largest magnitude among `count` floats, a whole number of blocks.
#[inline(always)]
pub(super) unsafe fn magnitude<L: Lanes>(values: *const f32, count: usize) -> f32 {
    let mut most = [L::splat(0.0); BLOCK];
    for block in (0..count).step_by(BLOCK) {
        for (part, most) in most[..BLOCK / L::N].iter_mut().enumerate() {
            *most = L::max(*most, L::rebit(L::load(values.add(block + part * L::N)), !0 >> 1, 0));
        }
    }
    for part in 1..BLOCK / L::N {
        most[0] = L::max(most[0], most[part]);
    }
    L::largest(most[0])
}
