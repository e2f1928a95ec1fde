//! Turns a query and its prefetches into a query tree for the engine, or into a listing of points.

use std::collections::BTreeMap;

use futures_util::future::BoxFuture;
use serde_json::json;

use super::context::Context;
use super::read::limit_or_default;
use super::run::{Plan, Source};
use crate::error::{Result, quoted};
use crate::record::{FieldSpec, FieldValue, SparseVector};
use crate::request::{Diversity, Fusion, FusionMethod, MAX_TREE_NODES, Nearest, QueryTree, Scorer};
use crate::server::qdrant::errors::{no_such_point, not_found, out_of_range, unsupported, wrong_input};
use crate::server::qdrant::mapping::{Clauses, Collection, Selection, never};
use crate::server::qdrant::model::{
    Example, FoundPoint, LookupFrom, Mmr, PointId, Query, QueryRequest, Recommend, Strategy, UNNAMED, WithVector,
};
use crate::vectors::{MAX_K, Metric};

const DEFAULT_RRF_K: u32 = 2;
const DEFAULT_DIVERSITY: f64 = 0.5;
/// The score of every point of a query that has nothing to score by.
const UNSCORED: f32 = 1.0;

/// Counts `request` and its prefetches at all levels.
fn count_queries(request: &QueryRequest) -> usize {
    1 + request.prefetch.iter().map(count_queries).sum::<usize>()
}

pub(super) fn is_zero_under_cosine(spec: FieldSpec, vector: &[f32]) -> bool {
    matches!(spec, FieldSpec::Dense { metric: Metric::Cosine, .. }) && vector.iter().all(|&value| value == 0.0)
}

fn is_plain_dense(source: &Source) -> bool {
    matches!(source, Source::Tree { tree, .. }
        if matches!(**tree, QueryTree { scorer: Scorer::Nearest(_), diversity: None, .. }))
}

/// The least `f64` that is above `score` once it is rounded to an `f32`.
fn just_above(score: f32) -> f64 {
    f64::from(score).midpoint(score.next_up().into())
}

/// The mean of the `positive` examples, plus its difference from the mean of the `negative` ones if there are any.
fn average(positive: &[FieldValue], negative: &[FieldValue]) -> Result<FieldValue> {
    let scale = if negative.is_empty() { 1.0 } else { 2.0 };
    let weighted = (positive.iter().map(|vector| (vector, scale / positive.len() as f64)))
        .chain(negative.iter().map(|vector| (vector, -1.0 / negative.len() as f64)));
    let (mut dense, mut sparse) = (Vec::<f64>::new(), BTreeMap::<u32, f64>::new());
    for (vector, weight) in weighted {
        match vector {
            FieldValue::Dense(values) => {
                dense.resize(values.len(), 0.0);
                dense.iter_mut().zip(values).for_each(|(sum, &value)| *sum += weight * f64::from(value));
            }
            FieldValue::Sparse(SparseVector { indices, values }) => {
                for (&index, &value) in indices.iter().zip(values) {
                    *sparse.entry(index).or_default() += weight * f64::from(value);
                }
            }
        }
    }
    if dense.is_empty() {
        let (indices, values) = sparse.into_iter().map(|(index, sum)| (index, sum as f32)).unzip();
        return SparseVector::new(indices, values).map(FieldValue::Sparse);
    }
    Ok(FieldValue::Dense(dense.into_iter().map(|sum| sum as f32).collect()))
}

