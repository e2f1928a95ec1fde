//! Memory for the delta's codes, side by side on huge pages.
//!
//! A query reads a short piece of codes for each probe. From the general allocator each would lie on a page
//! of its own, and finding that page takes longer than scanning the piece.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use bytes::{Buf, Bytes, BytesMut};

use crate::monitor::locked;
use crate::simd::{HUGE_PAGE, huge_zeros};

/// A small delta gets by with the first slab. Of a later one, only the pages that are used take memory.
const FIRST_BYTES: usize = 256 << 10;
const LATER_BYTES: usize = 64 << 20;
const LINE: usize = 64;

/// Its memory goes back to the system once it and all that it gave out are dropped.
#[derive(Clone, Default)]
pub(super) struct Slabs(Arc<Mutex<Stock>>);

#[derive(Default)]
struct Stock {
    /// What is left of the last slab.
    spare: Option<BytesMut>,
    /// By size, the rooms that no version uses any more.
    free: HashMap<usize, Vec<BytesMut>>,
}

/// The first `len` bytes of a room, which it gives back.
struct Tenant {
    room: BytesMut,
    len: usize,
    slabs: Slabs,
}

impl AsRef<[u8]> for Tenant {
    fn as_ref(&self) -> &[u8] {
        &self.room[..self.len]
    }
}

impl Drop for Tenant {
    fn drop(&mut self) {
        locked(&self.slabs.0).free.entry(self.room.len()).or_default().push(std::mem::take(&mut self.room));
    }
}

impl Slabs {
    /// `len` zeros as `fill` leaves them, from the start of a cache line, in a room of `size` bytes. Only a room
    /// of the same size is used again, so callers keep to a few sizes.
    pub(super) fn filled(&self, len: usize, size: usize, fill: impl FnOnce(&mut [u8])) -> Bytes {
        let mut room = locked(&self.0).take(size.next_multiple_of(LINE));
        room[..len].fill(0);
        fill(&mut room[..len]);
        Bytes::from_owner(Tenant { room, len, slabs: self.clone() })
    }
}

impl Stock {
    fn take(&mut self, size: usize) -> BytesMut {
        if let Some(room) = self.free.get_mut(&size).and_then(Vec::pop) {
            return room;
        }
        if let Some(spare) = self.spare.as_mut().filter(|spare| spare.len() >= size) {
            return spare.split_to(size);
        }
        let (bytes, align) = if self.spare.is_none() { (FIRST_BYTES, LINE) } else { (LATER_BYTES, HUGE_PAGE) };
        let mut slab = BytesMut::from(Bytes::from(huge_zeros::<u8>(bytes.max(size) + align)));
        slab.advance(slab.as_ptr().align_offset(align));
        self.spare.insert(slab).split_to(size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_room_is_used_again_only_once_every_copy_is_gone() {
        let slabs = Slabs::default();
        let make = |value: u8| slabs.filled(100, 200, |bytes| bytes[..50].fill(value));
        let first = slabs.filled(200, 200, |bytes| bytes.fill(1));
        let (copy, address) = (first.clone(), first.as_ptr());
        drop(first);
        let others: Vec<Bytes> = (0..5000).map(|at| make(at as u8)).collect();
        assert!(copy.iter().all(|&byte| byte == 1));
        for (at, other) in others.iter().enumerate() {
            assert!(other.as_ptr().addr().is_multiple_of(LINE) && other[..50] == [at as u8; 50]);
        }
        drop(copy);
        let again = make(9);
        assert_eq!((again.as_ptr(), &again[..]), (address, &[[9; 50], [0; 50]].concat()[..]));
    }
}
