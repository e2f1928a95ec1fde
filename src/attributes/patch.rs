//! [`Patch`], a change to some of a record's attributes: a JSON merge patch (RFC 7396).

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::json::Nulls;
use super::map::Attributes;
use super::value::Value;
use crate::error::{Error, Result};

/// A JSON merge patch (RFC 7396). A null removes its key, an object is merged into the object under its key, and any
/// other value replaces what was there.
///
/// ```
/// let stored: insitu::Attributes = r#"{"draft": true, "author": {"name": "Ada", "age": 36}}"#.parse()?;
/// let patch: insitu::Patch = r#"{"draft": null, "author": {"age": 37}}"#.parse()?;
/// assert_eq!(stored.patched(&patch).to_string(), r#"{"author":{"age":37,"name":"Ada"}}"#);
/// # Ok::<(), insitu::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Patch(Attributes);

impl Patch {
    /// Parses and checks a JSON object. An error completes the sentence "row N ...".
    pub(crate) fn from_json(text: &str) -> Result<Self, String> {
        Attributes::parse(text, Nulls::Keep).map(Self)
    }

    /// Checks the patch against the limits on attributes. An error completes the sentence "row N ...".
    pub(crate) fn check(&self) -> Result<(), String> {
        self.0.check()
    }

    /// The approximate memory use in bytes.
    pub(crate) fn memory_bytes(&self) -> usize {
        self.0.memory_bytes()
    }
}

/// The patch that merges these attributes, in which [`Value::Null`] removes a key.
impl From<Attributes> for Patch {
    fn from(members: Attributes) -> Self {
        Self(members)
    }
}

impl FromStr for Patch {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::from_json(text).map_err(|reason| Error::Invalid(format!("the patch {reason}")))
    }
}

impl fmt::Display for Patch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Attributes {
    /// Returns these attributes with `patch` applied.
    pub fn patched(&self, patch: &Patch) -> Self {
        merge(self, &patch.0)
    }
}

fn merge(target: &Attributes, patch: &Attributes) -> Attributes {
    let kept = target.iter().filter(|(key, _)| patch.get(key).is_none()).map(|(key, value)| (key, value.clone()));
    let set = patch.iter().filter_map(|(key, change)| match (target.get(key), change) {
        (_, Value::Null) => None,
        (Some(Value::Object(old)), Value::Object(change)) => Some((key, merge(old, change).into())),
        (_, Value::Object(change)) => Some((key, merge(&Attributes::default(), change).into())),
        _ => Some((key, change.clone())),
    });
    kept.chain(set).collect()
}
