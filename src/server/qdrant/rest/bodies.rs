//! The REST bodies that differ in shape from the requests of `model`: those of updates, and of the older searches.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::attributes::Attributes;
use crate::error::{Error, Result, quoted};
use crate::record::MAX_FIELD_NAME_BYTES;
use crate::server::qdrant::errors::{out_of_range, wrong_input};
use crate::server::qdrant::model::{
    Example, Filter, Key, NamedVectors, Never, NoShardKey, PayloadEdit, Point, PointId, Query, QueryRequest, Recommend,
    Selector, Shape, Strategy, UNNAMED, Update, UpdateMode, Vector,
};

/// The body of an upsert, or of an update of vectors.
#[derive(Deserialize)]
pub(super) struct Points {
    points: Option<Vec<Point>>,
    batch: Option<Columns>,
    update_filter: Option<Filter>,
    update_mode: Option<UpdateMode>,
    #[serde(rename = "shard_key")]
    _shard_key: Option<NoShardKey>,
}

#[derive(Deserialize)]
struct Columns {
    ids: Vec<PointId>,
    vectors: Shape<Never, Vec<Vector>, BTreeMap<String, Vec<Vector>>>,
    payloads: Option<Vec<Option<Attributes>>>,
}

impl Columns {
    fn into_points(self) -> Result<Vec<Point>> {
        let columns = match self.vectors {
            Shape::List(column) => BTreeMap::from([(UNNAMED.to_owned(), column)]),
            Shape::Object(columns) => columns,
        };
        // Each name is copied to all points before the collection checks it, so one that no field can have is refused first.
        if let Some(name) = columns.keys().find(|name| name.len() > MAX_FIELD_NAME_BYTES) {
            return Err(wrong_input(format_args!("Not existing vector name error: {} is too long", quoted(name))));
        }
        let (count, payloads) = (self.ids.len(), self.payloads.filter(|payloads| !payloads.is_empty()));
        if let Some(other) =
            columns.values().map(Vec::len).chain(payloads.as_ref().map(Vec::len)).find(|&rows| rows != count)
        {
            return Err(out_of_range(format_args!("the batch has {count} ids, but {other} vectors or payloads")));
        }
        let mut payloads = payloads.into_iter().flatten();
        let point =
            |id| Point { id, vector: NamedVectors::default(), payload: payloads.next().flatten().unwrap_or_default() };
        let mut points: Vec<_> = self.ids.into_iter().map(point).collect();
        for (name, column) in columns {
            points
                .iter_mut()
                .zip(column)
                .for_each(|(point, vector)| drop(point.vector.0.insert(name.clone(), vector.0)));
        }
        Ok(points)
    }
}

/// The body of an update of some existing points.
#[derive(Deserialize)]
pub(super) struct Selected {
    points: Option<Vec<PointId>>,
    filter: Option<Filter>,
    payload: Option<Attributes>,
    key: Option<Key>,
    keys: Option<Vec<Key>>,
    #[serde(alias = "vectors")]
    vector: Option<Vec<String>>,
    #[serde(rename = "shard_key")]
    _shard_key: Option<NoShardKey>,
}

impl Selected {
    fn selector(&mut self) -> Result<Selector> {
        let selector = self.points.take().map(Selector::Ids).or(self.filter.take().map(Selector::Filter));
        required(selector, "points or a filter")
    }
}

fn required<T>(value: Option<T>, what: &str) -> Result<T> {
    value.ok_or_else(|| wrong_input(format_args!("the request needs {what}")))
}

/// One update of a batch. Each also has a route of its own.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Operation {
    Upsert(Points),
    UpdateVectors(Points),
    Delete(Selected),
    DeleteVectors(Selected),
    SetPayload(Selected),
    OverwritePayload(Selected),
    DeletePayload(Selected),
    ClearPayload(Selected),
}

impl TryFrom<Operation> for Update {
    type Error = Error;

    fn try_from(operation: Operation) -> Result<Self> {
        Ok(match operation {
            Operation::Upsert(body) => Self::Upsert {
                points: required(
                    body.batch.map(Columns::into_points).transpose()?.or(body.points),
                    "points or a batch",
                )?,
                condition: body.update_filter,
                mode: body.update_mode.unwrap_or_default(),
            },
            Operation::UpdateVectors(body) => {
                Self::SetVectors { points: required(body.points, "points")?, condition: body.update_filter }
            }
            Operation::Delete(mut body) => Self::Delete(body.selector()?),
            Operation::DeleteVectors(mut body) => {
                Self::DeleteVectors(body.selector()?, required(body.vector, "vector")?)
            }
            Operation::SetPayload(mut body) => {
                Self::EditPayload(body.selector()?, PayloadEdit::Set(required(body.payload, "a payload")?, body.key))
            }
            Operation::OverwritePayload(mut body) => {
                Self::EditPayload(body.selector()?, PayloadEdit::Overwrite(required(body.payload, "a payload")?))
            }
            Operation::DeletePayload(mut body) => {
                Self::EditPayload(body.selector()?, PayloadEdit::Delete(required(body.keys, "keys")?))
            }
            Operation::ClearPayload(mut body) => {
                Self::EditPayload(body.selector()?, PayloadEdit::Overwrite(Attributes::default()))
            }
        })
    }
}

/// The body of a `search` or a `recommend`, which came before `query`.
#[derive(Deserialize)]
pub(super) struct Search {
    vector: Option<Shape<Never, Vector, NamedVector>>,
    positive: Option<Vec<Example>>,
    negative: Option<Vec<Example>>,
    strategy: Option<Strategy>,
    #[serde(flatten)]
    options: QueryRequest,
}

#[derive(Deserialize)]
struct NamedVector {
    name: String,
    vector: Vector,
}

impl TryFrom<Search> for QueryRequest {
    type Error = Error;

    fn try_from(Search { vector, positive, negative, strategy, options }: Search) -> Result<Self> {
        let nearest = |vector: Vector| Query::Nearest(Example::Vector(vector.0), None);
        let (query, using) = match vector {
            Some(Shape::List(vector)) => (nearest(vector), None),
            Some(Shape::Object(NamedVector { name, vector })) => (nearest(vector), Some(name)),
            None => {
                let positive = required(positive, "a vector to search for, or positive examples")?;
                let (negative, strategy) = (negative.unwrap_or_default(), strategy.unwrap_or_default());
                (Query::Recommend(Recommend { positive, negative, strategy }), options.using)
            }
        };
        Ok(Self { query: Some(query), using, ..options })
    }
}
