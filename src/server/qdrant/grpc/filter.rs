//! Converts the messages of filters.

use qdrant_client::qdrant as pb;
use qdrant_client::qdrant::condition::ConditionOneOf;
use qdrant_client::qdrant::r#match::MatchValue;
use serde_json::Value as Json;

use super::values::{each, id, required, time};
use crate::error::Result;
use crate::server::qdrant::errors::unsupported;
use crate::server::qdrant::model::{Bounds, Condition, Filter, GeoPoint, MinShould, Test};

pub(super) fn optional_filter(message: Option<pb::Filter>) -> Result<Option<Filter>> {
    message.map(filter).transpose()
}

pub(super) fn filter(message: pb::Filter) -> Result<Filter> {
    let min_should = |pb::MinShould { conditions, min_count }| {
        each(conditions, condition).map(|conditions| MinShould { conditions, min_count })
    };
    Ok(Filter {
        must: each(message.must, condition)?,
        must_not: each(message.must_not, condition)?,
        should: each(message.should, condition)?,
        min_should: message.min_should.map(min_should).transpose()?,
    })
}

fn condition(message: pb::Condition) -> Result<Condition> {
    Ok(match required(message.condition_one_of, "a condition")? {
        ConditionOneOf::Field(field) => Condition::Field(field.key.parse()?, tests(field)?),
        ConditionOneOf::IsEmpty(field) => Condition::Field(field.key.parse()?, vec![Test::IsEmpty(true)]),
        ConditionOneOf::IsNull(field) => Condition::Field(field.key.parse()?, vec![Test::IsNull(true)]),
        ConditionOneOf::HasId(ids) => Condition::HasId(each(ids.has_id, id)?),
        ConditionOneOf::HasVector(vector) => Condition::HasVector(vector.has_vector),
        ConditionOneOf::Filter(inner) => Condition::Filter(filter(inner)?),
        ConditionOneOf::Nested(nested) => {
            Condition::Nested(nested.key.parse()?, filter(required(nested.filter, "a nested filter")?)?)
        }
        ConditionOneOf::Slice(_) => return Err(unsupported("slice conditions")),
    })
}

fn tests(field: pb::FieldCondition) -> Result<Vec<Test>> {
    let mut tests = Vec::new();
    if let Some(message) = field.r#match {
        tests.push(match_test(required(message.match_value, "a match")?));
    }
    if let Some(pb::Range { lt, lte, gt, gte }) = field.range {
        // JSON has no infinity.
        let [lt, lte, gt, gte] =
            [lt, lte, gt, gte].map(|bound| bound.map(|bound| bound.clamp(f64::MIN, f64::MAX).into()));
        tests.push(Test::Numbers(Bounds { lt, lte, gt, gte }));
    }
    if let Some(pb::DatetimeRange { lt, lte, gt, gte }) = field.datetime_range {
        let [lt, lte, gt, gte] = [lt, lte, gt, gte].map(|bound| bound.map(time).transpose());
        tests.push(Test::Times(Bounds { lt: lt?, lte: lte?, gt: gt?, gte: gte? }));
    }
    if let Some(pb::ValuesCount { lt, lte, gt, gte }) = field.values_count {
        tests.push(Test::ValuesCount(Bounds { lt, lte, gt, gte }));
    }
    if let Some(pb::GeoRadius { center, radius }) = field.geo_radius {
        tests.push(Test::GeoRadius { center: place(required(center, "center")?), radius: radius.into() });
    }
    if let Some(pb::GeoBoundingBox { top_left, bottom_right }) = field.geo_bounding_box {
        let (top_left, bottom_right) = required(top_left.zip(bottom_right), "a corner of the box")?;
        tests.push(Test::GeoBox { top_left: place(top_left), bottom_right: place(bottom_right) });
    }
    if let Some(pb::GeoPolygon { exterior, interiors }) = field.geo_polygon {
        let ring = |ring: pb::GeoLineString| ring.points.into_iter().map(place).collect();
        let exterior = ring(required(exterior, "exterior")?);
        tests.push(Test::GeoPolygon { exterior, interiors: interiors.into_iter().map(ring).collect() });
    }
    tests.extend(field.is_empty.map(Test::IsEmpty).into_iter().chain(field.is_null.map(Test::IsNull)));
    Ok(tests)
}

fn place(pb::GeoPoint { lat, lon }: pb::GeoPoint) -> GeoPoint {
    GeoPoint { lat, lon }
}

fn match_test(message: MatchValue) -> Test {
    fn json<T: Into<Json>>(values: Vec<T>) -> Vec<Json> {
        values.into_iter().map(T::into).collect()
    }
    match message {
        MatchValue::Keyword(text) => Test::AnyOf(vec![text.into()]),
        MatchValue::Integer(int) => Test::AnyOf(vec![int.into()]),
        MatchValue::Boolean(flag) => Test::AnyOf(vec![flag.into()]),
        MatchValue::Keywords(list) => Test::AnyOf(json(list.strings)),
        MatchValue::Integers(list) => Test::AnyOf(json(list.integers)),
        MatchValue::ExceptKeywords(list) => Test::Except(json(list.strings)),
        MatchValue::ExceptIntegers(list) => Test::Except(json(list.integers)),
        MatchValue::Text(text) => Test::AllWords(text),
        MatchValue::TextAny(text) => Test::AnyWord(text),
        MatchValue::Phrase(text) => Test::Phrase(text),
        MatchValue::Prefix(text) => Test::Prefix(text),
        MatchValue::Substring(text) => Test::Substring(text),
    }
}
