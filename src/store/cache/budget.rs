//! The memory budget of searches from disk. Routing tables and read buffers are counted first, and cached pages get
//! the rest.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use memmap2::MmapMut;

use super::frames::{PAGE_BYTES, map_small_pages};
use super::pages::{Lookup, PageKey, Pages, Priority};
use super::reads::Reads;
use crate::monitor::locked;

/// min(budget / `HEADROOM_DIVISOR`, `MAX_HEADROOM_BYTES`) is left free for the scratch memory of searches, which is not
/// counted.
const HEADROOM_DIVISOR: u64 = 10;
const MAX_HEADROOM_BYTES: u64 = 32 << 20;
/// A larger read buffer is freed after use.
const MAX_KEPT_BUFFER_BYTES: usize = 4 << 20;

/// One budget, which any number of indexes may share.
pub(crate) struct Cache {
    limit: u64,
    reserved_bytes: AtomicU64,
    /// The size of all read buffers, in use or idle.
    buffer_bytes: AtomicU64,
    idle_buffers: Mutex<Vec<MmapMut>>,
    pages: Pages,
    next_owner: AtomicU64,
    pub(super) reads: Reads,
}

impl Cache {
    pub(crate) fn new(limit: u64) -> Arc<Self> {
        Self::with_reads(limit, Reads::from_environment())
    }

    pub(super) fn with_reads(limit: u64, reads: Reads) -> Arc<Self> {
        let (reserved_bytes, buffer_bytes, idle_buffers, next_owner) = Default::default();
        Arc::new(Self { limit, reserved_bytes, buffer_bytes, idle_buffers, pages: Pages::new(), next_owner, reads })
    }

    pub(crate) fn limit(&self) -> u64 {
        self.limit
    }

    /// The bytes that cached pages may take.
    fn room(&self) -> u64 {
        let headroom = (self.limit / HEADROOM_DIVISOR).min(MAX_HEADROOM_BYTES);
        self.limit.saturating_sub(headroom + self.reserved_bytes.load(Relaxed) + self.buffer_bytes.load(Relaxed))
    }

    /// The bytes that routing tables, read buffers and cached pages take now.
    pub(crate) fn used_bytes(&self) -> u64 {
        self.reserved_bytes.load(Relaxed) + self.buffer_bytes.load(Relaxed) + self.pages.bytes()
    }

    /// Whether what cannot be evicted takes more than the whole budget.
    pub(crate) fn is_overcommitted(&self) -> bool {
        self.reserved_bytes.load(Relaxed) > self.limit
    }

    /// The read requests so far, and their bytes.
    pub(crate) fn read_counts(&self) -> (u64, u64) {
        self.reads.counts()
    }

    /// Counts `bytes` of other memory against the budget, for as long as the result lives.
    pub(in crate::store) fn reserve(self: &Arc<Self>, bytes: u64) -> Reservation {
        self.reserved_bytes.fetch_add(bytes, Relaxed);
        self.pages.shrink_to(self.room());
        Reservation { cache: self.clone(), bytes }
    }

    /// A buffer of at least so many `pages`, with any contents. It must be passed to [`Self::return_buffer`].
    pub(super) fn take_buffer(&self, pages: usize) -> std::io::Result<MmapMut> {
        let mut idle = locked(&self.idle_buffers);
        // The smallest that is large enough, or else the largest. The list is in order of size.
        let best = idle.partition_point(|buffer| buffer.len() < pages * PAGE_BYTES).min(idle.len().saturating_sub(1));
        let buffer = (!idle.is_empty()).then(|| idle.remove(best));
        drop(idle);
        match buffer {
            Some(buffer) if buffer.len() >= pages * PAGE_BYTES => return Ok(buffer),
            Some(too_small) => self.free_buffer(too_small),
            None => {}
        }
        let buffer = map_small_pages(pages.next_power_of_two().min(pages.next_multiple_of(64)))?;
        self.buffer_bytes.fetch_add(buffer.len() as u64, Relaxed);
        self.pages.shrink_to(self.room());
        Ok(buffer)
    }

    pub(super) fn return_buffer(&self, buffer: MmapMut) {
        if buffer.len() > MAX_KEPT_BUFFER_BYTES {
            self.free_buffer(buffer);
        } else {
            let mut idle = locked(&self.idle_buffers);
            let at = idle.partition_point(|other| other.len() < buffer.len());
            idle.insert(at, buffer);
        }
    }

    fn free_buffer(&self, buffer: MmapMut) {
        let bytes = buffer.len() as u64;
        drop(buffer);
        self.buffer_bytes.fetch_sub(bytes, Relaxed);
    }
}

pub(in crate::store) struct Reservation {
    cache: Arc<Cache>,
    bytes: u64,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.cache.reserved_bytes.fetch_sub(self.bytes, Relaxed);
    }
}

/// A source of numbered pages in a cache, such as a file. Dropping it evicts them.
pub(in crate::store) struct PageOwner {
    pub(in crate::store) cache: Arc<Cache>,
    pub(super) number: u64,
    has_inserted: AtomicBool,
}

impl PageOwner {
    pub(in crate::store) fn new(cache: Arc<Cache>) -> Self {
        Self { number: cache.next_owner.fetch_add(1, Relaxed), cache, has_inserted: AtomicBool::new(false) }
    }

    /// Copies the bytes `wanted` of page `number` to the same positions of `to`, if the page is cached.
    pub(super) fn copy(
        &self,
        number: u64,
        priority: Priority,
        wanted: std::ops::Range<usize>,
        to: &mut [u8],
    ) -> Lookup {
        self.cache.pages.copy(PageKey { owner: self.number, number }, priority, wanted, to, self.cache.room())
    }

    /// Fills `bytes` from the pages from `first` on, and returns whether all of them were cached.
    pub(in crate::store) fn copy_all(&self, first: u64, bytes: &mut [u8]) -> bool {
        let mut pages = bytes.chunks_mut(PAGE_BYTES).zip(first..);
        pages.all(|(page, number)| matches!(self.copy(number, Priority::High, 0..page.len(), page), Lookup::Hit))
    }

    /// Caches `bytes` as the pages from `first` on.
    pub(in crate::store) fn insert(&self, first: u64, priority: Priority, bytes: &[u8]) {
        self.has_inserted.store(true, Relaxed);
        for (page, number) in bytes.chunks(PAGE_BYTES).zip(first..) {
            self.cache.pages.insert(PageKey { owner: self.number, number }, priority, page, self.cache.room());
        }
    }
}

impl Drop for PageOwner {
    fn drop(&mut self) {
        if *self.has_inserted.get_mut() {
            self.cache.pages.remove_all_of(self.number);
        }
    }
}
