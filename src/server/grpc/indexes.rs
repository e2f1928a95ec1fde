//! The methods of the gRPC service `insitu.v1.Indexes`. Each converts its message, calls the [`Api`], and converts the answer.

use std::collections::HashMap;
use std::sync::Arc;

use tonic::{Request, Response, Streaming};

use super::reply::{Reply, charge_of, deadline_of, reply};
use crate::engine::{Fields, Records};
use crate::error::{Result, quoted, refuse};
use crate::quantize::Space;
use crate::record::{Columns, FieldColumn, Ids, RecordSchema};
use crate::request::{Operation, Query};
use crate::rpc::listener::Charge;
use crate::rpc::v1::indexes_server::Indexes;
use crate::rpc::{STORED_ROWS_KEY, v1};
use crate::runtime::offload;
use crate::server::api::{Api, parse_attributes, parse_payloads};
use crate::{Attributes, Dtype, Metric, Vectors};

pub(super) struct IndexesService(pub(super) Arc<Api>);

/// Decodes the fields of an upsert of so many `records`, once the memory for that has been charged.
async fn decode_fields(
    fields: HashMap<String, v1::FieldColumn>,
    records: usize,
    charge: &Charge,
) -> Result<Columns<'static>> {
    // Dense vectors are moved, and sparse ones are copied.
    let column_bytes = |column: &v1::FieldColumn| match &column.values {
        Some(v1::field_column::Values::Sparse(sparse)) => {
            48 * sparse.counts.len().min(records) + 8 * sparse.values.len()
        }
        _ => 0,
    };
    let bytes = fields.values().map(column_bytes).sum();
    charge.add(bytes)?;
    let decode = move |(name, column): (String, _)| match FieldColumn::from_wire(column, records) {
        Ok(column) => Ok((name, column)),
        Err(fault) => refuse!("the field {}: {fault}", quoted(&name)),
    };
    offload(bytes, move || fields.into_iter().map(decode).collect()).await
}

impl IndexesService {
    /// Applies one upsert message, and returns its number of rows.
    async fn store(&self, request: v1::UpsertRequest, charge: &Charge) -> Result<u64> {
        let (ids, vectors) = (Ids::from_wire(request.ids, request.string_ids)?, Vectors::from_wire(request.vectors)?);
        let attributes = match request.keep_nulls {
            true => parse_payloads(request.attributes, charge).await?,
            false => parse_attributes(request.attributes, charge).await?,
        };
        let (rows, attributes) = (ids.len(), attributes.into());
        let fields = decode_fields(request.fields, rows, charge).await?;
        let operation = Operation::Upsert { ids, vectors, attributes, fields };
        self.0.write(&request.index, operation, request.write_id, charge).await.map(|_| rows as u64)
    }
}

#[tonic::async_trait]
impl Indexes for IndexesService {
    async fn create(&self, request: Request<v1::CreateRequest>) -> Reply<v1::CreateResponse> {
        reply(request, |request, _| async move {
            let space = Space {
                dim: request.dim as usize,
                dtype: Dtype::from_wire(request.dtype)?,
                metric: Metric::from_wire(request.metric)?,
            };
            let v1::CreateRequest { index, id_type, fields, indexed, .. } = request;
            let schema =
                RecordSchema::from_wire(v1::GetSchemaResponse { id_type, fields, indexed, ..Default::default() })?;
            Ok(v1::CreateResponse { created: self.0.create(&index, space, schema).await? })
        })
        .await
    }

    async fn list(&self, request: Request<v1::ListRequest>) -> Reply<v1::ListResponse> {
        reply(request, |_, _| async { Ok(v1::ListResponse { indexes: self.0.catalog.names().await? }) }).await
    }

    async fn describe(&self, request: Request<v1::DescribeRequest>) -> Reply<v1::DescribeResponse> {
        reply(request, |request, _| async move {
            let with_space = |Space { dim, dtype, metric }| v1::DescribeResponse {
                dim: dim as u32,
                dtype: dtype.to_wire(),
                metric: metric.to_wire(),
                ..Default::default()
            };
            if request.space_only {
                return self.0.space(&request.index).await.map(with_space);
            }
            let info = self.0.info(&request.index).await?;
            Ok(v1::DescribeResponse {
                count: info.count,
                observed_recall: info.observed_recall,
                json: serde_json::to_string(&info).expect("plain data always encodes"),
                ..with_space(Space { dim: info.dim, dtype: info.dtype, metric: info.metric })
            })
        })
        .await
    }

