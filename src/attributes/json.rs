//! JSON, a level at a time. Numbers stay text until their type is known, so none is rounded on the way.

use std::collections::HashSet;
use std::fmt;

use serde::Deserializer;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;

use super::Value;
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

/// An object's names and the text of their values, or the end of "it is ...".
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

/// The text of an array's elements, if it is one.
pub(super) fn elements(text: &str) -> Option<Vec<&str>> {
    Some(serde_json::from_str::<Vec<&RawValue>>(text).ok()?.into_iter().map(RawValue::get).collect())
}

/// The value of some valid JSON, which is none for a null, or what it is instead.
pub(crate) fn value_of(text: &str) -> Result<Option<Value>, String> {
    let string = |text: &str| serde_json::from_str::<String>(text).ok();
    let (value, instead) = match text.as_bytes().first() {
        _ if text == "null" => return Ok(None),
        _ if text == "true" || text == "false" => (Some(Value::Bool(text == "true")), ""),
        Some(b'"') => (string(text).map(Value::Text), "text that is not Unicode"),
        Some(b'{') => (None, "an object (flatten it, or store it as text)"),
        Some(b'[') => {
            let list = elements(text).and_then(|items| {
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
    value.map(Some).ok_or_else(|| instead.to_owned())
}
