//! One node's connections to etcd and the object store, and its supervised background tasks.

use std::sync::{Arc, Mutex};

use crate::actors::Workers;
use crate::cluster::metadata::etcd::Etcd;
use crate::cluster::metadata::view::View;
use crate::cluster::objects::Objects;
use crate::cluster::options::ClusterOptions;
use crate::error::Result;
use crate::monitor::{Monitor, locked};
use crate::runtime::{Supervised, blocking};

/// A node's handle on the cluster, shared by all its tasks.
pub(crate) struct Cluster {
    pub(crate) etcd: Arc<Etcd>,
    pub(crate) objects: Objects,
    /// This node's cached copy of the metadata in etcd.
    pub(crate) view: Arc<View>,
    pub(crate) workers: Arc<Workers>,
    tasks: Mutex<Vec<Supervised>>,
}

impl Cluster {
    /// Starts following etcd. Neither etcd nor the store needs to be up yet.
    pub(crate) fn join(options: &ClusterOptions, workers: Arc<Workers>) -> Result<Arc<Self>> {
        let etcd = Arc::new(Etcd::connect(&options.etcd)?);
        let (objects, view) = (Objects::open(&options.store)?, Arc::new(View::new(etcd.clone())));
        let cluster = Arc::new(Self { etcd, objects, view: view.clone(), workers, tasks: Mutex::default() });
        cluster.spawn("etcd_watcher", move || view.clone().follow()).map(|()| cluster)
    }

    /// Runs the task that `start` makes, and restarts it if it dies, until [`Cluster::stop_tasks`].
    pub(crate) fn spawn<F>(&self, name: &'static str, start: impl FnMut() -> F + Send + 'static) -> Result<()>
    where
        F: Future<Output = ()> + Send,
    {
        self.workers.supervisor.spawn(name, start).map(|task| locked(&self.tasks).push(task))
    }

    pub(crate) fn stop_tasks(&self) {
        locked(&self.tasks).clear();
    }

    /// Runs CPU-bound `work` on the rayon pool for writes, so that it does not hold up searches.
    pub(crate) async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let workers = self.workers.clone();
        blocking(move || workers.pools.run_write(&Monitor::default(), None, work)).await
    }
}
