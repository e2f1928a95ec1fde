//! Numbers the distinct rows among a query's candidates. A row is a candidate once for each of its entries.

use crate::simd::capacity_bytes;
use crate::store::RowAddress;

/// The table has at least this many slots for each row, so collisions are rare.
const SLOTS_PER_ROW: usize = 4;
const MIN_SLOTS: usize = 512;
/// No row has this address.
const EMPTY: u64 = u64::MAX;

/// A hash table with linear probing. Whether a row is new cannot be predicted, so no branch depends on that.
#[derive(Default)]
pub(super) struct RowNumbers {
    keys: Vec<u64>,
    numbers: Vec<u32>,
    len: usize,
}

impl RowNumbers {
    pub(super) fn capacity_bytes(&self) -> usize {
        capacity_bytes(&self.keys) + capacity_bytes(&self.numbers)
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn clear(&mut self) {
        self.reset(MIN_SLOTS);
        self.len = 0;
    }

    fn reset(&mut self, slots: usize) {
        self.keys.clear();
        self.keys.resize(slots, EMPTY);
        self.numbers.resize(slots, 0);
    }

    /// Makes room for so many more `rows`.
    pub(super) fn reserve(&mut self, rows: usize) {
        if SLOTS_PER_ROW * (self.len + rows) > self.keys.len() {
            let taken = self.keys.iter().copied().zip(self.numbers.iter().copied()).filter(|&(key, _)| key != EMPTY);
            let taken: Vec<_> = taken.collect();
            self.reset((2 * SLOTS_PER_ROW * (self.len + rows)).next_power_of_two());
            for (key, number) in taken {
                let slot = self.slot(key);
                (self.keys[slot], self.numbers[slot]) = (key, number);
            }
        }
    }

    /// The slot that holds `key`, or the empty slot where it belongs. Row addresses are not chosen by users, so Fibonacci
    /// hashing is enough.
    #[inline]
    fn slot(&self, key: u64) -> usize {
        let mask = self.keys.len() - 1;
        let mut slot = (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - self.keys.len().ilog2())) as usize;
        while (self.keys[slot] ^ key).min(self.keys[slot] ^ EMPTY) != 0 {
            slot = (slot + 1) & mask;
        }
        slot
    }

    /// The number of the row at `address`. A new row gets the next number, and must have room.
    #[inline(always)]
    pub(super) fn insert(&mut self, address: RowAddress) -> usize {
        let slot = self.slot(bytemuck::cast(address));
        let is_new = std::mem::replace(&mut self.keys[slot], bytemuck::cast(address)) == EMPTY;
        self.numbers[slot] = std::hint::select_unpredictable(is_new, self.len as u32, self.numbers[slot]);
        self.len += usize::from(is_new);
        self.numbers[slot] as usize
    }

    pub(super) fn contains(&self, address: RowAddress) -> bool {
        self.keys[self.slot(bytemuck::cast(address))] != EMPTY
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_keep_their_numbers_as_the_table_grows() {
        let (mut rows, address) = (RowNumbers::default(), |at: u32| RowAddress { segment: at % 7, row: at / 7 * 64 });
        for _ in 0..2 {
            rows.clear();
            for at in 0..3000 {
                rows.reserve(1);
                assert!(!rows.contains(address(at)));
                assert_eq!(rows.insert(address(at)), at as usize);
                assert_eq!(rows.insert(address(at / 2)), at as usize / 2);
            }
        }
    }
}
