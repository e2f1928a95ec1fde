//! The handlers of the methods for whole collections, for aliases, and for the server itself.

use qdrant_client::qdrant as pb;
use serde_json::{Map, Value as Json};
use tonic_health::pb::HealthCheckResponse;
use tonic_health::pb::health_check_response::ServingStatus;

use super::exchange::{Exchange, Reply};
use super::json_form::{EnumField, JsonForm};
use super::settings::PAYLOAD_TYPE;
use super::updates::written;
use super::values::{each, required};
use crate::server::qdrant::mapping::{dense_spec, sparse_spec};
use crate::server::qdrant::model::{AliasAction, CountRequest};
use crate::server::qdrant::service::{TITLE, VERSION};

pub(super) async fn version(exchange: Exchange) -> Reply {
    exchange.reply(|_| pb::HealthCheckReply { title: TITLE.into(), version: VERSION.into(), commit: None }).await
}

pub(super) async fn health(exchange: Exchange) -> Reply {
    let status = exchange.context.api().check_ready().map_or(ServingStatus::NotServing, |()| ServingStatus::Serving);
    exchange.reply(move |_| HealthCheckResponse { status: status.into() }).await
}

pub(super) async fn list(exchange: Exchange) -> Reply {
    let names = exchange.context.collection_names().await?;
    let collections = names.into_iter().map(|name| pb::CollectionDescription { name }).collect();
    exchange.reply(|time| pb::ListCollectionsResponse { collections, time }).await
}

pub(super) async fn exists(exchange: Exchange) -> Reply {
    let pb::CollectionExistsRequest { collection_name } = exchange.message().await?;
    let result = Some(pb::CollectionExists { exists: exchange.context.collection_exists(&collection_name).await? });
    exchange.reply(move |time| pb::CollectionExistsResponse { result, time }).await
}

pub(super) async fn describe(exchange: Exchange) -> Reply {
    let pb::GetCollectionInfoRequest { collection_name } = exchange.message().await?;
    let info = pb::CollectionInfo {
        optimizer_status: Some(pb::OptimizerStatus { ok: true, error: String::new() }),
        ..JsonForm::from_json(&exchange.context.describe(&collection_name).await?)
    };
    exchange.reply(|time| pb::GetCollectionInfoResponse { result: Some(info), time }).await
}

pub(super) async fn shards(exchange: Exchange) -> Reply {
    let pb::CollectionClusterInfoRequest { collection_name } = exchange.message().await?;
    let points_count = exchange.context.count(&collection_name, CountRequest::default()).await?;
    let local_shards = vec![pb::LocalShardInfo { points_count, ..Default::default() }];
    exchange
        .reply(|time| pb::CollectionClusterInfoResponse { shard_count: 1, local_shards, time, ..Default::default() })
        .await
}

async fn done(exchange: &Exchange, result: bool) -> Reply {
    exchange.reply(move |time| pb::CollectionOperationResponse { result, time }).await
}

/// The body that the REST route would have. A message cannot tell empty metadata from none.
fn rest_body(message: impl JsonForm) -> Map<String, Json> {
    let Json::Object(mut body) = message.into_json() else { return Map::new() };
    body.retain(|name, value| name != "metadata" || value.as_object().is_some_and(|members| !members.is_empty()));
    body
}

pub(super) async fn create(exchange: Exchange) -> Reply {
    let message: pb::CreateCollection = exchange.message().await?;
    exchange.context.create_collection(&message.collection_name.clone(), rest_body(message)).await?;
    done(&exchange, true).await
}

pub(super) async fn update(exchange: Exchange) -> Reply {
    let message: pb::UpdateCollection = exchange.message().await?;
    exchange.context.update_collection(&message.collection_name.clone(), rest_body(message)).await?;
    done(&exchange, true).await
}

pub(super) async fn delete(exchange: Exchange) -> Reply {
    let message: pb::DeleteCollection = exchange.message().await?;
    done(&exchange, exchange.context.delete_collection(&message.collection_name).await?).await
}

async fn list_aliases(exchange: &Exchange, collection: Option<&str>) -> Reply {
    let pairs = exchange.context.aliases(collection).await?.into_iter();
    let aliases =
        pairs.map(|(alias_name, collection_name)| pb::AliasDescription { alias_name, collection_name }).collect();
    exchange.reply(|time| pb::ListAliasesResponse { aliases, time }).await
}

pub(super) async fn aliases(exchange: Exchange) -> Reply {
    list_aliases(&exchange, None).await
}

pub(super) async fn collection_aliases(exchange: Exchange) -> Reply {
    let pb::ListCollectionAliasesRequest { collection_name } = exchange.message().await?;
    list_aliases(&exchange, Some(&collection_name)).await
}

pub(super) async fn change_aliases(exchange: Exchange) -> Reply {
    use pb::alias_operations::Action;
    let message: pb::ChangeAliases = exchange.message().await?;
    let actions = each(message.actions, |operation| {
        Ok(match required(operation.action, "an action")? {
            Action::CreateAlias(pb::CreateAlias { collection_name, alias_name }) => {
                AliasAction::Create { collection_name, alias_name }
            }
            Action::RenameAlias(pb::RenameAlias { old_alias_name, new_alias_name }) => {
                AliasAction::Rename { old_alias_name, new_alias_name }
            }
            Action::DeleteAlias(pb::DeleteAlias { alias_name }) => AliasAction::Delete { alias_name },
        })
    })?;
    exchange.context.change_aliases(actions).await?;
    done(&exchange, true).await
}

pub(super) async fn create_index(exchange: Exchange) -> Reply {
    let message: pb::CreateFieldIndexCollection = exchange.message().await?;
    let schema = match message.field_index_params.into_json() {
        // Unlike the types that are reported, those of a request are numbered from the first.
        Json::Null => message.field_type.name(&PAYLOAD_TYPE[1..]),
        params => params,
    };
    let number = exchange
        .context
        .set_payload_index(&message.collection_name, &message.field_name.parse()?, Some(&schema))
        .await?;
    written(&exchange, number, message.wait).await
}

pub(super) async fn delete_index(exchange: Exchange) -> Reply {
    let message: pb::DeleteFieldIndexCollection = exchange.message().await?;
    let number =
        exchange.context.set_payload_index(&message.collection_name, &message.field_name.parse()?, None).await?;
    written(&exchange, number, message.wait).await
}

pub(super) async fn add_vector(exchange: Exchange) -> Reply {
    use pb::create_vector_name_request::VectorConfig;
    let pb::CreateVectorNameRequest { collection_name, vector_name, vector_config, wait, .. } =
        exchange.message().await?;
    let spec = match required(vector_config, "the vector's configuration")? {
        VectorConfig::DenseConfig(params) => dense_spec(&vector_name, &params.into_json())?,
        VectorConfig::SparseConfig(params) => sparse_spec(&vector_name, &params.into_json())?,
    };
    written(&exchange, exchange.context.add_vector(&collection_name, vector_name, spec).await?, wait).await
}
