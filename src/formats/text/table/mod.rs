//! Delimited text tables: CSV, TSV, word2vec and GloVe text, and PostgreSQL's output.
//!
//! `records` detects the delimiter and splits rows into cells, `preamble` finds where the data starts, `layout` decides
//! what each column holds, and `reader` reads vectors and their ids. `attribute_columns` infers the types of the other
//! columns. `attributes` and `ids` read a table that has no vectors.

mod attribute_columns;
mod attributes;
mod fields;
mod ids;
mod layout;
mod postgres;
mod preamble;
mod reader;
mod records;

pub(crate) use self::attribute_columns::parse_typed;
pub(super) use self::attributes::TableAttributes;
pub(super) use self::ids::open_ids;
pub(super) use self::reader::TableVectors;
