//! The [`Engine`] of an index on a server: each call becomes one or more gRPC requests.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;

use super::link::{Link, Retry, method};
use super::writes;
use crate::attributes::{Attributes, Filter};
use crate::engine::{Caller, Engine, Fields, Info, Records};
use crate::error::{Code, Error, Result, fail, refuse};
use crate::quantize::Space;
use crate::record::{IdType, Ids, RecordSchema};
use crate::request::{
    Facet, FacetRequest, MAX_HITS, Neighbors, Operation, Page, Query, QueryTree, Ranking, Scan, Write, check_ids,
};
use crate::rpc::v1::{self, indexes_client::IndexesClient, records_client::RecordsClient};
use crate::vectors::{Dtype, Metric, Vectors};

/// The most rows, and bytes of vectors, in one request of a read that is split into several.
const MAX_PART_ROWS: usize = 4096;
const MAX_PART_BYTES: usize = 8 << 20;

pub(super) struct RemoteEngine {
    link: Link,
    name: String,
    /// The index's dimension, element type and metric, as they were when the client connected.
    space: Space,
    /// Whether the server is known to have string ids and fields.
    has_records: AtomicBool,
}

pub(super) async fn fetch_schema(link: &Link, name: &str, retry: Retry) -> Result<RecordSchema> {
    let request = v1::GetSchemaRequest { index: name.to_owned() };
    RecordSchema::from_wire(link.call(retry, request, method!(RecordsClient::get_schema)).await?)
}

impl RemoteEngine {
    /// Fails unless the server has an index of this name.
    pub(super) async fn connect(link: Link, name: String) -> Result<Self> {
        let request = v1::DescribeRequest { index: name.clone(), space_only: true };
        let answer = link.call(Retry::Connect, request, method!(IndexesClient::describe)).await?;
        let (dtype, metric) = (Dtype::from_wire(answer.dtype)?, Metric::from_wire(answer.metric)?);
        Ok(Self {
            link,
            name,
            space: Space { dim: answer.dim as usize, dtype, metric },
            has_records: AtomicBool::new(false),
        })
    }

    /// Fails if the server is of a release without string ids and fields. It would ignore them in a request, as protobuf
    /// does with any field that it does not know.
    async fn require_records(&self) -> Result<()> {
        if !self.has_records.load(Relaxed) {
            fetch_schema(&self.link, &self.name, Retry::Read).await?;
            self.has_records.store(true, Relaxed);
        }
        Ok(())
    }

    /// Fetches the vectors and attributes of `ids` in one request.
    async fn get_part(&self, ids: Ids<'_>, fields: Fields) -> Result<(Vectors<'static>, Vec<Attributes>)> {
        let ((ids, string_ids), with_attributes, without_vectors) =
            (ids.into_wire(), fields.attributes, !fields.vectors);
        let request = v1::GetRequest { index: self.name.clone(), ids, string_ids, with_attributes, without_vectors };
        let answer = self.link.call(Retry::Read, request, method!(IndexesClient::get)).await?;
        Ok((Vectors::from_wire(answer.vectors)?, Attributes::from_wire(&answer.attributes)?))
    }

    /// A request for as many of `trees` as fit in one, from the first on. It has at least one, unless there are none.
    fn query_part(&self, trees: &[QueryTree]) -> v1::QueryRequest {
        let (mut queries, mut vectors, mut bytes, mut hits) = (Vec::new(), Vec::new(), 0, 0);
        for tree in trees.iter().take(MAX_PART_ROWS) {
            let earlier = vectors.len();
            let text = tree.to_json_with(&mut vectors);
            bytes += text.len() + vectors[earlier..].iter().map(|vector| size_of_val(*vector)).sum::<usize>();
            // Returned vectors count too, since a server limits their size in one answer.
            bytes += if tree.output.with_vectors { tree.depth() * self.space.dim * size_of::<f32>() } else { 0 };
            hits += tree.total_hits();
            if !queries.is_empty() && (bytes > MAX_PART_BYTES || hits > MAX_HITS) {
                vectors.truncate(earlier);
                break;
            }
            queries.push(text);
        }
        let vectors = vectors.into_iter().map(|vector| v1::DenseVector { values: vector.to_vec() }).collect();
        v1::QueryRequest { index: self.name.clone(), queries, vectors }
    }
}

#[async_trait]
impl Engine for RemoteEngine {
    fn space(&self) -> Space {
        self.space
    }

    async fn search(self: Arc<Self>, query: Query<'_>, _: Caller) -> Result<Neighbors> {
        if query.options.field.is_some() {
            self.require_records().await?;
        }
        let count = query.vectors.len();
        let part_rows = (MAX_HITS / query.depth()?).min(MAX_PART_BYTES / query.vectors.row_bytes()).min(MAX_PART_ROWS);
        let mut found = Neighbors::with_capacity(count);
        for first in (0..count.max(1)).step_by(part_rows) {
            let rows = first..count.min(first + part_rows);
            let request = query.to_wire(&self.name, rows.clone());
            match self.link.call(Retry::Search, request, method!(IndexesClient::search)).await {
                Err(Error::Invalid(fault)) if first > 0 => refuse!("among the queries from row {first}: {fault}"),
                answer => found.extend_from_wire(answer?, rows.len())?,
            }
        }
        if query.options.explain && found.explanations.len() != count {
            refuse!("the server is of an earlier release, which cannot explain a search");
        }
        Ok(found)
    }

