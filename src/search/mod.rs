//! IVF search, as plain functions over a version (one immutable state of an index). `crate::actors` picks the threads.
//!
//! The planner turns a recall target into a plan. Routing ranks the lists for each query, which probes them in *rounds*.
//! In a round, either the PQ filter scans the lists' codes for candidates and verify computes the candidates' exact
//! distances, or Flat compares the query with every vector of the lists. After each round, a model predicts the share
//! of the query's neighbors that is still missing, and the query stops once that is low enough.

mod batch;
mod batch_scan;
mod bounded;
mod codes;
mod cost;
mod disk_codes;
mod early_table;
mod estimates;
mod explanation;
mod flat;
mod helpers;
mod interpolate;
mod lower_bounds;
mod miss_model;
mod outliers;
mod plan;
mod planner;
mod pq_filter;
mod probe;
mod products;
mod progress;
mod round;
mod rounds;
mod route;
mod route_filtered;
mod row_numbers;
mod scan_list;
mod scanner;
mod single;
pub(crate) mod sparse;
mod split_scan;
mod stopping;
#[cfg(test)]
mod tests;
mod timing;
mod top_k;
mod verify;

pub(crate) use batch::Batch;
pub(crate) use bounded::Candidate;
pub(crate) use cost::query_cost;
pub(crate) use estimates::Estimates;
pub use explanation::{Explanation, StopReason};
pub(crate) use helpers::{Helpers, Job};
pub(crate) use outliers::may_have_outliers_anywhere;
pub(crate) use plan::{MAX_GPU_SHORTLIST, Plan, min_probe_budget};
pub use planner::Mode;
pub(crate) use planner::SearchParams;
pub(crate) use probe::{Probe, hardness};
pub(crate) use products::{Products, QUERIES_PER_PRODUCT};
pub(crate) use round::{Answer, Bounds, Found, Report, Round};
pub(crate) use rounds::Rounds;
pub(crate) use scanner::{Scan, Scanner};
pub(crate) use timing::{Stage, StageTimes};
pub(crate) use top_k::{Hit, keep_best_distinct};
