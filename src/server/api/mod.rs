//! The calls that gRPC and HTTP share. Each finds the named index, applies the server's limits on size and memory, and
//! calls the index's engine.

mod admission;
mod parse;
mod records;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Semaphore;

use self::admission::Admission;
pub(super) use self::parse::{check_query_count, parse_attributes, parse_patches, parse_payloads, parse_trees};
use super::catalog::Catalog;
use super::metrics::Metrics;
use super::settings::Settings;
use crate::attributes::{Attributes, Filter, IndexedAttributes};
use crate::engine::{Caller, Engine, Fields, Info, Records};
use crate::error::{Code, Result, fail, quoted};
use crate::quantize::Space;
use crate::record::{Ids, RecordSchema};
use crate::request::{Deadline, MAX_HITS, Neighbors, Operation, Query, Write};
use crate::rpc::check_name;
use crate::rpc::listener::{Budget, Charge};
use crate::runtime::Supervisor;

/// Writes and compactions that hold a blocking thread at once: enough to share syncs, and few enough to leave threads
/// for searches.
const MAX_CONCURRENT_WRITES: usize = 128;
/// Upper estimates of memory, from the engine to the bytes on the wire: for a hit, and for an element of a returned
/// vector.
const BYTES_PER_HIT: usize = 96;
const BYTES_PER_ELEMENT: usize = 24;
/// How long `/metrics` waits for the indexes' statistics. Those that are not in by then are left out.
const METRICS_TIMEOUT: Duration = Duration::from_secs(3);

/// The caller of everything but a search. The middleware enforces the deadline of such a call by dropping it.
const TASK: Caller = Caller::Task(Deadline(None));

pub(super) struct Api {
    pub(super) catalog: Arc<dyn Catalog>,
    pub(super) supervisor: Supervisor,
    pub(super) metrics: Arc<Metrics>,
    pub(super) budget: Arc<Budget>,
    pub(super) max_body: usize,
    pub(super) draining: AtomicBool,
    read_only: bool,
    writes: Semaphore,
    reads: Admission,
}

impl Api {
    pub(super) fn new(
        catalog: Arc<dyn Catalog>,
        supervisor: Supervisor,
        metrics: Arc<Metrics>,
        settings: &Settings,
    ) -> Self {
        Self {
            catalog,
            supervisor,
            metrics,
            budget: Budget::new(settings.request_memory.unwrap_or(1 << 30) as usize),
            max_body: settings.max_body.unwrap_or(64 << 20) as usize,
            draining: AtomicBool::new(false),
            read_only: settings.read_only == Some(true),
            writes: Semaphore::new(MAX_CONCURRENT_WRITES),
            reads: Admission::for_this_machine(),
        }
    }

    /// Fails while the server is starting or draining, or any of its components is waiting for a restart.
    pub(super) fn check_ready(&self) -> Result<()> {
        self.supervisor.check_running()?;
        if self.draining.load(Relaxed) || !self.catalog.is_loaded() {
            fail!(Code::Unavailable, "the server is not ready");
        }
        Ok(())
    }

    pub(super) async fn index(&self, name: &str) -> Result<Arc<dyn Engine>> {
        check_name(name)?;
        self.catalog.index(name).await
    }

    /// Runs a call that changes something, once fewer than [`MAX_CONCURRENT_WRITES`] others are running.
    async fn changing<T>(&self, change: impl Future<Output = Result<T>>) -> Result<T> {
        if self.read_only {
            fail!(Code::PermissionDenied, "this server is read-only");
        }
        let _permit = self.writes.acquire().await;
        change.await
    }

    /// Returns false if an index of that name was there already. It must have the same `space` and type of ids, and at
    /// least the fields of `schema`. If `schema` chooses which attributes to index, it must have made the same choice.
    pub(super) async fn create(&self, name: &str, space: Space, schema: RecordSchema) -> Result<bool> {
        check_name(name).and_then(|()| crate::vectors::check_dim(space.dim)).and_then(|()| schema.check())?;
        let created = self.changing(self.catalog.create(name, space, schema.clone())).await?;
        let index = self.index(name).await?;
        let (Space { dim, dtype, metric }, found) = (index.space(), index.clone().schema(TASK).await?);
        let missing = schema.fields.iter().find(|(field, spec)| found.fields.get(*field) != Some(spec));
        let difference = match missing {
            _ if index.space() != space => format!("of {dim} x {dtype} under {metric}"),
            _ if found.id_type != schema.id_type => format!("with the id type \"{}\"", found.id_type),
            _ if ![&IndexedAttributes::All, &found.indexed].contains(&&schema.indexed) => {
                "which indexes other attributes".into()
            }
            Some((field, _)) => format!("in which the field {} is missing or declared differently", quoted(field)),
            None => return Ok(created),
        };
        fail!(Code::AlreadyExists, "there is already an index named {name:?}, {difference}")
    }

