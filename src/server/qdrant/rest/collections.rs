//! The handlers of the routes for whole collections, for aliases, and for the server itself.

use serde::Deserialize;
use serde_json::{Value as Json, json};

use super::exchange::{Exchange, JSON, Reply, response};
use crate::rpc::listener::METRICS_CONTENT_TYPE;
use crate::server::qdrant::mapping::{dense_spec, sparse_spec};
use crate::server::qdrant::model::{AliasAction, CountRequest, Key};
use crate::server::qdrant::service::{TITLE, VERSION};

const TEXT: &str = "text/plain; charset=utf-8";

pub(super) async fn version(_: Exchange) -> Reply {
    Ok(response(JSON, json!({"title": TITLE, "version": VERSION}).to_string()))
}

pub(super) async fn health(_: Exchange) -> Reply {
    Ok(response(TEXT, "healthz check passed"))
}

pub(super) async fn ready(exchange: Exchange) -> Reply {
    exchange.context.api().check_ready().map(|()| response(TEXT, "all shards are ready"))
}

pub(super) async fn metrics(exchange: Exchange) -> Reply {
    Ok(response(METRICS_CONTENT_TYPE, exchange.context.api().render_metrics().await))
}

/// Even a cluster looks like one node, since a client has nothing to manage in it.
pub(super) async fn cluster(exchange: Exchange) -> Reply {
    exchange.reply(json!({"status": "disabled"})).await
}

pub(super) async fn shards(exchange: Exchange) -> Reply {
    let count = exchange.context.count(exchange.collection(), CountRequest::default()).await?;
    let local = [json!({"shard_id": 0, "points_count": count, "state": "Active"})];
    exchange
        .reply(
            json!({"peer_id": 0, "shard_count": 1, "local_shards": local, "remote_shards": [], "shard_transfers": []}),
        )
        .await
}

pub(super) async fn list(exchange: Exchange) -> Reply {
    let names = exchange.context.collection_names().await?;
    exchange.reply(json!({"collections": Vec::from_iter(names.iter().map(|name| json!({"name": name})))})).await
}

pub(super) async fn exists(exchange: Exchange) -> Reply {
    let exists = exchange.context.collection_exists(exchange.collection()).await?;
    exchange.reply(json!({"exists": exists})).await
}

pub(super) async fn describe(exchange: Exchange) -> Reply {
    exchange.reply(exchange.context.describe(exchange.collection()).await?).await
}

pub(super) async fn create(exchange: Exchange) -> Reply {
    exchange.context.create_collection(exchange.collection(), exchange.body().await?).await?;
    exchange.reply(true).await
}

pub(super) async fn update(exchange: Exchange) -> Reply {
    exchange.context.update_collection(exchange.collection(), exchange.body().await?).await?;
    exchange.reply(true).await
}

pub(super) async fn delete(exchange: Exchange) -> Reply {
    exchange.reply(exchange.context.delete_collection(exchange.collection()).await?).await
}

pub(super) async fn aliases(exchange: Exchange) -> Reply {
    let aliases = exchange.context.aliases(exchange.parameters.first().map(String::as_str)).await?;
    let aliases =
        Vec::from_iter(aliases.iter().map(|(alias, name)| json!({"alias_name": alias, "collection_name": name})));
    exchange.reply(json!({"aliases": aliases})).await
}

pub(super) async fn change_aliases(exchange: Exchange) -> Reply {
    #[derive(Deserialize)]
    struct Changes {
        actions: Vec<AliasAction>,
    }
    exchange.context.change_aliases(exchange.body::<Changes>().await?.actions).await?;
    exchange.reply(true).await
}

pub(super) async fn create_index(exchange: Exchange) -> Reply {
    #[derive(Deserialize)]
    struct Index {
        field_name: Key,
        #[serde(alias = "field_type")]
        field_schema: Json,
    }
    let Index { field_name, field_schema } = exchange.body().await?;
    let number = exchange.context.set_payload_index(exchange.collection(), &field_name, Some(&field_schema)).await?;
    exchange.reply(exchange.written(number)).await
}

pub(super) async fn delete_index(exchange: Exchange) -> Reply {
    let number =
        exchange.context.set_payload_index(exchange.collection(), &exchange.parameters[1].parse()?, None).await?;
    exchange.reply(exchange.written(number)).await
}

pub(super) async fn add_vector(exchange: Exchange) -> Reply {
    #[derive(Deserialize)]
    #[serde(rename_all = "snake_case")]
    enum Config {
        Dense(Json),
        Sparse(Json),
    }
    let name = exchange.parameters[1].clone();
    let spec = match exchange.body().await? {
        Config::Dense(params) => dense_spec(&name, &params)?,
        Config::Sparse(params) => sparse_spec(&name, &params)?,
    };
    let number = exchange.context.add_vector(exchange.collection(), name, spec).await?;
    exchange.reply(exchange.written(number)).await
}
