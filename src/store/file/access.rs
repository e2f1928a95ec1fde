//! Decides whether searches get a snapshot's rows and codes through the memory maps or by explicit reads.
//!
//! With a cache, they always read explicitly. Without one they use the maps, where a page fault reads megabytes so that
//! the file ends up in huge pages. That pays only if many searches follow. So while the files are not in the system's
//! page cache, the first searches read just what they need, and keep nothing.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::map::bytes_on_disk;
use super::reader::MappedFile;
use super::source::Source;
use crate::monitor::locked;
use crate::store::cache::{Cache, DirectFile, PageOwner, Reservation};

/// The pages that are looked at to tell how much of a snapshot is in the system's page cache.
const SAMPLES: usize = 32;
/// If no more than this is missing there, the maps are used at once.
const MIN_COLD_BYTES: usize = 2 << 20;
/// Otherwise they are used once explicit reads have come to the missing bytes divided by this. Scattered reads of that
/// much take about as long as sequential reads of all. Heuristic.
const COLD_READ_DIVISOR: usize = 8;

/// A snapshot's segment files, in order, open for explicit reads.
pub(in crate::store) struct DirectFiles {
    pub(in crate::store) segments: Vec<Arc<DirectFile>>,
    /// Owns the cached pages of what is derived from several of them.
    pub(in crate::store) derived: PageOwner,
}

pub(in crate::store) enum Access {
    Cached { files: Arc<DirectFiles>, _reservation: Reservation },
    Mapped(ColdStart),
}

#[derive(Default)]
pub(in crate::store) struct ColdStart {
    is_over: AtomicBool,
    /// From the first search until it is over: the files, and how many bytes may be read from them.
    files: Mutex<Option<(Arc<DirectFiles>, u64)>>,
}

impl Access {
    /// If `segments` have a cache, `resident_bytes` is counted against it.
    pub(in crate::store) fn new<'a>(
        segments: impl Iterator<Item = (&'a MappedFile, &'a Source)>,
        resident_bytes: impl FnOnce() -> usize,
    ) -> Self {
        let segments: Option<Vec<_>> = segments.map(|(_, source)| source.cached().cloned()).collect();
        let Some(segments) = segments.filter(|all| !all.is_empty()) else { return Self::Mapped(ColdStart::default()) };
        let cache = segments[0].cache().clone();
        let _reservation = cache.reserve(resident_bytes() as u64);
        Self::Cached { files: Arc::new(DirectFiles { segments, derived: PageOwner::new(cache) }), _reservation }
    }

    /// The files to read, or `None` for the maps. Once it is `None`, it stays so.
    #[inline]
    pub(in crate::store) fn files<'a>(
        &self,
        segments: impl Iterator<Item = (&'a MappedFile, &'a Source)>,
    ) -> Option<Arc<DirectFiles>> {
        match self {
            Self::Mapped(cold) if cold.is_over.load(Relaxed) => None,
            Self::Mapped(cold) => cold.files(segments),
            Self::Cached { files, .. } => Some(files.clone()),
        }
    }
}

impl ColdStart {
    #[cold]
    fn files<'a>(&self, segments: impl Iterator<Item = (&'a MappedFile, &'a Source)>) -> Option<Arc<DirectFiles>> {
        let mut state = locked(&self.files);
        if state.is_none() && !self.is_over.load(Relaxed) {
            *state = open_if_cold(&segments.collect::<Vec<_>>());
        }
        state.take_if(|(files, limit)| files.derived.cache.read_counts().1 >= *limit);
        self.is_over.store(state.is_none(), Relaxed);
        state.as_ref().map(|state| state.0.clone())
    }
}

fn open_if_cold(segments: &[(&MappedFile, &Source)]) -> Option<(Arc<DirectFiles>, u64)> {
    let missing = bytes_on_disk(&segments.iter().map(|(file, _)| &file.map).collect::<Vec<_>>(), SAMPLES);
    let cache = (missing > MIN_COLD_BYTES).then(|| Cache::new(0))?;
    let segments = segments.iter().map(|(file, source)| source.reopen(file, &cache)).collect::<Option<_>>()?;
    Some((Arc::new(DirectFiles { segments, derived: PageOwner::new(cache) }), (missing / COLD_READ_DIVISOR) as u64))
}
