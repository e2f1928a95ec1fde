//! The endpoint: gRPC and HTTP on one port, in front of the coordinator actor.
//!
//! ```text
//! listener -> gate -> grpc or rest -> api -> coordinator -> backend
//! ```

mod api;
mod audit;
mod backend;
mod coordinator;
mod gate;
mod grpc;
mod json;
mod local;
mod metrics;
mod recent;
mod rest;
mod settings;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};

use self::api::Api;
use self::backend::Catalog;
use self::gate::Gate;
use self::local::Folder;
pub(crate) use self::settings::{LogFormat, Settings, size};
use crate::actors::Workers;
use crate::error::{Error, Result};
use crate::rpc::{self, Door, Keys, blocking, server_tls};

/// Serves the index in `folder`, or all those in it, until the process is told to stop.
pub(crate) fn serve_folder(folder: &Path, settings: Settings) -> Result<()> {
    run(&settings, async |workers| {
        let (folder, read_only) = (folder.to_owned(), settings.read_only == Some(true));
        Ok(Arc::new(blocking(move || Folder::open(&folder, workers, read_only)).await?) as _)
    })
}

/// Opens the port, then the catalog that `open` gives, and serves it.
fn run(settings: &Settings, open: impl AsyncFnOnce(Arc<Workers>) -> Result<Arc<dyn Catalog>>) -> Result<()> {
    settings.check()?;
    let workers = Arc::new(Workers::new(settings.threads)?);
    // These threads only move bytes, and one keeps several computing threads busy.
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(workers.threads().div_ceil(4))
        .thread_name("insitu-net")
        .enable_all()
        .build();
    let runtime = runtime.map_err(|error| Error::Internal(format!("the server's threads did not start: {error}")))?;
    let served = runtime.block_on(async {
        let keys = Keys::new(
            settings.api_key.as_deref().unwrap_or_default(),
            settings.read_key.as_deref().unwrap_or_default(),
        )?;
        let guarded = !keys.is_empty() || settings.tls_client_ca.is_some() || settings.insecure == Some(true);
        let mut door = Door::open(settings.listen(), guarded, "set --api-key").await?;
        door.tls =
            server_tls((settings.tls_cert.as_deref(), settings.tls_key.as_deref()), settings.tls_client_ca.as_deref())?;
        door.connections = settings.max_connections.unwrap_or(door.connections);
        door.patience = settings.client_timeout_ms.map_or(door.patience, Duration::from_millis);
        door.drain = settings.drain_timeout_ms.map_or(door.drain, Duration::from_millis);
        let stop = stop_signal()?;
        let api = Arc::new(Api::start(open(workers).await?, settings).await?);
        let gate = Arc::new(Gate::new(api.clone(), keys, door.patience));
        tracing::info!("listening on {}://{}", door.scheme(), door.address);
        let draining = async {
            stop.await;
            tracing::info!("draining");
            api.draining.store(true, Relaxed);
        };
        rpc::serve(door, gate, draining).await;
        api.catalog.close().await;
        tracing::info!("stopped");
        Ok(())
    });
    runtime.shutdown_background();
    served
}

/// Is over at the first SIGTERM or Ctrl-C. A second ends the process at once.
fn stop_signal() -> Result<impl Future<Output = ()>> {
    let catch = |kind| signal(kind).map_err(|error| Error::Internal(format!("signals cannot be caught: {error}")));
    let (mut terminate, mut interrupt) = (catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?);
    let (stop, stopped) = tokio::sync::oneshot::channel();
    tokio::spawn(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        let _ = stop.send(());
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        std::process::exit(130);
    });
    Ok(async { drop(stopped.await) })
}
