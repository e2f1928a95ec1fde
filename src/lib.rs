//! A vector search engine that meets the recall you ask for, on one machine or many.
//!
//! An index is a folder of memory-mapped files. A search routes each query to its nearest lists,
//! prunes them with residual product codes, and ranks what is left by exact distance. You ask for
//! a recall, and each query searches until it is predicted to have reached it.
//!
//! ```
//! use insitu::{BuildOptions, Index, SearchOptions, Vectors};
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("points");
//! let points: Vec<f32> = (0..1000).flat_map(|x| [x as f32, 0.0]).collect();
//! let index = Index::build(path, Vectors::new(&points, 2)?, &BuildOptions::default())?;
//!
//! let query = Vectors::new(&[41.75f32, 1.0], 2)?;
//! let found = index.search(&query, 2, &SearchOptions::default().recall(0.99))?;
//! assert_eq!(found.ids(0), [42, 41]);
//! assert_eq!(found.distances(0), [1.0625, 1.5625]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Cargo features
//!
//! All are on by default. With `default-features = false`, the crate is the embedded engine alone.
//!
//! | Feature | Adds |
//! |---|---|
//! | `files` | Reading and writing users' files: `Source::file` and `Index::export` |
//! | `client` | `Client`, for an index on a server |
//! | `server`, `cluster` | The server and the cluster's nodes, which the command runs |
//! | `qdrant` | Qdrant's REST and gRPC API, on the server |
//! | `cli` | The `insitu` command, and all of the above but `qdrant` |

// Some internals serve only the features that are off. The full build still reports what nothing uses.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports, unused_macros))]

#[cfg(not(all(unix, target_endian = "little", target_pointer_width = "64")))]
compile_error!("insitu maps little-endian files and syncs folders, so it needs a 64-bit little-endian Unix");

mod actors;
mod attributes;
mod build;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "cluster")]
mod cluster;
mod engine;
mod error;
#[cfg(feature = "files")]
mod formats;
mod gpu;
mod monitor;
mod named;
mod quantize;
mod ragged;
mod record;
mod request;
#[cfg(feature = "client")]
mod rpc;
mod runtime;
mod search;
#[cfg(feature = "server")]
mod server;
mod simd;
mod store;
mod text;
mod vectors;

pub use attributes::{Attributes, Filter, IndexedAttributes, Patch, Value};
pub use build::{BuildOptions, Source};
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cluster::distributed;
#[doc(hidden)]
pub use engine::Handle;
pub use engine::{Index, Info, OpenOptions};
pub use error::{Code, Error, Result};
pub use gpu::Device;
pub use quantize::{Codes, Effort};
pub use record::{FieldColumn, FieldSpec, FieldValue, Id, IdType, Ids, Record, SparseVector};
pub use request::{Facet, Hit, Neighbors, Page, QueryTree, Ranking, Scan, SearchOptions};
#[cfg(feature = "client")]
pub use rpc::{Client, ConnectOptions};
pub use search::{Explanation, Mode, StopReason};
pub use text::Language;
pub use vectors::{Dtype, Element, Metric, Vectors};
