//! Converts the parts that many messages share: ids, payloads, vectors, selectors and found points.

use std::collections::HashMap;

use qdrant_client::qdrant as pb;
use qdrant_client::qdrant::point_id::PointIdOptions;
use qdrant_client::qdrant::value::Kind;
use serde_json::Number;

use crate::attributes::{Attributes, Value};
use crate::error::Result;
use crate::record::FieldValue;
use crate::server::qdrant::errors::{unsupported, wrong_input};
use crate::server::qdrant::model::{
    FoundPoint, Key, NamedVectors, NoShardKey, PointId, Vector, WithPayload, WithVector,
};

/// A field that the message must have. A variant from a later version of the API also arrives as `None`.
pub(super) fn required<T>(field: Option<T>, name: &str) -> Result<T> {
    field.ok_or_else(|| wrong_input(format_args!("{name} is missing, or of a kind that insitu does not support")))
}

pub(super) fn each<A, B>(items: Vec<A>, convert: impl FnMut(A) -> Result<B>) -> Result<Vec<B>> {
    items.into_iter().map(convert).collect()
}

pub(super) fn no_shard_key(selector: Option<pb::ShardKeySelector>) -> Result<Option<NoShardKey>> {
    selector.map_or(Ok(None), |_| Err(unsupported("shard keys")))
}

pub(super) fn id(id: pb::PointId) -> Result<PointId> {
    match required(id.point_id_options, "an id")? {
        PointIdOptions::Num(number) => Ok(PointId::Number(number)),
        PointIdOptions::Uuid(text) => text.parse(),
    }
}

pub(super) fn id_message(id: PointId) -> pb::PointId {
    match id {
        PointId::Number(number) => number.into(),
        PointId::Uuid(_) => id.to_string().into(),
    }
}

pub(super) fn keys(keys: Vec<String>) -> Result<Vec<Key>> {
    each(keys, Key::try_from)
}

/// A time in RFC 3339.
pub(super) fn time(time: prost_types::Timestamp) -> Result<serde_json::Value> {
    let parsed = u32::try_from(time.nanos).ok().and_then(|nanos| chrono::DateTime::from_timestamp(time.seconds, nanos));
    parsed.map(|time| time.to_rfc3339().into()).ok_or_else(|| wrong_input("a timestamp is out of range"))
}

pub(super) fn payload(members: HashMap<String, pb::Value>) -> Attributes {
    members.into_iter().map(|(name, member)| (name, value(member))).collect()
}

/// A float that is not finite becomes null, since JSON cannot hold it.
fn value(message: pb::Value) -> Value {
    match message.kind {
        Some(Kind::BoolValue(flag)) => flag.into(),
        Some(Kind::IntegerValue(int)) => int.into(),
        Some(Kind::DoubleValue(float)) if float.is_finite() => float.into(),
        Some(Kind::StringValue(text)) => text.into(),
        Some(Kind::ListValue(list)) => Vec::from_iter(list.values.into_iter().map(value)).into(),
        Some(Kind::StructValue(object)) => payload(object.fields).into(),
        Some(Kind::NullValue(_) | Kind::DoubleValue(_)) | None => Value::Null,
    }
}

pub(super) fn payload_message(payload: &Attributes) -> HashMap<String, pb::Value> {
    payload.iter().map(|(name, value)| (name.to_owned(), value_message(value))).collect()
}

fn value_message(value: &Value) -> pb::Value {
    let list = |values| Kind::ListValue(pb::ListValue { values });
    let kind = match value {
        Value::Null => Kind::NullValue(0),
        Value::Bool(flag) => Kind::BoolValue(*flag),
        Value::Int(int) => Kind::IntegerValue(*int),
        Value::UInt(int) => Kind::DoubleValue(*int as f64),
        Value::Float(float) => Kind::DoubleValue(*float),
        Value::Text(text) => Kind::StringValue(text.clone()),
        Value::Ints(ints) => list(ints.iter().map(|&int| int.into()).collect()),
        Value::Texts(texts) => list(texts.iter().map(|text| text.as_str().into()).collect()),
        Value::List(items) => list(items.iter().map(value_message).collect()),
        Value::Object(members) => Kind::StructValue(pb::Struct { fields: payload_message(members) }),
    };
    pb::Value { kind: Some(kind) }
}

