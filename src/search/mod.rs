//! IVF search, as plain functions over a version (one immutable state of an index). `crate::actors` picks the threads.
//!
//! The planner turns a recall target into a plan. Routing picks the lists that each query probes. Then either the PQ
//! filter scans those lists' codes for candidates and verify computes the candidates' exact distances, or Flat compares
//! the query with every vector of those lists.

mod batch;
mod cost;
mod estimates;
mod flat;
mod interpolate;
mod plan;
mod planner;
mod pq_filter;
mod probe;
mod route;
mod route_filtered;
mod scan_list;
mod scanner;
#[cfg(test)]
mod tests;
mod top_k;
mod verify;

pub(crate) use batch::{Batch, Scratch, Stage, StageTimes};
pub(crate) use cost::query_cost;
pub(crate) use estimates::Estimates;
pub(crate) use plan::{Plan, min_probe_budget};
pub use planner::Mode;
pub(crate) use planner::SearchParams;
pub(crate) use probe::{Probe, hardness};
pub(crate) use scanner::{Scan, Scanner};
pub(crate) use top_k::Hit;
