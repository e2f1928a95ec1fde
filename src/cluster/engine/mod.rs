//! The [`Engine`] of an index in the cluster, as a coordinator node serves it. The node routes queries and encodes
//! writes itself, and calls shard nodes for everything that needs the rows.

mod audit;
mod index;
pub(super) mod list_slices;
mod log;
mod lookup;
mod peers;
mod routing_table;
pub(super) mod scatter;
mod search;
mod write;

use std::sync::Arc;

use async_trait::async_trait;

pub(crate) use self::index::ClusterEngine;
pub(crate) use self::peers::Peers;
use crate::attributes::Filter;
use crate::engine::{Caller, Engine, Fields, Info, Records};
use crate::error::Result;
use crate::quantize::Space;
use crate::request::{Neighbors, Query, Write, check_ids};
use crate::runtime::blocking;

/// These futures need the tokio runtime, whichever [`Caller`] is given.
#[async_trait]
impl Engine for ClusterEngine {
    fn space(&self) -> Space {
        self.space
    }

    async fn search(self: Arc<Self>, query: Query<'_>, caller: Caller) -> Result<Neighbors> {
        let deadline = if let Caller::Task(deadline) = caller { deadline } else { Default::default() };
        self.cluster.workers.audit(&self, self.space, &query);
        self.cluster.workers.enqueue(self.clone(), self.space, query, deadline).await
    }

    async fn query(self: Arc<Self>, _: Vec<crate::QueryTree>, _: Caller) -> Result<Vec<crate::Ranking>> {
        crate::error::refuse!("query trees are not available yet")
    }

    async fn scan(self: Arc<Self>, _: crate::Scan, _: Caller) -> Result<crate::Page> {
        crate::error::refuse!("scans are not available yet")
    }

    async fn facets(self: Arc<Self>, _: crate::request::FacetRequest, _: Caller) -> Result<Vec<crate::Facet>> {
        crate::error::refuse!("facets are not available yet")
    }

    async fn schema(self: Arc<Self>, _: Caller) -> Result<Arc<crate::record::RecordSchema>> {
        Ok(Arc::default())
    }

    async fn write(self: Arc<Self>, write: Write<'_>, _: Caller) -> Result<u64> {
        let (write, space) = (write.into_owned(), self.space);
        self.apply(blocking(move || write.normalized(space, &Default::default())).await?).await
    }

    async fn get(self: Arc<Self>, ids: crate::Ids<'static>, fields: Fields, _: Caller) -> Result<Records> {
        check_ids(&ids, if fields.vectors { self.space.row_bytes() } else { 0 })?;
        self.records(&ids.into_ints()?, fields).await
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
