//! The handlers of the methods that score points. The answers of `Search` and `Recommend` have the same fields as those
//! of `Query`, and likewise for their batches and groups, so one message serves all three.

use qdrant_client::qdrant as pb;

use super::exchange::{Exchange, Reply};
use super::filter::optional_filter;
use super::points::order_by;
use super::values::{
    each, flat_vector, id, no_shard_key, required, retrieved_message, scored_message, vector, with_payload, with_vector,
};
use crate::attributes::Value;
use crate::error::Result;
use crate::record::FieldValue;
use crate::request::FusionMethod;
use crate::server::qdrant::errors::unsupported;
use crate::server::qdrant::model::{
    Example, FoundPoint, Group, Lookup, LookupFrom, Mmr, Params, Query, QueryRequest, Recommend, Strategy, Vector,
};

fn example(message: pb::VectorInput) -> Result<Example> {
    use pb::vector_input::Variant;
    match required(message.variant, "a query's vector")? {
        Variant::Id(point) => id(point).map(Example::Id),
        Variant::Dense(dense) => Ok(Example::Vector(FieldValue::Dense(dense.data))),
        Variant::Sparse(sparse) => {
            Vector::sparse(sparse.indices, sparse.values).map(|vector| Example::Vector(vector.0))
        }
        Variant::MultiDense(_) => Err(unsupported("multivectors")),
        Variant::Document(_) | Variant::Image(_) | Variant::Object(_) => Err(unsupported("inference; send vectors")),
    }
}

fn recommendation(positive: Vec<Example>, negative: Vec<Example>, strategy: Option<i32>) -> Query {
    let is_average = strategy.is_none_or(|strategy| strategy == pb::RecommendStrategy::AverageVector as i32);
    Query::Recommend(Recommend {
        positive,
        negative,
        strategy: if is_average { Strategy::AverageVector } else { Strategy::Other },
    })
}

fn scorer(message: pb::Query) -> Result<Query> {
    use pb::query::Variant;
    Ok(match required(message.variant, "the query")? {
        Variant::Nearest(input) => Query::Nearest(example(input)?, None),
        Variant::NearestWithMmr(input) => {
            let pb::Mmr { diversity, candidates_limit } = input.mmr.unwrap_or_default();
            let mmr = Mmr { diversity: diversity.map(f64::from), candidates_limit: size(candidates_limit) };
            Query::Nearest(example(required(input.nearest, "nearest")?)?, Some(mmr))
        }
        Variant::Recommend(input) => {
            recommendation(each(input.positive, example)?, each(input.negative, example)?, input.strategy)
        }
        Variant::OrderBy(order) => Query::OrderBy(order_by(order)?),
        Variant::Fusion(number) => {
            let method = match required(pb::Fusion::try_from(number).ok(), "the fusion")? {
                pb::Fusion::Rrf => FusionMethod::Rrf,
                pb::Fusion::Dbsf => FusionMethod::Dbsf,
            };
            Query::Fusion { method, k: None, weights: Vec::new() }
        }
        Variant::Rrf(pb::Rrf { k, weights }) => {
            Query::Fusion { method: FusionMethod::Rrf, k, weights: weights.into_iter().map(f64::from).collect() }
        }
        Variant::Discover(_) => return Err(unsupported("discovery queries")),
        Variant::Context(_) => return Err(unsupported("context queries")),
        Variant::Sample(_) => return Err(unsupported("random sampling")),
        Variant::Formula(_) => return Err(unsupported("formula queries")),
        Variant::RelevanceFeedback(_) => return Err(unsupported("relevance feedback")),
        Variant::Text(_) => return Err(unsupported("text queries")),
    })
}

fn size(number: Option<impl Into<u64>>) -> Option<usize> {
    number.map(|number| number.into() as usize)
}

fn params(message: Option<pb::SearchParams>) -> Params {
    let params = |message: pb::SearchParams| Params {
        exact: message.exact(),
        has_idf_corpus: message.idf.is_some_and(|idf| idf.corpus.is_some()),
    };
    message.map(params).unwrap_or_default()
}

fn lookup_from(message: Option<pb::LookupLocation>) -> Option<Box<LookupFrom>> {
    message.map(|message| Box::new(LookupFrom { collection: message.collection_name, vector: message.vector_name }))
}

fn lookup(message: pb::WithLookup) -> Result<Box<Lookup>> {
    let (with_payload, with_vector) = (with_payload(message.with_payload)?, with_vector(message.with_vectors));
    Ok(Box::new(Lookup { collection: message.collection, with_payload, with_vector }))
}

/// Converts a message to a [`QueryRequest`]. The messages have most fields in common, but share no type. Each word in
/// brackets names one group of fields that this message has.
macro_rules! request {
    ($message:ident, [$($part:ident),+]) => {{
        let mut request = QueryRequest {
            filter: optional_filter($message.filter)?.map(Box::new),
            params: params($message.params),
            score_threshold: $message.score_threshold,
            ..QueryRequest::default()
        };
        $(request!(@$part $message, request);)+
        Ok::<_, crate::Error>(request)
    }};
    (@query $message:ident, $request:ident) => {
        $request.query = $message.query.map(scorer).transpose()?;
        $request.prefetch = each($message.prefetch, prefetch)?;
        ($request.using, $request.limit) = ($message.using, size($message.limit));
        $request.lookup_from = lookup_from($message.lookup_from);
    };
    (@search $message:ident, $request:ident) => {
        $request.query = Some(Query::Nearest(Example::Vector(flat_vector($message.vector, $message.sparse_indices)?.0), None));
        ($request.using, $request.limit) = ($message.vector_name, size(Some($message.limit)));
    };
    (@recommend $message:ident, $request:ident) => {
        let positive = examples($message.positive, $message.positive_vectors)?;
        $request.query = Some(recommendation(positive, examples($message.negative, $message.negative_vectors)?, $message.strategy));
        ($request.using, $request.limit) = ($message.using, size(Some($message.limit)));
        $request.lookup_from = lookup_from($message.lookup_from);
    };
    (@output $message:ident, $request:ident) => {
        no_shard_key($message.shard_key_selector)?;
        ($request.with_payload, $request.with_vector) = (with_payload($message.with_payload)?, with_vector($message.with_vectors));
    };
    (@offset $message:ident, $request:ident) => {
        $request.offset = size($message.offset);
    };
    (@groups $message:ident, $request:ident) => {
        $request.group_by = Some($message.group_by.parse()?);
        $request.with_lookup = $message.with_lookup.map(lookup).transpose()?;
    };
}

