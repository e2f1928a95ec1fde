//! The object store (a shared folder or S3), which holds every index's files, write batches and the journal that backs
//! up etcd.

#[cfg(feature = "cli")]
mod bucket;
mod s3;
mod store;
mod transfer;

#[cfg(feature = "cli")]
pub(super) use bucket::Bucket;
pub(super) use store::*;