    async fn drop(&self, request: Request<v1::DropRequest>) -> Reply<v1::DropResponse> {
        reply(request, |request, _| async move { self.0.remove(&request.index).await.map(|()| v1::DropResponse {}) })
            .await
    }

    async fn search(&self, request: Request<v1::SearchRequest>) -> Reply<v1::SearchResponse> {
        let deadline = deadline_of(&request);
        reply(request, |request, charge| async move {
            let (name, query) = Query::from_wire(request)?;
            Ok(self.0.search(&name, query, deadline, &charge).await?.into_wire())
        })
        .await
    }

    async fn upsert(&self, request: Request<v1::UpsertRequest>) -> Reply<v1::UpsertResponse> {
        reply(request, |request, charge| async move {
            Ok(v1::UpsertResponse { upserted: self.store(request, &charge).await? })
        })
        .await
    }

    async fn bulk_upsert(&self, request: Request<Streaming<v1::UpsertRequest>>) -> Reply<v1::UpsertResponse> {
        let (charge, mut stream, mut upserted) = (charge_of(&request), request.into_inner(), 0);
        let mut status = loop {
            match stream.message().await {
                Ok(None) => return Ok(Response::new(v1::UpsertResponse { upserted })),
                Ok(Some(batch)) => match self.store(batch, &charge).await {
                    Ok(rows) => upserted += rows,
                    Err(error) => break error.into_status(),
                },
                Err(status) => break status,
            }
            charge.release_to_base();
        };
        status.metadata_mut().insert(STORED_ROWS_KEY, upserted.into());
        Err(status)
    }

    async fn set_attributes(&self, request: Request<v1::SetAttributesRequest>) -> Reply<v1::SetAttributesResponse> {
        reply(request, |request, charge| async move {
            let attributes = parse_attributes(request.attributes, &charge).await?.into();
            let operation =
                Operation::SetAttributes { ids: Ids::from_wire(request.ids, request.string_ids)?, attributes };
            self.0.write(&request.index, operation, request.write_id, &charge).await?;
            Ok(v1::SetAttributesResponse {})
        })
        .await
    }

    async fn count(&self, request: Request<v1::CountRequest>) -> Reply<v1::CountResponse> {
        reply(request, |request, _| async move {
            let filter = request.filter.as_deref().map(str::parse).transpose()?;
            Ok(v1::CountResponse { count: self.0.count(&request.index, filter).await? })
        })
        .await
    }

    async fn delete(&self, request: Request<v1::DeleteRequest>) -> Reply<v1::DeleteResponse> {
        reply(request, |request, charge| async move {
            let ids = Ids::from_wire(request.ids, request.string_ids)?;
            let operation = match request.filter {
                None => Operation::Delete(ids),
                Some(filter) if ids.is_empty() => Operation::DeleteMatching(filter.parse()?),
                Some(_) => refuse!("a delete takes ids or a filter, not both; a filter can name ids with $id"),
            };
            Ok(v1::DeleteResponse {
                deleted: self.0.write(&request.index, operation, request.write_id, &charge).await?,
            })
        })
        .await
    }

    async fn get(&self, request: Request<v1::GetRequest>) -> Reply<v1::GetResponse> {
        reply(request, |request, charge| async move {
            let ids = Ids::from_wire(request.ids, request.string_ids)?;
            let fields = Fields { vectors: !request.without_vectors, attributes: request.with_attributes };
            let Records { vectors, attributes } = self.0.get(&request.index, ids, fields, &charge).await?;
            Ok(v1::GetResponse { vectors: Some(vectors.into_wire()), attributes: Attributes::to_wire(&attributes) })
        })
        .await
    }

    async fn compact(&self, request: Request<v1::CompactRequest>) -> Reply<v1::CompactResponse> {
        reply(
            request,
            |request, _| async move { self.0.compact(&request.index).await.map(|()| v1::CompactResponse {}) },
        )
        .await
    }
}
