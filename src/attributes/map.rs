//! [`Attributes`], the immutable map from names to values that is stored with one vector, and its size limits.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::json::{members, parse_value};
use super::value::{MAX_VALUE_DEPTH, Value};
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

    /// Parses and checks a JSON object. A null member is left out, and `null` alone gives no attributes. An error
    /// completes the sentence "row N ...".
    pub(crate) fn from_json(text: &str) -> Result<Self, String> {
        Self::parse(text, Nulls::Drop)
    }

    /// [`Self::from_json`] for a JSON object that is kept as it is: with its null members, and with any names.
    pub(crate) fn from_payload(text: &str) -> Result<Self, String> {
        Self::parse_any_names(text, Nulls::Keep)
    }

    /// [`Self::from_payload`] for an object that is already parsed.
    pub(crate) fn from_payload_value(object: &serde_json::Value) -> Result<Self, String> {
        let parsed = if object.is_null() { Ok(Self::default()) } else { Self::deserialize(object) };
        let all = parsed.map_err(|error| format!("has attributes that cannot be stored: {error}"))?;
        all.check().map(|()| all)
    }

    pub(super) fn parse(text: &str, nulls: Nulls) -> Result<Self, String> {
        let all = Self::parse_any_names(text, nulls)?;
        all.iter().filter(|(_, value)| **value != Value::Null).try_for_each(|(name, _)| check_name(name))?;
        Ok(all)
    }

    fn parse_any_names(text: &str, nulls: Nulls) -> Result<Self, String> {
        // A cheap check before parsing. The factor leaves room for JSON's escapes and punctuation.
        check_bytes(text.len().div_ceil(8))?;
        if text.trim() == "null" {
            return Ok(Self::default());
        }
        let mut members = members(text).map_err(|reason| format!("has attributes that are {reason}"))?;
        members.retain(|(_, text)| nulls == Nulls::Keep || *text != "null");
        check_count(members.len())?;
        let (mut all, mut bytes) = (Vec::with_capacity(members.len()), 0);
        for (name, text) in members {
            let value = parse_value(text).map_err(|reason| format!("has {reason} under {}", quoted(&name)))?;
            let value = value.unwrap_or(Value::Null);
            bytes += name.len() + value.bytes();
            check_bytes(bytes)?;
            all.push((name, value));
        }
        Ok(Self::from_members(all))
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

/// What becomes of an object's null members.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Nulls {
    Drop,
    Keep,
}

/// Checks an attribute's name and value. An error completes the sentence "row N ...".
pub(crate) fn check_attribute(name: &str, value: &Value) -> Result<(), String> {
    check_name(name).and_then(|()| check_value(name, value))
}

fn check_name(name: &str) -> Result<(), String> {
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

fn check_count(count: usize) -> Result<(), String> {
    if count > MAX_ATTRIBUTES {
        Err(format!("has {count} attributes, past the limit of {MAX_ATTRIBUTES}"))
    } else {
        Ok(())
    }
}

fn check_bytes(bytes: usize) -> Result<(), String> {
    if bytes > MAX_ATTRIBUTE_BYTES { Err("has attributes past the limit of 1 MiB".into()) } else { Ok(()) }
}

/// If a name is repeated, its last value is kept.
impl<N: Into<String>, V: Into<Value>> FromIterator<(N, V)> for Attributes {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        Self::from_members(pairs.into_iter().map(|(name, value)| (name.into(), value.into())).collect())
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