impl Context {
    /// Plans `request`, to which the clauses of the queries `above` it also apply. Each prefetch returns at least
    /// `min_prefetch` hits.
    pub(super) fn plan<'a>(
        &'a self,
        collection: &'a Collection,
        request: QueryRequest,
        above: &'a Clauses,
        min_prefetch: usize,
    ) -> BoxFuture<'a, Result<Plan>> {
        Box::pin(async move {
            // The engine checks this too, but planning first copies a query's filter for each prefetch beneath it.
            if count_queries(&request) > MAX_TREE_NODES {
                return Err(wrong_input(format_args!("a query can have at most {} prefetches", MAX_TREE_NODES - 1)));
            }
            let QueryRequest { prefetch, query, using, params, score_threshold, lookup_from, .. } = request;
            let (limit, mut clauses) =
                (limit_or_default(request.limit)?, collection.clauses(request.filter.as_deref())?);
            if params.has_idf_corpus {
                return Err(unsupported("a corpus for IDF"));
            } else if score_threshold.is_some_and(f32::is_nan) {
                return Err(out_of_range("score_threshold is NaN"));
            }
            let using = using.as_deref().unwrap_or(UNNAMED);
            let lookup = Lookup { collection, using, from: lookup_from.as_deref() };
            // The clauses that hold for this query's hits, and not for those of its prefetches.
            let mut own = Clauses::default();
            let mut source = match query {
                None => Source::Listing { order: None, score: UNSCORED },
                Some(Query::OrderBy(order)) => Source::Listing { order: Some(order), score: UNSCORED },
                Some(Query::Fusion { .. }) if prefetch.is_empty() => {
                    return Err(wrong_input("a fusion needs prefetches"));
                }
                Some(Query::Fusion { method, k, weights }) => fusion(method, k, weights, score_threshold)?,
                Some(Query::Nearest(example, mmr)) => {
                    let vector = self.examples(&lookup, vec![example], &mut clauses).await?.remove(0);
                    let mmr = mmr.map(|mmr| Mmr { candidates_limit: mmr.candidates_limit.or(Some(limit)), ..mmr });
                    nearest(&lookup, vector, (params.exact, score_threshold, mmr), &mut own)?
                }
                Some(Query::Recommend(recommend)) => {
                    let vector = self.recommendation(&lookup, recommend, &mut clauses).await?;
                    nearest(&lookup, vector, (params.exact, score_threshold, None), &mut own)?
                }
            };
            let takes_zeros = prefetch.is_empty()
                && is_plain_dense(&source)
                && score_threshold.is_none_or(|threshold| threshold < 0.0);
            let zero_vectors = collection.has_zeros(using).filter(|_| takes_zeros).map(|zeros| clauses.and([zeros]));
            let (inherited, mut children) = (above.and(clauses.0.iter().cloned()), Vec::new());
            for child in prefetch {
                let child = self.plan(collection, child, &inherited, min_prefetch).await?;
                children.push(Plan { limit: child.limit.max(min_prefetch), ..child });
            }
            let are_trees = children.iter().all(|child| matches!(child.source, Source::Tree { .. }));
            match &mut source {
                Source::Tree { tree, .. } if are_trees && own.0.is_empty() => {
                    for child in children {
                        if let (Scorer::Fuse(fusion), Source::Tree { is_distance: true, .. }) =
                            (&mut tree.scorer, &child.source)
                        {
                            fusion.negated.push(tree.from.len());
                        }
                        tree.from.extend(self.prefetch_tree(collection, child, &inherited).await?);
                    }
                }
                Source::Tree { tree, .. } if matches!(tree.scorer, Scorer::Fuse(_)) => {
                    return Err(unsupported("fusing a prefetch that has no scores"));
                }
                _ if children.is_empty() => {}
                // A tree has no listings, and its filter holds for all beneath it. So the prefetches run first, and their
                // ids become a clause.
                _ => {
                    let mut ids = Vec::new();
                    for child in children {
                        let child = Plan { clauses: inherited.and(child.clauses.0), ..child };
                        let found = self.run(collection, vec![(child, &Selection::NOTHING)]).await?;
                        ids.extend(found.iter().flatten().map(|point| point.id));
                    }
                    clauses.0.push(collection.has_id(ids));
                }
            }
            clauses.0.append(&mut own.0);
            Ok(Plan { source, clauses, limit, zero_vectors })
        })
    }

    /// The tree of a prefetch. Its limit may be above the engine's, if there are not that many points to find.
    async fn prefetch_tree(&self, collection: &Collection, plan: Plan, above: &Clauses) -> Result<Option<QueryTree>> {
        let Source::Tree { tree, .. } = plan.source else { return Ok(None) };
        if plan.limit > MAX_K {
            let matches =
                self.api().count(&collection.name, above.and(plan.clauses.0.iter().cloned()).parse()?).await?;
            if matches > MAX_K as u64 {
                return Err(wrong_input(format_args!("a prefetch can return at most {MAX_K} points; lower its limit")));
            }
        }
        Ok(Some(QueryTree { k: plan.limit.min(MAX_K), filter: plan.clauses.parse()?, ..*tree }))
    }

    async fn recommendation(
        &self,
        lookup: &Lookup<'_>,
        request: Recommend,
        clauses: &mut Clauses,
    ) -> Result<FieldValue> {
        if request.strategy != Strategy::AverageVector {
            return Err(unsupported("other strategies for recommendations than average_vector"));
        } else if request.positive.is_empty() {
            return Err(wrong_input("a recommendation needs at least one positive example"));
        }
        let positive = self.examples(lookup, request.positive, clauses).await?;
        average(&positive, &self.examples(lookup, request.negative, clauses).await?)
    }

    /// The vector of each example. Points of the searched collection that are examples are excluded by a new clause.
    async fn examples(
        &self,
        lookup: &Lookup<'_>,
        examples: Vec<Example>,
        clauses: &mut Clauses,
    ) -> Result<Vec<FieldValue>> {
        let id_of = |example: &Example| if let Example::Id(id) = example { Some(*id) } else { None };
        let ids: Vec<PointId> = examples.iter().filter_map(id_of).collect();
        let name = lookup.from.and_then(|from| from.vector.as_deref()).unwrap_or(lookup.using);
        let mut stored = BTreeMap::new();
        if !ids.is_empty() {
            let source = match lookup.from {
                Some(from) => self.collection(&from.collection).await?,
                None => lookup.collection.clone(),
            };
            let selection = source.selection((None, Some(WithVector::Named(vec![name.to_owned()]))), false)?;
            for (id, record) in self.records_by_id(&source, ids.clone(), &selection).await? {
                let FoundPoint { vector, .. } = source.found(record, &selection)?;
                stored.insert(id, vector.and_then(|mut vectors| vectors.0.remove(name)));
            }
            if source.name == lookup.collection.name {
                clauses.0.push(json!({"$not": source.has_id(ids)}));
            }
        }
        let resolve = |example| {
            let vector = match example {
                Example::Vector(vector) => vector,
                Example::Id(id) => {
                    let vector = stored.get(&id).ok_or_else(|| no_such_point(id))?.as_ref();
                    let vector = vector
                        .ok_or_else(|| not_found(format_args!("the point {id} has no vector {}", quoted(name))))?;
                    self.reserve_answer(vector.bytes()).map(|()| vector.clone())?
                }
            };
            lookup.collection.check_vector(lookup.using, &vector).map(|_| vector)
        };
        examples.into_iter().map(resolve).collect()
    }
}

