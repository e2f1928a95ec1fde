//! [`Collection`], an index as Qdrant's API shows it.
//!
//! The unnamed dense vector is the index's main vector, and every other vector is a field. The engine requires a main
//! vector in each record and refuses zero vectors under cosine, while a point may lack any vector or hold zeros. Such a
//! point gets a pseudorandom placeholder as its main vector, and a **marker**: a sparse field that only says that it is
//! there. An index gains a marker's field when a point first needs it, so other indexes pay nothing for markers.

use std::sync::Arc;

use serde_json::{Value as Json, json};

use crate::error::{Error, Result, quoted, refuse};
use crate::quantize::Space;
use crate::record::{FieldSpec, FieldValue, Id, IdType, Ids, RecordSchema};
use crate::server::qdrant::errors::wrong_input;
use crate::server::qdrant::model::{PointId, UNNAMED};
use crate::vectors::{Dtype, MAX_ID, Metric};

/// Starts the names of the fields that are not vectors under their own name.
pub(super) const RESERVED_PREFIX: &str = "qdrant:";
/// The marker of a point that lacks the unnamed dense vector.
pub(super) const ABSENT_MARKER: &str = "qdrant:absent";
/// The field of an unnamed sparse vector, since a field must have a name.
const UNNAMED_SPARSE_FIELD: &str = "qdrant:unnamed";
/// The key in an index's metadata which says that all its main vectors are placeholders.
pub(super) const PLACEHOLDER_KEY: &str = "qdrant.placeholder";
/// The main vector of a collection that has no unnamed dense vector.
pub(super) const PLACEHOLDER_SPACE: Space = Space { dim: 8, dtype: Dtype::U8, metric: Metric::L2 };
/// Starts the string id of an integer, which then has 20 digits. Such ids sort by value, and before any UUID.
const NUMBER_PREFIX: char = '#';

#[derive(Clone)]
pub(crate) struct Collection {
    /// The name of the index, which is never an alias.
    pub(crate) name: String,
    pub(crate) space: Space,
    pub(crate) schema: Arc<RecordSchema>,
}

/// The marker of a point whose vector `name` is all zeros under cosine.
pub(super) fn zero_marker(name: &str) -> String {
    format!("{RESERVED_PREFIX}zero:{name}")
}

/// The field that holds the vector `name`, unless that is the main vector.
pub(super) fn field_name(name: &str) -> &str {
    if name == UNNAMED { UNNAMED_SPARSE_FIELD } else { name }
}

impl Collection {
    pub(super) fn has_main_vector(&self) -> bool {
        !self.schema.metadata.contains_key(PLACEHOLDER_KEY)
    }

