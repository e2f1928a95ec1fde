//! Starts a server, and runs it until the process is told to stop.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::body::Body;
use futures_util::FutureExt;
use futures_util::future::Either;
use tower::ServiceExt;

use super::api::Api;
use super::catalog::{Catalog, FolderCatalog};
use super::metrics::Metrics;
use super::middleware::Middleware;
use super::origin::NamedHosts;
use super::settings::Settings;
use super::{grpc, http};
use crate::OpenOptions;
use crate::actors::{Admission, DEFAULT_AUDIT_SHARE, Workers};
use crate::error::Result;
use crate::rpc::listener::{Listener, run_node, stop_signal};
use crate::rpc::{Keys, server_tls};
use crate::runtime::{Pools, blocking};

const DEFAULT_MAX_OPEN_INDEXES: usize = 128;
/// File descriptors to ask the system for: an upper estimate for each open index, and for connections and the rest.
const FILES_PER_INDEX: u64 = 8;
const FILES_BESIDE_INDEXES: u64 = 8192;

/// Serves the index in `folder`, or all the indexes in it.
pub(crate) fn serve_folder(folder: &Path, settings: Settings) -> Result<()> {
    let (folder, options) = (folder.to_owned(), OpenOptions::default().read_only(settings.read_only == Some(true)));
    let options = match settings.cache_size {
        Some(bytes) => options.cache(bytes),
        None => options,
    };
    let max_open = settings.max_open_indexes.unwrap_or(DEFAULT_MAX_OPEN_INDEXES);
    let open = async |workers, _| {
        // If the limit stays too low, the calls that run out of files say so.
        let _ = rlimit::increase_nofile_limit(FILES_PER_INDEX * max_open as u64 + FILES_BESIDE_INDEXES);
        Ok(Arc::new(blocking(move || FolderCatalog::open_with(&folder, workers, options, max_open)).await?) as _)
    };
    run(&settings, |threads| threads, open)
}

/// Serves a cluster's indexes. With a `cache` folder, this node is also a candidate for the elected compactor.
#[cfg(feature = "cluster")]
pub(crate) fn serve_cluster(
    cluster_options: &crate::cluster::ClusterOptions,
    peers: &crate::cluster::PeerOptions,
    replicas: usize,
    cache: Option<&Path>,
    settings: Settings,
) -> Result<()> {
    let open = async |workers, address| {
        Ok(super::catalog::ClusterCatalog::join(cluster_options, peers, replicas, cache, workers, address)? as _)
    };
    // Most of a search's time is spent waiting for shards, so more run at once than there are threads.
    run(&settings, |threads| 2 * threads.max(4), open)
}

/// Binds the port, then serves the catalog that `open` returns. `slots` gives the number of searches to run at once
/// on so many threads.
fn run(
    settings: &Settings,
    slots: fn(usize) -> usize,
    open: impl AsyncFnOnce(Arc<Workers>, SocketAddr) -> Result<Arc<dyn Catalog>>,
) -> Result<()> {
    settings.check()?;
    let (pools, metrics) = (Pools::new(settings.threads)?, Arc::new(Metrics::new()));
    let max_wait = Duration::from_millis(settings.max_queue_ms.unwrap_or(1000));
    let audit_share = settings.audit_share.unwrap_or(DEFAULT_AUDIT_SHARE);
    let admission = Admission { slots: slots(pools.threads()), max_wait, audit_share, observer: Some(metrics.clone()) };
    let workers = Workers::dedicated(pools, admission, settings.device.as_deref().unwrap_or("auto").parse()?)?;
    run_node(workers.threads(), async {
        workers.start()?;
        let keys = Keys::new(
            settings.api_key.as_deref().unwrap_or_default(),
            settings.read_key.as_deref().unwrap_or_default(),
        )?;
        let authenticated = !keys.is_empty() || settings.tls_client_ca.is_some() || settings.insecure == Some(true);
        let listener = bind(settings.listen(), authenticated, settings).await?;
        let mut qdrant_listeners = Vec::new();
        for address in settings.qdrant_listen.iter().flatten() {
            qdrant_listeners.push(bind(address, authenticated, settings).await?);
        }
        let stop = stop_signal()?;
        let catalog = open(workers.clone(), listener.address).await?;
        let api = Arc::new(Api::new(catalog, workers.supervisor.clone(), metrics, settings));
        let middleware =
            Arc::new(Middleware::new(api.clone(), keys, NamedHosts::of(settings), listener.client_timeout));
        let (grpc, http) = (Arc::new(grpc::Services::new(&api, middleware.clone())?), http::router(&api, &middleware));
        let handler = move |request: ::http::Request<Body>| match grpc::is_grpc(request.headers()) {
            true => Either::Left(grpc.clone().answer(request)),
            false => {
                let response = http.clone().oneshot(http::without_trailing_slash(request));
                Either::Right(async { response.await.unwrap_or_else(|never| match never {}) })
            }
        };
        let draining = async {
            stop.await;
            tracing::info!("draining");
            api.draining.store(true, Relaxed);
        };
        let draining = draining.shared();
        #[cfg(feature = "qdrant")]
        let qdrant = super::qdrant::serve(qdrant_listeners, &api, &middleware, draining.clone());
        #[cfg(not(feature = "qdrant"))]
        let qdrant = async {};
        tracing::info!("listening on {}://{}", listener.scheme(), listener.address);
        tokio::join!(listener.serve(handler, draining), qdrant);
        api.catalog.close().await;
        tracing::info!("stopped");
        Ok(())
    })
}

async fn bind(address: &str, authenticated: bool, settings: &Settings) -> Result<Listener> {
    let mut listener = Listener::bind(address, authenticated, "set --api-key").await?;
    listener.tls =
        server_tls((settings.tls_cert.as_deref(), settings.tls_key.as_deref()), settings.tls_client_ca.as_deref())?;
    listener.max_connections = settings.max_connections.unwrap_or(listener.max_connections);
    listener.client_timeout = settings.client_timeout_ms.map_or(listener.client_timeout, Duration::from_millis);
    listener.drain_timeout = settings.drain_timeout_ms.map_or(listener.drain_timeout, Duration::from_millis);
    Ok(listener)
}
