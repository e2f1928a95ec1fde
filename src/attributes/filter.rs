//! [`Filter`], the public form of a predicate (a condition on attributes and ids): its source text and its parsed tree.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use super::map::Attributes;
use super::parse;
use super::predicate::{Operand, Predicate, References};
use super::schema::Schema;
use crate::error::{Error, Result, quoted, refuse};

/// A condition on attributes and ids, parsed from JSON such as `{"color": "red", "year": {"$gte": 2020}}`.
///
/// The operators are `$eq $ne $lt $lte $gt $gte $in $nin $exists $and $or $not`, and `$id` names the id.
///
/// ```
/// let recent: insitu::Filter = r#"{"year": {"$gte": 2020}}"#.parse()?;
/// assert!(recent.matches(7, &insitu::Attributes::default().with("year", 2024)));
/// # Ok::<(), insitu::Error>(())
/// ```
#[derive(Clone)]
pub struct Filter(Arc<Parsed>);

struct Parsed {
    text: String,
    root: Predicate,
    references: References,
}

impl Filter {
    /// Whether a vector with this id and these attributes satisfies the filter.
    pub fn matches(&self, id: u64, attributes: &Attributes) -> bool {
        self.root().matches(id, attributes, &mut Vec::new())
    }

    pub(crate) fn root(&self) -> &Predicate {
        &self.0.root
    }

    /// How many of `filters`, from the first on, fit in a cache of at most `max_count` filters and 8 MiB of filter
    /// text.
    pub(crate) fn count_cacheable<'a>(filters: impl Iterator<Item = &'a Self>, max_count: usize) -> usize {
        let mut bytes = 0;
        let fits = |filter: &&Self| {
            bytes += filter.0.text.len();
            bytes <= 2 * parse::MAX_TEXT_BYTES
        };
        filters.take(max_count).take_while(fits).count()
    }

    /// The names of the attributes that the predicate mentions.
    pub(crate) fn attribute_names(&self) -> impl Iterator<Item = &str> {
        self.0.references.attribute_names.iter().map(String::as_str)
    }

    /// Whether the predicate compares `$id` with a value.
    pub(crate) fn references_ids(&self) -> bool {
        self.0.references.references_ids
    }

    /// Type-checks the predicate. Fails if it compares an attribute with a kind of value (boolean, number or string)
    /// that the attribute never holds. Attributes missing from `schema` pass.
    pub(crate) fn check(&self, schema: &Schema) -> Result<()> {
        for Operand { path, name, kinds } in &self.0.references.operands {
            if let Some(stored) = schema.get(name).filter(|stored| stored.excludes(*kinds)) {
                let (given, stored) = (kinds.names().concat(), stored.names().join("s and "));
                refuse!("{path} is a {given}, but the attribute {} holds {stored}s", quoted(name));
            }
        }
        Ok(())
    }
}

impl FromStr for Filter {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        parse::filter(text).map(|(root, references)| Self(Arc::new(Parsed { text: text.to_owned(), root, references })))
    }
}

/// Filters are equal if they were parsed from the same text.
impl PartialEq for Filter {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0.text == other.0.text
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.text)
    }
}

impl fmt::Debug for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Filter").field(&self.0.text).finish()
    }
}

impl serde::Serialize for Filter {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&self.0.text)
    }
}

impl<'de> serde::Deserialize<'de> for Filter {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
    }
}
