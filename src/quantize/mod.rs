//! The quantizers of an IVF-PQ index: k-means centroids, the assignment of vectors to their lists, and product
//! quantization (PQ) of the residuals.
//!
//! Everything here works on *points*: vectors converted to `f32`, normalized under the cosine metric, and padded with
//! zeros to a multiple of 16 dimensions. Results depend on the random seed, but not on the number of threads.

mod assign;
mod centroids;
mod codec;
mod effort;
mod error_level;
mod graph;
mod group_bias;
mod group_search;
mod grouping;
mod kmeans;
mod open_lists;
mod points;
mod random;
mod spectrum;
mod spill;
mod streamed;
#[cfg(test)]
mod tests;
mod train;

pub(crate) use assign::{Accelerator, AssignScratch, Assigner, BATCH_POINTS, SearchHint};
pub(crate) use centroids::{Centroids, ListId, RouteScratch};
pub use codec::Codes;
pub(crate) use codec::{Codec, CodecScratch};
pub use effort::Effort;
pub(crate) use group_search::{GroupRule, GroupSearch};
pub(crate) use open_lists::OpenLists;
pub(crate) use points::{Points, Space};
pub(crate) use random::{Random, sample_indices};
pub(crate) use spill::{ListAssignment, MAX_ENTRIES, MAX_SPILL_CANDIDATES};
pub(crate) use streamed::{RowStream, RowVisitor, StreamedRows};
pub(crate) use train::{refine_centroids, train_centroids};
