//! The [`Engine`] of an index in a folder of this machine.

mod audit;
mod live;
mod options;
mod trees;

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::future::BoxFuture;

use self::audit::LocalAudit;
use self::live::Live;
pub use self::options::OpenOptions;
use self::trees::evaluate_all;
use super::info::Info;
use super::interface::{Caller, Engine, Fields, Records};
use super::scan::{facets, scan};
use super::slices::{LocalSlice, Slices};
use super::tree::run_trees;
use crate::actors::{Audited, Searchable, Trigger, Workers};
use crate::attributes::Filter;
use crate::error::{Code, Error, Result};
use crate::monitor::Interrupt;
use crate::quantize::Space;
use crate::record::{Ids, RecordSchema};
use crate::request::{
    Facet, FacetRequest, Neighbors, Operation, Page, Query, QueryTree, Ranking, RunsOn, Scan, Write, check_ids,
};
use crate::runtime::{block_on, blocking, cancellable};
use crate::store::{Follower, Version};

pub(crate) struct LocalEngine {
    pub(crate) live: Live,
    pub(super) audit: Arc<LocalAudit>,
}

impl LocalEngine {
    /// Opens the index that `read` reads.
    pub(crate) fn open(
        read: impl FnOnce() -> Result<Follower> + Send,
        workers: Arc<Workers>,
        options: &OpenOptions,
    ) -> Result<Arc<Self>> {
        let live = Live::open(read, workers, options)?;
        Ok(Arc::new_cyclic(|engine| Self { audit: Arc::new(LocalAudit::new(engine.clone(), &live)), live }))
    }

    pub(super) fn describe(&self, version: &Version) -> Info {
        Info::of(version, &self.live.workers, (self.audit.observations(), self.audit.correction_for(version)))
    }

    fn offer_for_audit(&self, query: &Query) {
        if self.live.options.audit && query.options.field.is_none() {
            self.live.workers.audit(&self.audit, self.space(), query);
        }
    }

    pub(super) fn slice<'a>(&'a self, version: Arc<Version>, interrupt: Option<&'a Interrupt>) -> LocalSlice<'a> {
        LocalSlice { correction: self.audit.correction_for(&version), version, workers: &self.live.workers, interrupt }
    }

    /// Searches the latest version. The future blocks the thread that polls it.
    async fn search_here(&self, query: &Query<'_>, interrupt: Option<&Interrupt>) -> Result<Neighbors> {
        self.search_in(self.live.version()?, query, interrupt).await
    }

    async fn search_in(
        &self,
        version: Arc<Version>,
        query: &Query<'_>,
        interrupt: Option<&Interrupt>,
    ) -> Result<Neighbors> {
        // The hits of a dense field have addresses in that field, and so come without their string ids.
        let lacks_ids = query.options.field.is_some() && version.string_ids.is_some();
        if !(lacks_ids || query.options.with_attributes) {
            return self.slice(version, interrupt).search(query, None).await;
        }
        let mut found = self.slice(version.clone(), interrupt).search(query, None).await?;
        let rows = version.find_all(&(&found.ids).into())?;
        if let Some(string_ids) = version.string_ids.as_ref().filter(|_| lacks_ids) {
            string_ids.gather(rows.iter().copied(), &mut found.string_ids)?;
        }
        if query.options.with_attributes {
            found.attributes = version.attributes.gather(rows.into_iter())?;
        }
        Ok(found)
    }

    /// Runs `read` on the latest version: on the caller's own thread if it has one, and otherwise on a blocking thread.
    async fn read<T: Send + 'static>(
        self: Arc<Self>,
        caller: Caller,
        read: impl FnOnce(LocalSlice) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let run = |engine: &Self, interrupt: Option<&Interrupt>| read(engine.slice(engine.live.version()?, interrupt));
        match caller {
            Caller::Thread => run(&self, self.live.interrupt()),
            Caller::Task(_) => cancellable(move |interrupt| run(&self, Some(interrupt))).await,
        }
    }

    /// Applies `write`, and blocks until it is durable. The write lock is taken only for a write that passes its checks.
    fn write_here(&self, write: Write, interrupt: Option<&Interrupt>) -> Result<u64> {
        let version = self.live.writable_version()?;
        if let Operation::DeleteMatching(filter) = &write.operation {
            filter.check(version.attributes.schema())?;
        }
        let write = write.normalized(version.space(), version.record_schema())?;
        let Operation::Alter(alteration) = &write.operation else {
            drop(version);
            return self.live.using(&*self.live.writer()?, |writer| writer.write(&write, interrupt));
        };
        if version.alterations.is_empty() && version.record_schema().altered(alteration)? == *version.record_schema() {
            return Ok(0);
        }
        drop(version);
        self.live.using(&*self.live.writer()?, |writer| {
            writer.write(&write, interrupt)?;
            if alteration.needs_compaction() {
                writer.compact_if(Trigger::AnyWrite, interrupt)?;
            }
            // This fails if another call has meanwhile added a different field of the same name, or filled the metadata.
            writer.version().record_schema().altered(alteration).map(|_| 0)
        })
    }

    /// Runs blocking `work` on the caller's own thread if it has one, and otherwise on a blocking thread.
    async fn run_blocking<T: Send + 'static>(
        self: Arc<Self>,
        caller: Caller,
        work: impl FnOnce(&Live) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        match caller {
            Caller::Thread => work(&self.live),
            Caller::Task(_) => blocking(move || work(&self.live)).await,
        }
    }
}

