//! The JSON bodies of HTTP requests. Their doc comments are in the OpenAPI document.
//!
//! Vectors and ids are read straight into flat arrays, and unknown keys are refused, so the size of a body bounds both
//! its nesting and the memory that parsing it takes.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use utoipa::openapi::{RefOr, Schema};
use utoipa::{PartialSchema, ToSchema};

use super::delivery::{Delivery, TimeoutMs};
use super::fields::FieldTexts;
use super::ids::Ids;
use super::openapi::merged;
use super::schemas;
use crate::request::Query;
use crate::request::json::{self, Rows};
use crate::{Dtype, Filter, IdType, Metric, SearchOptions};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Create {
    #[schema(minimum = 1, maximum = 16384)]
    pub(super) dim: usize,
    /// The element type [default: f32]
    pub(super) dtype: Option<Dtype>,
    /// Squared Euclidean, 1 - cos, or -dot [default: l2]
    pub(super) metric: Option<Metric>,
    /// Whether ids are integers or strings [default: int]
    pub(super) id_type: Option<IdType>,
    /// The dense, sparse and text fields, by name
    #[schema(value_type = Option<BTreeMap<String, schemas::FieldSpec>>)]
    pub(super) fields: Option<BTreeMap<String, Box<RawValue>>>,
    #[schema(value_type = Option<schemas::IndexedAttributes>)]
    pub(super) indexed: Option<Box<RawValue>>,
}

/// A [`Query`], whose object also has the keys of [`Delivery`].
pub(super) struct Search(pub(super) Query<'static>, pub(super) Delivery);

impl<'de> Deserialize<'de> for Search {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Object;
        impl<'de> Visitor<'de> for Object {
            type Value = Search;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a query")
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Search, A::Error> {
                let mut delivery = Delivery::default();
                let query = Query::from_map(map, &Delivery::KEYS, |key, map| match key {
                    "timeout_ms" => map.next_value().map(|value| delivery.timeout_ms = value),
                    _ => map.next_value().map(|value| delivery.string_ids = value),
                })?;
                Ok(Search(query, delivery))
            }
        }
        from.deserialize_map(Object)
    }
}

impl PartialSchema for Search {
    fn schema() -> RefOr<Schema> {
        merged([Query::schema(), Delivery::schema()]).into()
    }
}

impl ToSchema for Search {
    fn schemas(schemas: &mut Vec<(String, RefOr<Schema>)>) {
        SearchOptions::schemas(schemas);
        Delivery::schemas(schemas);
    }
}

/// Every key of the routes that name records by their ids or by a filter. Each route's own type is made from this, so a
/// client may send one object, with nulls, to all of them.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct RecordKeys {
    ids: Option<Ids>,
    vectors: Option<Rows>,
    /// Each row is kept as text until the memory for parsing it has been charged.
    attributes: Option<Vec<Box<RawValue>>>,
    fields: Option<FieldTexts>,
    #[serde(with = "json::filter")]
    filter: Option<Filter>,
    with_attributes: bool,
    write_id: String,
    timeout_ms: TimeoutMs,
    string_ids: bool,
}

pub(super) fn texts(rows: Vec<Box<RawValue>>) -> Vec<String> {
    rows.into_iter().map(|row| Box::<str>::from(row).into()).collect()
}

#[derive(Deserialize, ToSchema)]
#[serde(try_from = "RecordKeys")]
pub(super) struct Upsert {
    pub(super) ids: Ids,
    #[schema(value_type = Vec<Vec<f32>>)]
    pub(super) vectors: Rows,
    /// One JSON object for each vector
    #[schema(value_type = Option<Vec<Option<Object>>>)]
    pub(super) attributes: Vec<String>,
    /// For each dense or sparse field, a list with each record's value, or null where it has none
    #[schema(value_type = Option<BTreeMap<String, Vec<Option<schemas::FieldValue>>>>)]
    pub(super) fields: FieldTexts,
    /// A write that is sent again with the same id is applied once
    #[schema(required = false, pattern = "^[A-Za-z0-9_-]{0,64}$")]
    pub(super) write_id: String,
    #[schema(required = false)]
    pub(super) timeout_ms: TimeoutMs,
}

impl TryFrom<RecordKeys> for Upsert {
    type Error = &'static str;

