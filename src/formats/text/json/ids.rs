//! Reads ids from JSON: the key of a row of vectors, or a file of nothing else. An error from a function that knows no
//! row completes the sentence "row N ...".

use super::parse::{Object, field, list, parse};
use super::rows::{JsonRow, JsonRows};
use crate::error::Result;
use crate::formats::common::{IdColumn, IdSource, any_is_no_integer, is_id_name};
use crate::formats::text::charset::NOT_UTF8;
use crate::formats::text::input::Input;
use crate::record::{Id, IdType};

/// Reads the JSON `text` of an id in `row`.
pub(super) fn read_id(column: &mut IdColumn, row: &JsonRow, text: &str) -> Result<Id, String> {
    if row.lossy && text.contains(char::REPLACEMENT_CHARACTER) {
        Err(format!("has an id with {NOT_UTF8}"))
    } else if text.starts_with('"') {
        column.text(&parse::<String>(text, "an id")?)
    } else if column.id_type == IdType::Int || text.starts_with(|c: char| c == '-' || c.is_ascii_digit()) {
        column.number(text)
    } else {
        Err(parse::<String>(text, "an id").err().unwrap_or_default())
    }
}

/// The column for the ids that `ids_in` finds in a row. Unless the type is `stated`, they are strings if they are quoted
/// and one of those in the next `limit` rows, as far as [`JsonRows::look_ahead`] reaches, is no whole number.
pub(super) fn id_column(
    rows: &mut JsonRows,
    stated: Option<IdType>,
    limit: usize,
    ids_in: impl Fn(&str) -> Result<Vec<&str>, String>,
) -> IdColumn {
    let path = rows.input.path.clone();
    IdColumn::new(&path, stated, || {
        let strings = |row: &JsonRow| -> Option<Vec<String>> {
            ids_in(&row.text).ok()?.into_iter().map(|text| serde_json::from_str(text).ok()).collect()
        };
        any_is_no_integer(&path, (0..limit).map_while(|at| strings(rows.look_ahead(at)?)).flatten())
    })
}

pub(crate) struct JsonIds {
    values: JsonRows,
    column: IdColumn,
    /// The ids not yet returned from a row that holds a list of them.
    pending: std::vec::IntoIter<Id>,
}

impl JsonIds {
    pub fn open(input: Input, id_type: Option<IdType>) -> Result<Self> {
        let mut values = JsonRows::open(input, false)?;
        let column = id_column(&mut values, id_type, usize::MAX, ids_in);
        Ok(Self { values, column, pending: Vec::new().into_iter() })
    }
}

/// The JSON text of the ids in `7`, `"7"`, `{"id": 7}` or `{"ids": [7, 8]}`.
fn ids_in(text: &str) -> Result<Vec<&str>, String> {
    if !text.starts_with('{') {
        return Ok(vec![text]);
    }
    let object: Object = parse(text, "an object")?;
    let key = object.keys().filter(|key| is_id_name(key) || object.len() == 1).min_by_key(|key| key.len());
    match field(&object, key.map_or("id", String::as_str))? {
        text if text.starts_with('[') && key.is_some_and(|key| is_id_name(key)) => list(text),
        text => Ok(vec![text]),
    }
}

impl IdSource for JsonIds {
    fn id_type(&self) -> IdType {
        self.column.id_type
    }

    fn read_ids(&mut self, max: usize) -> Result<Vec<Id>> {
        let mut ids: Vec<Id> = self.pending.by_ref().take(max).collect();
        while ids.len() < max {
            let Some(row) = self.values.next()? else { break };
            let found: Result<Vec<Id>, String> = ids_in(&row.text)
                .and_then(|texts| texts.into_iter().map(|text| read_id(&mut self.column, &row, text)).collect());
            self.pending = found.map_err(|reason| row.error(&self.values.input.path, &reason))?.into_iter();
            ids.extend(self.pending.by_ref().take(max - ids.len()));
        }
        Ok(ids)
    }
}
