//! The attribute store: each row's attributes (its payload). It reads the attribute delta, which holds in memory the
//! attributes written since the snapshot, and falls back to the attribute index file of the row's segment.

use std::sync::Arc;

use super::attribute_delta::{AttributeDelta, AttributeWrite};
use super::id_tracker::IdTracker;
use crate::attributes::{Attributes, Schema, may_be_unlisted};
use crate::error::{Result, refuse};
use crate::store::delta::RadixArray;
use crate::store::segment::{AttributeIndex, RowAddress};
use crate::store::snapshot::{RowNumbering, Snapshot};

/// The limit on the attributes that one call to [`AttributeStore::gather`] returns.
const MAX_RETURNED_BYTES: usize = 1 << 30;

#[derive(Clone)]
pub(crate) struct AttributeStore {
    /// By segment, `None` for one without attributes.
    indexes: Arc<[Option<Arc<AttributeIndex>>]>,
    numbering: RowNumbering,
    pub(super) delta: AttributeDelta,
    /// By row number, 1 + the position in `delta` of the row's newest write, or 0 if it has none.
    latest: RadixArray<u32>,
    /// A bit for each row whose attributes in the snapshot, or in an earlier write of `delta`, have been replaced. It is
    /// empty if all writes were upserts.
    replaced: RadixArray<u64>,
    schema: Arc<Schema>,
}

impl AttributeStore {
    pub(super) fn new(snapshot: &Snapshot) -> Self {
        Self {
            indexes: snapshot.attribute_indexes.clone(),
            numbering: snapshot.numbering.clone(),
            delta: AttributeDelta::default(),
            latest: RadixArray::default(),
            replaced: RadixArray::default(),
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
            if (address.segment as usize) < self.indexes.len() || self.latest_write(address).is_some() {
                *self.replaced.get_mut(self.numbering.word_of(address)) |= 1 << (address.row % 64);
            }
            self.delta.push(AttributeWrite { address, id, attributes: attributes.clone() });
            *self.latest.get_mut(self.numbering.number_of(address)) = self.delta.len() as u32;
        }
    }

    /// The number in the attribute delta of a row's newest write, if it has one.
    #[inline]
    pub(super) fn latest_write(&self, address: RowAddress) -> Option<usize> {
        (*self.latest.get(self.numbering.number_of(address))? as usize).checked_sub(1)
    }

    /// Whether a row has an entry, in its segment's attribute index or in the attribute delta, that is out of date.
    #[inline]
    pub(super) fn is_replaced(&self, address: RowAddress) -> bool {
        !self.replaced.is_empty()
            && self
                .replaced
                .get(self.numbering.word_of(address))
                .is_some_and(|word| word >> (address.row % 64) & 1 == 1)
    }

    /// Whether some row may have a value in `field`.
    pub(super) fn may_have(&self, field: &str) -> bool {
        self.schema.contains_key(field) || may_be_unlisted(&self.schema, field)
    }

    pub(crate) fn get(&self, address: RowAddress) -> Result<Attributes> {
        match (self.latest_write(address), self.indexes.get(address.segment as usize)) {
            (Some(number), _) => Ok(self.delta.get(number).attributes.clone()),
            (None, Some(Some(index))) => index.row(address.row),
            _ => Ok(Attributes::default()),
        }
    }

    /// About how many bytes a row's attributes take when they are encoded, or 0 if it has none.
    pub(crate) fn encoded_bytes(&self, address: RowAddress) -> Result<usize> {
        match (self.latest_write(address), self.indexes.get(address.segment as usize)) {
            (Some(number), _) => Ok(self.delta.get(number).attributes.memory_bytes()),
            (None, Some(Some(index))) => index.row_bytes(address.row),
            _ => Ok(0),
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
        let newest =
            self.delta.iter().enumerate().filter(|(number, write)| self.latest_write(write.address) == Some(*number));
        newest.map(|(_, write)| (write.address, &write.attributes)).filter(|row| ids.is_live(row.0))
    }
}
