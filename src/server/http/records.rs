//! The HTTP handlers for query trees, scans, facets, patches and the schema, each after its request's body. Their doc
//! comments are in the OpenAPI document.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::bodies::texts;
use super::delivery::TimeoutMs;
use super::extract::{Charged, JsonBody, Name, Server, TextBody};
use super::ids::{Ids, OneId, write_as_strings};
use super::responses::{Done, Reply, json};
use super::schemas;
use super::trees::Trees;
use crate::attributes::{Filter, Value};
use crate::record::{Alteration, FieldSpec, Record};
use crate::request::{self, Deadline, Facet, FacetRequest, Operation};
use crate::runtime::offload;
use crate::server::api::parse_patches;
use crate::server::call::Call;
use crate::server::middleware::within;

/// About how many bytes of JSON each byte of a record in memory becomes.
const JSON_BYTES_PER_BYTE: usize = 3;

/// Answer a query tree, or a list of them
#[utoipa::path(post, path = "/v1/indexes/{name}/query", request_body = schemas::Queries,
    responses((status = 200, body = schemas::Rankings)))]
pub(super) async fn query(api: Server, Name(name): Name, charge: Charged, TextBody(body): TextBody) -> Reply {
    let Trees { trees, deliveries, is_list } = Trees::parse(body, &charge).await?;
    let deadline = Deadline(deliveries.iter().filter_map(|delivery| delivery.timeout_ms.deadline().0).min());
    let query = async {
        let mut rankings = api.query(&name, trees, deadline, &charge).await?;
        let bytes: usize = rankings.iter().flat_map(|ranking| &ranking.hits).map(|hit| hit.record.memory_bytes()).sum();
        offload(bytes * JSON_BYTES_PER_BYTE, move || {
            for (ranking, _) in rankings.iter_mut().zip(deliveries).filter(|(_, delivery)| delivery.string_ids) {
                write_as_strings(ranking.hits.iter_mut().map(|hit| &mut hit.record));
            }
            Ok(if is_list { json(&rankings) } else { json(&rankings.first()) })
        })
        .await
    };
    Ok(within(deadline, Call::Query, query).await?)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Scan {
    /// List only the records that match this
    #[serde(default, with = "request::json::filter")]
    #[schema(value_type = Option<Object>)]
    filter: Option<Filter>,
    /// List only the records with these ids. An id that no record has is no error
    ids: Option<Ids>,
    /// Order by the attribute at this path, and then by id. Records without a value there are left out
    order_by: Option<String>,
    /// Needs `order_by`
    descending: Option<bool>,
    /// In order of id, the first id to include
    start_id: Option<OneId>,
    /// Under `order_by`, the first value to include
    #[schema(value_type = Option<serde_json::Value>)]
    start_value: Option<Box<RawValue>>,
    /// The `next` of the page before. Keep the other keys as they were
    after: Option<String>,
    /// The most records in the page. A page of large records may end sooner [default: 1000]
    #[schema(minimum = 1, maximum = 65536)]
    limit: Option<usize>,
    /// Return each record's attributes [default: true]
    with_attributes: Option<bool>,
    /// Return each record's main vector, and its dense and sparse fields
    with_vectors: Option<bool>,
    /// Return integer ids as strings, which JavaScript can hold exactly
    string_ids: Option<bool>,
    #[serde(default)]
    timeout_ms: TimeoutMs,
}

/// Return one page of records, in order of id or of an attribute
#[utoipa::path(post, path = "/v1/indexes/{name}/scan", request_body = Scan,
    responses((status = 200, body = schemas::Page)))]
pub(super) async fn scan(api: Server, Name(name): Name, charge: Charged, JsonBody(body): JsonBody<Scan>) -> Reply {
    let (deadline, default) = (body.timeout_ms.deadline(), request::Scan::default());
    let scan = async {
        let mut scan = request::Scan {
            filter: body.filter,
            order_by: body.order_by,
            descending: body.descending.unwrap_or(default.descending),
            start_value: body.start_value.map(|text| Value::from_wire("start_value", text.get())).transpose()?,
            after: body.after,
            limit: body.limit.unwrap_or(default.limit),
            with_attributes: body.with_attributes.unwrap_or(default.with_attributes),
            with_vectors: body.with_vectors.unwrap_or(default.with_vectors),
            ..default
        };
        if let Some(ids) = body.ids {
            scan.ids = Some(ids.resolve(&api, &name, &charge).await?);
        }
        if let Some(id) = body.start_id {
            scan.start_id = Some(id.resolve(&api, &name, &charge).await?);
        }
        let mut page = api.scan(&name, scan, deadline, &charge).await?;
        offload(page.records.iter().map(Record::memory_bytes).sum::<usize>() * JSON_BYTES_PER_BYTE, move || {
            write_as_strings(page.records.iter_mut().filter(|_| body.string_ids == Some(true)));
            Ok(json(&page))
        })
        .await
    };
    Ok(within(deadline, Call::Scan, scan).await?)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Facets {
    /// The attribute's path
    attribute: String,
    /// Count only the records that match this
    #[serde(default, with = "request::json::filter")]
    #[schema(value_type = Option<Object>)]
    filter: Option<Filter>,
    /// The most values to return [default: 100]
    #[schema(minimum = 1, maximum = 65536)]
    limit: Option<usize>,
    #[serde(default)]
    timeout_ms: TimeoutMs,
}

#[derive(Serialize, ToSchema)]
struct FacetCounts {
    /// By descending count, and then by value
    #[schema(value_type = Vec<schemas::Facet>)]
    facets: Vec<Facet>,
}

/// Count the records that have each of an attribute's most frequent values
#[utoipa::path(post, path = "/v1/indexes/{name}/facets", request_body = Facets,
    responses((status = 200, body = FacetCounts)))]
