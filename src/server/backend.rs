//! What the endpoint needs of whatever holds the indexes: this process, or a cluster.

use std::sync::Arc;

use async_trait::async_trait;

use crate::attributes::{Attributes, Filter};
use crate::error::Result;
use crate::index::Parts;
use crate::quantize::Space;
use crate::{Info, Neighbors, SearchOptions, Vectors};

/// Named indexes. Names have been checked.
#[async_trait]
pub(super) trait Catalog: Send + Sync {
    /// In order.
    async fn names(&self) -> Result<Vec<String>>;
    async fn index(&self, name: &str) -> Result<Arc<dyn Served>>;
    /// False if there is one of that name already.
    async fn create(&self, name: &str, space: Space) -> Result<bool>;
    async fn remove(&self, name: &str) -> Result<()>;
    /// How many batches are worth having under way at once.
    fn slots(&self) -> usize;
    fn is_ready(&self) -> bool;
    async fn close(&self);
}

/// One index. It is the same object for as long as it is the same index.
#[async_trait]
pub(super) trait Served: Send + Sync {
    fn space(&self) -> Space;
    /// The planned work of each of so many queries, or why they cannot be searched so.
    fn cost(&self, queries: usize, k: usize, options: &SearchOptions) -> Result<f64>;
    async fn search(self: Arc<Self>, queries: Vectors<'static>, k: usize, options: SearchOptions) -> Result<Neighbors>;
    /// The batch has been checked and is as it is to be stored. A write with an id is applied once.
    async fn upsert(
        self: Arc<Self>,
        ids: Vec<u64>,
        vectors: Vectors<'static>,
        attributes: Vec<(u64, Attributes)>,
        write_id: Option<String>,
    ) -> Result<()>;
    async fn amend(self: Arc<Self>, rows: Vec<(u64, Attributes)>, write_id: Option<String>) -> Result<()>;
    /// With a filter, it finds the ids itself.
    async fn delete(self: Arc<Self>, ids: Vec<u64>, filter: Option<Filter>, write_id: Option<String>) -> Result<u64>;
    async fn count(self: Arc<Self>, filter: Filter) -> Result<u64>;
    async fn get(self: Arc<Self>, ids: Vec<u64>, parts: Parts) -> Result<(Vectors<'static>, Vec<Attributes>)>;
    async fn compact(self: Arc<Self>) -> Result<()>;
    async fn info(self: Arc<Self>) -> Result<Info>;
}
