//! Catalogs: the named indexes that a server offers, from a local folder or from a cluster.

#[cfg(feature = "cluster")]
mod cluster;
mod folder;
mod interface;
mod open_indexes;

#[cfg(feature = "cluster")]
pub(super) use cluster::ClusterCatalog;
pub(super) use folder::FolderCatalog;
pub(super) use interface::Catalog;
