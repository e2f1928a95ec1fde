//! The server: gRPC and HTTP on one port.
//!
//! ```text
//! listener -> middleware -> grpc or http -> api -> catalog -> engine
//! ```

mod api;
mod call;
mod catalog;
mod console;
mod endpoint;
mod grpc;
mod http;
mod metrics;
mod middleware;
mod origin;
#[cfg(feature = "qdrant")]
pub(crate) mod qdrant;
mod settings;
#[cfg(test)]
mod tests;

#[cfg(feature = "cluster")]
pub(crate) use self::endpoint::serve_cluster;
pub(crate) use self::endpoint::serve_folder;
pub(crate) use self::settings::{LogFormat, Settings, size};
