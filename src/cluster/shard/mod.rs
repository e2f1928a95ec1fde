//! A shard node. It holds replicas of some slices (ranges of an index's segments), scans them for coordinators,
//! and compacts them for the compactor.

pub(super) mod scan;
mod service;
mod slices;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::FutureExt;
use tower::ServiceExt;

use self::slices::Shard;
use super::metadata::records::Role;
use super::node::Cluster;
use super::node::cache::Cache;
use super::node::session::Session;
use super::options::ShardOptions;
use crate::error::{Result, refuse};
use crate::rpc::listener::Listener;
use crate::rpc::{Keys, server_tls};

/// Runs a shard node. When `stop` completes, the node drains: it serves on until others have its slices, or until the
/// drain timeout.
pub(crate) async fn run_shard(
    cluster: Arc<Cluster>,
    options: &ShardOptions,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    cluster.workers.start()?;
    let (peers, cache) = (&options.peers, Cache::open(&options.cache)?);
    let keys = Keys::new(&peers.cluster_key, &[])?;
    let authenticated = !keys.is_empty() || peers.peer_ca.is_some() || options.insecure;
    let mut listener = Listener::bind(&options.listen, authenticated, "set --cluster-key or --peer-ca").await?;
    listener.tls = server_tls((peers.peer_cert.as_deref(), peers.peer_key.as_deref()), peers.peer_ca.as_deref())?;
    if options.advertise.is_none() && listener.address.ip().is_unspecified() {
        refuse!("coordinators cannot reach {}; say where they can with --advertise HOST:PORT", listener.address);
    }
    let name = options.advertise.clone().unwrap_or_else(|| listener.address.to_string());
    if !name.parse::<http::uri::Authority>().is_ok_and(|address| address.port().is_some()) {
        refuse!("--advertise is {name:?}; it must be HOST:PORT");
    }
    let session = Session::start(&cluster, name, Role::Shard)?;
    session.report(|node| {
        node.needs_credentials = !keys.is_empty() || peers.peer_ca.is_some();
        node.needs_credentials
    });
    let shard = Arc::new(Shard { cluster, slices: Mutex::default(), step_inputs: Default::default(), session, cache });
    let manager = shard.clone();
    shard.cluster.spawn("slice_manager", move || manager.clone().reconcile())?;
    tracing::info!("listening on {}://{}", listener.scheme(), listener.address);
    let drained = async {
        stop.await;
        tracing::info!("draining");
        let _ = tokio::time::timeout(Duration::from_millis(options.drain_timeout_ms.into()), shard.drain()).await;
        shard.session.end().await;
    };
    let router = service::router(shard.clone(), keys);
    let handler =
        move |request| router.clone().oneshot(request).map(|response| response.unwrap_or_else(|never| match never {}));
    listener.serve(handler, drained).await;
    shard.cluster.stop_tasks();
    tracing::info!("stopped");
    Ok(())
}
