//! A slab allocator that keeps PQ codes in memory together, on huge pages once it has outgrown its first slab. They
//! are those of the delta (the rows written since the snapshot), or copies of lists that span many segments.
//!
//! A query reads a small buffer of codes for each list that it probes. With the general allocator each buffer would be
//! on a different page, and the TLB miss would take longer than the scan.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use bytes::{Buf, Bytes, BytesMut};

use crate::monitor::locked;
use crate::simd::{HUGE_PAGE_BYTES, huge_zeros};

/// The first slab is small, so that a small delta takes little memory.
const FIRST_SLAB_BYTES: usize = 256 << 10;
/// Only the pages of a slab that have been touched take physical memory.
const LATER_SLAB_BYTES: usize = 64 << 20;
const CACHE_LINE: usize = 64;

/// A shared handle to the allocator. Slabs are freed once every handle and every allocated buffer is dropped.
#[derive(Clone, Default)]
pub(in crate::store) struct Slabs(Arc<Mutex<Pool>>);

#[derive(Default)]
struct Pool {
    /// The part of the newest slab that has not been allocated yet.
    unused: Option<BytesMut>,
    /// Free lists of returned buffers, by capacity in bytes.
    free: HashMap<usize, Vec<BytesMut>>,
}

/// An allocated buffer, of which `len` bytes are in use. Dropping it returns the buffer to its free list.
struct Lease {
    buffer: BytesMut,
    len: usize,
    slabs: Slabs,
}

impl AsRef<[u8]> for Lease {
    fn as_ref(&self) -> &[u8] {
        &self.buffer[..self.len]
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        locked(&self.slabs.0).free.entry(self.buffer.len()).or_default().push(std::mem::take(&mut self.buffer));
    }
}

impl Slabs {
    /// Allocates `len` zeroed bytes, aligned to a cache line, and lets `fill` write them. `capacity`, at least `len`, is
    /// its size class: a freed buffer is reused only within its class, so callers should use few.
    pub(in crate::store) fn allocate(&self, len: usize, capacity: usize, fill: impl FnOnce(&mut [u8])) -> Bytes {
        let mut buffer = locked(&self.0).take(capacity.next_multiple_of(CACHE_LINE));
        buffer[..len].fill(0);
        fill(&mut buffer[..len]);
        Bytes::from_owner(Lease { buffer, len, slabs: self.clone() })
    }
}

impl Pool {
    /// Takes `capacity` bytes from a free list, or else from the newest slab, or else from a new slab.
    fn take(&mut self, capacity: usize) -> BytesMut {
        if let Some(buffer) = self.free.get_mut(&capacity).and_then(Vec::pop) {
            return buffer;
        }
        if let Some(unused) = self.unused.as_mut().filter(|unused| unused.len() >= capacity) {
            return unused.split_to(capacity);
        }
        let (bytes, align) =
            if self.unused.is_none() { (FIRST_SLAB_BYTES, CACHE_LINE) } else { (LATER_SLAB_BYTES, HUGE_PAGE_BYTES) };
        let mut slab = BytesMut::from(Bytes::from(huge_zeros::<u8>(bytes.max(capacity) + align)));
        slab.advance(slab.as_ptr().align_offset(align));
        self.unused.insert(slab).split_to(capacity)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_is_used_again_only_once_every_copy_is_gone() {
        let slabs = Slabs::default();
        let make = |value: u8| slabs.allocate(100, 200, |bytes| bytes[..50].fill(value));
        let first = slabs.allocate(200, 200, |bytes| bytes.fill(1));
        let (copy, address) = (first.clone(), first.as_ptr());
        drop(first);
        let others: Vec<Bytes> = (0..5000).map(|at| make(at as u8)).collect();
        assert!(copy.iter().all(|&byte| byte == 1));
        for (at, other) in others.iter().enumerate() {
            assert!(other.as_ptr().addr().is_multiple_of(CACHE_LINE) && other[..50] == [at as u8; 50]);
        }
        drop(copy);
        let again = make(9);
        assert_eq!((again.as_ptr(), &again[..]), (address, &[[9; 50], [0; 50]].concat()[..]));
    }
}
