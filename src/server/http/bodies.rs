//! The JSON bodies of HTTP requests, and the extractors that read them. Their doc comments are in the OpenAPI document.
//!
//! Vectors and ids are read straight into flat arrays, and unknown keys are refused, so the size of a body bounds both
//! its nesting and the memory that parsing it takes.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http_body_util::BodyExt;
use serde::de::{DeserializeOwned, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use utoipa::openapi::{AllOfBuilder, RefOr, Schema};
use utoipa::{PartialSchema, ToSchema};

use super::ids::Ids;
use super::openapi::merged;
use super::responses::Failure;
use crate::error::{Code, Error, Result, fail, printable};
use crate::request::json::{self, Rows};
use crate::request::{Deadline, Query};
use crate::rpc::listener::body_error;
use crate::runtime::offload;
use crate::server::api::Api;
use crate::{Dtype, Filter, Metric, SearchOptions};

/// The index's name in the path, percent-decoded.
pub(super) struct Name(pub(super) String);

impl<S: Send + Sync> FromRequestParts<S> for Name {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
        let name = Path::from_request_parts(parts, state).await;
        name.map(|name| Self(name.0)).map_err(|_| Error::Invalid("the index's name is not UTF-8".into()).into())
    }
}

/// A JSON body within the server's size limit. Unlike axum's own extractor, it needs no content type, and parses a large
/// body off the async threads.
pub(super) struct JsonBody<T>(pub(super) T);

impl<T: DeserializeOwned + Send + 'static> FromRequest<Arc<Api>> for JsonBody<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self, Failure> {
        let bytes = read(request, api.max_body).await?;
        Ok(Self(offload(bytes.len(), move || parse(&bytes)).await?))
    }
}

async fn read(request: Request, limit: usize) -> Result<Vec<u8>> {
    let stated = request.headers().get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
    let (mut body, mut bytes) = (request.into_body(), Vec::new());
    while stated.unwrap_or(0).max(bytes.len()) <= limit {
        let Some(frame) = body.frame().await.transpose().map_err(|error| body_error(error, "HTTP"))? else {
            return Ok(bytes);
        };
        bytes.extend(frame.data_ref().map_or(&[][..], |data| data));
    }
    fail!(Code::TooLarge, "the body is past the limit of {limit} bytes; send it in parts, or raise --max-body")
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    if !body.trim_ascii_start().starts_with(b"{") {
        return Err(Error::Invalid("the body must be a JSON object, in UTF-8".into()));
    }
    serde_json::from_slice(body).map_err(|error| {
        // The message may quote the body.
        let message: String = error.to_string().chars().take(500).collect();
        Error::Invalid(format!("the body is not as this route needs: {}", printable(message.as_ref())))
    })
}

/// The deadline in milliseconds, from when the body has arrived
#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
pub(super) struct TimeoutMs(Option<u32>);

impl TimeoutMs {
    pub(super) fn deadline(self) -> Deadline {
        Deadline::after(self.0.map(|ms| Duration::from_millis(ms.into())))
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Create {
    #[schema(minimum = 1, maximum = 16384)]
    pub(super) dim: usize,
    /// The element type [default: f32]
    pub(super) dtype: Option<Dtype>,
    /// Squared Euclidean, 1 - cos, or -dot [default: l2]
    pub(super) metric: Option<Metric>,
}

/// A [`Query`], whose object also has the keys of [`Delivery`].
pub(super) struct Search(pub(super) Query<'static>, pub(super) Delivery);

#[derive(Default, ToSchema)]
pub(super) struct Delivery {
    #[schema(required = false)]
    pub(super) timeout_ms: TimeoutMs,
    /// Return ids as strings, which JavaScript can hold exactly
    #[schema(required = false)]
    pub(super) string_ids: bool,
}

impl<'de> Deserialize<'de> for Search {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Object;
        impl<'de> Visitor<'de> for Object {
            type Value = Search;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a query")
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Search, A::Error> {
                let mut delivery = Delivery::default();
                let query = Query::from_map(map, &["timeout_ms", "string_ids"], |key, map| match key {
                    "timeout_ms" => map.next_value().map(|value| delivery.timeout_ms = value),
                    _ => map.next_value().map(|value| delivery.string_ids = value),
                })?;
                Ok(Search(query, delivery))
            }
        }
        from.deserialize_map(Object)
    }
}

impl PartialSchema for Search {
    fn schema() -> RefOr<Schema> {
        merged(AllOfBuilder::new().item(Query::schema()).item(Delivery::schema()).into())
    }
}

impl ToSchema for Search {
    fn schemas(schemas: &mut Vec<(String, RefOr<Schema>)>) {
        SearchOptions::schemas(schemas);
        Delivery::schemas(schemas);
    }
}

/// Every key of the routes that name records by their ids or by a filter. Each route's own type is made from this, so a
/// client may send one object, with nulls, to all of them.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct RecordKeys {
    ids: Option<Ids>,
    vectors: Option<Rows>,
    /// Each row is kept as text until the memory for parsing it has been charged.
    attributes: Option<Vec<Box<RawValue>>>,
    #[serde(with = "json::filter")]
    filter: Option<Filter>,
    with_attributes: bool,
    write_id: String,
    timeout_ms: TimeoutMs,
    string_ids: bool,
}

fn texts(rows: Vec<Box<RawValue>>) -> Vec<String> {
    rows.into_iter().map(|row| Box::<str>::from(row).into()).collect()
}

#[derive(Deserialize, ToSchema)]
#[serde(try_from = "RecordKeys")]
pub(super) struct Upsert {
    pub(super) ids: Ids,
    #[schema(value_type = Vec<Vec<f32>>)]
    pub(super) vectors: Rows,
    /// One object for each vector. A value is a string, number, boolean, or list of strings or of integers
    #[schema(value_type = Option<Vec<Option<Object>>>)]
    pub(super) attributes: Vec<String>,
    /// A write that is sent again with the same id is applied once
    #[schema(required = false, pattern = "^[A-Za-z0-9_-]{0,64}$")]
    pub(super) write_id: String,
    #[schema(required = false)]
    pub(super) timeout_ms: TimeoutMs,
}

impl TryFrom<RecordKeys> for Upsert {
    type Error = &'static str;

