//! The requests that change points and aliases.

use serde::Deserialize;

use super::filter::Filter;
use super::id::PointId;
use super::key::Key;
use super::point::Point;
use crate::attributes::Attributes;

/// One change of a collection's points. A `condition` is a filter that an existing point must match to be changed.
pub(crate) enum Update {
    Upsert {
        points: Vec<Point>,
        condition: Option<Filter>,
        mode: UpdateMode,
    },
    Delete(Selector),
    EditPayload(Selector, PayloadEdit),
    /// Replaces the given vectors of each point, and keeps its other vectors and its payload.
    SetVectors {
        points: Vec<Point>,
        condition: Option<Filter>,
    },
    DeleteVectors(Selector, Vec<String>),
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum UpdateMode {
    #[default]
    Upsert,
    InsertOnly,
    UpdateOnly,
}

pub(crate) enum Selector {
    Ids(Vec<PointId>),
    Filter(Filter),
}

pub(crate) enum PayloadEdit {
    /// Sets these members in the payload, or in the objects at the key. A null removes its member.
    Set(Attributes, Option<Key>),
    Overwrite(Attributes),
    Delete(Vec<Key>),
}

#[derive(Deserialize)]
pub(crate) enum AliasAction {
    #[serde(rename = "create_alias")]
    Create { collection_name: String, alias_name: String },
    #[serde(rename = "rename_alias")]
    Rename { old_alias_name: String, new_alias_name: String },
    #[serde(rename = "delete_alias")]
    Delete { alias_name: String },
}
