//! The embedded API.

mod info;
mod neighbors;
mod options;
mod query;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwap;

pub use self::info::Info;
pub use self::neighbors::Neighbors;
pub use self::options::{OpenOptions, SearchOptions};
use crate::actors::Workers;
use crate::build::{self, BuildOptions, LEAST_QUERIES, Setup, Source};
use crate::error::{At, Result, refuse, shown};
use crate::monitor::{Interrupt, Monitor, Progress};
use crate::store::{self, FolderLock, Manifest, Version};
use crate::vectors::Vectors;

/// The most queries that [`Index::tune`] uses.
const MOST_TUNING_QUERIES: usize = 10_000;

/// An open index. Any number of threads may use it at once.
pub struct Index {
    folder: PathBuf,
    version: ArcSwap<Version>,
    workers: Workers,
    interrupt: Option<Interrupt>,
    progress: Option<Progress>,
}

impl Index {
    /// Builds an index in the folder `path`, and opens it. A build that fails leaves nothing there.
    pub fn build<'a>(path: impl AsRef<Path>, source: impl Into<Source<'a>>, options: &BuildOptions) -> Result<Self> {
        let (path, source, workers) = (path.as_ref(), source.into(), Workers::new(options.threads)?);
        let monitor = Arc::new(Monitor::new(options.progress.clone()));
        workers.run(&monitor, options.interrupt.as_ref(), || build::build(path, &source, options, &monitor))?;
        let (interrupt, progress) = (options.interrupt.clone(), options.progress.clone());
        Self::open_on(path, workers, &OpenOptions { threads: options.threads, interrupt, progress })
    }

    /// Opens the index in the folder `path`. Its vectors are mapped, not read.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(path, &OpenOptions::default())
    }

    /// As [`Index::open`], with options.
    pub fn open_with(path: impl AsRef<Path>, options: &OpenOptions) -> Result<Self> {
        Self::open_on(path.as_ref(), Workers::new(options.threads)?, options)
    }

    fn open_on(path: &Path, workers: Workers, options: &OpenOptions) -> Result<Self> {
        let version = ArcSwap::from_pointee(workers.run(&Monitor::default(), None, || Version::open(path))?);
        let (interrupt, progress) = (options.interrupt.clone(), options.progress.clone());
        Ok(Self { folder: std::path::absolute(path).at(path)?, version, workers, interrupt, progress })
    }

    /// The number of vectors.
    pub fn len(&self) -> u64 {
        self.version.load().rows
    }

    /// Whether there are no vectors.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// What the index holds, and how it is laid out.
    pub fn info(&self) -> Info {
        Info::of(&self.version.load(), self.workers.threads())
    }

    /// Finds the `k` nearest vectors of each query, or all there are if that is fewer. The queries'
    /// element type need not be the index's.
    pub fn search(&self, queries: &Vectors, k: usize, options: &SearchOptions) -> Result<Neighbors> {
        query::search(self, queries, k, options)
    }

    /// Calibrates the recall target on `queries`, at least 100 that are like the ones to come, and
    /// stores the result. A build calibrates on the data's own rows, which other queries may not resemble.
    pub fn tune(&self, queries: &Vectors) -> Result<()> {
        let version = self.version.load_full();
        query::check(&version, queries)?;
        if queries.len() < LEAST_QUERIES {
            refuse!(
                "{} queries are too few to measure recall; give at least {LEAST_QUERIES}, or better 1,000",
                queries.len()
            );
        }
        let queries = queries.pick((0..queries.len()).step_by(queries.len().div_ceil(MOST_TUNING_QUERIES)));
        let _lock = FolderLock::take(&self.folder)?;
        if Manifest::read(&self.folder)?.files().ne(version.manifest.files()) {
            refuse!("{}: the index was replaced since it was opened; open it again", shown(&self.folder));
        }
        let mut tuned = Version::clone(&version);
        tuned.manifest.calibration = self
            .run(|monitor| build::calibrate(&version, &queries, Setup { held_out: false, memory: 1 << 30, monitor }))?;
        tuned.manifest.commit(&self.folder)?;
        self.version.store(Arc::new(tuned));
        Ok(())
    }

    /// Reads every byte of the index's files and checks it. Opening checks only what it reads.
    pub fn verify(&self) -> Result<()> {
        self.run(|monitor| store::verify(&self.folder, monitor))
    }

    /// Runs long work on the pool, where the caller can watch and interrupt it.
    fn run<T: Send>(&self, work: impl FnOnce(&Arc<Monitor>) -> Result<T> + Send) -> Result<T> {
        let monitor = Arc::new(Monitor::new(self.progress.clone()));
        self.workers.run(&monitor, self.interrupt.as_ref(), || work(&monitor))
    }
}

impl std::fmt::Debug for Index {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Index").field("folder", &self.folder).field("len", &self.len()).finish_non_exhaustive()
    }
}