    /// The field that holds the vector `name`, or `None` if it is the main vector.
    pub(crate) fn field<'a>(&self, name: &'a str) -> Option<&'a str> {
        (name != UNNAMED || !self.has_main_vector()).then(|| field_name(name))
    }

    /// The name and the declaration of each dense and sparse vector.
    pub(crate) fn vectors(&self) -> impl Iterator<Item = (&str, FieldSpec)> {
        let Space { dim, dtype, metric } = self.space;
        let main = self.has_main_vector().then_some((UNNAMED, FieldSpec::Dense { dim, metric, dtype }));
        let fields = self.schema.fields.iter().filter_map(|(field, &spec)| match (field.as_str(), spec) {
            (UNNAMED_SPARSE_FIELD, _) => Some((UNNAMED, spec)),
            (_, FieldSpec::Text { .. }) => None,
            (field, _) => (!field.starts_with(RESERVED_PREFIX)).then_some((field, spec)),
        });
        main.into_iter().chain(fields)
    }

    pub(crate) fn vector(&self, name: &str) -> Result<FieldSpec> {
        self.vectors().find(|vector| vector.0 == name).map(|vector| vector.1).ok_or_else(|| {
            let names: Vec<_> = self.vectors().map(|vector| quoted(vector.0)).collect();
            wrong_input(format_args!(
                "Not existing vector name error: {}; the collection has [{}]",
                quoted(name),
                names.join(", ")
            ))
        })
    }

    /// Returns the declaration of the vector `name`, or an error if `value` has another kind or dimension.
    pub(crate) fn check_vector(&self, name: &str, value: &FieldValue) -> Result<FieldSpec> {
        let spec = self.vector(name)?;
        match (spec, value) {
            (FieldSpec::Dense { dim, .. }, FieldValue::Dense(values)) if values.len() != dim => {
                Err(wrong_input(format_args!("Vector dimension error: expected dim: {dim}, got {}", values.len())))
            }
            (FieldSpec::Dense { .. }, FieldValue::Dense(_)) | (FieldSpec::Sparse { .. }, FieldValue::Sparse(_)) => {
                Ok(spec)
            }
            _ => Err(wrong_input(format_args!("the vector {} is {}, unlike the one given", quoted(name), spec.kind()))),
        }
    }

    /// The predicate for the records that have the field, if the index has that field.
    fn has_field(&self, field: &str) -> Option<Json> {
        self.schema.fields.contains_key(field).then(|| json!({"$has": field}))
    }

    /// The predicate for the points whose vector `name` is all zeros under cosine, if there may be any.
    pub(crate) fn has_zeros(&self, name: &str) -> Option<Json> {
        self.has_field(&zero_marker(name))
    }

    /// The predicates that keep placeholders out of a search of the vector `name`.
    pub(crate) fn without_placeholders(&self, name: &str) -> impl Iterator<Item = Json> {
        let markers = self.field(name).is_none().then(|| [self.has_field(ABSENT_MARKER), self.has_zeros(name)]);
        markers.into_iter().flatten().flatten().map(|marked| json!({"$not": marked}))
    }

    /// The predicate for the points that have the vector `name`, if the collection has it.
    pub(crate) fn has_vector(&self, name: &str) -> Option<Json> {
        self.vectors().find(|vector| vector.0 == name)?;
        Some(match self.field(name) {
            None => self.has_field(ABSENT_MARKER).map_or(json!({}), |absent| json!({"$not": absent})),
            Some(field) => {
                json!({"$or": Vec::from_iter(self.has_field(field).into_iter().chain(self.has_zeros(name)))})
            }
        })
    }

    /// The id of a point's record, unless an index of integer ids cannot hold it.
    pub(crate) fn record_id(&self, id: PointId) -> Option<Id> {
        match (self.schema.id_type, id) {
            (IdType::Int, PointId::Number(number @ ..=MAX_ID)) => Some(Id::Int(number)),
            (IdType::Int, _) => None,
            (IdType::Str, PointId::Number(number)) => Some(Id::Str(format!("{NUMBER_PREFIX}{number:020}"))),
            (IdType::Str, PointId::Uuid(_)) => Some(Id::Str(id.to_string())),
        }
    }

    /// Leaves out the ids that the index cannot hold.
    pub(crate) fn record_ids(&self, ids: impl IntoIterator<Item = PointId>) -> Ids<'static> {
        Ids::collect(self.schema.id_type, ids.into_iter().filter_map(|id| self.record_id(id)))
    }

    pub(super) fn check_id(&self, id: PointId) -> Result<()> {
        if self.schema.id_type == IdType::Int && self.record_id(id).is_none() {
            refuse!("the index {} has integer ids of at most {MAX_ID}, so it cannot hold {id}", quoted(&self.name));
        }
        Ok(())
    }

    pub(crate) fn point_id(&self, id: &Id) -> Result<PointId> {
        match id {
            Id::Int(number) => Ok(PointId::Number(*number)),
            Id::Str(text) => self.parse_record_id(text),
        }
    }

    pub(crate) fn parse_record_id(&self, text: &str) -> Result<PointId> {
        let id = match text.strip_prefix(NUMBER_PREFIX) {
            Some(digits) if digits.len() == 20 && !digits.starts_with('+') => digits.parse().ok().map(PointId::Number),
            None if text.len() == 36 && !text.bytes().any(|byte| byte.is_ascii_uppercase()) => text.parse().ok(),
            _ => None,
        };
        id.ok_or_else(|| {
            Error::Invalid(format!(
                "the index {} has a record with the id {}, which Qdrant's API cannot express",
                quoted(&self.name),
                quoted(text)
            ))
        })
    }
}
