//! The catalog of `insitu cluster coordinator`: the indexes that etcd lists. It reads them from the view, which is this
//! node's cached copy of the metadata in etcd.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;

use super::interface::Catalog;
use crate::actors::Workers;
use crate::cluster::{self, Cluster, ClusterEngine, ClusterOptions, PeerOptions, Peers, Role, Session};
use crate::engine::Engine;
use crate::error::Result;
use crate::monitor::locked;
use crate::quantize::Space;
use crate::record::RecordSchema;
use crate::rpc::unique_id;
use crate::runtime::Backoff;

/// How often the catalog looks for routing tables to load. A routing table is what a coordinator needs to choose a
/// query's lists and the shards that hold them.
const PRELOAD_INTERVAL: Duration = Duration::from_millis(200);

pub(crate) struct ClusterCatalog {
    cluster: Arc<Cluster>,
    peers: Arc<Peers>,
    session: Arc<Session>,
    /// The number of replicas for an index that is made through this server.
    replicas: usize,
    /// The engine of each index that has been opened, by name.
    open: Mutex<HashMap<String, Arc<ClusterEngine>>>,
}

impl ClusterCatalog {
    /// Joins the cluster as the coordinator at `address`. With a `cache` folder, it is also a candidate for compactor.
    pub(crate) fn join(
        cluster_options: &ClusterOptions,
        peer_options: &PeerOptions,
        replicas: usize,
        cache: Option<&Path>,
        workers: Arc<Workers>,
        address: SocketAddr,
    ) -> Result<Arc<Self>> {
        let (cluster, peers) = (Cluster::join(cluster_options, workers)?, Arc::new(Peers::new(peer_options)?));
        let session = Session::start(&cluster, format!("{address}-{}", &unique_id()[..8]), Role::Coordinator)?;
        cache.map(|cache| cluster::start_compactor(&cluster, &session, peer_options, cache)).transpose()?;
        let catalog = Arc::new(Self { cluster, peers, session, replicas, open: Mutex::default() });
        let preloaded = catalog.clone();
        catalog.cluster.spawn("preloader", move || preloaded.clone().keep_preloading())?;
        Ok(catalog)
    }

    /// The engine for `name` according to the view, without a request to etcd. The cached engine is replaced if the
    /// index has a new incarnation, which means that it was created again or recovered.
    fn engine(&self, name: &str) -> Result<Arc<ClusterEngine>> {
        let ((state, _), mut open) = (self.cluster.view.index(name)?, locked(&self.open));
        if let Some(engine) = open.get(name).filter(|engine| engine.incarnation == state.incarnation()) {
            return Ok(engine.clone());
        }
        let engine = Arc::new(ClusterEngine::new(self.cluster.clone(), self.peers.clone(), name, &state));
        open.insert(name.to_owned(), engine.clone());
        Ok(engine)
    }

    /// Loads each index's next routing table before searches need it, and closes the indexes that have been dropped.
    async fn keep_preloading(self: Arc<Self>) {
        let mut backoff = Backoff::new(PRELOAD_INTERVAL, 8 * PRELOAD_INTERVAL);
        self.cluster.view.until_loaded().await;
        loop {
            let (indexes, mut failed) = (self.cluster.view.indexes(), false);
            locked(&self.open).retain(|name, _| self.cluster.view.index(name).is_ok());
            for engine in indexes.keys().filter_map(|name| self.engine(name).ok()).collect::<Vec<_>>() {
                if let Err(error) = engine.preload().await {
                    tracing::debug!("an index is not prepared yet: {error}");
                    failed = true;
                }
            }
            if !failed {
                backoff.reset();
            }
            backoff.wait().await;
        }
    }
}

#[async_trait]
impl Catalog for ClusterCatalog {
    async fn names(&self) -> Result<Vec<String>> {
        self.cluster.view.refresh().await?;
        Ok(self.cluster.view.indexes().into_keys().collect())
    }

    async fn index(&self, name: &str) -> Result<Arc<dyn Engine>> {
        // The view may lag behind an index that was just created, so ask etcd before reporting that there is none.
        if self.cluster.view.index(name).is_err() {
            self.cluster.view.read_index(name).await?;
        }
        Ok(self.engine(name)?)
    }

    async fn create(&self, name: &str, space: Space, schema: RecordSchema) -> Result<bool> {
        let created = cluster::create(&self.cluster, name, (space, schema), self.replicas).await?;
        self.cluster.view.read_index(name).await.map(|_| created)
    }

    async fn remove(&self, name: &str) -> Result<()> {
        cluster::remove(&self.cluster, name).await
    }

    fn cluster(&self) -> Option<&Cluster> {
        Some(&self.cluster)
    }

    fn is_loaded(&self) -> bool {
        self.cluster.view.is_loaded()
    }

    async fn close(&self) {
        self.cluster.stop_tasks();
        self.session.end().await;
    }
}
