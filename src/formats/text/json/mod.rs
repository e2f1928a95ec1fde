//! JSON Lines files, and files that hold one JSON array of rows.
//!
//! `rows` splits a file into rows, `parse` parses their parts, and `key_path` finds the vector in a row. `reader`, `ids`,
//! `fields`, `attributes` and `neighbors` read each kind of content.

mod attributes;
mod fields;
mod ids;
mod key_path;
mod neighbors;
mod parse;
mod reader;
mod rows;

pub(super) use self::attributes::JsonAttributes;
pub(super) use self::ids::JsonIds;
pub(crate) use self::neighbors::read_neighbors;
pub(super) use self::reader::JsonVectors;
pub(super) use self::rows::JsonRows;
