//! Sends a write as the gRPC call for its operation.

use super::link::{Link, Retry, method};
use crate::attributes::Attributes;
use crate::error::{Result, refuse};
use crate::record::Alteration;
use crate::request::{Operation, Write};
use crate::rpc::unique_id;
use crate::rpc::v1::{self, indexes_client::IndexesClient, records_client::RecordsClient};

/// Returns how many records the write deleted from `index`.
pub(super) async fn send(link: &Link, index: String, write: Write<'_>) -> Result<u64> {
    // Every retry carries the same write id, which lets the server apply the write only once.
    let write_id = write.id.unwrap_or_else(unique_id);
    let delete = async |request| Ok(link.call(Retry::Write, request, method!(IndexesClient::delete)).await?.deleted);
    match write.operation {
        Operation::Upsert { ids, vectors, attributes, fields } => {
            let ((ids, string_ids), vectors) = (ids.into_wire(), Some(vectors.into_wire()));
            let keep_nulls =
                attributes.iter().flat_map(Attributes::iter).any(|(_, value)| *value == crate::Value::Null);
            let attributes = Attributes::to_wire(&attributes);
            let fields = fields.into_iter().map(|(name, column)| (name, column.into_wire())).collect();
            let request =
                v1::UpsertRequest { index, ids, string_ids, vectors, attributes, fields, write_id, keep_nulls };
            link.call(Retry::Write, request, method!(IndexesClient::upsert)).await.map(|_| 0)
        }
        Operation::SetAttributes { ids, attributes } => {
            let ((ids, string_ids), attributes) = (ids.into_wire(), Attributes::to_wire(&attributes));
            let request = v1::SetAttributesRequest { index, ids, string_ids, attributes, write_id };
            link.call(Retry::Write, request, method!(IndexesClient::set_attributes)).await.map(|_| 0)
        }
        Operation::UpdateAttributes { ids, patches } => {
            let ((ids, string_ids), patches) = (ids.into_wire(), patches.iter().map(ToString::to_string).collect());
            let request = v1::UpdateAttributesRequest { index, ids, string_ids, patches, write_id };
            link.call(Retry::Write, request, method!(RecordsClient::update_attributes)).await.map(|_| 0)
        }
        Operation::Delete(ids) => {
            let (ids, string_ids) = ids.into_wire();
            delete(v1::DeleteRequest { index, ids, string_ids, filter: None, write_id }).await
        }
        Operation::DeleteMatching(filter) => {
            delete(v1::DeleteRequest { index, filter: Some(filter.to_string()), write_id, ..Default::default() }).await
        }
        // A change of the schema is idempotent by itself, and waits for a compaction.
        Operation::Alter(Alteration::AddField { name, spec }) => {
            let request = v1::AddFieldRequest { index, name, spec: spec.to_wire() };
            link.call(Retry::NoDeadline, request, method!(RecordsClient::add_field)).await.map(|_| 0)
        }
        Operation::Alter(Alteration::SetIdf { .. }) => refuse!("only Qdrant's API can change the idf of a field"),
        Operation::Alter(Alteration::SetMetadata { key, value }) => {
            let request = v1::SetMetadataRequest { index, key, value };
            link.call(Retry::NoDeadline, request, method!(RecordsClient::set_metadata)).await.map(|_| 0)
        }
    }
}
