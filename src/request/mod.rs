//! What a front end asks of an engine, and the answers: one [`Query`] type and one [`Write`] type, both serializable.

pub(crate) mod json;
mod neighbors;
mod options;
mod query;
mod write;

pub use neighbors::Neighbors;
pub use options::SearchOptions;
pub(crate) use query::{DEFAULT_K, Deadline, Execution, MAX_HITS, Query, RunsOn, check_queries};
pub(crate) use write::{Operation, Write, check_ids, check_row_count, to_stored};
