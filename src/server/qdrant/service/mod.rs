//! Answers the requests of both protocols, by calls to the server's [`Api`](crate::server::api::Api).

mod aliases;
mod collections;
mod context;
mod dense_batch;
mod listing;
mod plan;
mod query;
mod read;
mod run;
mod update;

pub(super) use self::context::{Context, Service};

/// Clients compare these with their own. The version is that of the API which is served.
pub(super) const TITLE: &str = "qdrant - vector search engine";
pub(super) const VERSION: &str = "1.20.0";
