//! Parses JSON one level at a time. Numbers stay text until their type is known, so that no integer is rounded through
//! a float.

use std::collections::HashSet;
use std::fmt;

use serde::Deserializer;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;

use super::value::Value;
use crate::error::quoted;

struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Vec<(String, &'de str)>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry::<String, &RawValue>().transpose())
            .map(|member| member.map(|(name, value)| (name, value.get())))
            .collect()
    }
}

/// Splits a JSON object into its keys and the unparsed text of their values. A repeated key is an error. An error
/// completes the sentence "it is ...".
pub(crate) fn members(text: &str) -> Result<Vec<(String, &str)>, String> {
    if !text.trim_start().starts_with('{') {
        return Err(format!("{}, not a JSON object", quoted(text)));
    }
    let mut reader = serde_json::Deserializer::from_str(text);
    let members = reader.deserialize_map(Members).and_then(|members| reader.end().map(|()| members));
    let (members, mut seen) = (members.map_err(|error| format!("not valid JSON: {error}"))?, HashSet::new());
    match members.iter().find(|(name, _)| !seen.insert(name.as_str())) {
        Some((name, _)) => Err(format!("an object with {} twice", quoted(name))),
        None => Ok(members.clone()),
    }
}

/// Splits a JSON array into the unparsed text of its elements. Returns `None` if `text` is not an array.
pub(super) fn array_elements(text: &str) -> Option<Vec<&str>> {
    Some(serde_json::from_str::<Vec<&RawValue>>(text).ok()?.into_iter().map(RawValue::get).collect())
}

/// Converts valid JSON text to an attribute value, or to `None` for `null`. The error describes an unsupported value,
/// as in "a number that is not finite".
pub(crate) fn parse_value(text: &str) -> Result<Option<Value>, String> {
    let string = |text: &str| serde_json::from_str::<String>(text).ok();
    let (value, problem) = match text.as_bytes().first() {
        _ if text == "null" => return Ok(None),
        _ if text == "true" || text == "false" => (Some(Value::Bool(text == "true")), ""),
        Some(b'"') => (string(text).map(Value::Text), "text that is not Unicode"),
        Some(b'{') => (None, "an object (flatten it, or store it as text)"),
        Some(b'[') => {
            let list = array_elements(text).and_then(|items| {
                let numbers = items.iter().map(|item| item.parse().ok()).collect::<Option<_>>();
                numbers
                    .map(Value::Ints)
                    .or_else(|| items.into_iter().map(string).collect::<Option<_>>().map(Value::Texts))
            });
            (list, "a list that is neither all strings nor all integers")
        }
        _ if !text.contains(['.', 'e', 'E']) => {
            (text.parse().ok().map(Value::Int), "an integer outside 64 signed bits (store it as text)")
        }
        _ => (
            text.parse().ok().filter(|number: &f64| number.is_finite()).map(Value::Float),
            "a number that is not finite",
        ),
    };
    value.map(Some).ok_or_else(|| problem.to_owned())
}
