//! Parses JSON text to attributes and values, one level at a time. Numbers stay text until their type is known, so that
//! no integer is rounded through a float.

use std::collections::HashSet;
use std::fmt;
use std::str::FromStr;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::decode::Decoder;
use super::map::{Attributes, check_bytes, check_count, check_name};
use super::value::{NOT_FINITE, Value};
use crate::error::{Error, Result, quoted};

const NOT_UNICODE: &str = "text that is not Unicode";
const HUGE_INTEGER: &str = "an integer outside 64 bits (store it as text)";

/// What becomes of an object's null members.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Nulls {
    Drop,
    Keep,
}

impl Attributes {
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
}

impl FromStr for Attributes {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::from_json(text).map_err(|reason| Error::Invalid(format!("the row {reason}")))
    }
}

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

/// The message of `error` without its line and column, which mislead when the text is a part of a larger document.
pub(crate) fn without_position(error: &serde_json::Error) -> String {
    let message = error.to_string();
    message.rsplit_once(" at line ").map_or(&*message, |parts| parts.0).to_owned()
}

/// Splits a JSON array into the unparsed text of its elements. Returns `None` if `text` is not an array.
pub(super) fn array_elements(text: &str) -> Option<Vec<&str>> {
    Some(serde_json::from_str::<Vec<&RawValue>>(text).ok()?.into_iter().map(RawValue::get).collect())
}

/// Converts valid JSON text to an attribute value, or to `None` for `null`. The error describes an unsupported value,
/// as in "a number that is not finite".
pub(crate) fn parse_value(text: &str) -> Result<Option<Value>, String> {
    let value = match text.as_bytes().first() {
        _ if text == "null" => return Ok(None),
        _ if text == "true" || text == "false" => Value::Bool(text == "true"),
        Some(b'"') => Value::Text(serde_json::from_str(text).map_err(|_| NOT_UNICODE)?),
        Some(b'{' | b'[') => parse_nested(text)?,
        _ if is_integer(text) => parse_integer(text).ok_or(HUGE_INTEGER)?,
        _ => Value::Float(text.parse().ok().filter(|number: &f64| number.is_finite()).ok_or(NOT_FINITE)?),
    };
    Ok(Some(value))
}

fn is_integer(number: &str) -> bool {
    !number.contains(['.', 'e', 'E'])
}

fn parse_integer(text: &str) -> Option<Value> {
    text.parse().map(Value::Int).or_else(|_| text.parse().map(Value::UInt)).ok()
}

/// Parses a list or an object from valid JSON text.
fn parse_nested(text: &str) -> Result<Value, String> {
    let decoder = Decoder::strict();
    match decoder.value(&mut serde_json::Deserializer::from_str(text)) {
        // `serde_json` rounds such an integer to a float.
        Ok(_) if decoder.saw_huge_float.get() && has_huge_integer(text) => Err(HUGE_INTEGER.into()),
        Ok(value) => Ok(value),
        Err(error) => Err(decoder.refusal.take().unwrap_or_else(|| {
            // Valid JSON text fails to decode only for these two reasons.
            if error.to_string().starts_with("number out of range") { NOT_FINITE } else { NOT_UNICODE }.into()
        })),
    }
}

/// Whether valid JSON text has an integer outside 64 bits.
fn has_huge_integer(text: &str) -> bool {
    // Without its escaped backslashes and quotes, the text alternates between what is outside and inside strings.
    let text = text.replace(r"\\", "").replace(r#"\""#, "");
    let mut words =
        text.split('"').step_by(2).flat_map(|part| part.split(|c: char| !c.is_alphanumeric() && !"+-.".contains(c)));
    words.any(|word| word.ends_with(|c: char| c.is_ascii_digit()) && is_integer(word) && parse_integer(word).is_none())
}
