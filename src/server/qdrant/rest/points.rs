//! The handlers of the routes that read and change points.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::bodies::{Operation, Search};
use super::exchange::{Exchange, Reply};
use crate::error::Result;
use crate::server::qdrant::errors::{no_such_point, unsupported};
use crate::server::qdrant::model::{FoundPoint, Group, PointId, QueryRequest, RetrieveRequest, Update, WithVector};

#[derive(Deserialize)]
struct Batch<T> {
    searches: Vec<T>,
    on_error: Option<String>,
}

#[derive(Serialize)]
struct Hits {
    points: Vec<FoundPoint>,
}

async fn run_one(exchange: &Exchange, request: QueryRequest) -> Result<Vec<FoundPoint>> {
    Ok(exchange.context.query(exchange.collection(), vec![request]).await?.remove(0))
}

pub(super) async fn query(exchange: Exchange) -> Reply {
    exchange.reply(Hits { points: run_one(&exchange, exchange.body().await?).await? }).await
}

pub(super) async fn search(exchange: Exchange) -> Reply {
    exchange.reply(run_one(&exchange, exchange.body::<Search>().await?.try_into()?).await?).await
}

pub(super) async fn query_batch(exchange: Exchange) -> Reply {
    let Batch { searches, on_error } = exchange.body().await?;
    if on_error.is_some_and(|mode| mode != "fail_batch") {
        return Err(unsupported("failing single queries of a batch"));
    }
    let answers = exchange.context.query(exchange.collection(), searches).await?;
    exchange.reply(answers.into_iter().map(|points| Hits { points }).collect::<Vec<_>>()).await
}

pub(super) async fn search_batch(exchange: Exchange) -> Reply {
    let searches = exchange.body::<Batch<Search>>().await?.searches;
    let requests = searches.into_iter().map(QueryRequest::try_from).collect::<Result<_>>()?;
    exchange.reply(exchange.context.query(exchange.collection(), requests).await?).await
}

async fn run_groups(exchange: &Exchange, request: QueryRequest) -> Reply {
    #[derive(Serialize)]
    struct Groups {
        groups: Vec<Group>,
    }
    exchange.reply(Groups { groups: exchange.context.query_groups(exchange.collection(), request).await? }).await
}

pub(super) async fn query_groups(exchange: Exchange) -> Reply {
    run_groups(&exchange, exchange.body().await?).await
}

pub(super) async fn search_groups(exchange: Exchange) -> Reply {
    run_groups(&exchange, exchange.body::<Search>().await?.try_into()?).await
}

pub(super) async fn retrieve(exchange: Exchange) -> Reply {
    exchange.reply(exchange.context.retrieve(exchange.collection(), exchange.body().await?).await?).await
}

pub(super) async fn get(exchange: Exchange) -> Reply {
    let text = &exchange.parameters[1];
    // A UUID without hyphens may consist of digits alone.
    let id =
        text.parse().ok().filter(|_| text.len() != 32).map_or_else(|| text.parse(), |id| Ok(PointId::Number(id)))?;
    let request = RetrieveRequest {
        ids: vec![id],
        with_payload: None,
        with_vector: Some(WithVector::All(true)),
        _shard_key: None,
    };
    let point = exchange.context.retrieve(exchange.collection(), request).await?.pop();
    exchange.reply(point.ok_or_else(|| no_such_point(id))?).await
}

pub(super) async fn scroll(exchange: Exchange) -> Reply {
    #[derive(Serialize)]
    struct Page {
        points: Vec<FoundPoint>,
        next_page_offset: Option<PointId>,
    }
    let (points, next_page_offset) = exchange.context.scroll(exchange.collection(), exchange.body().await?).await?;
    exchange.reply(Page { points, next_page_offset }).await
}

pub(super) async fn count(exchange: Exchange) -> Reply {
    let count = exchange.context.count(exchange.collection(), exchange.body().await?).await?;
    exchange.reply(json!({"count": count})).await
}

pub(super) async fn facet(exchange: Exchange) -> Reply {
    let hits = exchange.context.facets(exchange.collection(), exchange.body().await?).await?;
    exchange.reply(json!({"hits": hits})).await
}

pub(super) async fn update_batch(exchange: Exchange) -> Reply {
    #[derive(Deserialize)]
    struct Operations {
        operations: Vec<Operation>,
    }
    let Operations { operations } = exchange.body().await?;
    let updates = operations.into_iter().map(Update::try_from).collect::<Result<_>>()?;
    let numbers = exchange.context.update(exchange.collection(), updates).await?;
    exchange.reply(json!(numbers.into_iter().map(|number| exchange.written(number)).collect::<Vec<_>>())).await
}

async fn update(exchange: &Exchange, operation: Operation) -> Reply {
    let numbers = exchange.context.update(exchange.collection(), vec![operation.try_into()?]).await?;
    exchange.reply(exchange.written(numbers[0])).await
}

/// Declares the handler of each route that applies one kind of [`Operation`].
macro_rules! updates {
    ($($handler:ident => $operation:ident,)+) => {$(
        pub(super) async fn $handler(exchange: Exchange) -> Reply {
            update(&exchange, Operation::$operation(exchange.body().await?)).await
        }
    )+};
}

updates! {
    upsert => Upsert,
    update_vectors => UpdateVectors,
    delete => Delete,
    delete_vectors => DeleteVectors,
    set_payload => SetPayload,
    overwrite_payload => OverwritePayload,
    delete_payload => DeletePayload,
    clear_payload => ClearPayload,
}
