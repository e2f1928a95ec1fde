//! The actors that run searches and compactions, and the writer.
//!
//! ```text
//! coordinator --> router --probes--> shard: pq_filter --candidates--> verifier
//!      ^-------------------------- each shard's top-K -------------------/
//! ```
//!
//! That is one round. The coordinator starts another for the queries that are predicted to miss too many neighbors, and
//! the auditor checks those predictions on a sample.
//!
//! A message is a whole batch of queries in flat arrays. No actor computes: each hands its batch to a thread pool, so
//! the stages of different batches overlap. Mailboxes are unbounded, and the coordinator bounds the batches in flight.
//!
//! Writes do not pass through these actors. The [`Writer`] commits them on its callers' threads, and has a compactor.

mod auditor;
mod caller_helpers;
mod callers;
mod committer;
mod compaction_job;
mod compactor;
mod coordinator;
mod flusher;
mod inline;
mod pq_filter;
mod router;
mod stage;
#[cfg(test)]
mod tests;
mod verifier;
mod workers;
mod writer;

pub(crate) use auditor::{Audited, DEFAULT_AUDIT_SHARE, Observations};
pub(crate) use committer::Trigger;
pub(crate) use coordinator::{Admission, Observer, Scattered, Searchable, ShardHits, Shards, merge_top_k};
pub(crate) use workers::Workers;
pub(crate) use writer::{Writer, matching_ids};
