//! The HTTP handlers. Each parses its request, calls the [`Api`], and formats the answer. The first line of a handler's
//! doc comment is its summary in the OpenAPI document.

use axum::Extension;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::CONTENT_TYPE;

use super::bodies::{Count, Create, Delete, Get, Search, SetAttributes, Upsert};
use super::extract::{Charged, JsonBody, Name, Server};
use super::fields::parse_fields;
use super::ids::IdsOut;
use super::responses::{Counted, Created, Deleted, Done, Found, Health, Names, Reply, StoredRecords, Upserted, json};
use crate::attributes::IndexedAttributes;
use crate::engine::{Fields, Info, Records};
use crate::error::Result;
use crate::quantize::Space;
use crate::record::{FieldSpec, RecordSchema};
use crate::request::Operation;
use crate::rpc::listener::METRICS_CONTENT_TYPE;
use crate::runtime::offload;
use crate::server::api::{Api, parse_attributes};
use crate::server::call::Call;
use crate::server::middleware::within;
use crate::vectors::{Dtype, Vectors};

/// The OpenAPI document, as JSON text.
#[derive(Clone)]
pub(super) struct Document(pub(super) Bytes);

/// An empty JSON array has no dimension, so it gets the index's.
async fn with_dimension(api: &Api, name: &str, vectors: Vectors<'static>) -> Result<Vectors<'static>> {
    if vectors.is_empty() {
        Vectors::from_bytes(Vec::new(), Dtype::F32, api.index(name).await?.space().dim)
    } else {
        Ok(vectors)
    }
}

/// Succeeds while the process is running
#[utoipa::path(get, path = "/healthz", responses((status = 200, body = Health)))]
pub(super) async fn health() -> Response {
    json(&Health { status: "ok".into() })
}

/// Succeeds while the server can take requests, and none of its components is waiting for a restart
#[utoipa::path(get, path = "/readyz", responses((status = 200, body = Health)))]
pub(super) async fn ready(api: Server) -> Reply {
    api.check_ready()?;
    Ok(health().await)
}

/// Prometheus metrics
#[utoipa::path(get, path = "/metrics",
    responses((status = 200, body = String, content_type = "application/openmetrics-text")))]
pub(super) async fn metrics(api: Server) -> Response {
    ([(CONTENT_TYPE, METRICS_CONTENT_TYPE)], api.render_metrics().await).into_response()
}

/// This document
#[utoipa::path(get, path = "/openapi.json", responses((status = 200, body = Object)))]
pub(super) async fn openapi(Extension(Document(text)): Extension<Document>) -> Response {
    ([(CONTENT_TYPE, "application/json")], text).into_response()
}

/// Name the indexes
#[utoipa::path(get, path = "/v1/indexes", responses((status = 200, body = Names)))]
pub(super) async fn list(api: Server) -> Reply {
    Ok(json(&Names { indexes: api.catalog.names().await? }))
}

/// Make an empty index, unless one just like it is there
#[utoipa::path(put, path = "/v1/indexes/{name}", request_body = Create, responses((status = 200, body = Created)))]
pub(super) async fn create(api: Server, Name(name): Name, JsonBody(body): JsonBody<Create>) -> Reply {
    let space =
        Space { dim: body.dim, dtype: body.dtype.unwrap_or(Dtype::F32), metric: body.metric.unwrap_or_default() };
    let mut schema = RecordSchema { id_type: body.id_type.unwrap_or_default(), ..RecordSchema::default() };
    if let Some(text) = body.indexed {
        schema.indexed = IndexedAttributes::from_wire(text.get())?;
    }
    for (field, text) in body.fields.unwrap_or_default() {
        let spec = FieldSpec::from_wire(&field, text.get())?;
        schema.fields.insert(field, spec);
    }
    Ok(json(&Created { created: api.create(&name, space, schema).await? }))
}

/// Say what an index holds
#[utoipa::path(get, path = "/v1/indexes/{name}", responses((status = 200, body = Info)))]
pub(super) async fn describe(api: Server, Name(name): Name) -> Reply {
    Ok(json(&api.info(&name).await?))
}

/// Remove an index and all its vectors
#[utoipa::path(delete, path = "/v1/indexes/{name}", operation_id = "drop", responses((status = 200, body = Done)))]
pub(super) async fn drop_index(api: Server, Name(name): Name) -> Reply {
    api.remove(&name).await?;
    Ok(json(&Done {}))
}

/// Find the nearest vectors of each query
#[utoipa::path(post, path = "/v1/indexes/{name}/search", request_body = Search,
    responses((status = 200, body = Found)))]
