//! Finds and decodes the vector inside a JSON object: a list of numbers, a string that spells one, or base64. A
//! `String` error completes the sentence "row N ...".

use std::path::Path;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::parse::{Object, field, float, floats, list, parse};
use crate::error::Result;
use crate::formats::common::{is_id_name, is_vector_name, pick_vectors};
use crate::formats::text::cell::parse_vector;

/// How many objects may enclose a vector that `--column` does not name.
const MAX_DEPTH: usize = 5;
/// The keys of the vector in the results of OpenAI's batch API.
const OPENAI_BATCH: [&str; 4] = ["response", "body", "data", "embedding"];

/// The keys that lead from a row to its vector. A list that holds a single object is treated as that object.
pub(super) struct KeyPath(pub Vec<String>);

impl KeyPath {
    /// Finds the vector in a file's first row. `wanted` is the `--column` option. Without it, a nested vector is found
    /// only under a conventional name such as `embedding`.
    pub fn find(path: &Path, row: &Object, wanted: Option<&str>) -> Result<Option<Self>> {
        let keys = || row.keys().map(String::as_str);
        if let Some(wanted) = wanted.filter(|wanted| !keys().any(|key| key.eq_ignore_ascii_case(wanted))) {
            let nested: Vec<String> = wanted.replace("[0]", "").split('.').map(String::from).collect();
            if row.contains_key(&nested[0]) {
                return Ok(Some(Self(nested)));
            }
        }
        if row.contains_key("custom_id") && row.contains_key("response") && wanted.is_none() {
            return Ok(Some(Self(OPENAI_BATCH.map(String::from).into())));
        }
        let is_candidate = |key: &&str| wanted.is_some() || (!is_id_name(key) && holds_numbers(row[*key].get()));
        let mut found: Vec<Vec<String>> = keys().filter(is_candidate).map(|key| vec![key.to_owned()]).collect();
        if found.is_empty() {
            search(row, &[], &mut found);
        }
        let names: Vec<String> = found.iter().map(|keys| keys.join(".")).collect();
        let names: Vec<&str> = names.iter().map(String::as_str).collect();
        let at = (!found.is_empty()).then(|| pick_vectors(path, &names, wanted)).transpose()?;
        Ok(at.map(|at| Self(found.swap_remove(at))))
    }

    pub fn is_openai_batch(&self) -> bool {
        self.0 == OPENAI_BATCH
    }

    /// The values of a row's vector.
    pub fn values(&self, row: &Object) -> Result<Vec<f32>, String> {
        let text = self.text(row).map_err(|reason| match self.is_openai_batch() && reason.contains("no key") {
            true => "has no embedding, as its request failed; run it again or delete the line".to_owned(),
            false => reason,
        })?;
        if !text.starts_with('"') {
            return floats(text);
        }
        let text: String = parse(text, "a list")?;
        // Only OpenAI's base64 is known to hold float32.
        if !self.0.ends_with(&["data".to_owned(), "embedding".to_owned()]) {
            return parse_vector(&text);
        }
        let bytes = BASE64_STANDARD.decode(text).ok().filter(|bytes| bytes.len() % 4 == 0);
        let bytes = bytes.ok_or("has an embedding that is neither a list nor float32 values in base64")?;
        Ok(bytes.as_chunks().0.iter().map(|&value| f32::from_le_bytes(value)).collect())
    }

    /// The JSON text of the value at this path.
    fn text<'a>(&self, row: &Object<'a>) -> Result<&'a str, String> {
        let mut text = field(row, &self.0[0])?;
        for key in &self.0[1..] {
            if text.starts_with('[') {
                text = match list(text)?[..] {
                    [only] => only,
                    ref all => return Err(format!("has {} vectors; write one vector a line", all.len())),
                };
            }
            let object: Object = if text == "null" { Object::new() } else { parse(text, "an object")? };
            if key == "values" && field(&object, "indices").is_ok_and(|indices| indices != "null") {
                return Err("has a sparse vector; write all its values".to_owned());
            }
            text = field(&object, key)?;
        }
        Ok(text)
    }
}

fn holds_numbers(text: &str) -> bool {
    list(text).is_ok_and(|values| values.into_iter().any(|value| float(value).is_ok()))
}

/// Searches nested objects for a conventional vector name whose value is a list of numbers or a string, and adds the
/// path of each match to `found`. `above` is the path of `object`.
fn search(object: &Object, above: &[String], found: &mut Vec<Vec<String>>) {
    for (key, value) in object {
        let (keys, text) = ([above, std::slice::from_ref(key)].concat(), value.get());
        if is_vector_name(key) && (text.starts_with('"') || holds_numbers(text)) {
            found.push(keys);
        } else if keys.len() <= MAX_DEPTH && text.starts_with(['[', '{']) {
            let first = list(text).ok().and_then(|items| items.first().copied()).unwrap_or(text);
            parse(first, "an object").iter().for_each(|inner| search(inner, &keys, found));
        }
    }
}
