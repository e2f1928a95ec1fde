//! An LRU cache of the rows that recent predicates match.
//!
//! Each version (state of the index) has its own cache, which starts as a copy of the previous version's. An entry from
//! an earlier version is updated incrementally rather than evaluated afresh.

use std::sync::{Arc, Mutex};

use super::match_bitmap::MatchBitmap;
use super::match_set::MatchSet;
use crate::attributes::Filter;
use crate::error::Result;
use crate::monitor::locked;

const MAX_PREDICATES: usize = 64;
/// The limit on cached predicates x live rows, which bounds memory. It never reduces the capacity below two predicates.
const MAX_CACHED_ROWS: u64 = 1 << 27;

#[derive(Clone)]
struct Cached {
    filter: Filter,
    /// Identifies the version that this entry was computed for.
    stamp: u64,
    /// The result with deleted rows still included, from which a later version's is computed. Listed matches have none.
    bitmap: Option<Arc<MatchBitmap>>,
    match_set: Arc<MatchSet>,
}

/// How a predicate was evaluated in an earlier version.
pub(super) enum Earlier<'a> {
    Unknown,
    Listed,
    Bitmap(&'a MatchBitmap),
}

/// The most recently used entry is first.
#[derive(Default)]
pub(super) struct MatchCache(Mutex<Vec<Cached>>);

impl Clone for MatchCache {
    fn clone(&self) -> Self {
        Self(Mutex::new(locked(&self.0).clone()))
    }
}

impl MatchCache {
    /// The match set of `filter` in the version identified by `stamp`, which has `rows` live rows. On a miss this calls
    /// `evaluate`, without holding the lock, and passes it what is cached of an earlier version.
    pub(super) fn get(
        &self,
        filter: &Filter,
        stamp: u64,
        rows: u64,
        evaluate: impl FnOnce(Earlier) -> Result<(Option<MatchBitmap>, MatchSet)>,
    ) -> Result<Arc<MatchSet>> {
        let earlier = locked(&self.0).iter().find(|cached| cached.filter == *filter).cloned();
        let cached = match earlier {
            Some(cached) if cached.stamp == stamp => cached,
            _ => {
                let (bitmap, match_set) = evaluate(match &earlier {
                    Some(Cached { bitmap: Some(bitmap), .. }) => Earlier::Bitmap(bitmap),
                    Some(_) => Earlier::Listed,
                    None => Earlier::Unknown,
                })?;
                Cached { filter: filter.clone(), stamp, bitmap: bitmap.map(Arc::new), match_set: Arc::new(match_set) }
            }
        };
        let match_set = cached.match_set.clone();
        let mut entries = locked(&self.0);
        entries.retain(|other| other.filter != *filter);
        entries.insert(0, cached);
        let capacity = (MAX_CACHED_ROWS / rows.max(1)).clamp(2, MAX_PREDICATES as u64) as usize;
        let capacity = Filter::count_cacheable(entries.iter().map(|cached| &cached.filter), capacity);
        let evicted = entries.split_off(capacity);
        // Unlock before freeing the evicted entries.
        drop((entries, evicted));
        Ok(match_set)
    }
}