pub(super) async fn facets(api: Server, Name(name): Name, charge: Charged, JsonBody(body): JsonBody<Facets>) -> Reply {
    let Facets { attribute, filter, limit, timeout_ms } = body;
    let (request, deadline) = (
        FacetRequest { attribute, filter, limit: limit.unwrap_or(FacetRequest::DEFAULT_LIMIT) },
        timeout_ms.deadline(),
    );
    let facets = within(deadline, Call::Facets, api.facets(&name, request, deadline, &charge)).await?;
    Ok(json(&FacetCounts { facets }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct UpdateAttributes {
    ids: Ids,
    /// A JSON merge patch (RFC 7396) for each id, in which a null removes its key
    #[schema(value_type = Vec<Object>)]
    patches: Vec<Box<RawValue>>,
    /// A write that is sent again with the same id is applied once
    #[serde(default)]
    #[schema(pattern = "^[A-Za-z0-9_-]{0,64}$")]
    write_id: String,
    #[serde(default)]
    timeout_ms: TimeoutMs,
}

/// Change some attributes of records, or answer 404 if an id is absent
#[utoipa::path(post, path = "/v1/indexes/{name}/update-attributes", operation_id = "updateAttributes",
    request_body = UpdateAttributes, responses((status = 200, body = Done)))]
pub(super) async fn update_attributes(
    api: Server,
    Name(name): Name,
    charge: Charged,
    JsonBody(body): JsonBody<UpdateAttributes>,
) -> Reply {
    let write = async {
        let ids = body.ids.resolve(&api, &name, &charge).await?;
        let patches = parse_patches(texts(body.patches), &charge).await?.into();
        api.write(&name, Operation::UpdateAttributes { ids, patches }, body.write_id, &charge).await
    };
    within(body.timeout_ms.deadline(), Call::UpdateAttributes, write).await?;
    Ok(json(&Done {}))
}

/// Return the type of an index's ids, its fields and its metadata
#[utoipa::path(get, path = "/v1/indexes/{name}/schema", responses((status = 200, body = schemas::RecordSchema)))]
pub(super) async fn schema(api: Server, Name(name): Name) -> Reply {
    Ok(json(&*api.schema(&name).await?))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct AddField {
    name: String,
    #[schema(value_type = schemas::FieldSpec)]
    spec: Box<RawValue>,
    #[serde(default)]
    timeout_ms: TimeoutMs,
}

/// Add a field, unless it is there with the same declaration
#[utoipa::path(post, path = "/v1/indexes/{name}/add-field", operation_id = "addField", request_body = AddField,
    responses((status = 200, body = Done)))]
pub(super) async fn add_field(
    api: Server,
    Name(index): Name,
    charge: Charged,
    JsonBody(body): JsonBody<AddField>,
) -> Reply {
    let alteration = Alteration::AddField { spec: FieldSpec::from_wire(&body.name, body.spec.get())?, name: body.name };
    let write = api.write(&index, Operation::Alter(alteration), String::new(), &charge);
    within(body.timeout_ms.deadline(), Call::AddField, write).await?;
    Ok(json(&Done {}))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct SetMetadata {
    key: String,
    /// Without it, the key is removed. All keys and values together are at most 1 MiB
    value: Option<String>,
    #[serde(default)]
    timeout_ms: TimeoutMs,
}

/// Set or remove one key of an index's metadata
#[utoipa::path(post, path = "/v1/indexes/{name}/set-metadata", operation_id = "setMetadata", request_body = SetMetadata,
    responses((status = 200, body = Done)))]
pub(super) async fn set_metadata(
    api: Server,
    Name(name): Name,
    charge: Charged,
    JsonBody(body): JsonBody<SetMetadata>,
) -> Reply {
    let SetMetadata { key, value, timeout_ms } = body;
    let write = api.write(&name, Operation::Alter(Alteration::SetMetadata { key, value }), String::new(), &charge);
    within(timeout_ms.deadline(), Call::SetMetadata, write).await?;
    Ok(json(&Done {}))
}
