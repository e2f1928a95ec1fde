//! The one interface to an index, wherever it is: in a local folder, behind a server, or sharded over a cluster.

use std::sync::Arc;

use async_trait::async_trait;

use super::info::Info;
use crate::attributes::{Attributes, Filter};
use crate::error::Result;
use crate::quantize::Space;
use crate::record::{Ids, RecordSchema};
use crate::request::{Deadline, Facet, FacetRequest, Neighbors, Page, Query, QueryTree, Ranking, Scan, Write};
use crate::vectors::Vectors;

/// Who polls an engine's future.
#[derive(Clone, Copy)]
pub(crate) enum Caller {
    /// A user's thread, which waits for the answer. The engine may block it and compute on it.
    Thread,
    /// A server's async task. The engine must not block it, and a search first waits in the server's admission queue,
    /// which drops it if this deadline passes before it starts. The caller enforces the deadline on anything else.
    Task(Deadline),
}

/// Which fields of some records to return.
#[derive(Clone, Copy)]
pub(crate) struct Fields {
    pub(crate) vectors: bool,
    pub(crate) attributes: bool,
}

/// The fields of some records (rows), in the order in which their ids were given. A field that was not asked for has no rows.
pub(crate) struct Records {
    pub(crate) vectors: Vectors<'static>,
    pub(crate) attributes: Vec<Attributes>,
}

/// One index. Each method checks its own arguments. Dropping a [`Caller::Task`]'s future cancels the call, though a write
/// may still be committed.
#[async_trait]
pub(crate) trait Engine: Send + Sync {
    /// The dimension, element type and metric. They are cached, and out of date if the index has since been replaced.
    fn space(&self) -> Space;

    async fn search(self: Arc<Self>, query: Query<'_>, caller: Caller) -> Result<Neighbors>;

    /// Answers each tree, at one version of the index. Trees that are plain dense searches run as one batch.
    async fn query(self: Arc<Self>, trees: Vec<QueryTree>, caller: Caller) -> Result<Vec<Ranking>>;

    /// One page of records.
    async fn scan(self: Arc<Self>, scan: Scan, caller: Caller) -> Result<Page>;

    /// An attribute's most frequent values, by descending count and then by value.
    async fn facets(self: Arc<Self>, request: FacetRequest, caller: Caller) -> Result<Vec<Facet>>;

    /// The current type of the ids, fields and metadata. For an index that is not behind a server, it is cheap.
    async fn schema(self: Arc<Self>, caller: Caller) -> Result<Arc<RecordSchema>>;

    /// Returns once the write is durable and every later read sees it: for a delete with the number of records that it
    /// removed, and otherwise with 0.
    async fn write(self: Arc<Self>, write: Write<'_>, caller: Caller) -> Result<u64>;

    /// Fails with [`Error::Absent`](crate::Error::Absent) or `AbsentString` for the first id that has no record.
    async fn get(self: Arc<Self>, ids: Ids<'static>, fields: Fields, caller: Caller) -> Result<Records>;

    /// How many records match `filter`, or with `None` how many there are.
    async fn count(self: Arc<Self>, filter: Option<Filter>, caller: Caller) -> Result<u64>;

    /// Merges all writes so far into the index's immutable files.
    async fn compact(self: Arc<Self>, caller: Caller) -> Result<()>;

    async fn info(self: Arc<Self>, caller: Caller) -> Result<Info>;
}