    fn try_from(keys: RecordKeys) -> Result<Self, Self::Error> {
        let RecordKeys {
            ids: Some(ids), vectors: Some(vectors), attributes, filter: None, write_id, timeout_ms, ..
        } = keys
        else {
            return Err("an upsert takes `ids`, `vectors` and perhaps `attributes`");
        };
        if attributes.as_ref().is_some_and(Vec::is_empty) && !ids.0.is_empty() {
            return Err("`attributes` is empty; give one for each vector, or leave it out");
        }
        Ok(Self { ids, vectors, attributes: texts(attributes.unwrap_or_default()), write_id, timeout_ms })
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(try_from = "RecordKeys")]
pub(super) struct SetAttributes {
    pub(super) ids: Ids,
    /// All the new attributes of each id
    #[schema(value_type = Vec<Option<Object>>)]
    pub(super) attributes: Vec<String>,
    /// A write that is sent again with the same id is applied once
    #[schema(required = false, pattern = "^[A-Za-z0-9_-]{0,64}$")]
    pub(super) write_id: String,
    #[schema(required = false)]
    pub(super) timeout_ms: TimeoutMs,
}

impl TryFrom<RecordKeys> for SetAttributes {
    type Error = &'static str;

    fn try_from(keys: RecordKeys) -> Result<Self, Self::Error> {
        let RecordKeys {
            ids: Some(ids),
            vectors: None,
            attributes: Some(rows),
            filter: None,
            write_id,
            timeout_ms,
            ..
        } = keys
        else {
            return Err("this route takes `ids` and `attributes`");
        };
        Ok(Self { ids, attributes: texts(rows), write_id, timeout_ms })
    }
}

/// Takes either `ids` or `filter`
#[derive(Deserialize, ToSchema)]
#[serde(try_from = "RecordKeys")]
pub(super) struct Delete {
    pub(super) ids: Option<Ids>,
    /// Conditions on attributes and $id, with $eq $ne $lt $lte $gt $gte $in $nin $exists $and $or $not
    #[schema(value_type = Option<Object>)]
    pub(super) filter: Option<Filter>,
    /// A write that is sent again with the same id is applied once
    #[schema(required = false, pattern = "^[A-Za-z0-9_-]{0,64}$")]
    pub(super) write_id: String,
    #[schema(required = false)]
    pub(super) timeout_ms: TimeoutMs,
}

impl TryFrom<RecordKeys> for Delete {
    type Error = &'static str;

    fn try_from(keys: RecordKeys) -> Result<Self, Self::Error> {
        match keys {
            RecordKeys { ids, vectors: None, attributes: None, filter, write_id, timeout_ms, .. }
                if ids.is_some() != filter.is_some() =>
            {
                Ok(Self { ids, filter, write_id, timeout_ms })
            }
            _ => Err("a delete takes either `ids` or `filter`, and no `vectors` or `attributes`"),
        }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(try_from = "RecordKeys")]
pub(super) struct Count {
    /// Count only the vectors that match this
    #[schema(value_type = Option<Object>)]
    pub(super) filter: Option<Filter>,
    #[schema(required = false)]
    pub(super) timeout_ms: TimeoutMs,
}

impl TryFrom<RecordKeys> for Count {
    type Error = &'static str;

    fn try_from(keys: RecordKeys) -> Result<Self, Self::Error> {
        let RecordKeys { ids: None, vectors: None, attributes: None, filter, timeout_ms, .. } = keys else {
            return Err("a count takes only `filter`");
        };
        Ok(Self { filter, timeout_ms })
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(try_from = "RecordKeys")]
pub(super) struct Get {
    pub(super) ids: Ids,
    #[schema(required = false)]
    pub(super) with_attributes: bool,
    /// Return ids as strings, which JavaScript can hold exactly
    #[schema(required = false)]
    pub(super) string_ids: bool,
    #[schema(required = false)]
    pub(super) timeout_ms: TimeoutMs,
}

impl TryFrom<RecordKeys> for Get {
    type Error = &'static str;

    fn try_from(keys: RecordKeys) -> Result<Self, Self::Error> {
        let RecordKeys {
            ids: Some(ids),
            vectors: None,
            attributes: None,
            filter: None,
            with_attributes,
            string_ids,
            timeout_ms,
            ..
        } = keys
        else {
            return Err("a get takes `ids`, and no `vectors`, `attributes` or `filter`");
        };
        Ok(Self { ids, with_attributes, string_ids, timeout_ms })
    }
}
