//! The REST routes: which one a request names, and how its answer or error is sent.

mod bodies;
mod collections;
mod exchange;
mod points;

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use futures_util::future::BoxFuture;
use http::{Method, Request, Response};
use percent_encoding::percent_decode_str;

use self::exchange::{Exchange, PROTOCOL, Reply, query_parameter};
use super::errors::{out_of_range, unsupported};
use super::service::{Context, Service};
use crate::error::{Code, Error, Result};
use crate::request::Deadline;
use crate::rpc::listener::Charge;
use crate::server::call::Call;
use crate::server::middleware::{Middleware, within};

type Handler = fn(Exchange) -> BoxFuture<'static, Reply>;

macro_rules! routes {
    ($($method:ident $path:literal => $call:ident, $handler:path;)+) => {
        /// Each route's method, path, call and handler. A `*` in a path stands for one segment.
        const ROUTES: &[(&str, &str, Call, Handler)] =
            &[$((stringify!($method), $path, Call::$call, |exchange| Box::pin($handler(exchange)))),+];
    };
}

routes! {
    POST "/collections/*/points/query" => Query, points::query;
    POST "/collections/*/points/query/batch" => Query, points::query_batch;
    POST "/collections/*/points/query/groups" => Query, points::query_groups;
    POST "/collections/*/points/search" => Query, points::search;
    POST "/collections/*/points/search/batch" => Query, points::search_batch;
    POST "/collections/*/points/search/groups" => Query, points::search_groups;
    POST "/collections/*/points/recommend" => Query, points::search;
    POST "/collections/*/points/recommend/batch" => Query, points::search_batch;
    POST "/collections/*/points/recommend/groups" => Query, points::search_groups;
    POST "/collections/*/points" => Get, points::retrieve;
    GET "/collections/*/points/*" => Get, points::get;
    POST "/collections/*/points/scroll" => Scan, points::scroll;
    POST "/collections/*/points/count" => Count, points::count;
    POST "/collections/*/facet" => Facets, points::facet;
    PUT "/collections/*/points" => Upsert, points::upsert;
    POST "/collections/*/points/delete" => Delete, points::delete;
    POST "/collections/*/points/batch" => Upsert, points::update_batch;
    PUT "/collections/*/points/vectors" => Upsert, points::update_vectors;
    POST "/collections/*/points/vectors/delete" => Upsert, points::delete_vectors;
    POST "/collections/*/points/payload" => UpdateAttributes, points::set_payload;
    PUT "/collections/*/points/payload" => SetAttributes, points::overwrite_payload;
    POST "/collections/*/points/payload/delete" => UpdateAttributes, points::delete_payload;
    POST "/collections/*/points/payload/clear" => SetAttributes, points::clear_payload;
    GET "/collections" => List, collections::list;
    GET "/aliases" => List, collections::aliases;
    POST "/collections/aliases" => SetMetadata, collections::change_aliases;
    GET "/collections/*" => Describe, collections::describe;
    PUT "/collections/*" => Create, collections::create;
    PATCH "/collections/*" => SetMetadata, collections::update;
    DELETE "/collections/*" => Drop, collections::delete;
    GET "/collections/*/exists" => Describe, collections::exists;
    GET "/collections/*/aliases" => Describe, collections::aliases;
    GET "/collections/*/cluster" => Describe, collections::shards;
    PUT "/collections/*/index" => SetMetadata, collections::create_index;
    DELETE "/collections/*/index/*" => SetMetadata, collections::delete_index;
    PUT "/collections/*/vectors/*" => AddField, collections::add_vector;
    GET "/" => Health, collections::version;
    GET "/healthz" => Health, collections::health;
    GET "/livez" => Health, collections::health;
    GET "/readyz" => Ready, collections::ready;
    GET "/metrics" => Metrics, collections::metrics;
    GET "/cluster" => List, collections::cluster;
}

/// The routes of Qdrant that are not served, by a segment of their paths.
const UNSUPPORTED: [(&str, &str); 7] = [
    ("snapshots", "snapshots; see `insitu backup`"),
    ("discover", "discovery queries"),
    ("matrix", "distance matrices"),
    ("shards", "shard keys"),
    ("cluster", "changing a cluster through this API"),
    ("telemetry", "telemetry; see /metrics"),
    ("vectors", "this change of a collection's vectors"),
];

/// The segments of `path` that stand where `pattern` has a `*`, if it fits.
fn parameters<'a>(pattern: &str, path: &'a str) -> Option<Vec<&'a str>> {
    let (mut segments, mut parameters) = (path.strip_suffix('/').unwrap_or(path).split('/'), Vec::new());
    for expected in pattern.trim_end_matches('/').split('/') {
        match segments.next()? {
            segment if expected == "*" => parameters.push(segment),
            segment if segment == expected => {}
            _ => return None,
        }
    }
    segments.next().is_none().then_some(parameters)
}

/// The call and the handler of a route, and the decoded parameters in its path.
fn route(method: &Method, path: &str) -> Result<(Call, Handler, Vec<String>)> {
    let mut routes = ROUTES.iter().filter(|route| route.0 == method.as_str());
    if let Some((&(_, _, call, handler), found)) = routes.find_map(|route| Some((route, parameters(route.1, path)?))) {
        let decoded = found.into_iter().map(|segment| percent_decode_str(segment).decode_utf8().map(String::from));
        let decoded = decoded.collect::<Result<_, _>>().map_err(|_| Error::Invalid("the path is not UTF-8".into()))?;
        return Ok((call, handler, decoded));
    }
    let name_at = path.starts_with("/collections/").then_some(2);
    let has = |word: &str| path.split('/').enumerate().any(|(at, segment)| segment == word && Some(at) != name_at);
    Err(match UNSUPPORTED.iter().find(|(word, _)| has(word)) {
        Some((_, what)) => unsupported(what),
        None => {
            Error::Service { code: Code::NotFound, message: format!("Not found: there is no such route for {method}") }
        }
    })
}

pub(super) async fn answer(service: Arc<Service>, middleware: &Middleware, request: Request<Body>) -> Response<Body> {
    let found = route(request.method(), request.uri().path());
    let call = found.as_ref().map_or(Call::UnknownRoute, |found| found.0);
    let handle = |request: Request<Body>| async move {
        let (_, handler, parameters) = found?;
        let timeout = query_parameter(&request, "timeout").map(|seconds| {
            let seconds = seconds.parse().ok().filter(|&seconds| seconds > 0);
            seconds.map(Duration::from_secs).ok_or_else(|| out_of_range("timeout must be 1 or more whole seconds"))
        });
        let deadline = Deadline::after(timeout.transpose()?);
        let charge = request.extensions().get::<Arc<Charge>>().expect("the middleware charges every request").clone();
        let exchange = Exchange::read(Context::new(service, charge, deadline), parameters, request).await?;
        within(deadline, call, handler(exchange)).await
    };
    let respond = |request| async move { handle(request).await.unwrap_or_else(PROTOCOL.error_response) };
    middleware.run(&PROTOCOL, call, request, respond).await
}
