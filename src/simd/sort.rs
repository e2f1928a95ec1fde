//! A bitonic sorting network for up to about a thousand floats. It has no branch that depends on them.
//!
//! Every comparison puts the lower value first. So the missing registers of a length that is not a power of two can be
//! taken to hold infinity, and left out.

use super::lanes::Lanes;

/// Sorts `keys`, none of which is NaN. They must fill whole registers.
#[inline(always)]
pub(super) unsafe fn sort_floats<L: Lanes>(keys: &mut [f32]) {
    let (count, keys) = (keys.len() / L::N, keys.as_mut_ptr());
    let register = |number: usize| keys.add(number * L::N);
    for number in 0..count {
        let mut value = L::load(register(number));
        for size in [2, 4, 8, 16] {
            if size <= L::N {
                value = sort_bitonic::<L>(compare_lanes::<L>(value, size - 1), size / 2);
            }
        }
        L::store(register(number), value);
    }
    // Sorted runs of `half` registers are merged in pairs.
    let mut half = 1;
    while half < count {
        for high in (half..count).filter(|high| high & half != 0) {
            let (low, high) = (register(high ^ (2 * half - 1)), register(high));
            let (first, second) = (L::load(low), L::swap_lanes(L::load(high), L::N - 1));
            L::store(low, L::min(first, second));
            L::store(high, L::swap_lanes(L::max(first, second), L::N - 1));
        }
        for distance in (0..half.ilog2()).rev().map(|bit| 1 << bit) {
            for high in (distance..count).filter(|high| high & distance != 0) {
                let (low, high) = (register(high - distance), register(high));
                let (first, second) = (L::load(low), L::load(high));
                L::store(low, L::min(first, second));
                L::store(high, L::max(first, second));
            }
        }
        for number in 0..count {
            L::store(register(number), sort_bitonic::<L>(L::load(register(number)), L::N));
        }
        half *= 2;
    }
}

/// Sorts each group of `size` lanes, whose values must be bitonic.
#[inline(always)]
unsafe fn sort_bitonic<L: Lanes>(mut value: L::V, size: usize) -> L::V {
    for distance in [8, 4, 2, 1] {
        if distance < size {
            value = compare_lanes::<L>(value, distance);
        }
    }
    value
}

/// Puts each lane `i` and lane `i ^ pattern` in order.
#[inline(always)]
unsafe fn compare_lanes<L: Lanes>(value: L::V, pattern: usize) -> L::V {
    let (other, higher_lanes) =
        (L::swap_lanes(value, pattern), [0xaaaa, 0xcccc, 0xf0f0, 0xff00][pattern.ilog2() as usize]);
    L::select(higher_lanes, L::max(value, other), L::min(value, other))
}
