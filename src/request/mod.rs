//! What a front end asks of an engine, and the answers. A [`Query`] is a batch of dense searches, a [`QueryTree`] combines
//! searches of any kind, a [`Scan`] lists records, and a [`Write`] changes them. All are serializable.

mod change;
pub(crate) mod json;
mod neighbors;
mod options;
mod query;
mod scan;
mod tree;
mod write;

pub use neighbors::Neighbors;
pub use options::SearchOptions;
pub(crate) use query::{DEFAULT_K, Deadline, Execution, MAX_HITS, Query, RunsOn, check_queries};
pub use scan::{Facet, Page, Scan};
pub(crate) use scan::{FacetRequest, MAX_PAGE_RECORDS};
pub(crate) use tree::{Diversity, Fusion, FusionMethod, Grouping, MAX_TREE_NODES, Nearest, Output, Scorer};
pub use tree::{Hit, QueryTree, Ranking};
pub(crate) use write::{Operation, Write, check_ids, check_patched, check_row_count, to_stored};
