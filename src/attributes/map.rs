//! [`Attributes`], the immutable map from names to values that is stored with one vector, and its size limits.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::json::{members, parse_value};
use super::value::Value;
use crate::error::{Error, Result, quoted};

/// The most attributes that one vector can have.
pub(crate) const MAX_ATTRIBUTES: usize = 1024;
const MAX_NAME_BYTES: usize = 256;
/// The most bytes of names and values that one vector's attributes can total.
pub(crate) const MAX_ATTRIBUTE_BYTES: usize = 1 << 20;

/// One vector's named values. It parses from, and prints as, a JSON object.
///
/// ```
/// use insitu::Attributes;
///
/// let made = Attributes::default().with("color", "red").with("year", 2020);
/// assert_eq!(made, r#"{"year": 2020, "color": "red", "size": null}"#.parse()?);
/// assert_eq!(made.to_string(), r#"{"color":"red","year":2020}"#);
/// # Ok::<(), insitu::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[must_use]
pub struct Attributes(Arc<[(String, Value)]>);

impl Attributes {
    /// Returns these attributes with `name` set to `value`.
    pub fn with(self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.0.iter().cloned().chain([(name.into(), value.into())]).collect()
    }

    /// The value under `name`.
    pub fn get(&self, name: &str) -> Option<&Value> {
        self.0.binary_search_by(|(other, _)| other.as_str().cmp(name)).ok().map(|at| &self.0[at].1)
    }

    /// The names and values, in order of name.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value))
    }

    /// Whether there are no attributes.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The approximate memory use in bytes, including allocation overhead.
    pub(crate) fn memory_bytes(&self) -> usize {
        64 + self.iter().map(|(name, value)| 96 + name.len() + value.bytes()).sum::<usize>()
    }

    /// Checks the size limits, and each name and value. An error completes the sentence "row N ...".
    pub(crate) fn check(&self) -> Result<(), String> {
        if self.0.len() > MAX_ATTRIBUTES {
            return Err(format!("has {} attributes, past the limit of {MAX_ATTRIBUTES}", self.0.len()));
        } else if self.iter().map(|(name, value)| name.len() + value.bytes()).sum::<usize>() > MAX_ATTRIBUTE_BYTES {
            return Err("has attributes past the limit of 1 MiB".into());
        }
        self.iter().try_for_each(|(name, value)| check_attribute(name, value))
    }

    /// Parses and checks a JSON object. A null member is left out, and `null` alone gives no attributes. An error
    /// completes the sentence "row N ...".
    pub(crate) fn from_json(text: &str) -> Result<Self, String> {
        // A cheap check before parsing. The factor leaves room for JSON's escapes and punctuation.
        if text.len() > 8 * MAX_ATTRIBUTE_BYTES {
            return Err("has attributes past the limit of 1 MiB".into());
        } else if text.trim() == "null" {
            return Ok(Self::default());
        }
        let mut all = Vec::new();
        for (name, text) in members(text).map_err(|reason| format!("has attributes that are {reason}"))? {
            let value = parse_value(text).map_err(|reason| format!("has {reason} under {}", quoted(&name)))?;
            all.extend(value.map(|value| (name, value)));
        }
        let all = Self::from_iter(all);
        all.check().map(|()| all)
    }

    /// Parses and checks one JSON object per row. An error names the row.
    pub(crate) fn from_json_rows<'a>(rows: impl IntoIterator<Item = &'a str>) -> Result<Vec<Self>> {
        let parse = |(row, text)| Self::from_json(text).map_err(|reason| Error::Invalid(format!("row {row} {reason}")));
        rows.into_iter().enumerate().map(parse).collect()
    }
}

/// Checks that an attribute's name is valid and its value finite. An error completes the sentence "row N ...".
pub(crate) fn check_attribute(name: &str, value: &Value) -> Result<(), String> {
    if name.is_empty() || name.starts_with('$') || name.len() > MAX_NAME_BYTES {
        Err(format!("has the attribute {}; a name has 1 to {MAX_NAME_BYTES} bytes and no leading $", quoted(name)))
    } else if matches!(value, Value::Float(number) if !number.is_finite()) {
        Err(format!("has a number that is not finite under {}", quoted(name)))
    } else {
        Ok(())
    }
}

/// If a name is repeated, its last value is kept.
impl<N: Into<String>, V: Into<Value>> FromIterator<(N, V)> for Attributes {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        let named: BTreeMap<String, Value> =
            pairs.into_iter().map(|(name, value)| (name.into(), value.into())).collect();
        Self(named.into_iter().collect())
    }
}

impl FromStr for Attributes {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::from_json(text).map_err(|reason| Error::Invalid(format!("the row {reason}")))
    }
}

impl fmt::Display for Attributes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}

impl Serialize for Attributes {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_map(self.iter())
    }
}

impl<'de> Deserialize<'de> for Attributes {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        BTreeMap::<String, Value>::deserialize(from).map(|named| Self(named.into_iter().collect()))
    }
}
