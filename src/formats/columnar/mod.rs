//! Parquet and Arrow tables, in one file or in a folder of files.
//!
//! `folder` finds the files, `parquet` and `ipc` decode each into Arrow arrays, and `table` streams them as one table.
//! `layout` finds the columns that hold the vectors, and `vectors`, `ids`, `attributes` and `fields` convert each
//! part of a record from single `values`. `reader` puts these together, and `write` exports Parquet.

mod attributes;
mod fields;
mod folder;
mod ids;
mod ipc;
mod layout;
mod pandas;
mod parquet;
mod reader;
mod table;
mod table_file;
mod temporal;
mod values;
mod vectors;
mod virtual_column;
mod write;

pub(super) use self::ids::TableIds;
pub(super) use self::reader::{TableAttributes, TableVectors};
pub(super) use self::write::TableWriter;
