//! The view: a node's cache of the metadata in etcd. `watch` keeps it up to date and reads it, `commit` writes through
//! it, and `record_cache` holds the records and detects rollbacks of etcd.

mod commit;
mod record_cache;
mod watch;

pub(crate) use self::commit::conflict_backoff;
pub(crate) use self::watch::View;
