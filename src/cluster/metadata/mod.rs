//! The cluster's metadata in etcd: the records, the client that reads and writes them, and each node's cached view.

pub(super) mod etcd;
pub(super) mod records;
pub(super) mod view;
pub(super) mod write_ids;
