//! The object store (a shared folder or S3), which holds every index's files, write batches and the journal that backs
//! up etcd.

mod s3;
mod store;

pub(super) use store::*;
