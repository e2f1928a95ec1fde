//! The [`Engine`] trait that every front end calls, and its implementation for an index in a local folder.
//!
//! The other two implementations are the client in `rpc` and the cluster engine in `cluster`.

#[cfg(feature = "files")]
mod export;
mod handle;
mod index;
mod info;
mod interface;
mod local;
mod scan;
mod search;
mod slices;
mod tree;

pub use handle::Handle;
pub use index::Index;
pub use info::Info;
pub(crate) use interface::{Caller, Engine, Fields, Records};
pub(crate) use local::LocalEngine;
pub use local::OpenOptions;
pub(crate) use scan::{facets, scan};
pub(crate) use search::Search;
pub(crate) use slices::{LocalSlice, Locate, Parts, RemoteSlices, Slices, answer};
pub(crate) use tree::{evaluate, run_trees};
