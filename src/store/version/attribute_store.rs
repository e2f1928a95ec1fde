//! The attribute store: each row's attributes (its payload). It reads the attribute delta, which holds in memory the
//! attributes written since the snapshot, and falls back to the attribute index file of the row's segment.

use std::sync::Arc;

use super::id_tracker::IdTracker;
use crate::attributes::{Attributes, Schema};
use crate::error::{Result, refuse};
use crate::store::segment::{AttributeIndex, RowAddress};
use crate::store::snapshot::Snapshot;

/// The limit on the attributes that one call to [`AttributeStore::gather`] returns.
const MAX_RETURNED_BYTES: usize = 1 << 30;

/// One item of the attribute delta: a replacement of all attributes of one row.
#[derive(Clone)]
pub(super) struct AttributeWrite {
    pub(super) address: RowAddress,
    pub(super) id: u64,
    pub(super) attributes: Attributes,
}

#[derive(Clone)]
pub(crate) struct AttributeStore {
    /// By segment, `None` for one without attributes.
    indexes: Arc<[Option<Arc<AttributeIndex>>]>,
    /// The attribute delta in write order, so that a cached predicate result can be updated from only the newer writes.
    pub(super) writes: imbl::Vector<AttributeWrite>,
    /// For each row in `writes`, its newest attributes.
    latest: imbl::HashMap<RowAddress, Attributes>,
    schema: Arc<Schema>,
}

impl AttributeStore {
    pub(super) fn new(snapshot: &Snapshot) -> Self {
        Self {
            indexes: snapshot.attribute_indexes.clone(),
            writes: imbl::Vector::new(),
            latest: imbl::HashMap::new(),
            schema: Arc::new(snapshot.manifest.schema.clone()),
        }
    }

    /// The name and kinds of every stored attribute. It may include some that only deleted rows had.
    pub(crate) fn schema(&self) -> &Schema {
        &self.schema
    }

    /// Replaces the attributes of the row with this id. `address` is `None` if the row is not here. The schema is
    /// extended even then, since the row may be on another shard.
    pub(super) fn set(&mut self, id: u64, address: Option<RowAddress>, attributes: &Attributes) {
        if !attributes.is_covered_by(&self.schema) {
            attributes.extend_schema(Arc::make_mut(&mut self.schema));
        }
        if let Some(address) = address {
            self.writes.push_back(AttributeWrite { address, id, attributes: attributes.clone() });
            self.latest.insert(address, attributes.clone());
        }
    }

    pub(crate) fn get(&self, address: RowAddress) -> Result<Attributes> {
        match (self.latest.get(&address), self.indexes.get(address.segment as usize)) {
            (Some(attributes), _) => Ok(attributes.clone()),
            (None, Some(Some(index))) => index.row(address.row),
            _ => Ok(Attributes::default()),
        }
    }

    /// The attributes of several rows. Fails if they exceed [`MAX_RETURNED_BYTES`].
    pub(crate) fn gather(&self, addresses: impl Iterator<Item = RowAddress>) -> Result<Vec<Attributes>> {
        let mut bytes = 0;
        let each = addresses.map(|address| {
            let attributes = self.get(address)?;
            bytes += attributes.memory_bytes();
            if bytes > MAX_RETURNED_BYTES {
                refuse!("the attributes are past the limit of 1 GiB in one call; ask in parts");
            }
            Ok(attributes)
        });
        each.collect()
    }

    /// The live rows whose attributes were written since the snapshot.
    pub(crate) fn changed(&self, ids: &IdTracker) -> impl Iterator<Item = (RowAddress, &Attributes)> {
        self.latest.iter().map(|(&address, attributes)| (address, attributes)).filter(|row| ids.is_live(row.0))
    }
}
