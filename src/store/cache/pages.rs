//! Cached pages, in sharded least-recently-used (LRU) lists of two priorities.

use std::ops::Range;
use std::sync::{Mutex, MutexGuard};

use lru::LruCache;

use super::frames::{Frame, Frames, PAGE_BYTES};
use crate::monitor::locked;

/// The memory that a cached page takes, with its list node and its slot in the hash table.
const PAGE_COST_BYTES: u64 = PAGE_BYTES as u64 + 128;
/// Each shard has its own lock and an equal share of the memory.
const SHARDS: usize = 16;

/// A page of high priority displaces any page. One of low priority displaces only its own kind.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store) enum Priority {
    Low,
    High,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct PageKey {
    /// The number of the file or other source that the page belongs to.
    pub(super) owner: u64,
    pub(super) number: u64,
}

pub(super) enum Lookup {
    Hit,
    /// `has_room` says whether the page would be kept if it were inserted.
    Miss {
        has_room: bool,
    },
}

struct Shard {
    low: LruCache<PageKey, Frame>,
    high: LruCache<PageKey, Frame>,
    frames: Frames,
}

impl Shard {
    fn new() -> Self {
        Self { low: LruCache::unbounded(), high: LruCache::unbounded(), frames: Frames::default() }
    }

    fn len(&self) -> usize {
        self.low.len() + self.high.len()
    }

    fn has_room(&self, priority: Priority, capacity: usize) -> bool {
        capacity > if priority == Priority::High { 0 } else { self.high.len() }
    }

    /// Evicts one page, and returns its frame.
    fn evict(&mut self) -> Option<Frame> {
        self.low.pop_lru().or_else(|| self.high.pop_lru()).map(|page| page.1)
    }

    /// Evicts pages until at most `len` are left.
    fn shrink_to(&mut self, len: usize) {
        while self.len() > len
            && let Some(frame) = self.evict()
        {
            self.frames.release(frame);
        }
    }
}

/// All cached pages. Their limit in bytes, `room`, is an argument of each call, because it changes as routing tables and
/// read buffers come and go.
pub(super) struct Pages([Mutex<Shard>; SHARDS]);

/// The pages that each shard may hold if all have so many `bytes`.
fn shard_capacity(bytes: u64) -> usize {
    (bytes / PAGE_COST_BYTES) as usize / SHARDS
}

impl Pages {
    pub(super) fn new() -> Self {
        Self(std::array::from_fn(|_| Mutex::new(Shard::new())))
    }

    fn shard(&self, key: PageKey) -> MutexGuard<'_, Shard> {
        // Fibonacci hashing.
        let hash = (key.owner.rotate_left(48) ^ key.number).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        locked(&self.0[(hash >> (64 - SHARDS.ilog2())) as usize])
    }

    /// Copies the bytes `wanted` of a page to the same positions of `to`, if the page is cached.
    pub(super) fn copy(
        &self,
        key: PageKey,
        priority: Priority,
        wanted: Range<usize>,
        to: &mut [u8],
        room: u64,
    ) -> Lookup {
        let shard = &mut *self.shard(key);
        let Some(frame) = shard.high.get(&key).or_else(|| shard.low.get(&key)) else {
            return Lookup::Miss { has_room: shard.has_room(priority, shard_capacity(room)) };
        };
        to[wanted.clone()].copy_from_slice(&shard.frames.bytes(frame)[wanted]);
        Lookup::Hit
    }

    /// Caches `bytes` as the start of a page, if there is room for its priority.
    pub(super) fn insert(&self, key: PageKey, priority: Priority, bytes: &[u8], room: u64) {
        let (mut shard, capacity) = (self.shard(key), shard_capacity(room));
        if !shard.has_room(priority, capacity) || shard.high.contains(&key) || shard.low.contains(&key) {
            return;
        }
        shard.shrink_to(capacity);
        let Some(frame) = (if shard.len() == capacity { shard.evict() } else { shard.frames.take() }) else { return };
        shard.frames.bytes(&frame)[..bytes.len()].copy_from_slice(bytes);
        match priority {
            Priority::Low => shard.low.put(key, frame),
            Priority::High => shard.high.put(key, frame),
        };
    }

    pub(super) fn shrink_to(&self, room: u64) {
        self.0.iter().for_each(|shard| locked(shard).shrink_to(shard_capacity(room)));
    }

    pub(super) fn remove_all_of(&self, owner: u64) {
        for shard in &self.0 {
            let Shard { low, high, frames } = &mut *locked(shard);
            for list in [low, high] {
                let keys: Vec<_> = list.iter().map(|page| *page.0).filter(|key| key.owner == owner).collect();
                keys.iter().filter_map(|key| list.pop(key)).for_each(|frame| frames.release(frame));
            }
        }
    }

    pub(super) fn bytes(&self) -> u64 {
        self.0.iter().map(|shard| locked(shard).len() as u64 * PAGE_COST_BYTES).sum()
    }
}
