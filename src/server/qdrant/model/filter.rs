//! Filters and their conditions.

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use super::id::PointId;
use super::key::Key;
use super::shape::{Never, Shape, one_or_many, or_default};
use crate::error::{Error, Result};
use crate::server::qdrant::errors::{unsupported, wrong_input};

#[derive(Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Filter {
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) must: Vec<Condition>,
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) must_not: Vec<Condition>,
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) should: Vec<Condition>,
    pub(crate) min_should: Option<MinShould>,
}

#[derive(PartialEq, Deserialize)]
pub(crate) struct MinShould {
    pub(crate) conditions: Vec<Condition>,
    pub(crate) min_count: u64,
}

#[derive(PartialEq, Deserialize)]
#[serde(try_from = "ConditionObject")]
pub(crate) enum Condition {
    Filter(Filter),
    /// Holds if any of the tests does.
    Field(Key, Vec<Test>),
    /// Holds if the filter does for one object in the list at the key.
    Nested(Key, Filter),
    HasId(Vec<PointId>),
    HasVector(String),
}

/// A test of the values at a key.
#[derive(PartialEq)]
pub(crate) enum Test {
    AnyOf(Vec<Json>),
    Except(Vec<Json>),
    AllWords(String),
    AnyWord(String),
    Phrase(String),
    Prefix(String),
    Substring(String),
    Numbers(Bounds<Json>),
    /// The bounds are strings.
    Times(Bounds<Json>),
    ValuesCount(Bounds<u64>),
    GeoRadius {
        center: GeoPoint,
        radius: f64,
    },
    GeoBox {
        top_left: GeoPoint,
        bottom_right: GeoPoint,
    },
    GeoPolygon {
        exterior: Vec<GeoPoint>,
        interiors: Vec<Vec<GeoPoint>>,
    },
    IsEmpty(bool),
    IsNull(bool),
}

#[derive(PartialEq, Deserialize)]
pub(crate) struct Bounds<T> {
    pub(crate) lt: Option<T>,
    pub(crate) lte: Option<T>,
    pub(crate) gt: Option<T>,
    pub(crate) gte: Option<T>,
}

impl<T> Bounds<T> {
    /// Each bound that is given, with its operator in the engine's language.
    pub(crate) fn given(&self) -> impl Iterator<Item = (&'static str, &T)> {
        let all = [("$lt", &self.lt), ("$lte", &self.lte), ("$gt", &self.gt), ("$gte", &self.gte)];
        all.into_iter().filter_map(|(operator, bound)| Some((operator, bound.as_ref()?)))
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct GeoPoint {
    pub(crate) lat: f64,
    pub(crate) lon: f64,
}

/// In JSON, the kind of a condition shows only in which of these keys it has.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ConditionObject {
    key: Option<Key>,
    r#match: Option<Match>,
    range: Option<Bounds<Json>>,
    values_count: Option<Bounds<u64>>,
    geo_radius: Option<GeoRadius>,
    geo_bounding_box: Option<GeoBox>,
    geo_polygon: Option<GeoPolygon>,
    is_empty: Option<Shape<bool, Never, Keyed>>,
    is_null: Option<Shape<bool, Never, Keyed>>,
    has_id: Option<Vec<PointId>>,
    has_vector: Option<String>,
    nested: Option<Nested>,
    slice: Option<IgnoredAny>,
    #[serde(deserialize_with = "one_or_many")]
    must: Vec<Condition>,
    #[serde(deserialize_with = "one_or_many")]
    must_not: Vec<Condition>,
    #[serde(deserialize_with = "one_or_many")]
    should: Vec<Condition>,
    min_should: Option<MinShould>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Match {
    Value(Json),
    Any(Vec<Json>),
    Except(Vec<Json>),
    Text(String),
    TextAny(String),
    Phrase(String),
    Prefix(String),
    Substring(String),
}

#[derive(Deserialize)]
struct GeoRadius {
    center: GeoPoint,
    radius: f64,
}

#[derive(Deserialize)]
struct GeoBox {
    top_left: GeoPoint,
    bottom_right: GeoPoint,
}

#[derive(Deserialize)]
struct GeoPolygon {
    exterior: Ring,
    #[serde(default, deserialize_with = "or_default")]
    interiors: Vec<Ring>,
}

#[derive(Deserialize)]
struct Ring {
    points: Vec<GeoPoint>,
}

#[derive(Deserialize)]
struct Keyed {
    key: Key,
}

#[derive(Deserialize)]
struct Nested {
    key: Key,
    filter: Filter,
}

impl From<Match> for Test {
    fn from(given: Match) -> Self {
        match given {
            Match::Value(value) => Self::AnyOf(vec![value]),
            Match::Any(values) => Self::AnyOf(values),
            Match::Except(values) => Self::Except(values),
            Match::Text(text) => Self::AllWords(text),
            Match::TextAny(text) => Self::AnyWord(text),
            Match::Phrase(text) => Self::Phrase(text),
            Match::Prefix(text) => Self::Prefix(text),
            Match::Substring(text) => Self::Substring(text),
        }
    }
}

impl TryFrom<ConditionObject> for Condition {
    type Error = Error;

    fn try_from(object: ConditionObject) -> Result<Self> {
        if object.slice.is_some() {
            return Err(unsupported("slice conditions"));
        }
        let range = |bounds: Bounds<Json>| {
            let is_time = bounds.given().any(|(_, bound)| bound.is_string());
            if is_time { Test::Times(bounds) } else { Test::Numbers(bounds) }
        };
        let tests = [
            object.r#match.map(Test::from),
            object.range.map(range),
            object.values_count.map(Test::ValuesCount),
            object.geo_radius.map(|GeoRadius { center, radius }| Test::GeoRadius { center, radius }),
            object.geo_bounding_box.map(|GeoBox { top_left, bottom_right }| Test::GeoBox { top_left, bottom_right }),
            object.geo_polygon.map(|GeoPolygon { exterior, interiors }| Test::GeoPolygon {
                exterior: exterior.points,
                interiors: interiors.into_iter().map(|ring| ring.points).collect(),
            }),
        ];
        let (mut tests, mut conditions): (Vec<_>, _) = (tests.into_iter().flatten().collect(), Vec::new());
        for (given, test) in [(object.is_empty, Test::IsEmpty as fn(bool) -> Test), (object.is_null, Test::IsNull)] {
            match given {
                Some(Shape::Scalar(expected)) => tests.push(test(expected)),
                Some(Shape::Object(Keyed { key })) => conditions.push(Self::Field(key, vec![test(true)])),
                None => {}
            }
        }
        match object.key {
            Some(key) => conditions.push(Self::Field(key, tests)),
            None if !tests.is_empty() => return Err(wrong_input("a condition on a field needs a `key`")),
            None => {}
        }
        conditions.extend(object.has_id.map(Self::HasId));
        conditions.extend(object.has_vector.map(Self::HasVector));
        conditions.extend(object.nested.map(|Nested { key, filter }| Self::Nested(key, filter)));
        let ConditionObject { must, must_not, should, min_should, .. } = object;
        let filter = Filter { must, must_not, should, min_should };
        match conditions.pop() {
            None => Ok(Self::Filter(filter)),
            Some(condition) if conditions.is_empty() && filter == Filter::default() => Ok(condition),
            Some(_) => Err(wrong_input("one object holds several conditions; put them in a list under `must`")),
        }
    }
}
