//! The rows that this process holds of one version of an index: all of a local index, or one slice on a shard node.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::actors::Workers;
use crate::attributes::Filter;
use crate::engine::search::Search;
use crate::error::Result;
use crate::monitor::Interrupt;
use crate::request::{Neighbors, Query};
use crate::search::SearchParams;
use crate::store::Version;

/// Its methods block the calling thread.
#[derive(Clone)]
pub(crate) struct LocalSlice<'a> {
    pub(crate) version: Arc<Version>,
    pub(crate) workers: &'a Workers,
    /// The recall audit's correction, which applies to searches of the main vectors.
    pub(crate) correction: f32,
    pub(crate) interrupt: Option<&'a Interrupt>,
}

/// A request that each slice answers from its own rows.
pub(crate) trait Read: Serialize + Send {
    /// Identifies the request between nodes.
    const NAME: &str;
    type Answer: Serialize + DeserializeOwned + Send + 'static;

    fn run(&self, slice: &LocalSlice) -> Result<Self::Answer>;
}

impl LocalSlice<'_> {
    /// The version in which only the rows that match `filter` are live.
    pub(super) fn filtered(&self, filter: Option<&Filter>) -> Result<Arc<Version>> {
        filter.map_or_else(|| Ok(self.version.clone()), |filter| self.version.filtered(filter).map(Arc::new))
    }

    /// The hits of `query` without their attributes. If there are internal ids in `among`, only those records are
    /// searched, and the query's filter is ignored.
    pub(crate) async fn search(self, query: &Query<'_>, among: Option<&[u64]>) -> Result<Neighbors> {
        let (field, filter) = (query.options.field.as_deref(), query.options.filter.as_ref());
        query.check(self.version.record_schema().space_of(field, self.version.space())?)?;
        let version = match (field, among, filter) {
            (None, None, None) => self.version,
            (None, None, Some(_)) => self.filtered(filter)?,
            (None, Some(ids), _) => Arc::new(self.version.with_only(ids)),
            (Some(field), None, _) => self.version.dense_field(field, filter)?,
            (Some(field), Some(ids), _) => Arc::new(self.version.dense_field(field, None)?.with_only(ids)),
        };
        let correction = if field.is_none() { self.correction } else { 1.0 };
        let params = SearchParams { correction, ..query.options.params() };
        Search { workers: self.workers, query, version, params, remote: None, interrupt: self.interrupt }.run().await
    }
}