    pub(super) async fn remove(&self, name: &str) -> Result<()> {
        check_name(name)?;
        self.changing(self.catalog.remove(name)).await
    }

    /// The index's dimension, element type and metric. If etcd is unavailable, a coordinator gives those it last saw.
    pub(super) async fn space(&self, name: &str) -> Result<Space> {
        // Reading the schema brings a coordinator up to date, in case the index has just been dropped or made again.
        match self.schema(name).await {
            Err(error) if error.code() != Code::Unavailable => Err(error),
            _ => Ok(self.index(name).await?.space()),
        }
    }

    pub(super) async fn info(&self, name: &str) -> Result<Info> {
        self.index(name).await?.info(TASK).await
    }

    pub(super) async fn search(
        &self,
        name: &str,
        query: Query<'static>,
        deadline: Deadline,
        charge: &Charge,
    ) -> Result<Neighbors> {
        let (index, count, depth) = (self.index(name).await?, query.vectors.len(), query.depth()?);
        check_query_count(count)?;
        if count * depth > MAX_HITS {
            fail!(
                Code::TooLarge,
                "{count} queries with {depth} hits each are past the limit of {MAX_HITS} hits in one request; send them in parts"
            );
        }
        // An explanation takes about as much memory as three hits.
        charge.add(count * (depth + 3 * usize::from(query.options.explain)) * BYTES_PER_HIT)?;
        let found = index.search(query, Caller::Task(deadline)).await?;
        charge.add(found.string_ids.iter().map(|id| size_of::<String>() + 2 * id.len()).sum())?;
        charge_attributes(&found.attributes, charge).map(|()| found)
    }

    /// Returns how many rows the write deleted. An empty `write_id` is none.
    pub(super) async fn write(
        &self,
        name: &str,
        operation: Operation<'static>,
        write_id: String,
        charge: &Charge,
    ) -> Result<u64> {
        let index = self.index(name).await?;
        if let Operation::Upsert { ids, vectors, fields, .. } = &operation {
            // A vector is held converted, as a record with its codes, and in the log's frame.
            let other_bytes = ids.text_bytes() + fields.values().map(|column| column.bytes()).sum::<usize>();
            charge.add(ids.len().min(vectors.len()) * (3 * index.space().row_bytes() + 128) + 3 * other_bytes)?;
        }
        self.changing(index.write(Write { operation, id: Some(write_id).filter(|id| !id.is_empty()) }, TASK)).await
    }

    pub(super) async fn count(&self, name: &str, filter: Option<Filter>) -> Result<u64> {
        self.index(name).await?.count(filter, TASK).await
    }

    pub(super) async fn get(&self, name: &str, ids: Ids<'static>, fields: Fields, charge: &Charge) -> Result<Records> {
        let index = self.index(name).await?;
        let (row_bytes, elements) =
            if fields.vectors { (index.space().row_bytes(), index.space().dim) } else { (64, 1) };
        let (count, max) = (ids.len(), self.max_body / row_bytes);
        if count > max {
            fail!(
                Code::TooLarge,
                "{count} ids are past the limit of {max} for this index in one request; ask in parts"
            );
        }
        charge.add(count * elements * BYTES_PER_ELEMENT)?;
        let records = index.get(ids, fields, TASK).await?;
        charge_attributes(&records.attributes, charge).map(|()| records)
    }

    pub(super) async fn compact(&self, name: &str) -> Result<()> {
        self.changing(self.index(name).await?.compact(TASK)).await
    }

    pub(super) async fn render_metrics(&self) -> String {
        let mut indexes = Vec::new();
        let gather = async {
            // A scrape opens indexes only while there is room for them.
            let mut names = self.catalog.names().await.unwrap_or_default().into_iter();
            while let Some(name) = names.next().filter(|_| self.catalog.open_if_full().is_none()) {
                indexes.extend(self.info(&name).await.ok().map(|info| (name, info)));
            }
            for (name, index) in self.catalog.open_if_full().unwrap_or_default() {
                if !indexes.iter().any(|(known, _)| *known == name) {
                    indexes.extend(index.info(TASK).await.ok().map(|info| (name, info)));
                }
            }
        };
        let _ = tokio::time::timeout(METRICS_TIMEOUT, gather).await;
        self.metrics.render(&indexes, self.budget.used(), &self.supervisor)
    }
}

/// Charges for attributes that are about to be returned, and for their encoded copy.
fn charge_attributes(rows: &[Attributes], charge: &Charge) -> Result<()> {
    charge.add(2 * rows.iter().map(Attributes::memory_bytes).sum::<usize>())
}
