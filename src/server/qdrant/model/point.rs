//! Points as they are written and as they are returned, and the selectors that say which parts to return.

use std::collections::BTreeMap;

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::Number;

use super::id::PointId;
use super::key::Key;
use super::shape::{Never, Shape, or_default};
use crate::attributes::{Attributes, Value};
use crate::error::{Error, Result};
use crate::record::{FieldValue, SparseVector};
use crate::server::qdrant::errors::{out_of_range, unsupported, wrong_input};

/// The name of the vector that has no name.
pub(crate) const UNNAMED: &str = "";

/// A dense or sparse vector.
#[derive(Deserialize)]
#[serde(try_from = "Shape<Never, Vec<Element>, VectorObject>")]
pub(crate) struct Vector(pub(crate) FieldValue);

#[derive(Deserialize)]
#[serde(try_from = "Shape<f32, IgnoredAny, Never>")]
pub(super) struct Element(f32);

impl TryFrom<Shape<f32, IgnoredAny, Never>> for Element {
    type Error = Error;

    fn try_from(shape: Shape<f32, IgnoredAny, Never>) -> Result<Self> {
        if let Shape::Scalar(value) = shape { Ok(Self(value)) } else { Err(unsupported("multivectors")) }
    }
}

#[derive(Deserialize)]
pub(super) struct VectorObject {
    pub(super) indices: Option<Vec<u32>>,
    pub(super) values: Option<Vec<f32>>,
    pub(super) model: Option<IgnoredAny>,
}

impl Vector {
    pub(super) fn dense(elements: Vec<Element>) -> Self {
        Self(FieldValue::Dense(elements.into_iter().map(|element| element.0).collect()))
    }

    pub(crate) fn sparse(indices: Vec<u32>, values: Vec<f32>) -> Result<Self> {
        SparseVector::new(indices, values).map(|vector| Self(FieldValue::Sparse(vector))).map_err(out_of_range)
    }

    pub(super) fn from_object(object: VectorObject) -> Result<Self> {
        match object {
            VectorObject { model: Some(_), .. } => Err(unsupported("inference; send vectors")),
            VectorObject { indices: Some(indices), values: Some(values), .. } => Self::sparse(indices, values),
            _ => Err(wrong_input("a vector is a list of numbers, or an object with `indices` and `values`")),
        }
    }
}

impl TryFrom<Shape<Never, Vec<Element>, VectorObject>> for Vector {
    type Error = Error;

    fn try_from(shape: Shape<Never, Vec<Element>, VectorObject>) -> Result<Self> {
        match shape {
            Shape::List(elements) => Ok(Self::dense(elements)),
            Shape::Object(object) => Self::from_object(object),
        }
    }
}

/// A point's vectors by name. In JSON, the unnamed vector alone is a bare list.
#[derive(Clone, Default, Deserialize)]
#[serde(from = "Shape<Never, Vec<Element>, BTreeMap<String, Vector>>")]
pub(crate) struct NamedVectors(pub(crate) BTreeMap<String, FieldValue>);

impl NamedVectors {
    /// Whether there is the unnamed vector and no other.
    pub(crate) fn is_bare(&self) -> bool {
        self.0.len() == 1 && self.0.contains_key(UNNAMED)
    }
}

impl From<Vector> for NamedVectors {
    fn from(vector: Vector) -> Self {
        Self([(UNNAMED.to_owned(), vector.0)].into())
    }
}

impl From<Shape<Never, Vec<Element>, BTreeMap<String, Vector>>> for NamedVectors {
    fn from(shape: Shape<Never, Vec<Element>, BTreeMap<String, Vector>>) -> Self {
        match shape {
            Shape::List(elements) => Vector::dense(elements).into(),
            Shape::Object(named) => Self(named.into_iter().map(|(name, vector)| (name, vector.0)).collect()),
        }
    }
}

impl Serialize for NamedVectors {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if self.is_bare() { self.0[UNNAMED].serialize(to) } else { self.0.serialize(to) }
    }
}

/// A whole point.
#[derive(Deserialize)]
pub(crate) struct Point {
    pub(crate) id: PointId,
    #[serde(alias = "vectors")]
    pub(crate) vector: NamedVectors,
    #[serde(default, deserialize_with = "or_default")]
    pub(crate) payload: Attributes,
}

/// A point in an answer, with the parts that were asked for.
#[derive(Serialize)]
pub(crate) struct FoundPoint {
    pub(crate) id: PointId,
    #[serde(flatten, serialize_with = "serialize_score")]
    pub(crate) score: Option<f32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) payload: Option<Attributes>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) vector: Option<NamedVectors>,
    /// Under `order_by`, the value that gave the point its place. A time is in microseconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) order_value: Option<Number>,
}

/// A scored point must have a version. Points have none here, so it is always 0.
fn serialize_score<S: Serializer>(score: &Option<f32>, to: S) -> Result<S::Ok, S::Error> {
    #[derive(Serialize)]
    struct Scored {
        version: u64,
        score: f32,
    }
    score.map(|score| Scored { version: 0, score }).serialize(to)
}

#[derive(Serialize)]
pub(crate) struct Group {
    /// A string or an integer.
    pub(crate) id: Value,
    pub(crate) hits: Vec<FoundPoint>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) lookup: Option<FoundPoint>,
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(from = "Shape<bool, Vec<Key>, PayloadSelector>")]
pub(crate) enum WithPayload {
    Whole(bool),
    Include(Vec<Key>),
    Exclude(Vec<Key>),
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum PayloadSelector {
    Include(Vec<Key>),
    Exclude(Vec<Key>),
}

impl From<Shape<bool, Vec<Key>, PayloadSelector>> for WithPayload {
    fn from(shape: Shape<bool, Vec<Key>, PayloadSelector>) -> Self {
        match shape {
            Shape::Scalar(enabled) => Self::Whole(enabled),
            Shape::List(keys) | Shape::Object(PayloadSelector::Include(keys)) => Self::Include(keys),
            Shape::Object(PayloadSelector::Exclude(keys)) => Self::Exclude(keys),
        }
    }
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(untagged, expecting = "with_vector is a boolean or a list of names")]
pub(crate) enum WithVector {
    All(bool),
    Named(Vec<String>),
}
