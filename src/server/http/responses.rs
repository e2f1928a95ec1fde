//! The JSON bodies of HTTP responses, and errors as responses. Their doc comments are in the OpenAPI document.

use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use http::HeaderValue;
use http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use serde::Serialize;
use utoipa::ToSchema;

use super::ids::{Ids, IdsOut};
use crate::error::{Code, Error};
use crate::request::json;
use crate::rpc::http_status;
use crate::server::middleware::Protocol;
use crate::{Attributes, Explanation, Neighbors, Vectors};

pub(super) type Reply = Result<Response, Failure>;

pub(super) const PROTOCOL: Protocol = Protocol {
    error_response: |error| Failure(error).into_response(),
    error_of: |response| response.extensions().get::<Arc<Error>>().map(|error| error.duplicate()),
};

/// A response with `value` as its JSON body.
pub(super) fn json(value: &impl Serialize) -> Response {
    ([(CONTENT_TYPE, "application/json")], serde_json::to_vec(value).expect("plain data always encodes"))
        .into_response()
}

/// An error, as a handler returns it.
pub(super) struct Failure(pub(super) Error);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let code = self.0.code();
        let mut response = json(&ErrorBody { error: ErrorDetail { code, message: self.0.to_string() } });
        *response.status_mut() = http_status(code);
        match code {
            Code::Overloaded => response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1")),
            Code::Unauthenticated => {
                response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))
            }
            _ => None,
        };
        // For the middleware's log and metrics.
        response.extensions_mut().insert(Arc::new(self.0));
        response
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct ErrorBody {
    error: ErrorDetail,
}

#[derive(Serialize, ToSchema)]
struct ErrorDetail {
    code: Code,
    message: String,
}

/// Declares responses that have one key.
macro_rules! small_responses {
    ($($name:ident { $(#[$doc:meta])* $key:ident: $type:ty })+) => {$(
        #[derive(Serialize, ToSchema)]
        pub(super) struct $name { $(#[$doc])* pub(super) $key: $type }
    )+};
}

small_responses! {
    Health { status: String }
    Names { indexes: Vec<String> }
    Created { /** False if the index was there already */ created: bool }
    Upserted { upserted: u64 }
    Deleted { /** How many of the vectors were there */ deleted: u64 }
    Counted { count: u64 }
}

#[derive(Serialize, ToSchema)]
pub(super) struct Done {}

#[derive(Serialize, ToSchema)]
pub(super) struct Found<'a> {
    /// The hits of each query, nearest first
    results: Vec<Hits<'a>>,
    partial: bool,
    /// If partial, the share of the index that could be searched
    #[serde(skip_serializing_if = "Option::is_none")]
    coverage: Option<f64>,
}

#[derive(Serialize, ToSchema)]
struct Hits<'a> {
    #[schema(value_type = Ids)]
    ids: IdsOut<'a>,
    distances: &'a [f32],
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<Object>>)]
    attributes: Option<&'a [Attributes]>,
    /// With explain, the work done for the query
    #[serde(skip_serializing_if = "Option::is_none")]
    explanation: Option<Explanation>,
}

impl<'a> Found<'a> {
    pub(super) fn new(found: &'a Neighbors, string_ids: bool, with_attributes: bool) -> Self {
        let ids =
            |query| if found.string_ids.is_empty() { found.ids(query).into() } else { found.string_ids(query).into() };
        let hits = |query| Hits {
            ids: IdsOut { ids: ids(query), as_strings: string_ids },
            distances: found.distances(query),
            attributes: with_attributes.then(|| found.attributes(query)),
            explanation: found.explanations().get(query).copied(),
        };
        let coverage = Some(found.coverage()).filter(|&coverage| coverage < 1.0);
        Self { results: (0..found.len()).map(hits).collect(), partial: coverage.is_some(), coverage }
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct StoredRecords<'a> {
    #[schema(value_type = Ids)]
    pub(super) ids: IdsOut<'a>,
    #[serde(with = "json::vectors")]
    #[schema(value_type = Vec<Vec<f32>>)]
    pub(super) vectors: Vectors<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<Object>>)]
    pub(super) attributes: Option<Vec<Attributes>>,
}
