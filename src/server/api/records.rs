//! The calls that return records or describe them: query trees, scans, facets and the schema.

use std::sync::Arc;

use super::{Api, BYTES_PER_ELEMENT, TASK, check_query_count};
use crate::attributes::Value;
use crate::engine::{Caller, Engine};
use crate::error::{Code, Result, fail};
use crate::record::{Record, RecordSchema};
use crate::request::{Deadline, Facet, FacetRequest, MAX_HITS, Page, QueryTree, Ranking, Scan, Scorer};
use crate::rpc::listener::Charge;

/// An upper estimate of the memory for a hit, record or facet without its attributes and vectors, from the engine to the
/// bytes on the wire.
const BYTES_PER_RECORD: usize = 384;

impl Api {
    pub(in crate::server) async fn schema(&self, name: &str) -> Result<Arc<RecordSchema>> {
        self.index(name).await?.schema(TASK).await
    }

    /// The caller must drop this call, and likewise a scan or a count by value, when `deadline` passes.
    pub(in crate::server) async fn query(
        &self,
        name: &str,
        trees: Vec<QueryTree>,
        deadline: Deadline,
        charge: &Charge,
    ) -> Result<Vec<Ranking>> {
        let index = self.index(name).await?;
        check_query_count(trees.len())?;
        trees.iter().try_for_each(QueryTree::check)?;
        let hits = trees.iter().map(QueryTree::total_hits).fold(0, usize::saturating_add);
        if hits > MAX_HITS {
            fail!(
                Code::TooLarge,
                "the queries ask for {hits} hits, past the limit of {MAX_HITS} in one request; send them in parts"
            );
        }
        let returned = |tree: &QueryTree| tree.k * tree.grouping.as_ref().map_or(1, |grouping| grouping.size);
        let with_vectors: usize = trees.iter().filter(|tree| tree.output.with_vectors).map(returned).sum();
        if with_vectors > 0 {
            let (elements, max) = self.vector_limit(&index).await?;
            if with_vectors > max {
                fail!(
                    Code::TooLarge,
                    "{with_vectors} hits with vectors are past the limit of {max} for this index in one request; ask for fewer"
                );
            }
            charge.add(with_vectors * elements * BYTES_PER_ELEMENT)?;
        }
        charge.add(hits * BYTES_PER_RECORD)?;
        let waits_in_search_queue = trees.iter().all(is_plain_dense);
        let query = index.query(trees, Caller::Task(deadline));
        let rankings = if waits_in_search_queue { query.await? } else { self.reads.run(query).await? };
        charge_records(rankings.iter().flat_map(|ranking| &ranking.hits).map(|hit| &hit.record), charge)?;
        Ok(rankings)
    }

    /// A page with vectors ends early, with a cursor, if they would be larger than a request's body may be.
    pub(in crate::server) async fn scan(
        &self,
        name: &str,
        mut scan: Scan,
        deadline: Deadline,
        charge: &Charge,
    ) -> Result<Page> {
        let index = self.index(name).await?;
        scan.check()?;
        let (elements, max) = if scan.with_vectors { self.vector_limit(&index).await? } else { (0, scan.limit) };
        scan.limit = scan.limit.min(max);
        let records = scan.ids.as_ref().map_or(scan.limit, |ids| ids.len().min(scan.limit));
        charge.add(records * (BYTES_PER_RECORD + elements * BYTES_PER_ELEMENT))?;
        let page = self.reads.run(index.scan(scan, Caller::Task(deadline))).await?;
        charge_records(&page.records, charge).map(|()| page)
    }

    pub(in crate::server) async fn facets(
        &self,
        name: &str,
        request: FacetRequest,
        deadline: Deadline,
        charge: &Charge,
    ) -> Result<Vec<Facet>> {
        let index = self.index(name).await?;
        request.check()?;
        charge.add(request.limit * BYTES_PER_RECORD)?;
        let facets = self.reads.run(index.facets(request, Caller::Task(deadline))).await?;
        let text_bytes = |facet: &Facet| if let Value::Text(text) = &facet.value { text.len() } else { 0 };
        charge.add(2 * facets.iter().map(text_bytes).sum::<usize>()).map(|()| facets)
    }

    /// The elements of a record's main vector and dense fields, and how many records one answer may hold with them.
    async fn vector_limit(&self, index: &Arc<dyn Engine>) -> Result<(usize, usize)> {
        let schema = index.clone().schema(TASK).await?;
        let spaces = schema.fields.values().filter_map(|spec| spec.space()).chain([index.space()]);
        let elements: usize = spaces.map(|space| space.dim).sum();
        Ok((elements, (self.max_body / (size_of::<f32>() * elements)).max(1)))
    }
}

fn is_plain_dense(tree: &QueryTree) -> bool {
    let QueryTree { scorer, from, grouping, diversity, .. } = tree;
    matches!(scorer, Scorer::Nearest(_)) && from.is_empty() && grouping.is_none() && diversity.is_none()
}

/// Charges for records that are about to be returned, and for their encoded copy.
fn charge_records<'a>(records: impl IntoIterator<Item = &'a Record>, charge: &Charge) -> Result<()> {
    charge.add(2 * records.into_iter().map(Record::memory_bytes).sum::<usize>())
}
