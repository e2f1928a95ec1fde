//! Turns a write request into the change that is logged, for a local index and for a cluster alike.

use super::write::{Operation, Write};
use crate::error::Result;
use crate::record::{FieldValues, Ids};
use crate::store::{Change, DenseRecords, StringIds};
use crate::vectors::Vectors;

impl Write<'_> {
    /// The change of a [normalized](Write::normalized) write. `encode` makes the records of the main vectors under some
    /// ids. Dense fields are left to be encoded, and a delete by filter has yet to get its ids.
    pub(crate) fn to_change(&self, encode: impl FnOnce(&Vectors, &[u64]) -> Result<Vec<u8>>) -> Result<Change> {
        let mut change = Change::default();
        let ids: Vec<u64> = match self.operation.ids() {
            Some(Ids::Int(ids)) => ids.to_vec(),
            Some(Ids::Str(ids)) if !ids.is_empty() => {
                let are_new = matches!(self.operation, Operation::Upsert { .. });
                change.string_ids = Some(StringIds::Positions { ids: ids.to_vec(), are_new });
                (0..ids.len() as u64).collect()
            }
            _ => Vec::new(),
        };
        let with_ids = ids.iter().copied();
        match &self.operation {
            Operation::Upsert { vectors, attributes, fields, .. } => {
                change.records = encode(vectors, &ids)?;
                // A new row starts with no attributes, so the empty ones are left out.
                change.attributes = with_ids.zip(attributes.iter().cloned()).filter(|row| !row.1.is_empty()).collect();
                for (name, column) in fields {
                    let id = |at| ids[column.row_of(at)];
                    match &column.values {
                        FieldValues::Sparse(vectors) => {
                            change.sparse.insert(
                                name.clone(),
                                (0..vectors.len()).map(id).zip(vectors.iter().cloned()).collect(),
                            );
                        }
                        FieldValues::Dense(vectors) => {
                            let (record_bytes, mut records) = (8 + vectors.row_bytes(), Vec::new());
                            for at in 0..vectors.len() {
                                records.extend_from_slice(&id(at).to_le_bytes());
                                records.extend_from_slice(vectors.row(at));
                            }
                            change.dense.insert(name.clone(), DenseRecords { model: None, record_bytes, records });
                        }
                    }
                }
            }
            Operation::SetAttributes { attributes, .. } => {
                change.attributes = with_ids.zip(attributes.to_vec()).collect()
            }
            Operation::UpdateAttributes { patches, .. } => change.patches = with_ids.zip(patches.to_vec()).collect(),
            Operation::Delete(_) => change.deletes = ids,
            Operation::DeleteMatching(filter) => change.condition = Some(filter.clone()),
            Operation::Alter(alteration) => change.alterations.push(alteration.clone()),
        }
        Ok(change)
    }
}
