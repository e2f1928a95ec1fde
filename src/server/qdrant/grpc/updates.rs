//! The handlers of the methods that change points. Each turns its message into an operation of a batch.

use qdrant_client::qdrant as pb;
use qdrant_client::qdrant::points_update_operation::{self as batched, Operation};

use super::exchange::{Exchange, Reply};
use super::filter::{filter, optional_filter};
use super::values::{each, id, keys, no_shard_key, payload, required, vectors};
use crate::attributes::Attributes;
use crate::error::Result;
use crate::server::qdrant::model::{Key, PayloadEdit, Point, Selector, Update, UpdateMode};

fn selector(message: Option<pb::PointsSelector>, shard_key: Option<pb::ShardKeySelector>) -> Result<Selector> {
    use pb::points_selector::PointsSelectorOneOf;
    no_shard_key(shard_key)?;
    match required(message.and_then(|message| message.points_selector_one_of), "the selector of points")? {
        PointsSelectorOneOf::Points(list) => each(list.ids, id).map(Selector::Ids),
        PointsSelectorOneOf::Filter(message) => filter(message).map(Selector::Filter),
    }
}

fn point(point_id: Option<pb::PointId>, message: Option<pb::Vectors>, payload: Attributes) -> Result<Point> {
    Ok(Point { id: id(required(point_id, "a point's id")?)?, vector: vectors(message)?, payload })
}

fn update(operation: Operation) -> Result<Update> {
    let cleared = |selector| Update::EditPayload(selector, PayloadEdit::Overwrite(Attributes::default()));
    Ok(match operation {
        Operation::Upsert(list) => {
            let mode = match required(pb::UpdateMode::try_from(list.update_mode.unwrap_or(0)).ok(), "update_mode")? {
                pb::UpdateMode::Upsert => UpdateMode::Upsert,
                pb::UpdateMode::InsertOnly => UpdateMode::InsertOnly,
                pb::UpdateMode::UpdateOnly => UpdateMode::UpdateOnly,
            };
            no_shard_key(list.shard_key_selector)?;
            let points = each(list.points, |message| point(message.id, message.vectors, payload(message.payload)))?;
            Update::Upsert { points, condition: optional_filter(list.update_filter)?, mode }
        }
        Operation::UpdateVectors(list) => {
            no_shard_key(list.shard_key_selector)?;
            let points = each(list.points, |message| point(message.id, message.vectors, Attributes::default()))?;
            Update::SetVectors { points, condition: optional_filter(list.update_filter)? }
        }
        Operation::DeleteVectors(message) => Update::DeleteVectors(
            selector(message.points_selector, message.shard_key_selector)?,
            message.vectors.unwrap_or_default().names,
        ),
        Operation::SetPayload(message) => Update::EditPayload(
            selector(message.points_selector, message.shard_key_selector)?,
            PayloadEdit::Set(payload(message.payload), message.key.map(Key::try_from).transpose()?),
        ),
        Operation::OverwritePayload(message) => Update::EditPayload(
            selector(message.points_selector, message.shard_key_selector)?,
            PayloadEdit::Overwrite(payload(message.payload)),
        ),
        Operation::DeletePayload(message) => Update::EditPayload(
            selector(message.points_selector, message.shard_key_selector)?,
            PayloadEdit::Delete(keys(message.keys)?),
        ),
        Operation::DeletePoints(message) => Update::Delete(selector(message.points, message.shard_key_selector)?),
        Operation::DeleteDeprecated(message) => Update::Delete(selector(Some(message), None)?),
        Operation::ClearPayload(message) => cleared(selector(message.points, message.shard_key_selector)?),
        Operation::ClearPayloadDeprecated(message) => cleared(selector(Some(message), None)?),
    })
}

/// Every write is waited for, so `wait` only changes the status.
fn result_message(number: u64, wait: Option<bool>) -> pb::UpdateResult {
    let status = if wait == Some(true) { pb::UpdateStatus::Completed } else { pb::UpdateStatus::Acknowledged };
    pb::UpdateResult { operation_id: Some(number), status: status.into() }
}

/// Answers that the write with this number is done.
pub(super) async fn written(exchange: &Exchange, number: u64, wait: Option<bool>) -> Reply {
    exchange
        .reply(move |time| pb::PointsOperationResponse {
            result: Some(result_message(number, wait)),
            time,
            usage: None,
        })
        .await
}

pub(super) async fn update_batch(exchange: Exchange) -> Reply {
    let pb::UpdateBatchPoints { collection_name, wait, operations, .. } = exchange.message().await?;
    let updates = each(operations, |message| update(required(message.operation, "an operation")?))?;
    let numbers = exchange.context.update(&collection_name, updates).await?;
    let result = numbers.into_iter().map(|number| result_message(number, wait)).collect();
    exchange.reply(|time| pb::UpdateBatchResponse { result, time, usage: None }).await
}

/// Declares a handler that moves these fields from its message to the operation of a batch that has the same ones.
macro_rules! updates {
    ($($handler:ident: $message:ident => $variant:ident($operation:ident { $($field:ident),+ });)+) => {$(
        pub(super) async fn $handler(exchange: Exchange) -> Reply {
            let pb::$message { collection_name, wait, shard_key_selector, $($field,)+ .. } = exchange.message().await?;
            let update = update(Operation::$variant(batched::$operation { shard_key_selector, $($field),+ }))?;
            let numbers = exchange.context.update(&collection_name, vec![update]).await?;
            written(&exchange, numbers[0], wait).await
        }
    )+};
}

updates! {
    upsert: UpsertPoints => Upsert(PointStructList { points, update_filter, update_mode });
    delete: DeletePoints => DeletePoints(DeletePoints { points });
    update_vectors: UpdatePointVectors => UpdateVectors(UpdateVectors { points, update_filter });
    delete_vectors: DeletePointVectors => DeleteVectors(DeleteVectors { points_selector, vectors });
    set_payload: SetPayloadPoints => SetPayload(SetPayload { payload, points_selector, key });
    overwrite_payload: SetPayloadPoints => OverwritePayload(OverwritePayload { payload, points_selector, key });
    delete_payload: DeletePayloadPoints => DeletePayload(DeletePayload { keys, points_selector });
    clear_payload: ClearPayloadPoints => ClearPayload(ClearPayload { points });
}