/// The vector that a query searches, and where its examples are.
struct Lookup<'a> {
    collection: &'a Collection,
    using: &'a str,
    from: Option<&'a LookupFrom>,
}

/// Qdrant counts ranks from 0 and the engine from 1, and a fused score may equal the threshold.
fn fusion(method: FusionMethod, k: Option<u32>, mut weights: Vec<f64>, threshold: Option<f32>) -> Result<Source> {
    let Some(rrf_k) = k.unwrap_or(DEFAULT_RRF_K).checked_sub(1) else {
        return Err(out_of_range("k is 0; it must be 1 or larger"));
    };
    if method == FusionMethod::Rrf {
        weights.iter_mut().for_each(|weight| *weight = weight.max(0.0));
    }
    let scorer = Scorer::Fuse(Fusion { method, rrf_k: rrf_k.into(), weights, negated: Vec::new() });
    let min_score = threshold.map(|threshold| just_above(threshold.next_down()));
    Ok(Source::Tree { tree: Box::new(QueryTree { min_score, ..QueryTree::new(scorer, 1) }), is_distance: false })
}

/// A search for `vector`. Its scores must be strictly better than the threshold.
fn nearest(
    Lookup { collection, using, .. }: &Lookup,
    vector: FieldValue,
    (exact, threshold, mmr): (bool, Option<f32>, Option<Mmr>),
    clauses: &mut Clauses,
) -> Result<Source> {
    let (spec, field) = (collection.vector(using)?, collection.field(using).map(str::to_owned));
    let scorer = match vector {
        FieldValue::Sparse(vector) => Scorer::Sparse { field: field.unwrap_or_default(), vector },
        FieldValue::Dense(vector) if is_zero_under_cosine(spec, &vector) => {
            let is_below = threshold.is_some_and(|threshold| threshold >= 0.0);
            let matches = collection.has_vector(using).filter(|_| !is_below);
            clauses.0.push(matches.unwrap_or_else(never));
            return Ok(Source::Listing { order: None, score: 0.0 });
        }
        FieldValue::Dense(vector) => {
            clauses.0.extend(collection.without_placeholders(using));
            Scorer::Nearest(Nearest { vector, field, recall: exact.then_some(1.0), scores_similarity: true })
        }
    };
    let is_distance = matches!(spec, FieldSpec::Dense { metric: Metric::L2, .. });
    let min_score = threshold.map(|threshold| just_above(if is_distance { -threshold } else { threshold }));
    let diversity = mmr.map(|Mmr { diversity, candidates_limit }| Diversity {
        weight: diversity.unwrap_or(DEFAULT_DIVERSITY),
        candidates: candidates_limit,
    });
    Ok(Source::Tree { tree: Box::new(QueryTree { min_score, diversity, ..QueryTree::new(scorer, 1) }), is_distance })
}
