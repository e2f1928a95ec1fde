//! Blocking calls on any [`Engine`]. `Index`, `Client`, the command and the Python module all make their calls here.

use std::sync::Arc;

use super::info::Info;
use super::interface::{Caller, Engine, Fields, Records};
use crate::attributes::{Attributes, Filter, Patch};
use crate::error::Result;
use crate::monitor::Interrupt;
use crate::record::{Alteration, FieldColumn, FieldSpec, Ids, RecordSchema};
use crate::request::{
    Facet, FacetRequest, Neighbors, Operation, Page, Query, QueryTree, Ranking, Scan, SearchOptions, Write,
};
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

    pub(crate) fn run_search(&self, query: Query) -> Result<Neighbors> {
        self.wait(self.engine.clone().search(query, Caller::Thread))
    }

    fn write(&self, operation: Operation) -> Result<u64> {
        self.wait(self.engine.clone().write(Write { operation, id: None }, Caller::Thread))
    }

    pub(crate) fn records<'a>(&self, ids: impl Into<Ids<'a>>, fields: Fields) -> Result<Records> {
        let ids = ids.into();
        // Checked before the ids are copied.
        crate::request::check_row_count(ids.len(), if fields.vectors { self.engine.space().row_bytes() } else { 0 })?;
        self.wait(self.engine.clone().get(ids.into_owned(), fields, Caller::Thread))
    }

    #[inline]
    pub fn search(&self, queries: &Vectors, k: usize, options: SearchOptions) -> Result<Neighbors> {
        self.run_search(Query::new(queries.slice(0..queries.len()), k, options))
    }

    pub fn query(&self, trees: Vec<QueryTree>) -> Result<Vec<Ranking>> {
        self.wait(self.engine.clone().query(trees, Caller::Thread))
    }

    pub fn scan(&self, scan: Scan) -> Result<Page> {
        self.wait(self.engine.clone().scan(scan, Caller::Thread))
    }

    pub fn facets(&self, attribute: &str, filter: Option<&Filter>, limit: usize) -> Result<Vec<Facet>> {
        let request = FacetRequest { attribute: attribute.to_owned(), filter: filter.cloned(), limit };
        self.wait(self.engine.clone().facets(request, Caller::Thread))
    }

    pub fn upsert<'a>(&self, ids: impl Into<Ids<'a>>, vectors: &Vectors, attributes: &[Attributes]) -> Result<()> {
        self.upsert_records(ids, vectors, attributes, [])
    }

    pub fn upsert_records<'a, 'b>(
        &self,
        ids: impl Into<Ids<'a>>,
        vectors: &Vectors,
        attributes: &[Attributes],
        fields: impl IntoIterator<Item = (&'b str, FieldColumn<'b>)>,
    ) -> Result<()> {
        let (ids, vectors): (Ids<'a>, _) = (ids.into(), vectors.slice(0..vectors.len()));
        let fields = fields.into_iter().map(|(name, column)| (name.to_owned(), column)).collect();
        self.write(Operation::Upsert { ids, vectors, attributes: attributes.into(), fields }).map(drop)
    }

    pub fn set_attributes<'a>(&self, ids: impl Into<Ids<'a>>, attributes: &[Attributes]) -> Result<()> {
        let ids: Ids<'a> = ids.into();
        self.write(Operation::SetAttributes { ids, attributes: attributes.into() }).map(drop)
    }

    pub fn update_attributes<'a>(&self, ids: impl Into<Ids<'a>>, patches: &[Patch]) -> Result<()> {
        let ids: Ids<'a> = ids.into();
        self.write(Operation::UpdateAttributes { ids, patches: patches.into() }).map(drop)
    }

    pub fn add_field(&self, name: &str, spec: FieldSpec) -> Result<()> {
        self.write(Operation::Alter(Alteration::AddField { name: name.to_owned(), spec })).map(drop)
    }

    pub fn delete<'a>(&self, ids: impl Into<Ids<'a>>) -> Result<u64> {
        self.write(Operation::Delete(ids.into()))
    }

    pub fn delete_matching(&self, filter: &Filter) -> Result<u64> {
        self.write(Operation::DeleteMatching(filter.clone()))
    }

    pub fn get<'a>(&self, ids: impl Into<Ids<'a>>) -> Result<Vectors<'static>> {
        Ok(self.records(ids, Fields { vectors: true, attributes: false })?.vectors)
    }

    pub fn attributes<'a>(&self, ids: impl Into<Ids<'a>>) -> Result<Vec<Attributes>> {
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

    pub(crate) fn schema(&self) -> Result<Arc<RecordSchema>> {
        self.wait(self.engine.clone().schema(Caller::Thread))
    }
}
