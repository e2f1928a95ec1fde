//! Readers and writers of users' files: vectors, ids, attributes and tables of neighbors. `docs/files.md` is the
//! manual.
//!
//! Each layer imports only from the ones listed before it:
//!
//! - `common`: opening a file, detecting its format, error messages, and the traits that each format implements.
//! - `binary` (dense arrays) and `text` (CSV-like tables and JSON).
//! - `columnar` (Parquet and Arrow) and `hdf5`.
//! - `reader`, `ids`, `attributes`, `neighbors` and `writer`, which dispatch on the format.
//!
//! Error messages count rows from 0 and lines from 1. A helper that does not know its row returns a `String` error such
//! as "has 3 values", and its caller puts the file name and "row N" in front.

mod attributes;
mod binary;
mod columnar;
mod common;
mod hdf5;
mod ids;
mod neighbors;
mod reader;
#[cfg(test)]
mod tests;
mod text;
mod writer;

pub(crate) use attributes::AttributeReader;
pub(crate) use common::{LoggedWarnings, NeighborTable, ReadOptions, Role};
pub(crate) use ids::IdReader;
pub(crate) use neighbors::{check_neighbors_path, read_neighbors, write_neighbors};
pub(crate) use reader::VectorReader;
pub(crate) use writer::{VectorWriter, write_record};
