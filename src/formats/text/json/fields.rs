//! Reads the dense and sparse fields of a JSON row. They are under its key `fields`, as `insitu export` writes them, or
//! under their own names. An error completes the sentence "row N ...".

use std::collections::BTreeMap;

use super::parse::{Object, floats, parse};
use crate::attributes::without_position;
use crate::error::quoted;
use crate::formats::common::{Batch, checked_field};
use crate::record::{FieldSpec, FieldValue};

const CONTAINER: &str = "fields";

/// Removes from `row` the keys that hold some of `fields`, and returns those keys, and each field's JSON text by name.
pub(super) fn take_fields<'a>(
    fields: &BTreeMap<String, FieldSpec>,
    row: &mut Object<'a>,
) -> Result<(Vec<String>, Object<'a>), String> {
    if fields.is_empty() {
        return Ok(Default::default());
    }
    let container = row.get(CONTAINER).and_then(|text| parse::<Object>(text.get(), "an object").ok());
    if let Some(values) = container.filter(|values| values.keys().any(|name| fields.contains_key(name))) {
        if let Some(name) = values.keys().find(|name| !fields.contains_key(*name)) {
            return Err(format!("has the field {}, which is not declared as dense or sparse", quoted(name)));
        }
        row.remove(CONTAINER);
        return Ok((vec![CONTAINER.to_owned()], values));
    }
    // A string or a number under a field's name is an attribute, and an export's own keys are never a field's.
    let is_field = |name: &String| fields.contains_key(name) && name != "vector" && name != "attributes";
    let values: Object =
        row.extract_if(.., |name, text| is_field(name) && text.get().starts_with(['[', '{'])).collect();
    Ok((values.keys().cloned().collect(), values))
}

/// Appends one row's `values` to `batch`.
pub(super) fn push_fields(
    fields: &BTreeMap<String, FieldSpec>,
    values: &Object,
    batch: &mut Batch,
) -> Result<(), String> {
    for (name, spec) in fields {
        let text = values.get(name).map(|text| text.get()).filter(|text| *text != "null");
        let value = text.map(|text| checked_field(name, *spec, field_value(text))).transpose()?;
        batch.fields.entry(name.clone()).or_default().push(value);
    }
    Ok(())
}

fn field_value(text: &str) -> Result<FieldValue, String> {
    if text.starts_with('[') {
        return floats(text).map(FieldValue::Dense);
    }
    serde_json::from_str(text)
        .map(FieldValue::Sparse)
        .map_err(|error| format!("has no usable vector: {}", quoted(&without_position(&error))))
}
