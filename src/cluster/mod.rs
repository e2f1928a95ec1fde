//! A cluster: indexes whose IVF lists are sharded over hosts. etcd orders the writes and holds the metadata, an object
//! store holds the data, and nodes only cache it. `docs/cluster.md` describes the protocol.
//!
//! | Term | Meaning |
//! |---|---|
//! | generation | An immutable, numbered snapshot of an index in the object store. |
//! | log | An index's writes in order. etcd holds the entries, and the store holds each entry's batch of rows. |
//! | slice | A range of a generation's segments: the unit of sharding and replication. |
//! | layout | A generation's slices, and the shard nodes that are assigned to each. |
//! | view | A node's cached copy of the metadata in etcd. |
//! | journal | Checkpoints of that metadata in the store, from which `cluster recover` refills etcd. |
//! | incarnation | An index between two recoveries. |
//!
//! Each module uses only those before it: `options`, `objects` (the store), `metadata` (etcd), `placement`, `node`
//! (what all roles share), `recover`, then the roles `shard`, `compactor` and `engine` (a coordinator's index), and
//! `admin`. Of those, `distributed` (builds in a store) uses only `objects`.

mod admin;
mod compactor;
#[cfg(feature = "cli")]
pub mod distributed;
mod engine;
mod metadata;
mod node;
mod objects;
mod options;
mod placement;
mod recover;
mod shard;

#[cfg(feature = "cli")]
pub(crate) use self::admin::publish;
pub(crate) use self::admin::{Status, create, remove, simulate};
pub(crate) use self::compactor::start_compactor;
pub(crate) use self::engine::ClusterEngine;
pub(crate) use self::metadata::records::Role;
pub(crate) use self::node::Cluster;
pub(crate) use self::node::peers::Peers;
pub(crate) use self::node::session::Session;
pub(crate) use self::options::{ClusterOptions, EtcdOptions, PeerOptions, ShardOptions};
pub(crate) use self::recover::recover;
pub(crate) use self::shard::run_shard;
