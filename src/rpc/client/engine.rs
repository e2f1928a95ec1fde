//! The [`Engine`] of an index on a server: each call becomes one or more gRPC requests.

use std::sync::Arc;

use async_trait::async_trait;

use super::link::{Link, Retry};
use crate::attributes::{Attributes, Filter};
use crate::engine::{Caller, Engine, Fields, Info, Records};
use crate::error::{Code, Error, Result, fail, refuse};
use crate::quantize::Space;
use crate::request::{MAX_HITS, Neighbors, Operation, Query, Write, check_ids};
use crate::rpc::unique_id;
use crate::rpc::v1;
use crate::vectors::Vectors;

/// The most rows, and bytes of vectors, in one request of a read that is split into several.
const MAX_PART_ROWS: usize = 4096;
const MAX_PART_BYTES: usize = 8 << 20;

pub(super) struct RemoteEngine {
    link: Link,
    name: String,
    /// The index's dimension, element type and metric, as they were when the client connected.
    space: Space,
}

async fn describe(link: &Link, name: &str, retry: Retry) -> Result<Info> {
    let request = v1::DescribeRequest { index: name.to_owned() };
    let answer = link.call(retry, request, |mut stub, request| async move { stub.describe(request).await }).await?;
    serde_json::from_str(&answer.json)
        .map_err(|error| Error::Internal(format!("the server's answer is not understood: {error}")))
}

impl RemoteEngine {
    /// Fails unless the server has an index of this name.
    pub(super) async fn connect(link: Link, name: String) -> Result<Self> {
        let Info { dim, dtype, metric, .. } = describe(&link, &name, Retry::Connect).await?;
        Ok(Self { link, name, space: Space { dim, dtype, metric } })
    }

    /// Fetches the vectors and attributes of `ids` in one request.
    async fn get_part(&self, ids: &[u64], fields: Fields) -> Result<(Vectors<'static>, Vec<Attributes>)> {
        let (with_attributes, without_vectors) = (fields.attributes, !fields.vectors);
        let request = v1::GetRequest { index: self.name.clone(), ids: ids.to_vec(), with_attributes, without_vectors };
        let answer =
            self.link.call(Retry::Read, request, |mut stub, request| async move { stub.get(request).await }).await?;
        Ok((Vectors::from_wire(answer.vectors)?, Attributes::from_wire(&answer.attributes)?))
    }
}

#[async_trait]
impl Engine for RemoteEngine {
    fn space(&self) -> Space {
        self.space
    }

    async fn search(self: Arc<Self>, query: Query<'_>, _: Caller) -> Result<Neighbors> {
        let count = query.vectors.len();
        let part_rows = (MAX_HITS / query.depth()?).min(MAX_PART_BYTES / query.vectors.row_bytes()).min(MAX_PART_ROWS);
        let mut found = Neighbors::with_capacity(count);
        for first in (0..count.max(1)).step_by(part_rows) {
            let rows = first..count.min(first + part_rows);
            let request = query.to_wire(&self.name, rows.clone());
            match self
                .link
                .call(Retry::Search, request, |mut stub, request| async move { stub.search(request).await })
                .await
            {
                Err(Error::Invalid(fault)) if first > 0 => refuse!("among the queries from row {first}: {fault}"),
                answer => found.extend_from_wire(&answer?, rows.len())?,
            }
        }
        if query.options.explain && found.explanations.len() != count {
            refuse!("the server is of an earlier release, which cannot explain a search");
        }
        Ok(found)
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
        write.check(self.space.row_bytes())?;
        // Every retry carries the same write id, which lets the server apply the write only once.
        let (link, index, write_id) = (&self.link, self.name.clone(), write.id.unwrap_or_else(unique_id));
        let (ids, filter) = match write.operation {
            Operation::Upsert { ids, vectors, attributes, .. } => {
                let (vectors, attributes) = (Some(vectors.into_wire()), Attributes::to_wire(&attributes));
                let request = v1::UpsertRequest { index, ids: ids.into_ints()?, vectors, attributes, write_id };
                let answer =
                    link.call(Retry::Write, request, |mut stub, request| async move { stub.upsert(request).await });
                return answer.await.map(|_| 0);
            }
            Operation::SetAttributes { ids, attributes } => {
                let request = v1::SetAttributesRequest {
                    index,
                    ids: ids.into_ints()?,
                    attributes: Attributes::to_wire(&attributes),
                    write_id,
                };
                let answer = link
                    .call(Retry::Write, request, |mut stub, request| async move { stub.set_attributes(request).await });
                return answer.await.map(|_| 0);
            }
            Operation::Delete(ids) => (ids.into_ints()?, None),
            Operation::Alter(_) | Operation::UpdateAttributes { .. } => refuse!("fields are not available yet"),
            Operation::DeleteMatching(filter) => (Vec::new(), Some(filter.to_string())),
        };
        let request = v1::DeleteRequest { index, ids, filter, write_id };
        Ok(link
            .call(Retry::Write, request, |mut stub, request| async move { stub.delete(request).await })
            .await?
            .deleted)
    }

    async fn get(self: Arc<Self>, ids: crate::Ids<'static>, fields: Fields, _: Caller) -> Result<Records> {
        let row_bytes = if fields.vectors { self.space.row_bytes() } else { 0 };
        check_ids(&ids, row_bytes)?;
        let ids = ids.into_ints()?;
        let max_rows = if fields.attributes { MAX_PART_ROWS } else { usize::MAX };
        let mut parts = ids.chunks(max_rows.min(MAX_PART_BYTES / (8 + row_bytes)));
        let (first, mut attributes) = self.get_part(parts.next().unwrap_or_default(), fields).await?;
        let (dtype, dim, mut bytes) = (first.dtype(), first.dim(), first.into_bytes());
        for ids in parts {
            let (vectors, more) = self.get_part(ids, fields).await?;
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
        Ok(self
            .link
            .call(Retry::Read, request, |mut stub, request| async move { stub.count(request).await })
            .await?
            .count)
    }

    async fn compact(self: Arc<Self>, _: Caller) -> Result<()> {
        let request = v1::CompactRequest { index: self.name.clone() };
        self.link
            .call(Retry::NoDeadline, request, |mut stub, request| async move { stub.compact(request).await })
            .await
            .map(drop)
    }

    async fn info(self: Arc<Self>, _: Caller) -> Result<Info> {
        describe(&self.link, &self.name, Retry::Read).await
    }
}
