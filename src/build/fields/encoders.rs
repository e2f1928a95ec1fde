//! Encodes the dense fields of a write, each with its field's current model.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use crate::build::encoder::Encoder;
use crate::error::{Error, Result, quoted};
use crate::monitor::{Monitor, locked};
use crate::store::{Change, DenseRecords, FileRef, Snapshot};

/// By field, the encoder of the latest model that was asked for.
#[derive(Default)]
pub(crate) struct FieldEncoders(Mutex<BTreeMap<String, (FileRef, Arc<Encoder>)>>);

impl FieldEncoders {
    /// Encodes each dense field of `change` that the model in `snapshot` has not encoded, on the current rayon pool.
    pub(crate) fn encode(&self, change: &mut Change, snapshot: &Snapshot, monitor: &Monitor) -> Result<()> {
        for (name, dense) in &mut change.dense {
            let Some(field) = snapshot.dense.get(name) else { continue };
            let model = &field.manifest.model;
            if dense.model.as_ref() == Some(model) {
                continue;
            } else if dense.record_bytes < 8 + field.manifest.space.row_bytes() {
                return Err(Error::Internal(format!("a write's vectors do not fit the field {}", quoted(name))));
            }
            // The lock is not held while an encoder is made, which runs rayon jobs that may want it too.
            let known = locked(&self.0).get(name).filter(|known| known.0 == *model).map(|known| known.1.clone());
            let encoder = known.unwrap_or_else(|| Arc::new(Encoder::from_snapshot(field)));
            locked(&self.0).insert(name.clone(), (model.clone(), encoder.clone()));
            let records = encoder.recode(&dense.records, dense.record_bytes, monitor)?;
            *dense = DenseRecords { model: Some(model.clone()), record_bytes: field.record_shape().size(), records };
        }
        Ok(())
    }
}