/// A vector in the older form, which is sparse if it has `indices`.
pub(super) fn flat_vector(values: Vec<f32>, indices: Option<pb::SparseIndices>) -> Result<Vector> {
    match indices {
        Some(indices) => Vector::sparse(indices.data, values),
        None => Ok(Vector(FieldValue::Dense(values))),
    }
}

pub(super) fn vector(message: pb::Vector) -> Result<Vector> {
    use pb::vector::Vector as Variant;
    match message.vector {
        None if message.vectors_count.is_none() => flat_vector(message.data, message.indices),
        Some(Variant::Dense(dense)) => Ok(Vector(FieldValue::Dense(dense.data))),
        Some(Variant::Sparse(sparse)) => Vector::sparse(sparse.indices, sparse.values),
        None | Some(Variant::MultiDense(_)) => Err(unsupported("multivectors")),
        Some(_) => Err(unsupported("inference; send vectors")),
    }
}

pub(super) fn vectors(message: Option<pb::Vectors>) -> Result<NamedVectors> {
    match required(message.and_then(|message| message.vectors_options), "a point's vector")? {
        pb::vectors::VectorsOptions::Vector(unnamed) => vector(unnamed).map(NamedVectors::from),
        pb::vectors::VectorsOptions::Vectors(named) => {
            let pairs = named.vectors.into_iter().map(|(name, message)| Ok((name, vector(message)?.0)));
            pairs.collect::<Result<_>>().map(NamedVectors)
        }
    }
}

fn vectors_message(vectors: NamedVectors) -> pb::VectorsOutput {
    use pb::vector_output::Vector as Variant;
    use pb::vectors_output::VectorsOptions;
    let is_bare = vectors.is_bare();
    let mut messages = vectors.0.into_iter().map(|(name, value)| {
        let variant = match value {
            FieldValue::Dense(data) => Variant::Dense(pb::DenseVector { data }),
            FieldValue::Sparse(sparse) => {
                Variant::Sparse(pb::SparseVector { indices: sparse.indices, values: sparse.values })
            }
        };
        (name, pb::VectorOutput { vector: Some(variant), ..Default::default() })
    });
    let vectors_options = match is_bare {
        true => messages.next().map(|(_, unnamed)| VectorsOptions::Vector(unnamed)),
        false => Some(VectorsOptions::Vectors(pb::NamedVectorsOutput { vectors: messages.collect() })),
    };
    pb::VectorsOutput { vectors_options }
}

pub(super) fn with_payload(selector: Option<pb::WithPayloadSelector>) -> Result<Option<WithPayload>> {
    use pb::with_payload_selector::SelectorOptions;
    let convert = |options| match options {
        SelectorOptions::Enable(enabled) => Ok(WithPayload::Whole(enabled)),
        SelectorOptions::Include(included) => keys(included.fields).map(WithPayload::Include),
        SelectorOptions::Exclude(excluded) => keys(excluded.fields).map(WithPayload::Exclude),
    };
    selector.and_then(|selector| selector.selector_options).map(convert).transpose()
}

pub(super) fn with_vector(selector: Option<pb::WithVectorsSelector>) -> Option<WithVector> {
    use pb::with_vectors_selector::SelectorOptions;
    Some(match selector?.selector_options? {
        SelectorOptions::Enable(enabled) => WithVector::All(enabled),
        SelectorOptions::Include(included) => WithVector::Named(included.names),
    })
}

fn order_value_message(number: Number) -> pb::OrderValue {
    use pb::order_value::Variant;
    pb::OrderValue { variant: number.as_i64().map(Variant::Int).or(number.as_f64().map(Variant::Float)) }
}

pub(super) fn retrieved_message(point: FoundPoint) -> pb::RetrievedPoint {
    let pb::ScoredPoint { id, payload, vectors, order_value, shard_key, .. } = scored_message(point);
    pb::RetrievedPoint { id, payload, vectors, order_value, shard_key }
}

pub(super) fn scored_message(point: FoundPoint) -> pb::ScoredPoint {
    pb::ScoredPoint {
        id: Some(id_message(point.id)),
        payload: point.payload.as_ref().map(payload_message).unwrap_or_default(),
        score: point.score.unwrap_or_default(),
        version: 0,
        vectors: point.vector.map(vectors_message),
        shard_key: None,
        order_value: point.order_value.map(order_value_message),
    }
}
