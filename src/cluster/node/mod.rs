//! What all roles of node share: the connections to etcd, the object store and shard nodes, a lease, a file cache,
//! replicas that follow an index's log, and the journal that backs up etcd.

pub(super) mod batch;
pub(super) mod cache;
mod cluster;
pub(super) mod journal;
pub(super) mod peers;
pub(super) mod replica;
pub(super) mod session;
mod snapshots;
pub(super) mod step_request;
pub(super) mod steps;

pub(crate) use cluster::Cluster;
