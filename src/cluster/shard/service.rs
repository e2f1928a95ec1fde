//! The endpoint of a shard node: the gRPC service that other nodes call, and HTTP routes for health and metrics.
//!
//! A coordinator's request has a pin, which names a slice (a range of an index's segments) and the number of writes that the
//! answer must reflect. The coordinator puts this node's address before an error message, so "it" in one is this node.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::middleware::{Next, from_fn};
use axum::routing::get;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use tonic::{Request, Response, Status};

use super::scan::{decode_batch, look_up};
use super::slices::Shard;
use crate::engine::{LocalSlice, answer};
use crate::error::{Code, Error, Result, fail};
use crate::monitor::locked;
use crate::rpc::listener::{
    Budget, METRICS_CONTENT_TYPE, component_metrics, meter_request, meter_response, render_metrics,
};
use crate::rpc::shard::shard_server::{self, SERVICE_NAME, ShardServer};
use crate::rpc::{Access, Keys, http_status, shard};
use crate::runtime::{blocking, cancellable};
use crate::store::Version;

/// The largest request, and also the memory budget for all that are under way.
const MAX_REQUEST_BYTES: usize = 1 << 30;
/// How long a coordinator may stall while it sends a request.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) fn router(shard: Arc<Shard>, keys: Keys) -> Router {
    let (keys, budget, cluster) = (Arc::new(keys), Budget::new(MAX_REQUEST_BYTES), shard.cluster.clone());
    let as_http = |error: Error| (http_status(error.code()), error.to_string());
    let (metrics_keys, supervisor) = (keys.clone(), cluster.workers.supervisor.clone());
    let metrics = async move |headers: http::HeaderMap| {
        let text = || ([(CONTENT_TYPE, METRICS_CONTENT_TYPE)], render_metrics(&[&component_metrics(&supervisor)]));
        metrics_keys.check(&headers, Access::Read).map(|()| text()).map_err(as_http)
    };
    // A node that has read etcd once stays ready without it, for the searches that allow stale results.
    let ready = async move || {
        cluster
            .workers
            .supervisor
            .check_running()
            .map_err(as_http)
            .map(|()| if cluster.view.is_loaded() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE })
    };
    let middleware = from_fn(move |request: http::Request<Body>, next: Next| {
        let admitted = keys.check(request.headers(), Access::Write).and_then(|()| budget.admit(false));
        async move {
            let charge = match admitted {
                Ok(charge) => charge,
                Err(error) => return error.into_status().into_http(),
            };
            let (request, activity) = meter_request(request, &charge, REQUEST_TIMEOUT);
            meter_response(next.run(request).await, charge, activity)
        }
    });
    Router::new()
        .route_service(
            &format!("/{SERVICE_NAME}/{{method}}"),
            ShardServer::new(ShardService(shard)).max_decoding_message_size(MAX_REQUEST_BYTES),
        )
        .route_layer(middleware)
        .route("/healthz", get(async || {}))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(())
}

struct ShardService(Arc<Shard>);

impl ShardService {
    /// The version of a slice that `pin` names. The replica first catches up with the log if it is behind.
    async fn pinned(&self, pin: Option<shard::Pin>) -> Result<Arc<Version>> {
        let pin = pin.unwrap_or_default();
        let Some(replica) = locked(&self.0.slices).get(&pin.slice).and_then(|local| local.replica.clone()) else {
            fail!(Code::Unavailable, "it does not hold the slice");
        };
        if replica.newest().0 < pin.sequence {
            let recent: Vec<_> = serde_json::from_slice(&pin.recent).unwrap_or_default();
            let behind = |error| Error::Service {
                code: Code::Unavailable,
                message: format!("it is behind, and could not catch up: {error}"),
            };
            replica.catch_up(&self.0.cluster, pin.sequence, &recent).await.map_err(behind)?;
        }
        if pin.hold {
            replica.hold(pin.sequence);
        }
        replica.at(pin.sequence, pin.or_later)
    }
}

#[tonic::async_trait]
impl shard_server::Shard for ShardService {
    async fn scan(&self, request: Request<shard::ScanRequest>) -> Result<Response<shard::ScanResponse>, Status> {
        let (mut request, workers) = (request.into_inner(), self.0.cluster.workers.clone());
        let version = self.pinned(request.pin.take()).await.map_err(Error::into_status)?;
        let scan = cancellable(move |interrupt| {
            let is_audit = request.background;
            Ok(workers.search_locally(decode_batch(version, request)?, is_audit, Some(interrupt))?.found.to_wire())
        });
        scan.await.map(Response::new).map_err(Error::into_status)
    }

    async fn read(&self, request: Request<shard::ReadRequest>) -> Result<Response<shard::ReadResponse>, Status> {
        let (shard::ReadRequest { pin, name, request }, workers) =
            (request.into_inner(), self.0.cluster.workers.clone());
        let version = self.pinned(pin).await.map_err(Error::into_status)?;
        let read = cancellable(move |interrupt| {
            answer(
                &name,
                &request,
                &LocalSlice { version, workers: &workers, correction: 1.0, interrupt: Some(interrupt) },
            )
        });
        read.await.map(|answer| Response::new(shard::ReadResponse { answer })).map_err(Error::into_status)
    }

    async fn compact(
        &self,
        request: Request<shard::CompactRequest>,
    ) -> Result<Response<shard::CompactResponse>, Status> {
        let answer = self.0.run_step(request.into_inner().request).await;
        answer.map(|answer| Response::new(shard::CompactResponse { answer })).map_err(Error::into_status)
    }

    async fn lookup(&self, request: Request<shard::LookupRequest>) -> Result<Response<shard::LookupResponse>, Status> {
        let mut request = request.into_inner();
        let version = self.pinned(request.pin.take()).await.map_err(Error::into_status)?;
        blocking(move || look_up(version, &request)).await.map(Response::new).map_err(Error::into_status)
    }
}
