//! The `fields` of an upsert: for each dense or sparse field, a list with every record's value, or null if it has none.

use std::collections::BTreeMap;

use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use crate::attributes::without_position;
use crate::error::{Result, abbreviated, printable, quoted, refuse};
use crate::record::{Columns, FieldColumn, FieldValue};
use crate::rpc::listener::Charge;
use crate::runtime::offload;
use crate::vectors::MAX_DIM;

/// Each field's list is kept as text until the memory for parsing it has been charged.
pub(super) type FieldTexts = BTreeMap<String, Box<RawValue>>;

/// Upper estimates of memory: for each byte of text, in which two bytes can be a number that is held twice as an `f32`,
/// and for each record's place in a column.
const BYTES_PER_TEXT_BYTE: usize = 4;
const BYTES_PER_ROW: usize = 128;

/// Parses the fields of a batch of so many `records`.
pub(super) async fn parse_fields(fields: FieldTexts, records: usize, charge: &Charge) -> Result<Columns<'static>> {
    let column_bytes = |text: &str| BYTES_PER_TEXT_BYTE * text.len() + BYTES_PER_ROW * records.min(text.len());
    let bytes = fields.values().map(|text| column_bytes(text.get())).sum();
    charge.add(bytes)?;
    let parse = move |(name, text): (String, Box<RawValue>)| match parse_column(text.get(), records) {
        Ok(column) => Ok((name, column)),
        Err(fault) => refuse!("the field {}: {fault}", quoted(&name)),
    };
    offload(bytes, move || fields.into_iter().map(parse).collect()).await
}

fn parse_column(text: &str, records: usize) -> Result<FieldColumn<'static>> {
    // Counting the elements allocates nothing.
    let Ok(count) = serde_json::from_str::<Vec<IgnoredAny>>(text).map(|rows| rows.len()) else {
        refuse!("it is {}, not a list with each record's value or null", quoted(text))
    };
    if count != records {
        refuse!("it has {count} rows for {records} records; give one for each, with null where there is no value");
    }
    let rows: Vec<&RawValue> = serde_json::from_str(text).or_else(|error| refuse!("{error}"))?;
    let value =
        |(row, text): (usize, &RawValue)| parse_value(text.get()).or_else(|fault| refuse!("row {row}: {fault}"));
    FieldColumn::from_rows(rows.into_iter().enumerate().map(value).collect::<Result<Vec<_>>>()?)
}

fn parse_value(text: &str) -> Result<Option<FieldValue>, String> {
    let value = match text.as_bytes().first() {
        Some(b'n') => return Ok(None),
        Some(b'{') => serde_json::from_str(text).map(FieldValue::Sparse),
        Some(b'[') if text.matches(',').count() >= MAX_DIM => {
            return Err(format!("it is past the limit of {MAX_DIM} dimensions"));
        }
        // What is too large for `f32` becomes infinite, and is then refused with its row.
        Some(b'[') => serde_json::from_str::<Vec<f64>>(text)
            .map(|values| FieldValue::Dense(values.into_iter().map(|value| value as f32).collect())),
        _ => {
            return Err(format!(
                "{} is neither a list of numbers nor an object of `indices` and `values`",
                quoted(text)
            ));
        }
    };
    // The message may quote the text. Its line and column would be those within the value, which mislead.
    value.map(Some).map_err(|error| printable(abbreviated(&without_position(&error), 500).as_ref()))
}
