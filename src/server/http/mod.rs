//! The HTTP front end: an axum router, and the OpenAPI document that is generated from its routes and types.

mod bodies;
#[cfg(feature = "cluster")]
mod cluster;
mod delivery;
mod extract;
mod fields;
mod ids;
mod openapi;
mod records;
mod responses;
mod routes;
mod schemas;
mod trees;

use std::sync::Arc;

use axum::body::HttpBody;
use axum::extract::{MatchedPath, Request};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use bytes::Bytes;
use http::Uri;
use http::header::{ALLOW, CONTENT_LENGTH};
use utoipa_axum::router::{OpenApiRouter, UtoipaMethodRouter, UtoipaMethodRouterExt};
use utoipa_axum::routes;

pub(super) use self::extract::{parse_json, read_body};
use self::responses::{Failure, PROTOCOL};
use super::api::Api;
use super::call::Call;
use super::console;
use super::middleware::Middleware;
use crate::error::{Code, Error};

pub(super) fn router(api: &Arc<Api>, middleware: &Arc<Middleware>) -> Router {
    let guard = |call: Call| {
        let middleware = middleware.clone();
        from_fn(move |request: Request, next: Next| {
            let middleware = middleware.clone();
            async move {
                middleware.run(&PROTOCOL, call, request, async |request| with_length(next.run(request).await)).await
            }
        })
    };
    let table: [(Call, UtoipaMethodRouter<Arc<Api>>); _] = [
        (Call::Health, routes!(routes::health)),
        (Call::Ready, routes!(routes::ready)),
        (Call::Metrics, routes!(routes::metrics)),
        (Call::OpenApi, routes!(routes::openapi)),
        (Call::List, routes!(routes::list)),
        (Call::Create, routes!(routes::create)),
        (Call::Describe, routes!(routes::describe)),
        (Call::Drop, routes!(routes::drop_index)),
        (Call::Search, routes!(routes::search)),
        (Call::Upsert, routes!(routes::upsert)),
        (Call::SetAttributes, routes!(routes::set_attributes)),
        (Call::Delete, routes!(routes::delete)),
        (Call::Count, routes!(routes::count)),
        (Call::Get, routes!(routes::get)),
        (Call::Compact, routes!(routes::compact)),
        (Call::Query, routes!(records::query)),
        (Call::Scan, routes!(records::scan)),
        (Call::Facets, routes!(records::facets)),
        (Call::UpdateAttributes, routes!(records::update_attributes)),
        (Call::Schema, routes!(records::schema)),
        (Call::AddField, routes!(records::add_field)),
        (Call::SetMetadata, routes!(records::set_metadata)),
    ];
    #[cfg(feature = "cluster")]
    let table = table.into_iter().chain(api.catalog.cluster().map(|_| (Call::ClusterStatus, routes!(cluster::status))));
    let mut router = OpenApiRouter::with_openapi(openapi::base());
    for (call, (schemas, mut paths, handler)) in table {
        openapi::complete_operations(&mut paths, call);
        router = router.routes((schemas, paths, handler).map(|handler| handler.route_layer(guard(call))));
    }
    let (router, document) = router.split_for_parts();
    let text = routes::Document(Bytes::from(serde_json::to_vec(&document).expect("plain data always encodes")));

    let refusal = |code, message| Failure(Error::Service { code, message });
    let not_found = move || refusal(Code::NotFound, "there is no such route; /openapi.json lists them".into());
    let fallback_middleware = middleware.clone();
    let console_or_not_found = move |request: Request| async move {
        let (call, response) = match console::respond(&request) {
            Some(response) => (Call::Console, response),
            None => (Call::UnknownRoute, not_found().into_response()),
        };
        fallback_middleware.run(&PROTOCOL, call, request, |_| std::future::ready(with_length(response))).await
    };
    let document = Arc::new(document);
    let wrong_method = move |path: MatchedPath| {
        let methods = openapi::allowed_methods(&document, path.as_str());
        async move {
            ([(ALLOW, methods.clone())], refusal(Code::MethodNotAllowed, format!("this route takes {methods}")))
                .into_response()
        }
    };
    router
        .method_not_allowed_fallback(axum::handler::Handler::layer(wrong_method, guard(Call::UnknownRoute)))
        .fallback(console_or_not_found)
        .layer(Extension(text))
        .with_state(api.clone())
}

/// States the body's length, which the middleware's metering would hide from axum.
fn with_length(mut response: Response) -> Response {
    let length = response.body().size_hint().exact();
    response.headers_mut().extend(length.map(|length| (CONTENT_LENGTH, length.into())));
    response
}

/// Makes `/v1/indexes/` mean `/v1/indexes`, and likewise for every route.
pub(super) fn without_trailing_slash(mut request: Request) -> Request {
    let Some(path) = request.uri().path().strip_suffix('/').filter(|path| !path.is_empty()) else { return request };
    // The rest of the URI is kept, because over HTTP/2 the check of a request's origin finds the host there.
    let mut parts = request.uri().clone().into_parts();
    parts.path_and_query = path.parse().ok();
    if let Ok(uri) = Uri::from_parts(parts) {
        *request.uri_mut() = uri;
        request.extensions_mut().insert(console::HadTrailingSlash);
    }
    request
}
