//! Parses the parts of a JSON row, one level at a time. Numbers stay text until their type is known, so that no id is
//! rounded through a float. An error completes the sentence "row N ...".

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::attributes::without_position;
use crate::error::{Result, quoted};
use crate::formats::common::parse_id;
use crate::formats::text::cell::{TRUNCATED, is_truncated};

pub(super) type Object<'a> = BTreeMap<String, &'a RawValue>;

/// Deserializes `text`. `expected` describes `T` in the error, as in "a list".
pub(super) fn parse<'a, T: Deserialize<'a>>(text: &'a str, expected: &str) -> Result<T, String> {
    serde_json::from_str(text).map_err(|error| match error {
        _ if error.is_data() => format!("has {} where {expected} should be", quoted(text)),
        _ if is_truncated(text) => TRUNCATED.to_owned(),
        _ if text.contains("NaN") || text.contains("Infinity") => {
            "holds NaN or Infinity, which JSON does not allow; every value must be finite".to_owned()
        }
        _ => {
            format!("is not valid JSON ({}): {}", without_position(&error), quoted(text))
        }
    })
}

pub(super) fn list(text: &str) -> Result<Vec<&str>, String> {
    Ok(parse::<Vec<&RawValue>>(text, "a list")?.into_iter().map(RawValue::get).collect())
}

pub(super) fn field<'a>(object: &Object<'a>, key: &str) -> Result<&'a str, String> {
    object.get(key).map(|value| value.get()).ok_or_else(|| format!("has no key {}", quoted(key)))
}

pub(super) fn float(text: &str) -> Result<f32, String> {
    text.trim_matches('"').parse().map_err(|_| format!("has {} where a number should be", quoted(text)))
}

pub(super) fn id(text: &str) -> Result<u64, String> {
    parse_id(text.trim_matches('"'))
}

pub(super) fn floats(text: &str) -> Result<Vec<f32>, String> {
    list(text)?.into_iter().map(float).collect()
}
