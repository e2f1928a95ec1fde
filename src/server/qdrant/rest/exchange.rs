//! One REST request: reading its body, and wrapping its result or its error in Qdrant's envelope.

use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value as Json, json};

use crate::error::{Code, Error, Result};
use crate::rpc::http_status;
use crate::runtime::offload;
use crate::server::http::{parse_json, read_body};
use crate::server::middleware::Protocol;
use crate::server::qdrant::errors::VALIDATION;
use crate::server::qdrant::service::Context;

pub(super) const JSON: &str = "application/json";

pub(super) type Reply = Result<Response<Body>>;

pub(super) const PROTOCOL: Protocol = Protocol {
    error_response,
    error_of: |response| response.extensions().get::<Arc<Error>>().map(|error| error.duplicate()),
};

pub(super) fn response(content_type: &'static str, body: impl Into<Vec<u8>>) -> Response<Body> {
    let body = body.into();
    let headers = [(CONTENT_TYPE, HeaderValue::from_static(content_type)), (CONTENT_LENGTH, body.len().into())];
    let mut response = Response::new(body.into());
    response.headers_mut().extend(headers);
    response
}

fn error_response(error: Error) -> Response<Body> {
    let message = error.to_string();
    let mut response = response(JSON, json!({"status": {"error": message}, "time": 0.0}).to_string());
    let is_out_of_range = error.code() == Code::InvalidArgument && message.contains(VALIDATION);
    *response.status_mut() = if is_out_of_range { StatusCode::UNPROCESSABLE_ENTITY } else { http_status(error.code()) };
    if error.code() == Code::Overloaded {
        response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
    }
    response.extensions_mut().insert(Arc::new(error));
    response
}

pub(super) fn query_parameter<'a>(request: &'a Request<Body>, name: &str) -> Option<&'a str> {
    request.uri().query()?.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

/// An upper estimate of the memory that `body` takes once it is parsed, beside that of its text.
fn parsed_bytes(body: &[u8]) -> usize {
    let cost = |&byte: &u8| {
        384 * usize::from(byte == b'{')
            + 64 * usize::from(byte == b'[' || byte == b':')
            + 32 * usize::from(byte == b',')
    };
    body.iter().map(cost).sum()
}

pub(super) struct Exchange {
    pub(super) context: Context,
    /// The parameters in the path. The first is the name of a collection.
    pub(super) parameters: Vec<String>,
    body: Bytes,
    /// Whether the caller asked to wait for a write. Every write is waited for, so this only changes the status.
    waits: bool,
    start: Instant,
}

impl Exchange {
    /// Reads the request's body, unless it is a `GET`.
    pub(super) async fn read(context: Context, parameters: Vec<String>, request: Request<Body>) -> Result<Self> {
        let waits = query_parameter(&request, "wait").is_some_and(|wait| wait.eq_ignore_ascii_case("true"));
        let (start, is_get) = (Instant::now(), request.method() == Method::GET);
        let body = if is_get { Vec::new() } else { read_body(request, context.api().max_body).await? };
        Ok(Self { context, parameters, body: body.into(), waits, start })
    }

    pub(super) fn collection(&self) -> &str {
        &self.parameters[0]
    }

    pub(super) async fn body<T: DeserializeOwned + Send + 'static>(&self) -> Result<T> {
        let (counted, body) = (self.body.clone(), self.body.clone());
        self.context.reserve_request(offload(body.len(), move || Ok(parsed_bytes(&counted))).await?)?;
        offload(body.len(), move || parse_json(&body)).await
    }

    pub(super) async fn reply<T: Serialize + Send + 'static>(&self, result: T) -> Reply {
        #[derive(Serialize)]
        struct Envelope<T> {
            result: T,
            status: &'static str,
            time: f64,
        }
        let envelope = Envelope { result, status: "ok", time: self.start.elapsed().as_secs_f64() };
        let encode = move || Ok(response(JSON, serde_json::to_vec(&envelope).expect("plain data always encodes")));
        offload(self.context.answer_bytes(), encode).await
    }

    /// The result of the write with this number.
    pub(super) fn written(&self, operation: u64) -> Json {
        json!({"operation_id": operation, "status": if self.waits { "completed" } else { "acknowledged" }})
    }
}
