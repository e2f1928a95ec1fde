//! What an exported file declares about its index, and the dense and sparse fields that are read from a file.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::options::{ReadOptions, Role};
use crate::error::quoted;
use crate::record::{FieldSpec, FieldValue, IdType, RecordSchema};
use crate::vectors::{Dtype, Metric};

/// The key of a [`Declared`] in the first row of JSON Lines. No attribute's name can start with `$`.
pub(crate) const DECLARED_KEY: &str = "$insitu";

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Declared {
    pub metric: Option<Metric>,
    /// The element type of the vectors, in a format whose numbers have none.
    pub dtype: Option<Dtype>,
    pub schema: Option<RecordSchema>,
}

impl Declared {
    /// The type of the ids, if the caller or the file states it. The file speaks only of its own column of ids.
    pub fn id_type(&self, options: &ReadOptions) -> Option<IdType> {
        let is_own_column = options.id_column.as_deref().is_none_or(|name| name == "id");
        options.id_type.or(self.schema.as_ref().filter(|_| is_own_column).map(|schema| schema.id_type))
    }

    /// The dense and sparse fields to look for: those of the caller and of the file, but for the column of the vectors.
    pub fn vector_fields(&self, role: Role, options: &ReadOptions) -> BTreeMap<String, FieldSpec> {
        let all = self.schema.iter().flat_map(|schema| &schema.fields).chain(&options.fields);
        let mut fields: BTreeMap<_, _> = all.map(|(name, spec)| (name.clone(), *spec)).collect();
        fields.retain(|name, spec| {
            role == Role::Base && !matches!(spec, FieldSpec::Text { .. }) && options.column.as_ref() != Some(name)
        });
        fields
    }
}

/// Checks the result of reading a value of the field `name`. An error completes the sentence "row N ...".
pub(crate) fn checked_field(
    name: &str,
    spec: FieldSpec,
    value: Result<FieldValue, String>,
) -> Result<FieldValue, String> {
    let reason = match (value, spec) {
        (Ok(FieldValue::Dense(values)), FieldSpec::Dense { dim, .. }) if values.len() != dim => {
            format!("has {} values in place of {dim}", values.len())
        }
        (Ok(value @ FieldValue::Dense(_)), FieldSpec::Dense { .. })
        | (Ok(value @ FieldValue::Sparse(_)), FieldSpec::Sparse { .. }) => return Ok(value),
        (Ok(_), _) => format!("has no {} vector", spec.kind()),
        (Err(reason), _) => reason,
    };
    Err(format!("{reason} (in the field {})", quoted(name)))
}
