//! The indexes that a server has open, and which of them to close when there are too many.
//!
//! The least recently used one is closed first, but an index that is slow to open counts as used later than it was. A
//! sweep over many small indexes therefore does not close a large one.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use crate::engine::LocalEngine;
use crate::monitor::locked;
use crate::store::cache::Cache;

/// Names are hashed to this many locks, so that a slow open holds up few others.
const NAME_LOCKS: usize = 64;
/// An index counts as used later by this many times the time that opening it again would take. Heuristic.
const REOPEN_WEIGHT: u32 = 100;
/// Estimated bytes of the log that opening replays in a second.
const REPLAYED_BYTES_PER_SECOND: f64 = 1e8;

struct Entry {
    index: Arc<LocalEngine>,
    last_used: Instant,
    open_time: Duration,
}

impl Entry {
    /// The entry with the earliest priority is closed first.
    fn priority(&self) -> Instant {
        let replay = self.index.live.last_seen().backlog.bytes as f64 / REPLAYED_BYTES_PER_SECOND;
        self.last_used + self.open_time.max(Duration::from_secs_f64(replay)) * REOPEN_WEIGHT
    }

    fn is_compacting(&self) -> bool {
        self.index.live.kept_writer().is_some_and(|writer| writer.has_compaction_pending())
    }
}

pub(super) struct OpenIndexes {
    limit: usize,
    /// The cache that the indexes share, whose budget their routing tables must fit in.
    cache: Option<Arc<Cache>>,
    has_exceeded_cache: AtomicBool,
    entries: Mutex<BTreeMap<String, Entry>>,
    name_locks: [Mutex<()>; NAME_LOCKS],
    hasher: RandomState,
}

impl OpenIndexes {
    pub(super) fn new(limit: usize, cache: Option<Arc<Cache>>) -> Self {
        let name_locks = std::array::from_fn(|_| Mutex::default());
        let (has_exceeded_cache, entries, hasher) = Default::default();
        Self { limit, cache, has_exceeded_cache, entries, name_locks, hasher }
    }

    /// Whether opening another index is likely to close one.
    pub(super) fn is_full(&self) -> bool {
        locked(&self.entries).len() >= self.limit || self.has_exceeded_cache.load(Relaxed)
    }

    fn name_lock(&self, name: &str) -> &Mutex<()> {
        &self.name_locks[self.hasher.hash_one(name) as usize % NAME_LOCKS]
    }

    /// Serializes opening, closing, creating and removing the index `name`.
    pub(super) fn lock(&self, name: &str) -> MutexGuard<'_, ()> {
        locked(self.name_lock(name))
    }

    /// The index `name`, if it is open. This counts as a use.
    pub(super) fn get(&self, name: &str) -> Option<Arc<LocalEngine>> {
        let mut entries = locked(&self.entries);
        let entry = entries.get_mut(name)?;
        entry.last_used = Instant::now();
        Some(entry.index.clone())
    }

    /// The open indexes by name. This counts as no use.
    pub(super) fn all(&self) -> Vec<(String, Arc<LocalEngine>)> {
        locked(&self.entries).iter().map(|(name, entry)| (name.clone(), entry.index.clone())).collect()
    }

    /// Adds an index whose opening began at `start`.
    pub(super) fn insert(&self, name: &str, index: Arc<LocalEngine>, start: Instant) {
        let entry = Entry { index, last_used: Instant::now(), open_time: start.elapsed() };
        locked(&self.entries).insert(name.to_owned(), entry);
    }

    /// Stops serving an index, and releases its write lock even if requests still hold the index.
    pub(super) fn close(&self, name: &str) {
        let entry = locked(&self.entries).remove(name);
        entry.inspect(|entry| stop_writing(&entry.index));
    }

    pub(super) fn close_all(&self) {
        let entries = std::mem::take(&mut *locked(&self.entries));
        entries.values().for_each(|entry| stop_writing(&entry.index));
    }

    /// Closes indexes until the limit is met and the rest fit the cache. One that a request holds stays open. So does one
    /// that is being compacted, unless twice the limit is open: a compaction that keeps failing must not keep its files
    /// open for good.
    pub(super) fn trim(&self) {
        loop {
            let mut entries = locked(&self.entries);
            let exceeds_cache = entries.len() > 1 && self.cache.as_ref().is_some_and(|cache| cache.is_overcommitted());
            self.has_exceeded_cache.fetch_or(exceeds_cache, Relaxed);
            if entries.len() <= self.limit && !exceeds_cache {
                return;
            }
            let spares_compactions = entries.len() <= 2 * self.limit;
            // A request gets its index under the lock that is held here, so an idle index stays idle.
            let is_idle =
                |entry: &Entry| Arc::strong_count(&entry.index) == 1 && !(spares_compactions && entry.is_compacting());
            let mut idle: Vec<_> = entries
                .iter()
                .filter(|(_, entry)| is_idle(entry))
                .map(|(name, entry)| (entry.priority(), name))
                .collect();
            idle.sort_unstable();
            // The name stays locked until the write lock is released, so that the index can be opened again.
            let lock =
                |(_, name): (_, &String)| self.name_lock(name).try_lock().ok().map(|guard| (guard, name.clone()));
            let Some((_guard, name)) = idle.into_iter().find_map(lock) else { return };
            let entry = entries.remove(&name);
            drop(entries);
            entry.inspect(|entry| stop_writing(&entry.index));
        }
    }
}

fn stop_writing(index: &LocalEngine) {
    index.live.kept_writer().inspect(|writer| writer.close());
}
