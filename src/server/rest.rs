//! The HTTP routes. `openapi.json` describes them.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, Request, Response};
use http_body_util::{BodyExt, Full};
use serde::de::DeserializeOwned;
use serde_json::json;

use super::api::Api;
use super::gate::{Call, within};
use super::json::{self, encode};
use crate::SearchOptions;
use crate::error::{Code, Error, Result, fail, refuse};
use crate::index::Parts;
use crate::quantize::Space;
use crate::rpc::{Boxed, Charge, Metered, http_status, offload};
use crate::search::Wish;
use crate::vectors::Dtype;

const JSON: &str = "application/json";

pub(super) fn call_of(method: &Method, path: &str) -> Call {
    let parts: Vec<&str> = path.strip_suffix('/').unwrap_or(path).split('/').skip(1).take(5).collect();
    Call::named(match (method.as_str(), &parts[..]) {
        ("GET" | "HEAD", ["healthz"]) => "health",
        ("GET" | "HEAD", ["readyz"]) => "ready",
        ("GET" | "HEAD", ["metrics"]) => "metrics",
        ("GET" | "HEAD", ["openapi.json"]) => "openapi",
        ("GET" | "HEAD", ["v1", "indexes"]) => "list",
        ("GET" | "HEAD", ["v1", "indexes", _]) => "describe",
        ("PUT", ["v1", "indexes", _]) => "create",
        ("DELETE", ["v1", "indexes", _]) => "drop",
        ("POST", ["v1", "indexes", _, "search"]) => "search",
        ("POST", ["v1", "indexes", _, "upsert"]) => "upsert",
        ("POST", ["v1", "indexes", _, "delete"]) => "delete",
        ("POST", ["v1", "indexes", _, "set-attributes"]) => "set_attributes",
        ("POST", ["v1", "indexes", _, "count"]) => "count",
        ("POST", ["v1", "indexes", _, "get"]) => "get",
        ("POST", ["v1", "indexes", _, "compact"]) => "compact",
        _ => "unknown",
    })
}

fn respond(kind: &'static str, body: impl Into<Bytes>) -> Response<Boxed> {
    let body = body.into();
    let length = body.len().into();
    let mut response = Response::new(Boxed::new(Full::new(body)));
    response.headers_mut().extend([(CONTENT_TYPE, HeaderValue::from_static(kind)), (CONTENT_LENGTH, length)]);
    response
}

pub(super) fn refusal(error: &Error) -> Response<Boxed> {
    let mut response = respond(JSON, encode(&json!({"error": {"code": error.code(), "message": error.to_string()}})));
    *response.status_mut() = http_status(error.code());
    match error.code() {
        Code::Overloaded => response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1")),
        Code::Unauthenticated => response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
        _ => None,
    };
    response
}

pub(super) async fn answer(
    api: &Api,
    request: Request<Metered>,
    call: Call,
    charge: &Charge,
) -> Result<Response<Boxed>> {
    let name =
        percent_encoding::percent_decode_str(request.uri().path().split('/').nth(3).unwrap_or_default()).decode_utf8();
    let Ok(name) = name.map(String::from) else { refuse!("the index's name is not UTF-8") };
    let body = match call.name {
        "metrics" => {
            return Ok(respond(
                "application/openmetrics-text; version=1.0.0; charset=utf-8",
                api.render_metrics().await,
            ));
        }
        "openapi" => return Ok(respond(JSON, include_str!("openapi.json"))),
        "ready" if !api.is_ready() => fail!(Code::Unavailable, "the server is not ready"),
        "health" | "ready" => encode(&json!({"status": "ok"})),
        "list" => encode(&json!({"indexes": api.catalog.names().await?})),
        "describe" => encode(&api.info(&name).await?),
        "create" => {
            let json::Create { dim, dtype, metric } = read(request, api).await?;
            let space = Space { dim, dtype: dtype.unwrap_or(Dtype::F32), metric: metric.unwrap_or_default() };
            encode(&json!({"created": api.create(&name, space).await?}))
        }
        "drop" => api.remove(&name).await.map(|()| encode(&json!({})))?,
        "compact" => api.compact(&name).await.map(|()| encode(&json!({})))?,
        "search" => {
            let body: json::Search = read(request, api).await?;
            within(time(body.timeout_ms), call, search(api, &name, body, charge)).await?
        }
        "upsert" | "set_attributes" | "delete" | "count" | "get" => {
            let body: json::Batch = read(request, api).await?;
            within(time(body.timeout_ms), call, batch(api, &name, call, body, charge)).await?
        }
        _ => {
            let known = |method: &Method| call_of(method, request.uri().path()) != call;
            let methods: Vec<_> = [Method::GET, Method::PUT, Method::POST, Method::DELETE]
                .into_iter()
                .filter(known)
                .map(|method| method.to_string())
                .collect();
            if methods.is_empty() {
                fail!(Code::NotFound, "there is no such route; /openapi.json lists them");
            }
            fail!(Code::MethodNotAllowed, "this route takes {}", methods.join(", "));
        }
    };
    Ok(respond(JSON, body))
}

