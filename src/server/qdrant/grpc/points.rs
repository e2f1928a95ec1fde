//! The handlers of the methods that read points without scoring them.

use qdrant_client::qdrant as pb;

use super::exchange::{Exchange, Reply};
use super::filter::optional_filter;
use super::values::{each, id, id_message, no_shard_key, retrieved_message, time, with_payload, with_vector};
use crate::attributes::Value;
use crate::error::Result;
use crate::request::Facet;
use crate::server::qdrant::model::{CountRequest, Direction, FacetRequest, OrderBy, RetrieveRequest, ScrollRequest};

pub(super) fn order_by(message: pb::OrderBy) -> Result<OrderBy> {
    use pb::start_from::Value as Start;
    let start_from = |start| match start {
        Start::Float(float) => Ok(float.clamp(f64::MIN, f64::MAX).into()),
        Start::Integer(int) => Ok(int.into()),
        Start::Datetime(text) => Ok(text.into()),
        Start::Timestamp(timestamp) => time(timestamp),
    };
    Ok(OrderBy {
        key: message.key.parse()?,
        direction: if message.direction() == pb::Direction::Desc { Direction::Desc } else { Direction::Asc },
        start_from: message.start_from.and_then(|start| start.value).map(start_from).transpose()?,
    })
}

pub(super) async fn get(exchange: Exchange) -> Reply {
    let message: pb::GetPoints = exchange.message().await?;
    let request = RetrieveRequest {
        ids: each(message.ids, id)?,
        with_payload: with_payload(message.with_payload)?,
        with_vector: with_vector(message.with_vectors),
        _shard_key: no_shard_key(message.shard_key_selector)?,
    };
    let points = exchange.context.retrieve(&message.collection_name, request).await?;
    exchange
        .reply(|time| pb::GetResponse {
            result: points.into_iter().map(retrieved_message).collect(),
            time,
            usage: None,
        })
        .await
}

pub(super) async fn scroll(exchange: Exchange) -> Reply {
    let message: pb::ScrollPoints = exchange.message().await?;
    let request = ScrollRequest {
        filter: optional_filter(message.filter)?,
        offset: message.offset.map(id).transpose()?,
        limit: message.limit.map(|limit| limit as usize),
        order_by: message.order_by.map(order_by).transpose()?,
        with_payload: with_payload(message.with_payload)?,
        with_vector: with_vector(message.with_vectors),
        _shard_key: no_shard_key(message.shard_key_selector)?,
    };
    let (points, next) = exchange.context.scroll(&message.collection_name, request).await?;
    let response = move |time| pb::ScrollResponse {
        result: points.into_iter().map(retrieved_message).collect(),
        next_page_offset: next.map(id_message),
        time,
        usage: None,
    };
    exchange.reply(response).await
}

pub(super) async fn count(exchange: Exchange) -> Reply {
    let message: pb::CountPoints = exchange.message().await?;
    let request = CountRequest {
        filter: optional_filter(message.filter)?,
        _shard_key: no_shard_key(message.shard_key_selector)?,
    };
    let count = exchange.context.count(&message.collection_name, request).await?;
    exchange.reply(move |time| pb::CountResponse { result: Some(pb::CountResult { count }), time, usage: None }).await
}

fn facet_message(Facet { value, count }: Facet) -> pb::FacetHit {
    use pb::facet_value::Variant;
    let variant = match value {
        Value::Text(text) => Some(Variant::StringValue(text)),
        Value::Int(int) => Some(Variant::IntegerValue(int)),
        Value::Bool(flag) => Some(Variant::BoolValue(flag)),
        _ => None,
    };
    pb::FacetHit { value: Some(pb::FacetValue { variant }), count }
}

pub(super) async fn facet(exchange: Exchange) -> Reply {
    let message: pb::FacetCounts = exchange.message().await?;
    let request = FacetRequest {
        key: message.key.parse()?,
        filter: optional_filter(message.filter)?,
        limit: message.limit.map(|limit| limit as usize),
        _shard_key: no_shard_key(message.shard_key_selector)?,
    };
    let facets = exchange.context.facets(&message.collection_name, request).await?;
    exchange
        .reply(|time| pb::FacetResponse { hits: facets.into_iter().map(facet_message).collect(), time, usage: None })
        .await
}
