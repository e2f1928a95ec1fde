//! The resources that the elected compactor's tasks share. The loops that use them are in [`super::leader`].

use std::sync::Arc;

use crate::cluster::metadata::records::Leader;
use crate::cluster::node::Cluster;
use crate::cluster::node::cache::Cache;
use crate::cluster::node::peers::Peers;

/// One period in which this node is the leader.
pub(super) struct Term {
    pub(super) cluster: Arc<Cluster>,
    pub(super) cache: Arc<Cache>,
    pub(super) peers: Arc<Peers>,
    pub(super) leader: Leader,
}