    async fn query(self: Arc<Self>, trees: Vec<QueryTree>, _: Caller) -> Result<Vec<Ranking>> {
        trees.iter().try_for_each(QueryTree::check)?;
        let mut rankings = Vec::with_capacity(trees.len());
        while let first = rankings.len()
            && first < trees.len()
        {
            let request = self.query_part(&trees[first..]);
            let count = request.queries.len();
            let answer = match self.link.call(Retry::Search, request, method!(RecordsClient::query)).await {
                Err(Error::Invalid(fault)) if first > 0 => refuse!("among the queries from row {first}: {fault}"),
                answer => answer?,
            };
            if answer.rankings.len() != count {
                return Err(Error::Internal("the server's answer does not add up".into()));
            }
            for ranking in answer.rankings {
                rankings.push(Ranking::from_wire(ranking)?);
            }
        }
        Ok(rankings)
    }

    async fn scan(self: Arc<Self>, scan: Scan, _: Caller) -> Result<Page> {
        scan.check()?;
        Page::from_wire(self.link.call(Retry::Read, scan.into_wire(&self.name), method!(RecordsClient::scan)).await?)
    }

    async fn facets(self: Arc<Self>, request: FacetRequest, _: Caller) -> Result<Vec<Facet>> {
        let answer = self.link.call(Retry::Read, request.into_wire(&self.name), method!(RecordsClient::facets)).await?;
        answer.facets.iter().map(Facet::from_wire).collect()
    }

    async fn schema(self: Arc<Self>, _: Caller) -> Result<Arc<RecordSchema>> {
        match fetch_schema(&self.link, &self.name, Retry::Read).await {
            // Every index on a server of an earlier release has integer ids and no fields.
            Err(error) if error.code() == Code::MethodNotAllowed => Ok(Arc::default()),
            schema => schema.map(Arc::new),
        }
    }

    async fn write(self: Arc<Self>, write: Write<'_>, _: Caller) -> Result<u64> {
        write.check(self.space.row_bytes())?;
        if write.operation.ids().is_some_and(|ids| ids.id_type() == IdType::Str)
            || matches!(&write.operation, Operation::Upsert { fields, .. } if !fields.is_empty())
        {
            self.require_records().await?;
        }
        writes::send(&self.link, self.name.clone(), write).await
    }

    async fn get(self: Arc<Self>, ids: Ids<'static>, fields: Fields, _: Caller) -> Result<Records> {
        let row_bytes = if fields.vectors { self.space.row_bytes() } else { 0 };
        check_ids(&ids, row_bytes)?;
        let is_text = ids.id_type() == IdType::Str;
        if is_text {
            self.require_records().await?;
        }
        let max_rows = if fields.attributes || is_text { MAX_PART_ROWS } else { usize::MAX };
        let part_rows = max_rows.min(MAX_PART_BYTES / (8 + row_bytes));
        let part = |first: usize| self.get_part(ids.pick(first..ids.len().min(first + part_rows)), fields);
        let (first, mut attributes) = part(0).await?;
        let (dtype, dim, mut bytes) = (first.dtype(), first.dim(), first.into_bytes());
        for first in (part_rows..ids.len()).step_by(part_rows) {
            let (vectors, more) = part(first).await?;
            bytes.extend(vectors.bytes());
            attributes.extend(more);
        }
        match Vectors::from_bytes(bytes, dtype, dim) {
            Ok(vectors) if !fields.vectors || vectors.len() == ids.len() => Ok(Records { vectors, attributes }),
            _ => fail!(Code::Unavailable, "the index was replaced during the call"),
        }
    }

    async fn count(self: Arc<Self>, filter: Option<Filter>, _: Caller) -> Result<u64> {
        let request = v1::CountRequest { index: self.name.clone(), filter: filter.map(|filter| filter.to_string()) };
        Ok(self.link.call(Retry::Read, request, method!(IndexesClient::count)).await?.count)
    }

    async fn compact(self: Arc<Self>, _: Caller) -> Result<()> {
        let request = v1::CompactRequest { index: self.name.clone() };
        self.link.call(Retry::NoDeadline, request, method!(IndexesClient::compact)).await.map(drop)
    }

    async fn info(self: Arc<Self>, _: Caller) -> Result<Info> {
        let request = v1::DescribeRequest { index: self.name.clone(), space_only: false };
        let answer = self.link.call(Retry::Read, request, method!(IndexesClient::describe)).await?;
        serde_json::from_str(&answer.json)
            .map_err(|error| Error::Internal(format!("the server's answer is not understood: {error}")))
    }
}
