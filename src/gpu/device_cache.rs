//! The device cache: what has been uploaded to the GPU for each model (its centroids) or snapshot (its PQ codes).
//!
//! A key is an `Arc`, compared by address and held weakly, so an entry is evicted after its key is dropped. Uploads run
//! on a thread of their own, so that searches can use the CPU meanwhile.

use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::{Duration, Instant};

use crate::error::{Error, Result};
use crate::monitor::{contain, locked};

/// A load that fails while the cache holds other keys is retried once, at least this long after it began. By then they
/// may have freed their device memory. Heuristic.
const RETRY_BACKOFF: Duration = Duration::from_secs(2);

struct Slot<K, T> {
    key: Weak<K>,
    /// Set once the load has succeeded or failed.
    outcome: Arc<OnceLock<Result<Arc<T>>>>,
    /// When the load began.
    since: Instant,
    /// Whether callers block until the load ends.
    awaited: bool,
    /// Whether a failed load gets a second try.
    retry: bool,
}

pub(super) struct DeviceCache<K, T>(Mutex<Vec<Slot<K, T>>>);

impl<K, T> Default for DeviceCache<K, T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K, T: Send + Sync + 'static> DeviceCache<K, T> {
    /// The value for `key`. On a miss, `prepare` is given the values of the other keys, to share parts of, and returns
    /// the load to start. If the cache was empty, callers wait for the load. Otherwise they get `None` until it ends.
    pub(super) fn get<F>(&self, key: &Arc<K>, prepare: impl FnOnce(&[Arc<T>]) -> F) -> Option<Result<Arc<T>>>
    where
        F: FnOnce() -> Result<T> + Send + 'static,
    {
        let mut slots = locked(&self.0);
        let (own, first) = (Arc::downgrade(key), slots.is_empty());
        let failed = |slot: &mut Slot<K, T>| {
            slot.retry && slot.since.elapsed() > RETRY_BACKOFF && matches!(slot.outcome.get(), Some(Err(_)))
        };
        let is_retry = slots.extract_if(.., |slot| slot.key.ptr_eq(&own) && failed(slot)).count() > 0;
        let outcome = match slots.iter().find(|slot| slot.key.ptr_eq(&own)) {
            Some(slot) => slot.outcome.clone(),
            None => {
                let loaded: Vec<_> =
                    slots.iter().filter_map(|slot| slot.outcome.get()?.as_ref().ok().cloned()).collect();
                let (load, outcome) = (prepare(&loaded), Arc::new(OnceLock::new()));
                slots.push(Slot {
                    key: own,
                    outcome: outcome.clone(),
                    since: Instant::now(),
                    awaited: first,
                    retry: !first && !is_retry,
                });
                let (filled, failed) =
                    (outcome.clone(), |error| Err(Error::Internal(format!("a thread did not start: {error}"))));
                let thread = std::thread::Builder::new().name("insitu-upload".into());
                if let Err(error) = thread.spawn(move || drop(filled.set(contain(load).map(Arc::new)))) {
                    let _ = outcome.set(failed(error));
                }
                outcome
            }
        };
        let evicted: Vec<_> = slots.extract_if(.., |slot| slot.key.strong_count() == 0).collect();
        let blocking = slots.iter().any(|slot| Arc::ptr_eq(&slot.outcome, &outcome) && slot.awaited);
        // Unlock before freeing device memory or waiting.
        drop((slots, evicted));
        let outcome = if blocking { Some(outcome.wait()) } else { outcome.get() };
        outcome.map(|outcome| outcome.as_ref().cloned().map_err(Error::duplicate))
    }

    /// Frees all that is loaded.
    pub(super) fn clear(&self) {
        locked(&self.0).clear();
    }

    /// Frees the value for `key`. Later calls for that key get `error`.
    pub(super) fn invalidate(&self, key: &Arc<K>, error: &Error) {
        for slot in locked(&self.0).iter_mut().filter(|slot| slot.key.ptr_eq(&Arc::downgrade(key))) {
            (slot.outcome, slot.retry) = (Arc::new(OnceLock::from(Err(error.duplicate()))), false);
        }
    }
}
