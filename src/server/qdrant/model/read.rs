//! The requests that read points.

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value as Json;

use super::filter::Filter;
use super::id::PointId;
use super::key::Key;
use super::point::{Element, Vector, VectorObject, WithPayload, WithVector};
use super::shape::{Never, NoShardKey, Shape, one_or_many, or_default};
use crate::error::{Error, Result};
use crate::record::FieldValue;
use crate::request::FusionMethod;
use crate::server::qdrant::errors::{unsupported, wrong_input};

/// A query, one of its prefetches, or a query for groups.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct QueryRequest {
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) prefetch: Vec<QueryRequest>,
    /// Without one, points are listed in order of id.
    pub(crate) query: Option<Query>,
    pub(crate) using: Option<String>,
    pub(crate) filter: Option<Box<Filter>>,
    #[serde(deserialize_with = "or_default")]
    pub(crate) params: Params,
    pub(crate) score_threshold: Option<f32>,
    #[serde(alias = "top")]
    pub(crate) limit: Option<usize>,
    pub(crate) offset: Option<usize>,
    pub(crate) lookup_from: Option<Box<LookupFrom>>,
    pub(crate) with_payload: Option<WithPayload>,
    #[serde(alias = "with_vectors")]
    pub(crate) with_vector: Option<WithVector>,
    pub(crate) with_prefetch_scores: Option<bool>,
    pub(crate) group_by: Option<Key>,
    pub(crate) group_size: Option<usize>,
    pub(crate) with_lookup: Option<Box<Lookup>>,
    #[serde(rename = "shard_key")]
    pub(crate) _shard_key: Option<NoShardKey>,
}

/// The search parameters that can change results. The others tune HNSW and quantization, and are ignored.
#[derive(Default, PartialEq, Deserialize)]
#[serde(default)]
pub(crate) struct Params {
    #[serde(deserialize_with = "or_default")]
    pub(crate) exact: bool,
    /// Whether inverse document frequencies are to come from only a part of the collection.
    #[serde(rename = "idf", deserialize_with = "is_object")]
    pub(crate) has_idf_corpus: bool,
}

fn is_object<'de, D: serde::Deserializer<'de>>(from: D) -> Result<bool, D::Error> {
    Json::deserialize(from).map(|value| value.is_object())
}

#[derive(Deserialize)]
#[serde(try_from = "Shape<PointId, Vec<Element>, QueryObject>")]
pub(crate) enum Query {
    Nearest(Example, Option<Mmr>),
    Recommend(Recommend),
    OrderBy(OrderBy),
    /// `k` is the constant of reciprocal rank fusion.
    Fusion {
        method: FusionMethod,
        k: Option<u32>,
        weights: Vec<f64>,
    },
}

/// A vector, or the id of the point that has it.
#[derive(Deserialize)]
#[serde(try_from = "Shape<PointId, Vec<Element>, VectorObject>")]
pub(crate) enum Example {
    Id(PointId),
    Vector(FieldValue),
}

impl TryFrom<Shape<PointId, Vec<Element>, VectorObject>> for Example {
    type Error = Error;

    fn try_from(shape: Shape<PointId, Vec<Element>, VectorObject>) -> Result<Self> {
        Ok(match shape {
            Shape::Scalar(id) => Self::Id(id),
            Shape::List(elements) => Self::Vector(Vector::dense(elements).0),
            Shape::Object(object) => Self::Vector(Vector::from_object(object)?.0),
        })
    }
}

/// Maximal marginal relevance.
#[derive(Clone, Copy, Deserialize)]
pub(crate) struct Mmr {
    pub(crate) diversity: Option<f64>,
    pub(crate) candidates_limit: Option<usize>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Recommend {
    #[serde(deserialize_with = "or_default")]
    pub(crate) positive: Vec<Example>,
    #[serde(deserialize_with = "or_default")]
    pub(crate) negative: Vec<Example>,
    #[serde(deserialize_with = "or_default")]
    pub(crate) strategy: Strategy,
}

#[derive(Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Strategy {
    #[default]
    AverageVector,
    #[serde(other)]
    Other,
}

#[derive(Deserialize)]
struct QueryObject {
    nearest: Option<Example>,
    mmr: Option<Mmr>,
    recommend: Option<Recommend>,
    order_by: Option<OrderBy>,
    fusion: Option<FusionMethod>,
    rrf: Option<FusionOptions>,
    dbsf: Option<FusionOptions>,
    indices: Option<Vec<u32>>,
    values: Option<Vec<f32>>,
    model: Option<IgnoredAny>,
    discover: Option<IgnoredAny>,
    context: Option<IgnoredAny>,
    formula: Option<IgnoredAny>,
    sample: Option<IgnoredAny>,
    relevance_feedback: Option<IgnoredAny>,
    text: Option<IgnoredAny>,
}

#[derive(Deserialize)]
struct FusionOptions {
    k: Option<u32>,
    #[serde(default, deserialize_with = "or_default")]
    weights: Vec<f64>,
}

impl TryFrom<Shape<PointId, Vec<Element>, QueryObject>> for Query {
    type Error = Error;

