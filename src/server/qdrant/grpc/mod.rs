//! The gRPC services: which method a request names, and how its answer or error is sent.

// Installed clients still send and read the fields that the API has deprecated.
#![allow(deprecated)]

mod collections;
mod exchange;
mod filter;
mod json_form;
mod points;
mod query;
mod settings;
mod updates;
mod values;

use std::sync::Arc;

use axum::body::Body;
use futures_util::future::BoxFuture;
use http::{Request, Response};

use self::exchange::{Exchange, Reply};
use super::service::{Context, Service};
use crate::error::{Code, Error};
use crate::request::Deadline;
use crate::rpc::listener::{Charge, gzip};
use crate::rpc::{Access, grpc_timeout};
use crate::server::call::Call;
use crate::server::grpc::PROTOCOL;
use crate::server::middleware::{Middleware, within};

/// The largest message of a call that needs no key. Only health checks need none.
const MAX_PUBLIC_MESSAGE_BYTES: usize = 1 << 10;

type Handler = fn(Exchange) -> BoxFuture<'static, Reply>;

macro_rules! methods {
    ($($path:literal => $call:ident, $handler:path;)+) => {
        /// The call and the handler of the method at `path`.
        fn method(path: &str) -> Option<(Call, Handler)> {
            match path {
                $($path => Some((Call::$call, |exchange| Box::pin($handler(exchange)))),)+
                _ => None,
            }
        }
    };
}

methods! {
    "/qdrant.Points/Query" => Query, query::query;
    "/qdrant.Points/QueryBatch" => Query, query::query_batch;
    "/qdrant.Points/QueryGroups" => Query, query::query_groups;
    "/qdrant.Points/Search" => Query, query::search;
    "/qdrant.Points/SearchBatch" => Query, query::search_batch;
    "/qdrant.Points/SearchGroups" => Query, query::search_groups;
    "/qdrant.Points/Recommend" => Query, query::recommend;
    "/qdrant.Points/RecommendBatch" => Query, query::recommend_batch;
    "/qdrant.Points/RecommendGroups" => Query, query::recommend_groups;
    "/qdrant.Points/Get" => Get, points::get;
    "/qdrant.Points/Scroll" => Scan, points::scroll;
    "/qdrant.Points/Count" => Count, points::count;
    "/qdrant.Points/Facet" => Facets, points::facet;
    "/qdrant.Points/Upsert" => Upsert, updates::upsert;
    "/qdrant.Points/Delete" => Delete, updates::delete;
    "/qdrant.Points/UpdateBatch" => Upsert, updates::update_batch;
    "/qdrant.Points/UpdateVectors" => Upsert, updates::update_vectors;
    "/qdrant.Points/DeleteVectors" => Upsert, updates::delete_vectors;
    "/qdrant.Points/SetPayload" => UpdateAttributes, updates::set_payload;
    "/qdrant.Points/OverwritePayload" => SetAttributes, updates::overwrite_payload;
    "/qdrant.Points/DeletePayload" => UpdateAttributes, updates::delete_payload;
    "/qdrant.Points/ClearPayload" => SetAttributes, updates::clear_payload;
    "/qdrant.Points/CreateFieldIndex" => SetMetadata, collections::create_index;
    "/qdrant.Points/DeleteFieldIndex" => SetMetadata, collections::delete_index;
    "/qdrant.Points/CreateVectorName" => AddField, collections::add_vector;
    "/qdrant.Collections/List" => List, collections::list;
    "/qdrant.Collections/Get" => Describe, collections::describe;
    "/qdrant.Collections/CollectionExists" => Describe, collections::exists;
    "/qdrant.Collections/CollectionClusterInfo" => Describe, collections::shards;
    "/qdrant.Collections/Create" => Create, collections::create;
    "/qdrant.Collections/Update" => SetMetadata, collections::update;
    "/qdrant.Collections/Delete" => Drop, collections::delete;
    "/qdrant.Collections/ListAliases" => List, collections::aliases;
    "/qdrant.Collections/ListCollectionAliases" => Describe, collections::collection_aliases;
    "/qdrant.Collections/UpdateAliases" => SetMetadata, collections::change_aliases;
    "/qdrant.Qdrant/HealthCheck" => Health, collections::version;
    "/grpc.health.v1.Health/Check" => Ready, collections::health;
}

pub(super) async fn answer(service: Arc<Service>, middleware: &Middleware, request: Request<Body>) -> Response<Body> {
    let found = method(request.uri().path());
    let call = found.map_or(Call::UnknownRoute, |found| found.0);
    let respond = |request: Request<Body>| async move {
        let Some((_, handler)) = found else {
            let message = "insitu does not support this method".to_owned();
            return (PROTOCOL.error_response)(Error::Service { code: Code::MethodNotAllowed, message });
        };
        let deadline = Deadline::after(grpc_timeout(request.headers()));
        let charge = request.extensions().get::<Arc<Charge>>().expect("the middleware charges every request").clone();
        let context = Context::new(service, charge.clone(), deadline);
        let limit = if call.access() == Access::Public { MAX_PUBLIC_MESSAGE_BYTES } else { context.api().max_body };
        let handle = |request| async move {
            let reply = within(deadline, call, async { handler(Exchange::read(context, request, limit).await?).await });
            Ok(reply.await.unwrap_or_else(PROTOCOL.error_response))
        };
        gzip::accept(request, limit, charge, handle).await
    };
    middleware.run(&PROTOCOL, call, request, respond).await
}
