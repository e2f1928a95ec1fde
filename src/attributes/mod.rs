//! Attributes, the JSON values stored with a vector, and the predicate language that selects vectors by them.
//! `docs/filters.md` is the manual.
//!
//! `value`, `map` and `patch` hold the data, which `json` and `decode` read. `path` names a value inside it. `term`
//! encodes a value as ordered bytes, `field` groups the terms for the attribute index, and `schema` records the kinds of
//! each field. `filter` is the language.

mod date;
mod decode;
mod field;
mod filter;
mod indexed;
mod json;
mod map;
mod patch;
mod path;
mod point;
mod schema;
mod term;
mod value;

pub(crate) use self::date::parse_date;
pub(crate) use self::field::{FieldTerms, MAX_FIELD_NAME_BYTES, MAX_NESTED_FIELDS, Traits, for_each_field};
pub use self::filter::Filter;
pub(crate) use self::filter::{Cover, FieldLookup, Lookup, Predicate};
pub use self::indexed::IndexedAttributes;
pub(crate) use self::json::{members, parse_value, without_position};
pub use self::map::Attributes;
pub(crate) use self::map::{MAX_ATTRIBUTE_BYTES, MAX_ATTRIBUTES, check_attribute};
pub use self::patch::Patch;
pub(crate) use self::path::Path;
pub(crate) use self::schema::{KindSet, Schema, describe_schema, may_be_unlisted};
pub(crate) use self::term::{MAX_TERM_BYTES, TermRange, tag};
pub use self::value::Value;
pub(crate) use self::value::ValueRef;
