//! What a vector can carry beside it, and the language that selects by that. `docs/filters.md` is their manual.

mod filter;
mod json;
mod parse;
mod term;

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::filter::Filter;
pub(crate) use self::filter::{Node, Span};
pub(crate) use self::json::{members, value_of};
pub(crate) use self::term::{Kinds, Schema, described};
use crate::error::{Error, Result, quoted};

/// The limits of one vector's attributes.
pub(crate) const MOST_ATTRIBUTES: usize = 1024;
const MOST_NAME_BYTES: usize = 256;
pub(crate) const MOST_BYTES: usize = 1 << 20;

/// The value of an attribute.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Value {
    /// True or false.
    Bool(bool),
    /// A whole number.
    Int(i64),
    /// A finite number. It compares with whole numbers by value.
    Float(f64),
    /// Text, which is kept exactly and compares by code point.
    Text(String),
    /// Whole numbers, of which any may match.
    Ints(Vec<i64>),
    /// Texts, of which any may match.
    Texts(Vec<String>),
}

macro_rules! value_from {
    ($($type:ty => $variant:ident),+) => {$(
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                Self::$variant(value.into())
            }
        }
    )+};
}
value_from!(bool => Bool, i32 => Int, i64 => Int, f64 => Float, &str => Text, String => Text, Vec<i64> => Ints, Vec<String> => Texts);

impl Value {
    /// About what it takes to store.
    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Ints(numbers) => 8 * numbers.len(),
            Self::Texts(texts) => texts.iter().map(|text| 8 + text.len()).sum(),
            _ => 8,
        }
    }
}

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
    /// These, with `value` under `name`.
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

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// About what they take in memory.
    pub(crate) fn footprint(&self) -> usize {
        64 + self.iter().map(|(name, value)| 96 + name.len() + value.bytes()).sum::<usize>()
    }

    /// Why they cannot be stored, as the end of "row N ...".
    pub(crate) fn check(&self) -> Result<(), String> {
        if self.0.len() > MOST_ATTRIBUTES {
            return Err(format!("has {} attributes, past the limit of {MOST_ATTRIBUTES}", self.0.len()));
        } else if self.iter().map(|(name, value)| name.len() + value.bytes()).sum::<usize>() > MOST_BYTES {
            return Err("has attributes past the limit of 1 MiB".into());
        }
        self.iter().try_for_each(|(name, value)| check_attribute(name, value))
    }

    /// The attributes of a JSON object, or the end of "row N ...". A null stands for none.
    pub(crate) fn from_json(text: &str) -> Result<Self, String> {
        if text.len() > 8 * MOST_BYTES {
            return Err("has attributes past the limit of 1 MiB".into());
        } else if text.trim() == "null" {
            return Ok(Self::default());
        }
        let mut all = Vec::new();
        for (name, text) in members(text).map_err(|fault| format!("has attributes that are {fault}"))? {
            let value = value_of(text).map_err(|fault| format!("has {fault} under {}", quoted(&name)))?;
            all.extend(value.map(|value| (name, value)));
        }
        let all = Self::from_iter(all);
        all.check().map(|()| all)
    }

    /// Those of many rows, each a JSON object.
    pub(crate) fn from_rows<'a>(rows: impl IntoIterator<Item = &'a str>) -> Result<Vec<Self>> {
        let parse = |(row, text)| Self::from_json(text).map_err(|fault| Error::Invalid(format!("row {row} {fault}")));
        rows.into_iter().enumerate().map(parse).collect()
    }
}

/// Why one attribute cannot be stored, as the end of "row N ...".
pub(crate) fn check_attribute(name: &str, value: &Value) -> Result<(), String> {
    if name.is_empty() || name.starts_with('$') || name.len() > MOST_NAME_BYTES {
        Err(format!("has the attribute {}; a name has 1 to {MOST_NAME_BYTES} bytes and no leading $", quoted(name)))
    } else if matches!(value, Value::Float(number) if !number.is_finite()) {
        Err(format!("has a number that is not finite under {}", quoted(name)))
    } else {
        Ok(())
    }
}

/// Of two values with one name, the last wins.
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
        Self::from_json(text).map_err(|fault| Error::Invalid(format!("the row {fault}")))
    }
}

impl fmt::Display for Attributes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}

impl Serialize for Attributes {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

impl<'de> Deserialize<'de> for Attributes {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        BTreeMap::<String, Value>::deserialize(from).map(|named| Self(named.into_iter().collect()))
    }
}
