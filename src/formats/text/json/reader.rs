//! Reads vectors and ids from JSON rows. The first row of a file of vectors fixes its keys and its dimension.

use std::path::Path;

use super::attributes::object_cells;
use super::key_path::KeyPath;
use super::parse::{Object, field, floats, id, list, parse};
use super::rows::{JsonRow, JsonRows};
use crate::error::{Result, printable};
use crate::formats::common::{
    Batch, Cells, IdSource, NO_IDS_HINT, ReadOptions, Role, Shape, VectorSource, is_id_name, is_vector_name, listed,
    pick_ids, reject,
};
use crate::formats::text::input::Input;
use crate::vectors::{Dtype, MAX_DIM};

pub(crate) struct JsonVectors {
    values: JsonRows,
    /// The first row, which was read to detect the keys and the dimension, until it is returned.
    first: Option<JsonRow>,
    /// `None` if each row is a bare list of numbers.
    vector_key: Option<KeyPath>,
    id_key: Option<String>,
    /// Whether an id key in a later row is an error, because the first row had none.
    expects_no_ids: bool,
    dim: usize,
    attributes: bool,
}

impl JsonVectors {
    pub fn open(input: Input, role: Role, options: &ReadOptions) -> Result<Self> {
        let mut values = JsonRows::open(input, true)?;
        let path = &values.input.path.clone();
        let Some(first) = values.next()? else { reject!(path, "there are no rows, so the dimension is unknown") };
        let at_first = |reason: String| first.error(path, &reason);
        let (mut vector_key, mut id_key) = (None, None);
        let vector = if first.text.starts_with('{') {
            let object: Object = parse(&first.text, "an object").map_err(at_first)?;
            let keys: Vec<&str> = object.keys().map(String::as_str).collect();
            let Some(key) = KeyPath::find(path, &object, options.column.as_deref())? else {
                let reason =
                    format!("has no list of numbers under its keys ({}); write one vector a line", listed(keys));
                return Err(at_first(reason));
            };
            id_key = match key.is_openai_batch() && options.id_column.is_none() && role == Role::Base {
                true => custom_id(path, &object),
                false => pick_ids(path, &keys, role, options)?.map(|at| keys[at].to_owned()),
            };
            vector_key.insert(key).values(&object)
        } else {
            floats(&first.text)
        };
        let dim = vector.map_err(at_first)?.len();
        if !(1..=MAX_DIM).contains(&dim) {
            return Err(at_first(format!("has {dim} values; the dimension must be from 1 to {MAX_DIM}")));
        }
        let is_batch = vector_key.as_ref().is_some_and(KeyPath::is_openai_batch);
        let expects_no_ids = role == Role::Base && !is_batch && id_key.is_none() && options.id_column.is_none();
        let attributes = options.attributes && vector_key.is_some();
        Ok(Self { values, first: Some(first), vector_key, id_key, expects_no_ids, dim, attributes })
    }

    /// Appends a row's vector and id to `batch`. An error completes the sentence "row N ...".
    fn parse_row(&self, text: &str, batch: &mut Batch) -> Result<(), String> {
        let values = if let Some(key) = &self.vector_key {
            let object: Object = parse(text, "an object")?;
            let values = key.values(&object)?;
            if let Some(key) = &self.id_key {
                batch.ids.push(field(&object, key).and_then(id).map_err(|reason| reason + NO_IDS_HINT)?);
            } else if self.expects_no_ids && object.keys().any(|key| is_id_name(key)) {
                return Err(format!("has an id, but the first row has none{NO_IDS_HINT}"));
            }
            values
        } else {
            floats(text)?
        };
        if values.len() != self.dim {
            return Err(format!("has {} values, but the first row has {}", values.len(), self.dim));
        }
        batch.bytes.extend(values.into_iter().flat_map(f32::to_le_bytes));
        Ok(())
    }

    /// The keys of a row that are not attributes: the id's, and the vector's unless the vector is nested under a key
    /// such as `metadata`, which may hold attributes too.
    fn taken_keys(&self) -> Vec<&str> {
        let vector = match &self.vector_key {
            Some(key) if key.is_openai_batch() => vec!["id", "response", "error"],
            Some(KeyPath(keys)) if keys.len() == 1 || is_vector_name(&keys[0]) => vec![&*keys[0]],
            _ => Vec::new(),
        };
        vector.into_iter().chain(self.id_key.as_deref()).collect()
    }
}

/// The id key for results of OpenAI's batch API. They come in any order, and OpenAI assigns their `id`, so the user's
/// id is `custom_id`. Returns `None`, with a warning, if that is not a valid id in the first row.
fn custom_id(path: &Path, first: &Object) -> Option<String> {
    if field(first, "custom_id").and_then(id).is_err() {
        let path = printable(path);
        tracing::warn!("{path}: \"custom_id\" is no whole number, so it is kept as an attribute and rows are numbered");
        return None;
    }
    Some("custom_id".to_owned())
}

impl VectorSource for JsonVectors {
    fn shape(&self) -> Shape {
        Shape { dim: self.dim, dtype: Dtype::F32, has_ids: self.id_key.is_some(), rows: None }
    }

    fn has_attributes(&self) -> bool {
        self.attributes
    }

    fn read(&mut self, max: usize) -> Result<Batch> {
        let mut batch = Batch::default();
        while batch.lines.len() < max {
            let Some(value) = self.first.take().map_or_else(|| self.values.next(), |first| Ok(Some(first)))? else {
                break;
            };
            self.parse_row(&value.text, &mut batch).map_err(|reason| value.error(&self.values.input.path, &reason))?;
            if self.attributes {
                // A row with a repeated key gets one unusable cell, so its attributes are dropped with a warning.
                let unread = |_| Cells::new(value.location, vec![("row".into(), Err("a repeated key".into()))]);
                batch.cells.push(object_cells(&value, &self.taken_keys()).unwrap_or_else(unread));
            }
            batch.lines.extend(value.location.line);
        }
        Ok(batch)
    }
}

pub(crate) struct JsonIds {
    values: JsonRows,
    /// The ids not yet returned from a row that holds a list of them.
    pending: std::vec::IntoIter<u64>,
}

impl JsonIds {
    pub fn open(input: Input) -> Result<Self> {
        Ok(Self { values: JsonRows::open(input, false)?, pending: Vec::new().into_iter() })
    }
}

/// The ids in `7`, `"7"`, `{"id": 7}` or `{"ids": [7, 8]}`.
fn ids_in(text: &str) -> Result<Vec<u64>, String> {
    if !text.starts_with('{') {
        return Ok(vec![id(text)?]);
    }
    let object: Object = parse(text, "an object")?;
    let key = object.keys().filter(|key| is_id_name(key) || object.len() == 1).min_by_key(|key| key.len());
    match field(&object, key.map_or("id", String::as_str))? {
        text if text.starts_with('[') && key.is_some_and(|key| is_id_name(key)) => {
            list(text)?.into_iter().map(id).collect()
        }
        text => Ok(vec![id(text)?]),
    }
}

impl IdSource for JsonIds {
    fn read_ids(&mut self, max: usize) -> Result<Vec<u64>> {
        let mut ids: Vec<u64> = self.pending.by_ref().take(max).collect();
        while ids.len() < max {
            let Some(value) = self.values.next()? else { break };
            self.pending =
                ids_in(&value.text).map_err(|reason| value.error(&self.values.input.path, &reason))?.into_iter();
            ids.extend(self.pending.by_ref().take(max - ids.len()));
        }
        Ok(ids)
    }
}
