//! The parts of a record beside its attributes and main vector: its id, its further fields, and the schema that
//! declares them. `docs/records.md` is the manual.

mod column;
mod field;
mod id;
mod schema;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use self::column::FieldColumn;
pub(crate) use self::column::{Columns, FieldValues};
pub use self::field::{FieldSpec, FieldValue, SparseVector};
pub(crate) use self::id::check_string_id;
pub use self::id::{Id, IdType, Ids};
pub(crate) use self::schema::{Alteration, MAX_FIELD_NAME_BYTES, RecordSchema};
use crate::attributes::Attributes;

/// One stored record.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Record {
    /// Its id.
    pub id: Id,
    /// Its attributes, unless the request left them out.
    #[serde(default)]
    pub attributes: Attributes,
    /// Its main vector, if the request asked for vectors.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vector: Option<Vec<f32>>,
    /// The dense and sparse fields that it has, if the request asked for vectors.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub fields: BTreeMap<String, FieldValue>,
}

impl Record {
    pub(crate) fn new(id: Id) -> Self {
        Self { id, attributes: Attributes::default(), vector: None, fields: BTreeMap::new() }
    }

    /// The approximate memory use in bytes.
    pub(crate) fn memory_bytes(&self) -> usize {
        let fields: usize = self.fields.iter().map(|(name, value)| 64 + name.len() + value.bytes()).sum();
        128 + self.attributes.memory_bytes() + 4 * self.vector.as_ref().map_or(0, Vec::len) + fields
    }
}