    fn try_from(keys: RecordKeys) -> Result<Self, Self::Error> {
        let RecordKeys {
            ids: Some(ids),
            vectors: Some(vectors),
            attributes,
            fields,
            filter: None,
            write_id,
            timeout_ms,
            ..
        } = keys
        else {
            return Err("an upsert takes `ids`, `vectors` and perhaps `attributes` and `fields`");
        };
        if attributes.as_ref().is_some_and(Vec::is_empty) && ids.len() > 0 {
            return Err("`attributes` is empty; give one for each vector, or leave it out");
        }
        Ok(Self {
            ids,
            vectors,
            attributes: texts(attributes.unwrap_or_default()),
            fields: fields.unwrap_or_default(),
            write_id,
            timeout_ms,
        })
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(try_from = "RecordKeys")]
pub(super) struct SetAttributes {
    pub(super) ids: Ids,
    /// All the new attributes of each id
    #[schema(value_type = Vec<Option<Object>>)]
    pub(super) attributes: Vec<String>,
    /// A write that is sent again with the same id is applied once
    #[schema(required = false, pattern = "^[A-Za-z0-9_-]{0,64}$")]
    pub(super) write_id: String,
    #[schema(required = false)]
    pub(super) timeout_ms: TimeoutMs,
}

impl TryFrom<RecordKeys> for SetAttributes {
    type Error = &'static str;

    fn try_from(keys: RecordKeys) -> Result<Self, Self::Error> {
        let RecordKeys {
            ids: Some(ids),
            vectors: None,
            attributes: Some(rows),
            fields: None,
            filter: None,
            write_id,
            timeout_ms,
            ..
        } = keys
        else {
            return Err("this route takes `ids` and `attributes`");
        };
        Ok(Self { ids, attributes: texts(rows), write_id, timeout_ms })
    }
}

/// Takes either `ids` or `filter`
#[derive(Deserialize, ToSchema)]
#[serde(try_from = "RecordKeys")]
pub(super) struct Delete {
    pub(super) ids: Option<Ids>,
    /// Conditions on attributes and $id, such as {"year": {"$lt": 2020}}
    #[schema(value_type = Option<Object>)]
    pub(super) filter: Option<Filter>,
    /// A write that is sent again with the same id is applied once
    #[schema(required = false, pattern = "^[A-Za-z0-9_-]{0,64}$")]
    pub(super) write_id: String,
    #[schema(required = false)]
    pub(super) timeout_ms: TimeoutMs,
}

impl TryFrom<RecordKeys> for Delete {
    type Error = &'static str;

    fn try_from(keys: RecordKeys) -> Result<Self, Self::Error> {
        match keys {
            RecordKeys { ids, vectors: None, attributes: None, fields: None, filter, write_id, timeout_ms, .. }
                if ids.is_some() != filter.is_some() =>
            {
                Ok(Self { ids, filter, write_id, timeout_ms })
            }
            _ => Err("a delete takes either `ids` or `filter`, and no `vectors`, `attributes` or `fields`"),
        }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(try_from = "RecordKeys")]
pub(super) struct Count {
    /// Count only the vectors that match this
    #[schema(value_type = Option<Object>)]
    pub(super) filter: Option<Filter>,
    #[schema(required = false)]
    pub(super) timeout_ms: TimeoutMs,
}

impl TryFrom<RecordKeys> for Count {
    type Error = &'static str;

    fn try_from(keys: RecordKeys) -> Result<Self, Self::Error> {
        let RecordKeys { ids: None, vectors: None, attributes: None, fields: None, filter, timeout_ms, .. } = keys
        else {
            return Err("a count takes only `filter`");
        };
        Ok(Self { filter, timeout_ms })
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(try_from = "RecordKeys")]
pub(super) struct Get {
    pub(super) ids: Ids,
    #[schema(required = false)]
    pub(super) with_attributes: bool,
    /// Return integer ids as strings, which JavaScript can hold exactly
    #[schema(required = false)]
    pub(super) string_ids: bool,
    #[schema(required = false)]
    pub(super) timeout_ms: TimeoutMs,
}

impl TryFrom<RecordKeys> for Get {
    type Error = &'static str;

    fn try_from(keys: RecordKeys) -> Result<Self, Self::Error> {
        let RecordKeys {
            ids: Some(ids),
            vectors: None,
            attributes: None,
            fields: None,
            filter: None,
            with_attributes,
            string_ids,
            timeout_ms,
            ..
        } = keys
        else {
            return Err("a get takes `ids`, and no `vectors`, `attributes`, `fields` or `filter`");
        };
        Ok(Self { ids, with_attributes, string_ids, timeout_ms })
    }
}
