//! Attributes, the named values stored with a vector, and the predicate language that selects vectors by them.
//! `docs/filters.md` is the manual.
//!
//! `value` and `map` hold the data. `term` encodes a value as ordered bytes, and `schema` records the types of each
//! attribute. `parse` turns JSON text into a `predicate` tree, which `filter` wraps as the public [`Filter`].

mod decode;
mod filter;
mod json;
mod map;
mod parse;
mod patch;
mod path;
mod predicate;
mod schema;
mod term;
mod value;

pub use self::filter::Filter;
pub(crate) use self::json::{members, parse_value};
pub use self::map::Attributes;
pub(crate) use self::map::{MAX_ATTRIBUTE_BYTES, MAX_ATTRIBUTES, check_attribute};
pub use self::patch::Patch;
pub(crate) use self::predicate::Predicate;
pub(crate) use self::schema::{KindSet, Schema, describe_schema};
pub(crate) use self::term::TermRange;
pub use self::value::Value;
