//! Blocking calls on any [`Engine`]. `Index`, `Client`, the command and the Python module all make their calls here.

use std::sync::Arc;

use super::info::Info;
use super::interface::{Caller, Engine, Fields, Records};
use crate::attributes::{Attributes, Filter};
use crate::error::Result;
use crate::monitor::Interrupt;
use crate::request::{Neighbors, Operation, Query, SearchOptions, Write};
use crate::runtime::block_on;
use crate::vectors::Vectors;

/// An index, local or remote. Its methods are those of [`Index`](crate::Index), which documents them.
///
/// It is exported for the Python module, and is not part of the stable API.
#[derive(Clone)]
pub struct Handle {
    pub(crate) engine: Arc<dyn Engine>,
    /// Polled while a call waits for another thread or for the network.
    pub(crate) interrupt: Option<Interrupt>,
}

#[allow(missing_docs)]
impl Handle {
    fn wait<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        block_on(call, self.interrupt.as_ref())
    }

    pub(crate) fn query(&self, query: Query) -> Result<Neighbors> {
        self.wait(self.engine.clone().search(query, Caller::Thread))
    }

    fn write(&self, operation: Operation) -> Result<u64> {
        self.wait(self.engine.clone().write(Write { operation, id: None }, Caller::Thread))
    }

    pub(crate) fn records(&self, ids: &[u64], fields: Fields) -> Result<Records> {
        // Checked before the ids are copied.
        crate::request::check_row_count(ids.len(), if fields.vectors { self.engine.space().row_bytes() } else { 0 })?;
        self.wait(self.engine.clone().get(ids.to_vec(), fields, Caller::Thread))
    }

    #[inline]
    pub fn search(&self, queries: &Vectors, k: usize, options: SearchOptions) -> Result<Neighbors> {
        self.query(Query::new(queries.slice(0..queries.len()), k, options))
    }

    pub fn upsert(&self, ids: &[u64], vectors: &Vectors, attributes: &[Attributes]) -> Result<()> {
        let vectors = vectors.slice(0..vectors.len());
        self.write(Operation::Upsert { ids: ids.into(), vectors, attributes: attributes.into() }).map(drop)
    }

    pub fn set_attributes(&self, ids: &[u64], attributes: &[Attributes]) -> Result<()> {
        self.write(Operation::SetAttributes { ids: ids.into(), attributes: attributes.into() }).map(drop)
    }

    pub fn delete(&self, ids: &[u64]) -> Result<u64> {
        self.write(Operation::Delete(ids.into()))
    }

    pub fn delete_matching(&self, filter: &Filter) -> Result<u64> {
        self.write(Operation::DeleteMatching(filter.clone()))
    }

    pub fn get(&self, ids: &[u64]) -> Result<Vectors<'static>> {
        Ok(self.records(ids, Fields { vectors: true, attributes: false })?.vectors)
    }

    pub fn attributes(&self, ids: &[u64]) -> Result<Vec<Attributes>> {
        Ok(self.records(ids, Fields { vectors: false, attributes: true })?.attributes)
    }

    pub fn count(&self, filter: Option<&Filter>) -> Result<u64> {
        self.wait(self.engine.clone().count(filter.cloned(), Caller::Thread))
    }

    pub fn compact(&self) -> Result<()> {
        self.wait(self.engine.clone().compact(Caller::Thread))
    }

    pub fn info(&self) -> Result<Info> {
        self.wait(self.engine.clone().info(Caller::Thread))
    }
}