fn examples(ids: Vec<pb::PointId>, vectors: Vec<pb::Vector>) -> Result<Vec<Example>> {
    let ids = ids.into_iter().map(|point| id(point).map(Example::Id));
    ids.chain(vectors.into_iter().map(|message| vector(message).map(|vector| Example::Vector(vector.0)))).collect()
}

fn prefetch(message: pb::PrefetchQuery) -> Result<QueryRequest> {
    request!(message, [query])
}

fn query_request(message: pb::QueryPoints) -> Result<QueryRequest> {
    request!(message, [query, output, offset])
}

fn search_request(message: pb::SearchPoints) -> Result<QueryRequest> {
    request!(message, [search, output, offset])
}

fn recommend_request(message: pb::RecommendPoints) -> Result<QueryRequest> {
    request!(message, [recommend, output, offset])
}

fn scored_messages(points: Vec<FoundPoint>) -> Vec<pb::ScoredPoint> {
    points.into_iter().map(scored_message).collect()
}

async fn run_one(exchange: &Exchange, name: String, request: QueryRequest) -> Reply {
    let points = exchange.context.query(&name, vec![request]).await?.remove(0);
    exchange.reply(|time| pb::QueryResponse { result: scored_messages(points), time, usage: None }).await
}

async fn run_batch(exchange: &Exchange, name: String, requests: Vec<QueryRequest>) -> Reply {
    let answers = exchange.context.query(&name, requests).await?;
    let batch = |points| pb::BatchResult { result: scored_messages(points) };
    exchange
        .reply(move |time| pb::QueryBatchResponse {
            result: answers.into_iter().map(batch).collect(),
            time,
            usage: None,
        })
        .await
}

fn group_message(Group { id, hits, lookup }: Group) -> pb::PointGroup {
    use pb::group_id::Kind;
    let kind = match id {
        Value::Text(text) => Some(Kind::StringValue(text)),
        Value::Int(int) => Some(u64::try_from(int).map_or(Kind::IntegerValue(int), Kind::UnsignedValue)),
        Value::UInt(int) => Some(Kind::UnsignedValue(int)),
        _ => None,
    };
    pb::PointGroup {
        id: Some(pb::GroupId { kind }),
        hits: scored_messages(hits),
        lookup: lookup.map(retrieved_message),
    }
}

async fn run_groups(exchange: &Exchange, name: String, group_size: Option<usize>, request: QueryRequest) -> Reply {
    let groups = exchange.context.query_groups(&name, QueryRequest { group_size, ..request }).await?;
    let response = |time| {
        let result = pb::GroupsResult { groups: groups.into_iter().map(group_message).collect() };
        pb::QueryGroupsResponse { result: Some(result), time, usage: None }
    };
    exchange.reply(response).await
}

pub(super) async fn query(exchange: Exchange) -> Reply {
    let message: pb::QueryPoints = exchange.message().await?;
    run_one(&exchange, message.collection_name.clone(), query_request(message)?).await
}

pub(super) async fn search(exchange: Exchange) -> Reply {
    let message: pb::SearchPoints = exchange.message().await?;
    run_one(&exchange, message.collection_name.clone(), search_request(message)?).await
}

pub(super) async fn recommend(exchange: Exchange) -> Reply {
    let message: pb::RecommendPoints = exchange.message().await?;
    run_one(&exchange, message.collection_name.clone(), recommend_request(message)?).await
}

pub(super) async fn query_batch(exchange: Exchange) -> Reply {
    let message: pb::QueryBatchPoints = exchange.message().await?;
    run_batch(&exchange, message.collection_name, each(message.query_points, query_request)?).await
}

pub(super) async fn search_batch(exchange: Exchange) -> Reply {
    let message: pb::SearchBatchPoints = exchange.message().await?;
    run_batch(&exchange, message.collection_name, each(message.search_points, search_request)?).await
}

pub(super) async fn recommend_batch(exchange: Exchange) -> Reply {
    let message: pb::RecommendBatchPoints = exchange.message().await?;
    run_batch(&exchange, message.collection_name, each(message.recommend_points, recommend_request)?).await
}

pub(super) async fn query_groups(exchange: Exchange) -> Reply {
    let message: pb::QueryPointGroups = exchange.message().await?;
    let request = request!(message, [query, output, groups])?;
    run_groups(&exchange, message.collection_name, size(message.group_size), request).await
}

pub(super) async fn search_groups(exchange: Exchange) -> Reply {
    let message: pb::SearchPointGroups = exchange.message().await?;
    let request = request!(message, [search, output, groups])?;
    run_groups(&exchange, message.collection_name, size(Some(message.group_size)), request).await
}

pub(super) async fn recommend_groups(exchange: Exchange) -> Reply {
    let message: pb::RecommendPointGroups = exchange.message().await?;
    let request = request!(message, [recommend, output, groups])?;
    run_groups(&exchange, message.collection_name, size(Some(message.group_size)), request).await
}
