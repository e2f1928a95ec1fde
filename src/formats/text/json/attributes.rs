//! Reads the members of JSON objects as cells, the named values that become attributes.

use super::rows::{JsonRow, JsonRows};
use crate::attributes::{members, parse_value};
use crate::error::Result;
use crate::formats::common::{Cell, CellSource, Cells, invalid, is_container_name, is_id_name};
use crate::formats::text::charset::NOT_UTF8;

/// The cells of a JSON object, except for the keys in `taken`, which hold the vector and the id. An object under a
/// container key such as `metadata` is flattened into the row. An error completes the sentence "row N ...".
pub(super) fn object_cells(value: &JsonRow, taken: &[&str]) -> Result<Cells, String> {
    let text = if value.text == "null" { "{}" } else { &value.text };
    let members_of = |text| members(text).map_err(|reason| format!("is {reason}"));
    let cell = |(name, text): (String, &str)| -> Option<Cell> {
        let is_damaged = value.lossy && text.contains(char::REPLACEMENT_CHARACTER);
        Some((name, if is_damaged { Err(NOT_UTF8.to_owned()) } else { parse_value(text).transpose()? }))
    };
    let cells = members_of(text)?.into_iter().filter(|member| !taken.contains(&&*member.0));
    let (containers, mut top_level): (Vec<_>, Vec<_>) =
        cells.partition(|(name, text)| is_container_name(name) && text.starts_with('{'));
    // In a file of attributes (`taken` is empty), `{"id": 7, "attributes": {...}}` has its id outside the container.
    let is_id = |(name, text): &mut (String, &str)| {
        !containers.is_empty() && taken.is_empty() && is_id_name(name) && text.parse::<u64>().is_ok()
    };
    let id = top_level.extract_if(.., is_id).last().map(|member| member.1.to_owned());
    let mut row = Cells { location: value.location, cells: top_level.into_iter().filter_map(cell).collect(), id };
    for (name, text) in containers {
        row.add_nested(&name, members_of(text)?.into_iter().filter_map(cell).collect());
    }
    Ok(row)
}

impl CellSource for JsonRows {
    fn next_cells(&mut self) -> Result<Option<Cells>> {
        let Some(value) = self.next()? else { return Ok(None) };
        let error = |reason| invalid(&self.input.path, format!("{} {reason}", value.location));
        object_cells(&value, &[]).map(Some).map_err(error)
    }
}
