//! [`Index`], the public API of an index in a local folder.

use std::path::Path;
use std::sync::Arc;

use super::handle::Handle;
use super::info::Info;
use super::local::{LocalEngine, OpenOptions};
use crate::actors::{Trigger, Workers};
use crate::attributes::{Attributes, Filter, Patch};
use crate::build::{self, BuildOptions, MIN_CALIBRATION_QUERIES, Source};
use crate::error::{Error, Result, refuse};
use crate::monitor::Monitor;
use crate::record::{FieldColumn, FieldSpec, Ids};
use crate::request::{Facet, Neighbors, Page, QueryTree, Ranking, Scan, SearchOptions, check_queries};
use crate::store::{self, Follower, Version};
use crate::vectors::{Dtype, Vectors};

/// The most queries that [`Index::tune`] uses.
const MAX_TUNING_QUERIES: usize = 10_000;

/// An open index. Any number of threads may use it at once.
///
/// If another index takes its path, reads follow that one and writes fail. If none is there, both fail with
/// [`Error::Removed`].
pub struct Index {
    pub(super) local: Arc<LocalEngine>,
    handle: Handle,
}

impl Index {
    /// Builds an index in the folder `path`, and opens it. A build that fails leaves nothing there.
    pub fn build<'a>(path: impl AsRef<Path>, source: impl Into<Source<'a>>, options: &BuildOptions) -> Result<Self> {
        let (path, source, workers) =
            (path.as_ref(), source.into().declared(&options.records), Workers::new(options.threads, options.device)?);
        let monitor = Arc::new(Monitor::new(options.progress.clone()));
        if options.interrupt.as_ref().is_some_and(|interrupt| interrupt()) {
            return Err(Error::Interrupted);
        }
        let directory = workers
            .pools
            .run_job(&monitor, options.interrupt.as_ref(), || build::build(path, &source, options, &monitor))?;
        let (interrupt, progress) = (options.interrupt.clone(), options.progress.clone());
        let options = OpenOptions { interrupt, progress, ..OpenOptions::default() };
        LocalEngine::open(|| Follower::open_in(&directory), workers, &options).map(Self::new)
    }

    /// Makes an empty index, and opens it. It is searched exactly while it is small, and trains itself
    /// by `options` as it grows.
    ///
    /// ```
    /// use insitu::{BuildOptions, Dtype, Error, Index, Vectors};
    ///
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("docs");
    /// let index = Index::create(&path, 2, Dtype::F32, &BuildOptions::default())?;
    /// index.upsert(&[7, 8], &Vectors::new(&[0.0f32, 0.0, 3.0, 4.0], 2)?)?;
    /// assert_eq!(index.delete(&[7, 99])?, 1);
    ///
    /// // Both writes are on disk, so any other handle sees them.
    /// let reader = Index::open(&path)?;
    /// assert_eq!(reader.get(&[8])?.to_vec::<f32>()?, [3.0, 4.0]);
    /// assert!(matches!(reader.get(&[7]), Err(Error::Absent(7))));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn create(path: impl AsRef<Path>, dim: usize, dtype: Dtype, options: &BuildOptions) -> Result<Self> {
        Self::build(
            path,
            Vectors::from_bytes(Vec::new(), dtype, dim)?,
            &BuildOptions { lists: None, ..options.clone() },
        )
    }

    /// Opens the index in the folder `path`. Its vectors are mapped, not read.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(path, &OpenOptions::default())
    }

    /// As [`Index::open`], with options.
    pub fn open_with(path: impl AsRef<Path>, options: &OpenOptions) -> Result<Self> {
        Self::open_on(path.as_ref(), Workers::new(options.threads, options.device)?, options)
    }

    pub(crate) fn open_on(path: &Path, workers: Arc<Workers>, options: &OpenOptions) -> Result<Self> {
        LocalEngine::open(|| options.follow(path), workers, options).map(Self::new)
    }

    fn new(local: Arc<LocalEngine>) -> Self {
        Self { handle: Handle { engine: local.clone(), interrupt: local.live.interrupt().cloned() }, local }
    }

    #[doc(hidden)]
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// The current version, or the last one seen if the index can no longer be read.
    pub(crate) fn version(&self) -> Arc<Version> {
        self.local.live.version().unwrap_or_else(|_| self.local.live.last_seen())
    }

    /// The number of vectors. If the index can no longer be read, it is the number last seen.
    pub fn len(&self) -> u64 {
        self.version().rows
    }

    /// Whether there are no vectors.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// What the index holds, and how it is laid out. If it can no longer be read, this is what was last seen.
    pub fn info(&self) -> Info {
        self.local.describe(&self.version())
    }

    /// Finds the `k` nearest vectors of each query, or all there are if that is fewer. The queries'
    /// element type need not be the index's.
    pub fn search(&self, queries: &Vectors, k: usize, options: &SearchOptions) -> Result<Neighbors> {
        self.handle.search(queries, k, options.clone())
    }

    /// Answers a query of any kind: a dense, sparse or text search, or a combination of them.
    ///
    /// ```
    /// use insitu::{Attributes, BuildOptions, Dtype, FieldSpec, IdType, Index, Language, Vectors};
    ///
    /// # let folder = tempfile::tempdir()?;
    /// let body = FieldSpec::Text { language: Language::English };
    /// let options = BuildOptions::default().id_type(IdType::Str).field("body", body);
    /// let index = Index::create(folder.path().join("docs"), 2, Dtype::F32, &options)?;
    /// let texts = ["boundary layers", "shock waves"].map(|text| Attributes::default().with("body", text));
    /// index.upsert_records(["a", "b"], &Vectors::new(&[0.0f32, 1.0, 1.0, 0.0], 2)?, &texts, [])?;
    ///
    /// let hybrid = r#"{"fuse": "rrf", "from": [{"nearest": [0, 1]}, {"text": "wave", "field": "body"}]}"#;
    /// assert_eq!(index.query(&hybrid.parse()?)?.hits[0].record.id, "b".into());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn query(&self, tree: &QueryTree) -> Result<Ranking> {
        Ok(self.handle.query(vec![tree.clone()])?.pop().unwrap_or_default())
    }

    /// One page of records. Following [`Page::next`] to the end lists every record that exists throughout exactly once,
    /// unless the attribute that it is ordered by changes meanwhile.
    pub fn scan(&self, scan: &Scan) -> Result<Page> {
        self.handle.scan(scan.clone())
    }

    /// The `limit` most frequent values of an attribute among the records that match `filter`, with exact counts.
    pub fn facets(&self, attribute: &str, filter: Option<&Filter>, limit: usize) -> Result<Vec<Facet>> {
        self.handle.facets(attribute, filter, limit)
    }

    /// The vectors with these ids, as they are stored, or [`Error::Absent`] for the first id that has none.
    pub fn get(&self, ids: &[u64]) -> Result<Vectors<'static>> {
        self.handle.get(ids)
    }

    /// The attributes of the vectors with these ids, or [`Error::Absent`] for the first id that has no vector.
    pub fn attributes(&self, ids: &[u64]) -> Result<Vec<Attributes>> {
        self.handle.attributes(ids)
    }

    /// How many vectors match `filter`.
    pub fn count(&self, filter: &Filter) -> Result<u64> {
        self.handle.count(Some(filter))
    }

    /// Stores each vector under its id, replacing any vector with that id. Of two rows with one id, the last wins.
    ///
    /// The batch is stored whole or not at all. When this returns it is on disk, and every later search sees it. The
    /// first write takes the folder's write lock until this handle is dropped. Vectors of another element type are
    /// converted: bytes must fit exactly, and floats are rounded.
    pub fn upsert(&self, ids: &[u64], vectors: &Vectors) -> Result<()> {
        self.handle.upsert(ids, vectors, &[])
    }

    /// As [`Index::upsert`], with attributes for each vector or else for none. A replaced vector loses its old ones.
    pub fn upsert_with(&self, ids: &[u64], vectors: &Vectors, attributes: &[Attributes]) -> Result<()> {
        self.handle.upsert(ids, vectors, attributes)
    }

    /// As [`Index::upsert_with`], for ids of either type, and with the values of dense and sparse fields by name. A
    /// replaced record loses its old fields.
    pub fn upsert_records<'a, 'b>(
        &self,
        ids: impl Into<Ids<'a>>,
        vectors: &Vectors,
        attributes: &[Attributes],
        fields: impl IntoIterator<Item = (&'b str, FieldColumn<'b>)>,
    ) -> Result<()> {
        self.handle.upsert_records(ids, vectors, attributes, fields)
    }

    /// Applies a merge patch to the attributes of each of these records, as one atomic, durable batch. If an id has no
    /// record, nothing changes and the error is [`Error::Absent`] or [`Error::AbsentString`].
    pub fn update_attributes<'a>(&self, ids: impl Into<Ids<'a>>, patches: &[Patch]) -> Result<()> {
        self.handle.update_attributes(ids, patches)
    }

    /// Declares one more field. This compacts the index, which for a text field indexes the text that records already have.
    pub fn add_field(&self, name: &str, spec: FieldSpec) -> Result<()> {
        self.handle.add_field(name, spec)
    }

    /// As [`Index::delete`], for ids of either type.
    pub fn delete_records<'a>(&self, ids: impl Into<Ids<'a>>) -> Result<u64> {
        self.handle.delete(ids)
    }

    /// Replaces all the attributes of the vectors with these ids, as one atomic, durable batch.
    /// If an id has no vector, nothing changes and the error is [`Error::Absent`].
    pub fn set_attributes(&self, ids: &[u64], attributes: &[Attributes]) -> Result<()> {
        self.handle.set_attributes(ids, attributes)
    }

    /// Removes the vectors with these ids, as one atomic, durable batch, and returns how many there were.
    pub fn delete(&self, ids: &[u64]) -> Result<u64> {
        self.handle.delete(ids)
    }

    /// Removes the vectors that match, as one batch, and returns how many there were. A vector that is written
    /// during the call is removed only if it matched both before and after.
    pub fn delete_matching(&self, filter: &Filter) -> Result<u64> {
        self.handle.delete_matching(filter)
    }

    /// Merges all writes so far into the index's files now. Searches and writes go on meanwhile. The
    /// engine also does this by itself, as often as speed, recall and memory need.
    pub fn compact(&self) -> Result<()> {
        self.handle.compact()
    }

    /// Waits for the background compaction that this handle's writes call for, if any. Dropping the index
    /// cancels it, which loses nothing, but leaves searches slower until the index is next written.
    pub fn settle(&self) -> Result<()> {
        let writer = self.local.live.kept_writer().filter(|writer| writer.is_current().unwrap_or(true));
        writer.map_or(Ok(()), |writer| writer.compact_if(Trigger::Threshold, self.local.live.interrupt()))
    }

    /// Calibrates the size of each query's first round on `queries`, at least 100 that are like the ones to come, and
    /// keeps them for later calibrations. The recall target holds without this, but queries that are unlike the
    /// data's own rows then take more rounds. This also compacts.
    pub fn tune(&self, queries: &Vectors) -> Result<()> {
        let (live, count) = (&self.local.live, queries.len());
        check_queries(live.writable_version()?.space(), queries)?;
        if count < MIN_CALIBRATION_QUERIES {
            refuse!(
                "{count} queries are too few to measure recall; give at least {MIN_CALIBRATION_QUERIES}, or better 1,000"
            );
        }
        let queries = queries.pick((0..count).step_by(count.div_ceil(MAX_TUNING_QUERIES)));
        live.using(&*live.borrow_writer()?, |writer| writer.tune(queries, live.interrupt()))
    }

    /// Makes a new or empty `folder` a copy of the index as it is now, while writes go on.
    pub fn backup(&self, folder: impl AsRef<Path>) -> Result<()> {
        let (folder, version) = (folder.as_ref(), self.local.live.version()?);
        self.run_job(|monitor| store::backup(&version, folder, monitor))
    }

    /// Reads every byte of the index's files and checks it. Opening checks only what it reads.
    pub fn verify(&self) -> Result<()> {
        self.local.live.version()?;
        self.run_job(|monitor| store::verify(&self.local.live.directory(), monitor))
    }

    /// Runs long work with this handle's progress and interrupt callbacks.
    pub(super) fn run_job<T: Send>(&self, work: impl FnOnce(&Monitor) -> Result<T> + Send) -> Result<T> {
        let live = &self.local.live;
        let monitor = Monitor::new(live.options.progress.clone());
        live.workers.pools.run_job(&monitor, live.interrupt(), || work(&monitor))
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        // A forked child has no auditor, and may have inherited its lock.
        if self.local.live.workers.pools.check_process().is_ok() {
            self.local.audit.detach();
        }
    }
}

impl std::fmt::Debug for Index {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Index")
            .field("folder", &self.local.live.directory().path())
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}
