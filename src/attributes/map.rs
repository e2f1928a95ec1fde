//! [`Attributes`], the immutable map from names to values that is stored with one vector, and its size limits.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::Serialize;

use super::value::{MAX_VALUE_DEPTH, Value};
use crate::error::quoted;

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
        64 + self.iter().map(|(name, value)| 96 + name.len() + value.memory_bytes()).sum::<usize>()
    }

    /// Checks the limits on width, depth and size, and that numbers are finite. An error completes the sentence
    /// "row N ...".
    pub(crate) fn check(&self) -> Result<(), String> {
        check_count(self.0.len())?;
        // Depth comes before size, which is computed by recursion.
        self.iter().try_for_each(|(name, value)| check_value(name, value))?;
        check_bytes(self.iter().map(|(name, value)| name.len() + value.bytes()).sum())
    }

    /// If a name is repeated, its last value is kept.
    pub(super) fn from_members(members: Vec<(String, Value)>) -> Self {
        if members.is_sorted_by(|a, b| a.0 < b.0) {
            Self(members.into())
        } else {
            Self(BTreeMap::from_iter(members).into_iter().collect())
        }
    }

    /// These attributes as a JSON object.
    pub(crate) fn to_json(&self) -> serde_json::Value {
        self.iter().map(|(name, value)| (name, value.to_json())).collect()
    }
}

impl Value {
    pub(crate) fn to_json(&self) -> serde_json::Value {
        serde_json::to_value(self).expect("every key is a string")
    }
}

/// Checks an attribute's name and value. An error completes the sentence "row N ...".
pub(crate) fn check_attribute(name: &str, value: &Value) -> Result<(), String> {
    check_name(name).and_then(|()| check_value(name, value))
}

pub(super) fn check_name(name: &str) -> Result<(), String> {
    if name.is_empty() || name.starts_with('$') || name.len() > MAX_NAME_BYTES {
        return Err(format!(
            "has the attribute {}; a name has 1 to {MAX_NAME_BYTES} bytes and no leading $",
            quoted(name)
        ));
    }
    Ok(())
}

fn check_value(name: &str, value: &Value) -> Result<(), String> {
    value.check(MAX_VALUE_DEPTH).map_err(|reason| format!("has {reason} under {}", quoted(name)))
}

pub(super) fn check_count(count: usize) -> Result<(), String> {
    if count > MAX_ATTRIBUTES {
        Err(format!("has {count} attributes, past the limit of {MAX_ATTRIBUTES}"))
    } else {
        Ok(())
    }
}

pub(super) fn check_bytes(bytes: usize) -> Result<(), String> {
    if bytes > MAX_ATTRIBUTE_BYTES { Err("has attributes past the limit of 1 MiB".into()) } else { Ok(()) }
}

/// If a name is repeated, its last value is kept.
impl<N: Into<String>, V: Into<Value>> FromIterator<(N, V)> for Attributes {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        Self::from_members(pairs.into_iter().map(|(name, value)| (name.into(), value.into())).collect())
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
