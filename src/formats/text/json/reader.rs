//! Reads vectors from JSON rows, with their ids, attributes and fields. The first row fixes the keys and the dimension.

use std::collections::BTreeMap;
use std::path::Path;

use super::attributes::cells_beside_vector;
use super::fields::{push_fields, take_fields};
use super::ids::{id_column, read_id};
use super::key_path::KeyPath;
use super::parse::{Object, field, floats, id, parse};
use super::rows::{JsonRow, JsonRows};
use crate::error::{Result, printable};
use crate::formats::common::{
    Batch, Cells, DECLARED_KEY, Declared, IdColumn, NO_IDS_HINT, ReadOptions, Role, Shape, VectorSource, is_id_name,
    is_vector_name, listed, pick_ids, reject, warn,
};
use crate::formats::text::input::Input;
use crate::record::{FieldSpec, IdType};
use crate::vectors::{Dtype, MAX_DIM};

pub(crate) struct JsonVectors {
    values: JsonRows,
    /// `None` if each row is a bare list of numbers.
    vector_key: Option<KeyPath>,
    /// The key of the ids.
    id: Option<(String, IdColumn)>,
    declared: Declared,
    fields: BTreeMap<String, FieldSpec>,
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
        let (mut vector_key, mut id_key, mut declared) = (None, None, Declared::default());
        let vector = if first.text.starts_with('{') {
            let mut object: Object = parse(&first.text, "an object").map_err(at_first)?;
            if let Some(text) = object.remove(DECLARED_KEY) {
                declared = parse(text.get(), "the declarations of an export").map_err(at_first)?;
            }
            take_fields(&declared.vector_fields(role, options), &mut object).map_err(at_first)?;
            let keys: Vec<&str> = object.keys().map(String::as_str).collect();
            let Some(key) = KeyPath::find(path, &object, options.column.as_deref())? else {
                let reason =
                    format!("has no list of numbers under its keys ({}); write one vector a line", listed(keys));
                return Err(at_first(reason));
            };
            id_key = match key.is_openai_batch() && options.id_column.is_none() && role == Role::Base {
                true => custom_id(path, &object, options.id_type),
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
        values.put_back(first);
        let id = id_key.map(|key| {
            let rows = options.rows.map_or(usize::MAX, |rows| rows as usize);
            let column = id_column(&mut values, declared.id_type(options), rows, |row| {
                Ok(vec![field(&parse(row, "an object")?, &key)?])
            });
            (key, column)
        });
        let fields = declared.vector_fields(role, options);
        Ok(Self { values, vector_key, id, declared, fields, expects_no_ids, dim, attributes })
    }

    /// Appends a row's vector, id and fields to `batch`, and returns the keys that held the fields. An error completes
    /// the sentence "row N ...".
    fn parse_row(&mut self, row: &JsonRow, batch: &mut Batch) -> Result<Vec<String>, String> {
        let mut field_keys = Vec::new();
        let values = if let Some(key) = &self.vector_key {
            let mut object: Object = parse(&row.text, "an object")?;
            let values = key.values(&object)?;
            if let Some((key, column)) = &mut self.id {
                let id = field(&object, key).and_then(|text| read_id(column, row, text));
                batch.ids.push(id.map_err(|reason| reason + NO_IDS_HINT)?);
            } else if self.expects_no_ids && object.keys().any(|key| is_id_name(key)) {
                return Err(format!("has an id, but the first row has none{NO_IDS_HINT}"));
            }
            let (keys, fields) = take_fields(&self.fields, &mut object)?;
            push_fields(&self.fields, &fields, batch)?;
            field_keys = keys;
            values
        } else {
            floats(&row.text)?
        };
        if values.len() != self.dim {
            return Err(format!("has {} values, but the first row has {}", values.len(), self.dim));
        }
        batch.bytes.extend(values.into_iter().flat_map(f32::to_le_bytes));
        Ok(field_keys)
    }

    /// The keys of a row that are not attributes: the id's, and the vector's unless the vector is nested under a key
    /// such as `metadata`, which may hold attributes too.
    fn taken_keys(&self) -> Vec<&str> {
        let vector = match &self.vector_key {
            Some(key) if key.is_openai_batch() => vec!["id", "response", "error"],
            Some(KeyPath(keys)) if keys.len() == 1 || is_vector_name(&keys[0]) => vec![&*keys[0]],
            _ => Vec::new(),
        };
        vector.into_iter().chain(self.id.as_ref().map(|id| &*id.0)).collect()
    }
}

/// The id key for results of OpenAI's batch API. They come in any order, and OpenAI assigns their `id`, so the user's
/// id is `custom_id`. Returns `None`, with a warning, if that is no integer in the first row and strings are not asked for.
fn custom_id(path: &Path, first: &Object, id_type: Option<IdType>) -> Option<String> {
    if id_type != Some(IdType::Str) && field(first, "custom_id").and_then(id).is_err() {
        let path = printable(path);
        warn(format!("{path}: \"custom_id\" is no whole number, so it is kept as an attribute and rows are numbered"));
        return None;
    }
    Some("custom_id".to_owned())
}

impl VectorSource for JsonVectors {
    fn shape(&self) -> Shape {
        Shape { dim: self.dim, dtype: Dtype::F32, id_type: self.id.as_ref().map(|id| id.1.id_type), rows: None }
    }

    fn declared(&self) -> Declared {
        self.declared.clone()
    }

    fn has_attributes(&self) -> bool {
        self.attributes
    }

    fn read(&mut self, max: usize) -> Result<Batch> {
        let mut batch = Batch::default();
        while batch.lines.len() < max {
            let Some(value) = self.values.next()? else { break };
            let field_keys =
                self.parse_row(&value, &mut batch).map_err(|reason| value.error(&self.values.input.path, &reason))?;
            if self.attributes {
                // A row with a repeated key gets one unusable cell, so its attributes are dropped with a warning.
                let unread = |_| Cells::new(value.location, vec![("row".into(), Err("a repeated key".into()))]);
                let taken: Vec<&str> =
                    self.taken_keys().into_iter().chain(field_keys.iter().map(String::as_str)).collect();
                let vector = self.vector_key.as_ref().map_or(&[][..], |key| &key.0);
                batch.cells.push(cells_beside_vector(&value, &taken, vector).unwrap_or_else(unread));
            }
            batch.lines.extend(value.location.line);
        }
        Ok(batch)
    }
}
