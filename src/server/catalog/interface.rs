//! The [`Catalog`] trait, through which a server lists, opens, creates and removes indexes by name.

use std::sync::Arc;

use async_trait::async_trait;

use crate::engine::Engine;
use crate::error::Result;
use crate::quantize::Space;
use crate::record::RecordSchema;

/// A collection of named indexes. Callers validate a name before they pass it.
#[async_trait]
pub(crate) trait Catalog: Send + Sync {
    /// All names, sorted.
    async fn names(&self) -> Result<Vec<String>>;
    /// Opens an index. It returns the same object for a name while a caller holds it, unless the index is dropped or
    /// replaced.
    async fn index(&self, name: &str) -> Result<Arc<dyn Engine>>;
    /// The open indexes, if opening another would close one of them.
    fn open_if_full(&self) -> Option<Vec<(String, Arc<dyn Engine>)>> {
        None
    }
    /// Creates an empty index with the dimension, element type and metric in `space`, and the ids and fields of `schema`. Returns false if the name is
    /// taken.
    async fn create(&self, name: &str, space: Space, schema: RecordSchema) -> Result<bool>;
    async fn remove(&self, name: &str) -> Result<()>;
    /// The cluster that holds the indexes, if this server is a coordinator.
    #[cfg(feature = "cluster")]
    fn cluster(&self) -> Option<&crate::cluster::Cluster> {
        None
    }
    /// False until the catalog knows its indexes.
    fn is_loaded(&self) -> bool;
    /// Releases locks and leases, before the process ends.
    async fn close(&self);
}