pub(super) async fn search(api: Server, Name(name): Name, charge: Charged, JsonBody(body): JsonBody<Search>) -> Reply {
    let Search(mut query, delivery) = body;
    let (deadline, with_attributes) = (delivery.timeout_ms.deadline(), query.options.with_attributes);
    let search = async {
        query.vectors = with_dimension(&api, &name, query.vectors).await?;
        let found = api.search(&name, query, deadline, &charge).await?;
        // A hit is about 32 bytes of JSON.
        offload((found.len() + found.ids.len()) * 32, move || {
            Ok(json(&Found::new(&found, delivery.string_ids, with_attributes)))
        })
        .await
    };
    Ok(within(deadline, Call::Search, search).await?)
}

/// Store a batch durably, whole or not at all
#[utoipa::path(post, path = "/v1/indexes/{name}/upsert", request_body = Upsert,
    responses((status = 200, body = Upserted)))]
pub(super) async fn upsert(api: Server, Name(name): Name, charge: Charged, JsonBody(body): JsonBody<Upsert>) -> Reply {
    let upserted = body.ids.len() as u64;
    let write = async {
        let vectors = with_dimension(&api, &name, body.vectors.0).await?;
        let attributes = parse_attributes(body.attributes, &charge).await?.into();
        let ids = body.ids.resolve(&api, &name, &charge).await?;
        let fields = parse_fields(body.fields, ids.len(), &charge).await?;
        api.write(&name, Operation::Upsert { ids, vectors, attributes, fields }, body.write_id, &charge).await
    };
    within(body.timeout_ms.deadline(), Call::Upsert, write).await?;
    Ok(json(&Upserted { upserted }))
}

/// Replace all the attributes of vectors, or answer 404 if an id is absent
#[utoipa::path(post, path = "/v1/indexes/{name}/set-attributes", operation_id = "setAttributes", request_body = SetAttributes,
    responses((status = 200, body = Done)))]
pub(super) async fn set_attributes(
    api: Server,
    Name(name): Name,
    charge: Charged,
    JsonBody(body): JsonBody<SetAttributes>,
) -> Reply {
    let write = async {
        let attributes = parse_attributes(body.attributes, &charge).await?.into();
        let ids = body.ids.resolve(&api, &name, &charge).await?;
        api.write(&name, Operation::SetAttributes { ids, attributes }, body.write_id, &charge).await
    };
    within(body.timeout_ms.deadline(), Call::SetAttributes, write).await?;
    Ok(json(&Done {}))
}

/// Remove vectors, as one batch
#[utoipa::path(post, path = "/v1/indexes/{name}/delete", request_body = Delete,
    responses((status = 200, body = Deleted)))]
pub(super) async fn delete(api: Server, Name(name): Name, charge: Charged, JsonBody(body): JsonBody<Delete>) -> Reply {
    let write = async {
        let by_id = Operation::Delete(body.ids.unwrap_or_default().resolve(&api, &name, &charge).await?);
        api.write(&name, body.filter.map_or(by_id, Operation::DeleteMatching), body.write_id, &charge).await
    };
    Ok(json(&Deleted { deleted: within(body.timeout_ms.deadline(), Call::Delete, write).await? }))
}

/// Count the vectors that match
#[utoipa::path(post, path = "/v1/indexes/{name}/count", request_body = Count,
    responses((status = 200, body = Counted)))]
pub(super) async fn count(api: Server, Name(name): Name, JsonBody(body): JsonBody<Count>) -> Reply {
    Ok(json(&Counted { count: within(body.timeout_ms.deadline(), Call::Count, api.count(&name, body.filter)).await? }))
}

/// Return vectors as stored, or answer 404 if an id is absent
#[utoipa::path(post, path = "/v1/indexes/{name}/get", request_body = Get,
    responses((status = 200, body = StoredRecords)))]
pub(super) async fn get(api: Server, Name(name): Name, charge: Charged, JsonBody(body): JsonBody<Get>) -> Reply {
    let Get { ids, with_attributes, string_ids, timeout_ms } = body;
    let get = async {
        let ids = ids.resolve(&api, &name, &charge).await?;
        let fields = Fields { vectors: true, attributes: with_attributes };
        let Records { vectors, attributes } = api.get(&name, ids.clone(), fields, &charge).await?;
        // The JSON is up to 8 times the size of the vectors.
        offload(vectors.bytes().len() * 8, move || {
            let ids = IdsOut { ids, as_strings: string_ids };
            Ok(json(&StoredRecords { ids, vectors, attributes: with_attributes.then_some(attributes) }))
        })
        .await
    };
    Ok(within(timeout_ms.deadline(), Call::Get, get).await?)
}

/// Merge all writes so far into the index's files
#[utoipa::path(post, path = "/v1/indexes/{name}/compact", responses((status = 200, body = Done)))]
pub(super) async fn compact(api: Server, Name(name): Name) -> Reply {
    api.compact(&name).await?;
    Ok(json(&Done {}))
}
