//! The [`Engine`] of an index in the cluster, as a coordinator node serves it. The node routes queries and encodes
//! writes itself, and calls shard nodes for everything that needs the rows.

mod audit;
mod index;
pub(super) mod list_slices;
mod log;
mod lookup;
mod records;
mod routing_table;
pub(super) mod scatter;
mod search;
mod slices;
mod write;

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

pub(crate) use self::index::ClusterEngine;
use self::slices::PinnedSlices;
use crate::actors::Searchable;
use crate::attributes::Filter;
use crate::engine::{Caller, Engine, Fields, Info, Records, facets, run_trees, scan};
use crate::error::Result;
use crate::quantize::Space;
use crate::record::{Ids, RecordSchema};
use crate::request::{Facet, FacetRequest, Neighbors, Page, Query, QueryTree, Ranking, Scan, Write, check_ids};

impl Searchable for ClusterEngine {
    fn cost(&self, query: &Query) -> Result<f64> {
        self.planned_cost(query)
    }

    fn run(self: Arc<Self>, query: Query<'static>) -> BoxFuture<'static, Result<Neighbors>> {
        async move { self.read_with_retry(query.options.allow_stale, |state| self.search_at(state, &query)).await }
            .boxed()
    }
}

/// These futures need the tokio runtime, whichever [`Caller`] is given.
#[async_trait]
impl Engine for ClusterEngine {
    fn space(&self) -> Space {
        self.space
    }

    async fn search(self: Arc<Self>, query: Query<'_>, caller: Caller) -> Result<Neighbors> {
        let deadline = if let Caller::Task(deadline) = caller { deadline } else { Default::default() };
        let space = match query.options.field.as_deref() {
            None => {
                self.cluster.workers.audit(&self, self.space, &query);
                self.space
            }
            field => self.record_schema(query.options.allow_stale).await?.space_of(field, self.space)?,
        };
        self.cluster.workers.enqueue(self.clone(), space, query, deadline).await
    }

    async fn query(self: Arc<Self>, trees: Vec<QueryTree>, caller: Caller) -> Result<Vec<Ranking>> {
        run_trees(self.clone(), trees, caller, |trees| self.evaluate_trees(trees)).await
    }

    async fn scan(self: Arc<Self>, request: Scan, _: Caller) -> Result<Page> {
        let (engine, request) = (&self, &request);
        let read =
            |state| async move { scan(&PinnedSlices::new(engine, state).await?.slices(), request.clone()).await };
        self.read_with_retry(false, read).await
    }

    async fn facets(self: Arc<Self>, request: FacetRequest, _: Caller) -> Result<Vec<Facet>> {
        let (engine, request) = (&self, &request);
        let read =
            |state| async move { facets(&PinnedSlices::new(engine, state).await?.slices(), request.clone()).await };
        self.read_with_retry(false, read).await
    }

    async fn schema(self: Arc<Self>, _: Caller) -> Result<Arc<RecordSchema>> {
        // Without etcd, the last schema that this node has seen still serves the searches that allow stale results.
        let stale = !self.cluster.view.is_connected();
        self.record_schema(stale).await.map(Arc::new)
    }

    async fn write(self: Arc<Self>, write: Write<'_>, _: Caller) -> Result<u64> {
        self.apply(write.into_owned()).await
    }

    async fn get(self: Arc<Self>, ids: Ids<'static>, fields: Fields, _: Caller) -> Result<Records> {
        check_ids(&ids, if fields.vectors { self.space.row_bytes() } else { 0 })?;
        Ok(self.records(&ids, fields).await?.1)
    }

    async fn count(self: Arc<Self>, filter: Option<Filter>, _: Caller) -> Result<u64> {
        self.count_matches(filter.as_ref()).await
    }

    async fn compact(self: Arc<Self>, _: Caller) -> Result<()> {
        self.request_compaction().await
    }

    async fn info(self: Arc<Self>, _: Caller) -> Result<Info> {
        self.describe().await
    }
}