impl Searchable for LocalEngine {
    fn cost(&self, query: &Query) -> Result<f64> {
        let main = self.live.last_seen();
        let version = query.options.field.as_ref().and_then(|name| main.dense.get(name)).unwrap_or(&main);
        Ok(query.options.params().plan(version, query.depth()?, query.vectors.len())?.cost)
    }

    fn run(self: Arc<Self>, query: Query<'static>) -> BoxFuture<'static, Result<Neighbors>> {
        Box::pin(cancellable(move |interrupt| block_on(self.search_here(&query, Some(interrupt)), Some(interrupt))))
    }

    fn run_inline(&self, query: &mut Query<'static>) -> Option<Result<Neighbors>> {
        // The planned work leaves out a filter, the repeated searches for a radius, and reading attributes or from disk.
        let options = &query.options;
        if options.filter.is_some()
            || options.radius.is_some()
            || options.with_attributes
            || self.live.workers.has_gpu()
            || self.live.options.cache.is_some()
        {
            return None;
        }
        query.execution.runs_on = RunsOn::AsyncCaller;
        // The catalog has brought the handle up to date since the request arrived.
        Some(block_on(self.search_in(self.live.last_seen(), query, None), None))
    }
}

#[async_trait]
impl Engine for LocalEngine {
    fn space(&self) -> Space {
        self.live.last_seen().space()
    }

    async fn search(self: Arc<Self>, query: Query<'_>, caller: Caller) -> Result<Neighbors> {
        let Caller::Task(deadline) = caller else {
            return self.search_here(&query, self.live.interrupt()).await.inspect(|_| self.offer_for_audit(&query));
        };
        self.offer_for_audit(&query);
        let version = self.live.last_seen();
        let space = version.record_schema().space_of(query.options.field.as_deref(), version.space())?;
        drop(version);
        self.live.workers.enqueue(self.clone(), space, query, deadline).await
    }

    async fn query(self: Arc<Self>, trees: Vec<QueryTree>, caller: Caller) -> Result<Vec<Ranking>> {
        let evaluate = |trees: Vec<QueryTree>| self.clone().read(caller, move |slice| evaluate_all(slice, &trees));
        run_trees(self.clone(), trees, caller, evaluate).await
    }

    async fn scan(self: Arc<Self>, request: Scan, caller: Caller) -> Result<Page> {
        self.read(caller, |slice| block_on(scan(&Slices::Local(slice), request), None)).await
    }

    async fn facets(self: Arc<Self>, request: FacetRequest, caller: Caller) -> Result<Vec<Facet>> {
        self.read(caller, |slice| block_on(facets(&Slices::Local(slice), request), None)).await
    }

    async fn schema(self: Arc<Self>, caller: Caller) -> Result<Arc<RecordSchema>> {
        let version = match caller {
            Caller::Thread => self.live.version()?,
            // The catalog has brought the handle up to date since the request arrived.
            Caller::Task(_) => self.live.last_seen(),
        };
        Ok(version.shared_record_schema())
    }

    async fn write(self: Arc<Self>, write: Write<'_>, caller: Caller) -> Result<u64> {
        if let Caller::Task(_) = caller {
            let write = write.into_owned();
            let apply = move |interrupt: &Interrupt| match self.write_here(write, Some(interrupt)) {
                // The server's next request opens the index that has taken this one's place.
                Err(Error::Invalid(_)) if !self.live.is_original() => Err(Error::Service {
                    code: Code::Unavailable,
                    message: "the index was replaced during the write, which was not applied; send it again".into(),
                }),
                outcome => outcome,
            };
            return cancellable(apply).await;
        }
        let is_upsert = matches!(write.operation, Operation::Upsert { .. });
        let deleted = self.write_here(write, self.live.interrupt())?;
        // After a load much larger than the index, the caller's next search should not be a scan of all of it.
        if let Some(writer) = self.live.kept_writer().filter(|_| is_upsert)
            && let Err(error) = writer.compact_if(Trigger::WriteStall, self.live.interrupt())
        {
            tracing::warn!("the write is stored, but the compaction after it was not finished: {error}");
        }
        Ok(deleted)
    }

    async fn get(self: Arc<Self>, ids: Ids<'static>, fields: Fields, caller: Caller) -> Result<Records> {
        let get = move |live: &Live| {
            let version = live.version()?;
            check_ids(&ids, if fields.vectors { version.space().row_bytes() } else { 0 })?;
            ids.check_type(version.record_schema().id_type)?;
            let rows = version.find_all(&ids)?;
            let rows_if = |wanted: bool| rows.iter().copied().filter(move |_| wanted);
            let attributes = version.attributes.gather(rows_if(fields.attributes))?;
            Ok(Records { vectors: version.vectors.gather(rows_if(fields.vectors)).0, attributes })
        };
        self.run_blocking(caller, get).await
    }

    async fn count(self: Arc<Self>, filter: Option<Filter>, caller: Caller) -> Result<u64> {
        let count = |live: &Live| match filter {
            Some(filter) => Ok(live.version()?.filtered(&filter)?.matching_rows()),
            None => Ok(live.version()?.rows),
        };
        self.run_blocking(caller, count).await
    }

    async fn compact(self: Arc<Self>, caller: Caller) -> Result<()> {
        let compact = |live: &Live| {
            live.using(&*live.borrow_writer()?, |writer| writer.compact_if(Trigger::AnyWrite, live.interrupt()))
        };
        self.run_blocking(caller, compact).await
    }

    async fn info(self: Arc<Self>, caller: Caller) -> Result<Info> {
        self.clone().run_blocking(caller, move |live| Ok(self.describe(&*live.version()?))).await
    }
}
