//! Reads the members of JSON objects as cells, the named values that become attributes. An error completes the sentence
//! "row N ...".

use super::rows::{JsonRow, JsonRows};
use crate::attributes::{Attributes, Value, members, parse_value};
use crate::error::Result;
use crate::formats::common::{
    Cell, CellOptions, CellSource, Cells, DECLARED_KEY, MAX_FLOATS_BESIDE_VECTORS, VECTOR_LIKE, invalid,
    is_container_name, is_id_name,
};
use crate::formats::text::charset::NOT_UTF8;

type Members<'a> = Vec<(String, &'a str)>;

fn members_of(text: &str) -> Result<Members<'_>, String> {
    members(text).map_err(|reason| format!("is {reason}"))
}

/// Converts `members` to cells. `vector` is the path of keys to a vector among them, which is left out, or is empty.
fn cells(row: &JsonRow, members: Members, vector: &[String], keeps_nulls: bool) -> Vec<Cell> {
    let cell = |(name, text): (String, &str)| {
        let value = match vector {
            _ if row.lossy && text.contains(char::REPLACEMENT_CHARACTER) => Err(NOT_UTF8.to_owned()),
            [key, below @ ..] if *key == name => without_vector(row, text, below)?,
            _ => parse_value(text).transpose().or(keeps_nulls.then_some(Ok(Value::Null)))?,
        };
        Some((name, value))
    };
    members.into_iter().filter_map(cell).collect()
}

/// The object in `text` without the vector at the path `vector`. `None` if nothing else is in it.
fn without_vector(row: &JsonRow, text: &str, vector: &[String]) -> Option<Result<Value, String>> {
    let others = cells(row, members(text).ok().filter(|_| !vector.is_empty())?, vector, false);
    let object: Result<Attributes, _> = others.into_iter().map(|(name, value)| Ok((name, value?))).collect();
    (!object.as_ref().is_ok_and(Attributes::is_empty)).then(|| object.map(Value::Object))
}

/// Splits a row's members into the objects under a container key such as `metadata`, and the others.
fn split_row(row: &JsonRow) -> Result<(Members<'_>, Members<'_>), String> {
    let all = members_of(if row.text == "null" { "{}" } else { &row.text })?;
    let members = all.into_iter().filter(|member| member.0 != DECLARED_KEY);
    Ok(members.partition(|(name, text)| is_container_name(name) && text.starts_with('{')))
}

/// The cells of a row of vectors, without the keys in `taken` and the vector at the path `vector`. An object under a
/// container key is flattened into the row.
pub(super) fn cells_beside_vector(row: &JsonRow, taken: &[&str], vector: &[String]) -> Result<Cells, String> {
    let (containers, mut top_level) = split_row(row)?;
    top_level.retain(|member| !taken.contains(&&*member.0));
    let mut all = Cells::new(row.location, cells(row, top_level, vector, false));
    for (_, value) in &mut all.cells {
        let is_number = |item: &Value| matches!(item, Value::Float(_) | Value::Int(_));
        if matches!(value, Ok(Value::List(items)) if items.len() > MAX_FLOATS_BESIDE_VECTORS && items.iter().all(is_number))
        {
            *value = Err(VECTOR_LIKE.to_owned());
        }
    }
    for (name, text) in containers.into_iter().filter(|member| !taken.contains(&&*member.0)) {
        let below = vector.strip_prefix(std::slice::from_ref(&name)).unwrap_or_default();
        all.add_nested(&name, cells(row, members_of(text)?, below, false));
    }
    Ok(all)
}

/// A JSON file that holds only attributes, and perhaps their ids.
pub(crate) struct JsonAttributes {
    pub rows: JsonRows,
    pub options: CellOptions,
}

impl JsonAttributes {
    fn row_cells(&self, row: &JsonRow) -> Result<Cells, String> {
        let CellOptions { string_ids, keeps_nulls } = self.options;
        let (containers, mut top_level) = split_row(row)?;
        // `{"id": 7, "attributes": {...}}` has its id outside the container.
        let id_in = |text: &str| {
            let number = text.parse::<u64>().is_ok().then(|| text.to_owned());
            number.or_else(|| serde_json::from_str(text).ok().filter(|_| string_ids))
        };
        let is_id =
            |(name, text): &mut (String, &str)| !containers.is_empty() && is_id_name(name) && id_in(text).is_some();
        let id = top_level.extract_if(.., is_id).last().and_then(|member| id_in(member.1));
        let mut all = Cells { location: row.location, cells: cells(row, top_level, &[], keeps_nulls), id };
        for (name, text) in containers {
            all.add_nested(&name, cells(row, members_of(text)?, &[], keeps_nulls));
        }
        Ok(all)
    }
}

impl CellSource for JsonAttributes {
    fn next_cells(&mut self) -> Result<Option<Cells>> {
        let Some(row) = self.rows.next()? else { return Ok(None) };
        let error = |reason| invalid(&self.rows.input.path, format!("{} {reason}", row.location));
        self.row_cells(&row).map(Some).map_err(error)
    }
}
