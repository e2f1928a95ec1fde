//! A version's record schema. Metadata changes as soon as it is logged. Fields change with the next compaction, which
//! writes their files.

use std::sync::Arc;

use super::Version;
use crate::record::{Alteration, RecordSchema};

impl Version {
    /// The schema that is in effect.
    pub(crate) fn record_schema(&self) -> &RecordSchema {
        &self.schema
    }

    pub(crate) fn shared_record_schema(&self) -> Arc<RecordSchema> {
        self.schema.clone()
    }

    /// The schema that the next compaction puts into effect. Of two alterations that conflict, the first holds.
    pub(crate) fn next_record_schema(&self) -> RecordSchema {
        let alter = |schema: RecordSchema, alteration| schema.altered(alteration).unwrap_or(schema);
        self.alterations.iter().fold(self.record_schema().clone(), alter)
    }

    /// An alteration that has become invalid since it was checked has no effect. Its writer checks again, and reports that.
    pub(super) fn alter(&mut self, alteration: &Alteration) {
        if alteration.needs_compaction() {
            self.alterations.push(alteration.clone());
        } else if let Ok(schema) = self.schema.altered(alteration) {
            self.schema = Arc::new(schema);
        }
    }

    /// Alterations that take the snapshot's schema to this version's. Keys that shrink come first, so that no step is past
    /// the limit on the size of the metadata.
    pub(super) fn alterations_since_snapshot(&self) -> Vec<Alteration> {
        let (old, new) = (&self.snapshot.manifest.records.metadata, &self.schema.metadata);
        let added = new.keys().filter(|key| !old.contains_key(*key));
        let mut keys: Vec<_> = old.keys().filter(|key| old.get(*key) != new.get(*key)).chain(added).collect();
        keys.sort_by_key(|key| new.get(*key).map(String::len) > old.get(*key).map(String::len));
        let metadata =
            keys.into_iter().map(|key| Alteration::SetMetadata { key: key.clone(), value: new.get(key).cloned() });
        metadata.chain(self.alterations.iter().cloned()).collect()
    }
}
