//! How collections, points and filters map to indexes, records and predicates. Nothing here calls an engine.

mod collection;
mod config;
mod filter;
mod payload;
mod records;

pub(crate) use self::collection::Collection;
pub(super) use self::config::{dense_spec, payload_index, payload_index_key, sparse_spec};
pub(super) use self::filter::{Clauses, never};
pub(super) use self::payload::edited;
pub(super) use self::records::Selection;
