//! A vector search engine that scans IVF lists where they lie.
//!
//! An index is a folder of memory-mapped files. A search routes each query to its nearest lists,
//! prunes them with residual product codes, and ranks what is left by exact distance. You ask for
//! a recall, and the engine picks the rest from what it measured on your data.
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

#[cfg(not(all(unix, target_endian = "little", target_pointer_width = "64")))]
compile_error!("insitu maps little-endian files and syncs folders, so it needs a 64-bit little-endian Unix");

mod actors;
mod attributes;
mod build;
#[doc(hidden)]
pub mod cli;
mod cluster;
mod error;
mod formats;
mod gpu;
mod index;
mod monitor;
mod named;
mod quantize;
mod ragged;
mod rpc;
mod search;
mod server;
mod simd;
mod store;
mod vectors;

pub use attributes::{Attributes, Filter, Value};
pub use build::{BuildOptions, Source};
pub use error::{Code, Error, Result};
pub use gpu::Device;
pub use index::{Index, Info, Neighbors, OpenOptions, SearchOptions};
pub use quantize::{Codes, Effort};
pub use rpc::{Client, ConnectOptions};
pub use search::Mode;
pub use vectors::{Dtype, Element, Metric, Vectors};
