//! The gRPC front end. It routes a request to its service: `insitu.v1.Indexes`, `insitu.v1.Records`, health or reflection.

mod indexes;
mod records;
mod reply;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::response::IntoResponse;
use http::{HeaderMap, Request, Response};
use tokio::sync::Mutex;
use tonic::Status;
use tonic::server::NamedService;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;
use tower::{Service, ServiceExt};

use self::indexes::IndexesService;
use self::records::RecordsService;
use super::api::Api;
use super::call::Call;
use super::middleware::{Middleware, Protocol, within};
use crate::error::{Error, Result};
use crate::request::Deadline;
use crate::rpc::listener::{Charge, gzip};
use crate::rpc::v1::indexes_server::{IndexesServer, SERVICE_NAME};
use crate::rpc::v1::records_server::{RecordsServer, SERVICE_NAME as RECORDS};
use crate::rpc::{Access, grpc_timeout, v1};
use crate::runtime::Supervised;

/// How soon a client that watches the health service learns of a change.
const HEALTH_INTERVAL: Duration = Duration::from_millis(100);
/// The most bytes that a compressed message may expand to in a call that needs no key.
const MAX_PUBLIC_MESSAGE_BYTES: usize = 64 << 10;

pub(super) const PROTOCOL: Protocol = Protocol {
    error_response: |error| error.into_status().into_http(),
    // A call that fails before its first message has its status in the headers.
    error_of: |response| {
        let status = Status::from_header_map(response.headers()).filter(|status| status.code() != tonic::Code::Ok);
        status.map(|status| Error::from_status(&status, "gRPC"))
    },
};

pub(super) fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(http::header::CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

/// Keeps the health service's status equal to the server's readiness.
struct Health {
    api: Arc<Api>,
    reporter: HealthReporter,
    reported: Mutex<Option<ServingStatus>>,
}

impl Health {
    async fn refresh(&self) {
        let mut reported = self.reported.lock().await;
        let status = if self.api.check_ready().is_ok() { ServingStatus::Serving } else { ServingStatus::NotServing };
        if *reported != Some(status) {
            for service in ["", SERVICE_NAME, RECORDS] {
                self.reporter.set_service_status(service, status).await;
            }
            *reported = Some(status);
        }
    }

    async fn keep_refreshing(self: Arc<Self>) {
        loop {
            self.refresh().await;
            tokio::time::sleep(HEALTH_INTERVAL).await;
        }
    }
}

/// A router with the methods of one service.
fn route<S>(service: S) -> Router
where
    S: NamedService + Service<Request<Body>, Error = Infallible> + Clone + Send + Sync + 'static,
    S::Response: IntoResponse,
    S::Future: Send + 'static,
{
    Router::new().route_service(&format!("/{}/{{method}}", S::NAME), service)
}

fn unimplemented() -> Response<Body> {
    Status::unimplemented("there is no such service or method").into_http()
}

pub(super) struct Services {
    router: Router,
    middleware: Arc<Middleware>,
    health: Arc<Health>,
    _health_task: Supervised,
}

impl Services {
    pub(super) fn new(api: &Arc<Api>, middleware: Arc<Middleware>) -> Result<Self> {
        let (reporter, health_service) = tonic_health::server::health_reporter();
        let health = Arc::new(Health { api: api.clone(), reporter, reported: Mutex::default() });
        let refreshed = health.clone();
        let _health_task = api.supervisor.spawn("health_reporter", move || refreshed.clone().keep_refreshing())?;
        let reflection = || {
            let builder =
                tonic_reflection::server::Builder::configure().register_encoded_file_descriptor_set(v1::DESCRIPTORS);
            builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let router = route(IndexesServer::new(IndexesService(api.clone())).max_decoding_message_size(api.max_body))
            .merge(route(RecordsServer::new(RecordsService(api.clone())).max_decoding_message_size(api.max_body)))
            .merge(route(health_service))
            .merge(route(reflection().build_v1().expect("the descriptors were made by the build")))
            .merge(route(reflection().build_v1alpha().expect("the descriptors were made by the build")))
            .fallback(async || unimplemented())
            .with_state(());
        Ok(Self { router, middleware, health, _health_task })
    }

    pub(super) async fn answer(self: Arc<Self>, request: Request<Body>) -> Response<Body> {
        let call = call_of(request.uri().path());
        self.middleware.run(&PROTOCOL, call, request, |request| self.dispatch(call, request)).await
    }

    async fn dispatch(&self, call: Call, mut request: Request<Body>) -> Response<Body> {
        match call {
            Call::UnknownRoute | Call::UnknownMethod => return unimplemented(),
            Call::Health => self.health.refresh().await,
            _ => {}
        }
        let deadline = Deadline::after(grpc_timeout(request.headers()));
        request.extensions_mut().insert(deadline);
        let charge = request.extensions().get::<Arc<Charge>>().expect("the middleware charges every request").clone();
        let limit = if call.access() == Access::Public { MAX_PUBLIC_MESSAGE_BYTES } else { self.health.api.max_body };
        let answer =
            async { Ok(gzip::accept(request, limit, charge, |request| self.router.clone().oneshot(request)).await) };
        within(deadline, call, answer).await.unwrap_or_else(PROTOCOL.error_response)
    }
}

/// The call that a gRPC path names.
fn call_of(path: &str) -> Call {
    match path.strip_prefix('/').and_then(|path| path.split_once('/')) {
        Some((SERVICE_NAME, "Create")) => Call::Create,
        Some((SERVICE_NAME, "List")) => Call::List,
        Some((SERVICE_NAME, "Describe")) => Call::Describe,
        Some((SERVICE_NAME, "Drop")) => Call::Drop,
        Some((SERVICE_NAME, "Search")) => Call::Search,
        Some((SERVICE_NAME, "Upsert")) => Call::Upsert,
        Some((SERVICE_NAME, "BulkUpsert")) => Call::BulkUpsert,
        Some((SERVICE_NAME, "SetAttributes")) => Call::SetAttributes,
        Some((SERVICE_NAME, "Count")) => Call::Count,
        Some((SERVICE_NAME, "Delete")) => Call::Delete,
        Some((SERVICE_NAME, "Get")) => Call::Get,
        Some((SERVICE_NAME, "Compact")) => Call::Compact,
        Some((RECORDS, "Query")) => Call::Query,
        Some((RECORDS, "Scan")) => Call::Scan,
        Some((RECORDS, "Facets")) => Call::Facets,
        Some((RECORDS, "UpdateAttributes")) => Call::UpdateAttributes,
        Some((RECORDS, "GetSchema")) => Call::Schema,
        Some((RECORDS, "AddField")) => Call::AddField,
        Some((RECORDS, "SetMetadata")) => Call::SetMetadata,
        Some((SERVICE_NAME | RECORDS, _)) => Call::UnknownMethod,
        Some(("grpc.health.v1.Health", _)) => Call::Health,
        Some((service, _)) if service.starts_with("grpc.reflection.") => Call::Reflection,
        _ => Call::UnknownRoute,
    }
}
