//! The OpenAPI schemas of JSON that the engine's own types parse and print. Nothing here is ever constructed: each type
//! only describes the engine's type of the same name, and its doc comments are in the OpenAPI document.

#![allow(dead_code)]

use std::collections::BTreeMap;

use utoipa::openapi::schema::SchemaType;
use utoipa::openapi::{RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

use super::delivery::Delivery;
use super::ids::OneId;
use super::openapi::merged;
use crate::request::FusionMethod;
use crate::{Dtype, Language, Metric};

#[derive(ToSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum FieldSpec {
    /// A dense vector, which is searched as the main vector is
    Dense { dim: usize, metric: Option<Metric>, dtype: Option<Dtype> },
    /// A sparse vector, which is scored by dot product; `idf` weights a query by inverse document frequency
    Sparse { idf: Option<bool> },
    /// The text of the attribute that has the field's name, which is scored by BM25
    Text { language: Option<Language> },
}

/// Which attributes are indexed. A path stands for everything inside it too [default: all]
#[derive(ToSchema)]
#[serde(rename_all = "lowercase")]
pub(super) enum IndexedAttributes {
    All,
    Only(Vec<String>),
    Except(Vec<String>),
}

/// The non-zero elements of a vector. No index may be repeated
#[derive(ToSchema)]
pub(super) struct SparseVector {
    indices: Vec<u32>,
    values: Vec<f32>,
}

#[derive(ToSchema)]
#[serde(untagged)]
pub(super) enum FieldValue {
    Dense(Vec<f32>),
    Sparse(SparseVector),
}

/// Has exactly one of `nearest`, `text`, `sparse` and `fuse`
#[derive(ToSchema)]
struct QueryTree {
    /// Ranks by distance from this vector
    nearest: Option<Vec<f32>>,
    /// Ranks a text field by BM25
    text: Option<String>,
    /// Ranks a sparse field by dot product
    sparse: Option<SparseVector>,
    /// Combines the rankings of `from`
    fuse: Option<FusionMethod>,
    /// The field to search. Without it, `nearest` searches the main vector
    field: Option<String>,
    /// Hits to return, or with `group_by` groups [default: 10]
    k: Option<usize>,
    /// Hits or groups to skip before those
    offset: Option<usize>,
    /// Under `nearest`, the share of the true neighbors to find [default: 0.95]
    recall: Option<f64>,
    /// Holds for this query and for everything beneath it
    #[schema(value_type = Option<Object>)]
    filter: Option<()>,
    /// The queries whose hits this one fuses or ranks again
    #[schema(no_recursion)]
    from: Option<Vec<QueryTree>>,
    /// Drops the hits with a lower score
    min_score: Option<f64>,
    /// Groups the hits by the attribute at this path
    group_by: Option<String>,
    /// The most hits in a group [default: 1]
    group_size: Option<usize>,
    /// Under `nearest` or `sparse`, maximal marginal relevance: from 0 (relevance alone) to 1 (diversity alone)
    diversity: Option<f64>,
    /// How many of the nearest records `diversity` chooses among
    candidates: Option<usize>,
    /// Under `rrf`, a hit adds 1 / (rrf_k + rank) [default: 60]
    rrf_k: Option<f64>,
    /// Under `fuse`, a weight for each of `from`
    weights: Option<Vec<f64>>,
}

#[derive(ToSchema)]
struct Output {
    /// Return each hit's attributes [default: true]
    with_attributes: Option<bool>,
    /// Return each hit's main vector, and its dense and sparse fields
    with_vectors: Option<bool>,
    /// In a cluster, answer even if some lists have no live replica
    allow_partial: Option<bool>,
    /// In a cluster, answer from the last known version, as while etcd is down
    allow_stale: Option<bool>,
}

/// The outermost object of a query tree, or a list of them.
pub(super) struct Queries;

impl PartialSchema for Queries {
    fn schema() -> RefOr<Schema> {
        let mut root = merged([QueryTree::schema(), Output::schema(), Delivery::schema()]);
        let item = serde_json::to_value(&root).expect("plain data always encodes");
        root.schema_type = SchemaType::from_iter([Type::Object, Type::Array]);
        root.description = Some("One query tree, or a list of them".into());
        // utoipa's objects have no `items`, but write their extensions as keys of their own.
        root.extensions = Some([("items", item)].into_iter().collect());
        root.into()
    }
}

impl ToSchema for Queries {
    fn schemas(schemas: &mut Vec<(String, RefOr<Schema>)>) {
        schemas.push((QueryTree::name().into_owned(), QueryTree::schema()));
        QueryTree::schemas(schemas);
        Delivery::schemas(schemas);
    }
}

#[derive(ToSchema)]
struct Record {
    id: OneId,
    /// Empty if the request left attributes out
    #[schema(value_type = Object)]
    attributes: (),
    /// With `with_vectors`, the main vector
    vector: Option<Vec<f32>>,
    /// With `with_vectors`, the dense and sparse fields that the record has
    fields: Option<BTreeMap<String, FieldValue>>,
}

#[derive(ToSchema)]
struct Hit {
    #[serde(flatten)]
    record: Record,
    /// A higher score is better
    score: f64,
    /// Under `nearest`, the exact distance
    distance: Option<f64>,
    /// Under `group_by`, the value that the hit's group shares
    group: Option<serde_json::Value>,
}

#[derive(ToSchema)]
pub(super) struct Ranking {
    /// Best first
    hits: Vec<Hit>,
    /// Whether a part of a cluster's index could not be searched, which needs `allow_partial`
    partial: bool,
}

/// One ranking, or a list of them if the request was a list
#[derive(ToSchema)]
#[serde(untagged)]
pub(super) enum Rankings {
    One(Ranking),
    List(Vec<Ranking>),
}

#[derive(ToSchema)]
pub(super) struct Page {
    records: Vec<Record>,
    /// The cursor for `after`, or null on the last page
    next: Option<String>,
}

#[derive(ToSchema)]
pub(super) struct Facet {
    /// Each element of a list counts as one value
    value: serde_json::Value,
    count: u64,
}

#[derive(ToSchema)]
pub(super) struct RecordSchema {
    id_type: crate::IdType,
    fields: BTreeMap<String, FieldSpec>,
    indexed: IndexedAttributes,
    /// Text that is kept with the index. The engine does not read it
    metadata: BTreeMap<String, String>,
}