fn time(milliseconds: Option<u32>) -> Option<Duration> {
    milliseconds.map(|count| Duration::from_millis(count.into()))
}

async fn read<T: DeserializeOwned + Send + 'static>(request: Request<Metered>, api: &Api) -> Result<T> {
    let stated = request.headers().get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
    let (mut body, mut bytes) = (request.into_body(), Vec::new());
    while stated.unwrap_or(0).max(bytes.len()) <= api.max_body {
        match body.frame().await.transpose().map_err(|status| Error::from_status(&status, "HTTP"))? {
            Some(frame) => bytes.extend(frame.data_ref().map_or(&[][..], |data| data)),
            None => return offload(bytes.len(), move || json::parse(&bytes)).await,
        }
    }
    fail!(Code::TooLarge, "the body is past the limit of {} bytes; send it in parts, or raise --max-body", api.max_body)
}

async fn search(api: &Api, name: &str, body: json::Search, charge: &Charge) -> Result<Vec<u8>> {
    let json::Search {
        queries,
        k,
        recall,
        mode,
        probes,
        rerank,
        radius,
        filter,
        with_attributes,
        string_ids,
        allow_partial,
        allow_stale,
        ..
    } = body;
    let wish =
        Wish { recall: recall.unwrap_or(Wish::default().recall), mode: mode.unwrap_or_default(), probes, rerank };
    let options =
        SearchOptions { wish, radius, filter, with_attributes, allow_partial, allow_stale, ..SearchOptions::default() };
    let (queries, k) = (queries.into_vectors(api.index(name).await?.space().dim)?, k.unwrap_or(10));
    let found = api.search(name, queries, k, options, charge).await?;
    offload(found.len() * k * 32, move || Ok(json::found(&found, string_ids, with_attributes))).await
}

async fn batch(api: &Api, name: &str, call: Call, body: json::Batch, charge: &Charge) -> Result<Vec<u8>> {
    let json::Batch { ids, vectors, attributes, filter, with_attributes, write_id, string_ids, .. } = body;
    match (call.name, ids, vectors, attributes, filter) {
        ("upsert", Some(ids), Some(_), Some(rows), None) if rows.is_empty() && !ids.is_empty() => {
            refuse!("`attributes` is empty; give one for each vector, or leave it out")
        }
        ("upsert", Some(ids), Some(rows), attributes, None) => {
            let rows = (rows.into_vectors(api.index(name).await?.space().dim)?, attributes.unwrap_or_default());
            Ok(encode(&json!({"upserted": api.upsert(name, ids, rows, write_id, charge).await?})))
        }
        ("upsert", ..) => refuse!("an upsert takes `ids`, `vectors` and perhaps `attributes`"),
        ("set_attributes", Some(ids), None, Some(rows), None) => {
            api.set_attributes(name, ids, rows, write_id, charge).await.map(|()| encode(&json!({})))
        }
        ("set_attributes", ..) => refuse!("this route takes `ids` and `attributes`"),
        ("delete", ids, None, None, filter) if ids.is_some() != filter.is_some() => {
            Ok(encode(&json!({"deleted": api.delete(name, ids.unwrap_or_default(), filter, write_id).await?})))
        }
        ("delete", ..) => refuse!("a delete takes either `ids` or `filter`, and no `vectors` or `attributes`"),
        ("count", None, None, None, filter) => Ok(encode(&json!({"count": api.count(name, filter).await?}))),
        ("count", ..) => refuse!("a count takes only `filter`"),
        (_, Some(ids), None, None, None) => {
            let (vectors, own) =
                api.get(name, ids.clone(), Parts { vectors: true, attributes: with_attributes }, charge).await?;
            offload(vectors.bytes().len() * 8, move || {
                json::got(&ids, &vectors, with_attributes.then_some(&own), string_ids)
            })
            .await
        }
        _ => refuse!("a get takes `ids`, and no `vectors`, `attributes` or `filter`"),
    }
}
