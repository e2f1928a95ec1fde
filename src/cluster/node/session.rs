//! A node's registration in etcd: its [`Node`] record, under a lease that a background task keeps renewing. If the node
//! dies, the lease expires and etcd deletes the record.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use etcdrs::LeaseId;
use tokio::sync::watch;
use tokio::time::Instant;

use super::cluster::Cluster;
use crate::cluster::metadata::records::{NODES, Node, Role};
use crate::error::Result;
use crate::monitor::locked;
use crate::runtime::{Backoff, Supervised};

/// How long after its last renewal a node is taken for dead.
const LEASE_TTL: Duration = Duration::from_secs(5);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Session {
    pub(crate) name: String,
    cluster: Arc<Cluster>,
    record: watch::Sender<Node>,
    lease: Mutex<Option<LeaseId>>,
    task: Mutex<Option<Supervised>>,
}

impl Session {
    pub(crate) fn start(cluster: &Arc<Cluster>, name: String, role: Role) -> Result<Arc<Self>> {
        let record = watch::Sender::new(Node {
            role,
            draining: false,
            slices: Default::default(),
            last_error: None,
            awaits_recovery: false,
            needs_credentials: false,
        });
        let session =
            Arc::new(Self { name, cluster: cluster.clone(), record, lease: Mutex::default(), task: Mutex::default() });
        let this = session.clone();
        *locked(&session.task) =
            Some(cluster.workers.supervisor.spawn("lease_keeper", move || this.clone().keep_alive())?);
        Ok(session)
    }

    pub(crate) fn lease(&self) -> Option<LeaseId> {
        *locked(&self.lease)
    }

    /// Changes the node's record. It is written to etcd at once if `change` returns true, and otherwise with the next
    /// renewal.
    pub(crate) fn report(&self, change: impl FnOnce(&mut Node) -> bool) {
        self.record.send_if_modified(change);
    }

    async fn keep_alive(self: Arc<Self>) {
        let (mut changes, mut written, mut renew_at) = (self.record.subscribe(), None, Instant::now());
        let mut backoff = Backoff::new(RENEWAL_INTERVAL / 8, RENEWAL_INTERVAL);
        loop {
            if let Err(error) = self.heartbeat(&mut written, &mut renew_at).await {
                tracing::debug!("this node's record is not up to date: {error}");
                backoff.wait().await;
                renew_at = Instant::now();
            } else {
                backoff.reset();
                let _ = tokio::time::timeout_at(renew_at, changes.changed()).await;
            }
        }
    }

    /// Renews the lease if `renew_at` has come, or gets a new one if it has expired. Then writes the record if it
    /// differs from `written`, which is what etcd is believed to hold.
    async fn heartbeat(&self, written: &mut Option<Node>, renew_at: &mut Instant) -> Result<()> {
        let (etcd, view, mut lease) = (&self.cluster.etcd, &self.cluster.view, self.lease());
        if Instant::now() >= *renew_at || lease.is_none() {
            *renew_at = Instant::now() + RENEWAL_INTERVAL;
            let renewed = if let Some(lease) = lease { etcd.renew(lease).await? } else { false };
            if !renewed {
                (lease, *written) = (Some(etcd.grant(LEASE_TTL).await?), None);
                *locked(&self.lease) = lease;
            }
            // A delayed copy of an earlier put, or a restored snapshot, may have replaced the record.
            written.take_if(|written| view.node(&self.name).as_deref() != Some(written));
        }
        let mut record = self.record.borrow().clone();
        if let Some(rollback) = view.rollback() {
            (record.last_error, record.awaits_recovery) = (Some(rollback), true);
        }
        if written.take().is_none_or(|written| written != record) {
            etcd.transaction().put(&format!("{NODES}{}", self.name), &record, lease).commit().await?;
        }
        *written = Some(record);
        Ok(())
    }

    /// Revokes the lease, so that no one waits for it to expire. That deletes the node's record, and the leader key if
    /// it is the elected compactor.
    pub(crate) async fn end(&self) {
        drop(locked(&self.task).take());
        let lease = locked(&self.lease).take();
        if let Some(lease) = lease {
            let _ = self.cluster.etcd.revoke(lease).await;
        }
    }
}
