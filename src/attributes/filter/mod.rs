//! [`Filter`], the public form of a predicate (a condition on attributes and ids): its source text and its parsed tree.
//!
//! `parse` builds a `predicate` tree, with `syntax`, `operands` and `ids`. `place` plans each condition's `cover`, its
//! lookups in the attribute index, and `resolve` fills in what other parts of the index know.

mod area;
mod cover;
mod ids;
mod operands;
mod parse;
mod place;
mod predicate;
mod references;
mod resolve;
mod syntax;
mod words;

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

pub(crate) use self::cover::{Cover, FieldLookup};
use self::ids::not_an_integer_id;
pub(crate) use self::predicate::Predicate;
use self::references::References;
pub(crate) use self::resolve::Lookup;
use self::resolve::Resolver;
use super::map::Attributes;
use super::schema::Schema;
use crate::error::{Error, Result, refuse};

/// A condition on attributes and ids, parsed from JSON such as `{"color": "red", "author.born": {"$gte": 1900}}`.
///
/// `$and $or $not $atLeast` combine filters, `$id` names the id, and `$has` asks for a vector field. The operators on an
/// attribute are `$eq $ne $lt $lte $gt $gte $in $nin $exists $null $type $size $prefix $contains $text $words $geoRadius
/// $geoBox $geoPolygon $elemMatch $any $not`. An operand `{"$date": TEXT}` compares by instant.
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
    /// In a resolved filter, the sets of ids that were put into `root`.
    answers: Option<Vec<Arc<[Range<u64>]>>>,
}

impl Filter {
    /// Whether a vector with this id and these attributes satisfies the filter. With no index to ask, `$has` is false and
    /// `$text` does no stemming.
    pub fn matches(&self, id: u64, attributes: &Attributes) -> bool {
        self.root().matches(id, attributes, &mut Vec::new())
    }

    pub(crate) fn root(&self) -> &Predicate {
        &self.0.root
    }

    /// The filter that matches where both do, or the only one that is given.
    pub(crate) fn both(first: Option<Self>, second: Option<Self>) -> Result<Option<Self>> {
        let (Some(a), Some(b)) = (&first, &second) else { return Ok(first.or(second)) };
        let [a, b] = [a, b].map(|filter| filter.0.text.trim_start_matches('\u{feff}'));
        format!(r#"{{"$and":[{a},{b}]}}"#).parse().map(Some)
    }

    /// How many of `filters`, from the first on, fit in a cache of at most `max_count` filters and 8 MiB of filter
    /// text and resolved ids. The first always does.
    pub(crate) fn count_cacheable<'a>(filters: impl Iterator<Item = &'a Self>, max_count: usize) -> usize {
        let mut bytes = 0;
        let fits = |filter: &&Self| {
            bytes +=
                filter.0.text.len() + filter.0.answers.iter().flatten().map(|ids| size_of_val(&**ids)).sum::<usize>();
            bytes <= 2 * parse::MAX_TEXT_BYTES
        };
        filters.take(max_count).take_while(fits).count().max(1)
    }

    /// The first attribute that the predicate mentions and that is not a `known` field of the schema.
    pub(crate) fn unknown_attribute(&self, known: impl Fn(&str) -> bool) -> Option<&str> {
        let mut unknown = self.0.references.attributes.iter().filter(|fields| !fields.iter().any(|field| known(field)));
        unknown.find_map(|fields| fields.first()).map(String::as_str)
    }

    /// Whether the result depends on a row's id.
    pub(crate) fn references_ids(&self) -> bool {
        self.0.references.references_ids
    }

    /// Type-checks the predicate. Fails if it compares an attribute with a kind of value (boolean, number, string or
    /// point) that the attribute never holds. Attributes missing from `schema` pass, and so does a lenient filter.
    pub(crate) fn check(&self, schema: &Schema) -> Result<()> {
        self.0.references.check_types(schema)
    }

    /// Fails if the predicate has an id that is text other than digits, and has not been resolved for string ids.
    pub(crate) fn check_integer_ids(&self) -> Result<()> {
        match &self.0.references.text_id {
            Some(path) if self.0.answers.is_none() => Err(not_an_integer_id(path)),
            _ => Ok(()),
        }
    }

    /// Whether [`Self::resolve`] must be called before the filter is applied to an index with or without `string_ids`.
    pub(crate) fn needs_resolving(&self, string_ids: bool) -> bool {
        let references = &self.0.references;
        let has_string_ids = references.text_id.is_some() || string_ids && references.references_ids;
        self.0.answers.is_none() && (references.references_fields || has_string_ids)
    }

    /// This filter with `lookup`'s answers in place of its conditions on string ids, text fields and vector fields. The
    /// result holds for the version of the index that answered. It prints and serializes as the original does.
    pub(crate) fn resolve(
        &self,
        string_ids: bool,
        lookup: &mut dyn FnMut(Lookup) -> Result<Option<Vec<u64>>>,
    ) -> Result<Self> {
        if !self.needs_resolving(string_ids) {
            return Ok(self.clone());
        } else if !string_ids {
            self.check_integer_ids()?;
        } else if let Some(path) = &self.0.references.number_id {
            refuse!("{path} is a number, but the index has string ids");
        }
        let mut resolver = Resolver { string_ids, lookup, answers: Vec::new() };
        let (root, mut references) = (resolver.resolve(self.root())?, self.0.references.clone());
        references.references_ids |= !resolver.answers.is_empty();
        Ok(Self(Arc::new(Parsed { text: self.0.text.clone(), root, references, answers: Some(resolver.answers) })))
    }
}

impl FromStr for Filter {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (root, references) = parse::filter(text)?;
        Ok(Self(Arc::new(Parsed { text: text.to_owned(), root, references, answers: None })))
    }
}

/// Filters are equal if they were parsed from the same text.
impl PartialEq for Filter {
    fn eq(&self, other: &Self) -> bool {
        // Caches of matches rely on this to tell apart the resolved forms of one text.
        Arc::ptr_eq(&self.0, &other.0) || self.0.text == other.0.text && self.0.answers == other.0.answers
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