    fn try_from(shape: Shape<PointId, Vec<Element>, QueryObject>) -> Result<Self> {
        let nearest = |vector: Vector| Self::Nearest(Example::Vector(vector.0), None);
        let fusion = |method, FusionOptions { k, weights }| Self::Fusion { method, k, weights };
        let object = match shape {
            Shape::Scalar(id) => return Ok(Self::Nearest(Example::Id(id), None)),
            Shape::List(elements) => return Ok(nearest(Vector::dense(elements))),
            Shape::Object(object) => object,
        };
        match object {
            QueryObject { nearest: Some(example), mmr, .. } => Ok(Self::Nearest(example, mmr)),
            QueryObject { recommend: Some(recommend), .. } => Ok(Self::Recommend(recommend)),
            QueryObject { order_by: Some(order), .. } => Ok(Self::OrderBy(order)),
            QueryObject { fusion: Some(method), .. } => Ok(Self::Fusion { method, k: None, weights: Vec::new() }),
            QueryObject { rrf: Some(options), .. } => Ok(fusion(FusionMethod::Rrf, options)),
            QueryObject { dbsf: Some(options), .. } => Ok(fusion(FusionMethod::Dbsf, options)),
            QueryObject { indices, values, model, .. } if indices.is_some() || model.is_some() => {
                Vector::from_object(VectorObject { indices, values, model }).map(nearest)
            }
            QueryObject { discover: Some(_), .. } => Err(unsupported("discovery queries")),
            QueryObject { context: Some(_), .. } => Err(unsupported("context queries")),
            QueryObject { formula: Some(_), .. } => Err(unsupported("formula queries")),
            QueryObject { sample: Some(_), .. } => Err(unsupported("random sampling")),
            QueryObject { relevance_feedback: Some(_), .. } => Err(unsupported("relevance feedback")),
            QueryObject { text: Some(_), .. } => Err(unsupported("text queries")),
            _ => {
                Err(wrong_input("a query is a vector, an id, or has nearest, recommend, order_by, fusion, rrf or dbsf"))
            }
        }
    }
}

#[derive(Deserialize)]
#[serde(from = "Shape<Key, Never, OrderObject>")]
pub(crate) struct OrderBy {
    pub(crate) key: Key,
    pub(crate) direction: Direction,
    /// A number, or a time as a string.
    pub(crate) start_from: Option<Json>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Direction {
    #[default]
    Asc,
    Desc,
}

#[derive(Deserialize)]
struct OrderObject {
    key: Key,
    direction: Option<Direction>,
    start_from: Option<Json>,
}

impl From<Shape<Key, Never, OrderObject>> for OrderBy {
    fn from(shape: Shape<Key, Never, OrderObject>) -> Self {
        match shape {
            Shape::Scalar(key) => Self { key, direction: Direction::Asc, start_from: None },
            Shape::Object(OrderObject { key, direction, start_from }) => {
                Self { key, direction: direction.unwrap_or_default(), start_from }
            }
        }
    }
}

/// Where the ids among a query's examples are looked up.
#[derive(Deserialize)]
pub(crate) struct LookupFrom {
    pub(crate) collection: String,
    pub(crate) vector: Option<String>,
}

/// The collection that has a point for each group, under the group's id.
#[derive(Deserialize)]
#[serde(from = "Shape<String, Never, LookupObject>")]
pub(crate) struct Lookup {
    pub(crate) collection: String,
    pub(crate) with_payload: Option<WithPayload>,
    pub(crate) with_vector: Option<WithVector>,
}

#[derive(Deserialize)]
struct LookupObject {
    collection: String,
    with_payload: Option<WithPayload>,
    #[serde(alias = "with_vector")]
    with_vectors: Option<WithVector>,
}

impl From<Shape<String, Never, LookupObject>> for Lookup {
    fn from(shape: Shape<String, Never, LookupObject>) -> Self {
        match shape {
            Shape::Scalar(collection) => Self { collection, with_payload: None, with_vector: None },
            Shape::Object(LookupObject { collection, with_payload, with_vectors }) => {
                Self { collection, with_payload, with_vector: with_vectors }
            }
        }
    }
}

#[derive(Deserialize)]
pub(crate) struct RetrieveRequest {
    pub(crate) ids: Vec<PointId>,
    pub(crate) with_payload: Option<WithPayload>,
    #[serde(alias = "with_vectors")]
    pub(crate) with_vector: Option<WithVector>,
    #[serde(rename = "shard_key")]
    pub(crate) _shard_key: Option<NoShardKey>,
}

#[derive(Deserialize)]
pub(crate) struct ScrollRequest {
    pub(crate) filter: Option<Filter>,
    /// The first id to include.
    pub(crate) offset: Option<PointId>,
    pub(crate) limit: Option<usize>,
    pub(crate) order_by: Option<OrderBy>,
    pub(crate) with_payload: Option<WithPayload>,
    #[serde(alias = "with_vectors")]
    pub(crate) with_vector: Option<WithVector>,
    #[serde(rename = "shard_key")]
    pub(crate) _shard_key: Option<NoShardKey>,
}

#[derive(Default, Deserialize)]
pub(crate) struct CountRequest {
    pub(crate) filter: Option<Filter>,
    #[serde(rename = "shard_key")]
    pub(crate) _shard_key: Option<NoShardKey>,
}

#[derive(Deserialize)]
pub(crate) struct FacetRequest {
    pub(crate) key: Key,
    pub(crate) filter: Option<Filter>,
    pub(crate) limit: Option<usize>,
    #[serde(rename = "shard_key")]
    pub(crate) _shard_key: Option<NoShardKey>,
}
