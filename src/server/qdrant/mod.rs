//! Qdrant's REST and gRPC API, on one port. `docs/qdrant.md` is the manual.
//!
//! ```text
//! listener -> middleware -> rest or grpc -> service -> api -> catalog -> engine
//! ```
//!
//! Both protocols decode a request into the types of `model`. `service` answers it, and uses `mapping` to translate
//! between points and records.

mod errors;
mod grpc;
mod mapping;
mod model;
mod rest;
mod service;

use std::sync::Arc;

use axum::body::Body;
use futures_util::future::join_all;
use http::header::AUTHORIZATION;
use http::{HeaderValue, Request};

#[cfg(feature = "cli")]
pub(crate) use self::mapping::Collection;
#[cfg(feature = "cli")]
pub(crate) use self::model::{Point, PointId};
use self::service::Service;
use super::api::Api;
use super::grpc::is_grpc;
use super::middleware::Middleware;
use crate::rpc::listener::Listener;

/// Logs the address of each listener. The returned future serves them until `stop` completes, and then drains them.
pub(super) fn serve<Stop: Future<Output = ()> + Clone>(
    listeners: Vec<Listener>,
    api: &Arc<Api>,
    middleware: &Arc<Middleware>,
    stop: Stop,
) -> impl Future + use<Stop> {
    let (service, middleware) = (Arc::new(Service::new(api.clone())), middleware.clone());
    let handler = move |request: Request<Body>| {
        let (service, middleware, request) = (service.clone(), middleware.clone(), with_bearer_key(request));
        async move {
            match is_grpc(request.headers()) {
                true => grpc::answer(service, &middleware, request).await,
                false => rest::answer(service, &middleware, request).await,
            }
        }
    };
    join_all(listeners.into_iter().map(|listener| {
        tracing::info!("serving Qdrant's API at {}://{}", listener.scheme(), listener.address);
        listener.serve(handler.clone(), stop.clone())
    }))
}

/// Moves a key from the `api-key` header to where the middleware looks for it.
fn with_bearer_key(mut request: Request<Body>) -> Request<Body> {
    let key = request.headers_mut().remove("api-key");
    if let Some(Ok(mut bearer)) = key.map(|key| HeaderValue::from_bytes(&[b"Bearer ", key.as_bytes()].concat())) {
        bearer.set_sensitive(true);
        request.headers_mut().insert(AUTHORIZATION, bearer);
    }
    request
}
