//! A batch: the data of one write, as stored under `UID/batches/`, where UID is the index's unique id.
//!
//! A large upsert to an index of several slices (ranges of segments, each on some shard nodes) is stored as a header
//! and then one *part* for the rows of each slice. The header has each part's ids and lists. A replica reads the header,
//! and the parts that have rows of its lists. The ids of the other parts become deletes, since it may have older rows
//! with those ids. Any other batch is only a header, which holds the whole write.
//!
//! A batch is named `BASE-UNIQUE`, or `BASE-UNIQUE-BYTES` if it has parts, where `BYTES` is the header's length.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::attributes::Schema;
use crate::cluster::objects::{Objects, Prefix, decode_object, encode_object};
use crate::error::{Error, Result};
use crate::quantize::ListId;
use crate::rpc::unique_id;
use crate::runtime::offload;
use crate::store::{Change, FileRef, RecordShape};

/// A smaller write is not divided, since a second request to the store would cost more than the bytes saved. Heuristic.
const MIN_DIVIDED_BYTES: u64 = 256 << 10;

/// The coordinator has assigned each row to its lists with `model`. A replica with another model must encode the rows
/// again.
#[derive(Serialize, Deserialize)]
pub(crate) struct LogBatch {
    /// The model (centroids and codebooks) that encoded the rows.
    pub(crate) model: FileRef,
    /// The size of each encoded row, or 0 if the write has none.
    pub(crate) record_bytes: usize,
    pub(crate) change: Change,
    /// The parts that follow this header, in order. Their rows are not in `change`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    parts: Vec<Part>,
}

/// Describes a part, which is a checksummed [`Change`] of some rows with their attributes and fields.
#[derive(Serialize, Deserialize)]
struct Part {
    ids: Vec<u64>,
    /// The primary lists of the rows. With these, a batch stays readable when the slices change.
    lists: BTreeSet<u32>,
    bytes: u64,
}

/// A batch that is ready to be stored.
pub(crate) struct EncodedBatch {
    pub(crate) bytes: Bytes,
    /// The header's length, if parts follow it.
    header_bytes: Option<usize>,
}

impl EncodedBatch {
    /// A new name for the batch. `base` is the log's last sequence number, as far as it is known.
    pub(crate) fn new_name(&self, base: u64) -> String {
        format!("{base}-{}{}", unique_id(), self.header_bytes.map_or(String::new(), |bytes| format!("-{bytes}")))
    }
}

impl LogBatch {
    pub(crate) fn new(model: FileRef, record_bytes: usize, change: Change) -> Self {
        Self { model, record_bytes, change, parts: Vec::new() }
    }

    pub(crate) fn encode(&self) -> EncodedBatch {
        EncodedBatch { bytes: encode_object(self), header_bytes: None }
    }

    /// Encodes an upsert with a part for each slice, if that is worthwhile. `slice_of` gives the slice that stores the
    /// new rows of a list.
    pub(crate) fn encode_by_slice(mut self, shape: RecordShape, slice_of: impl Fn(ListId) -> u32) -> EncodedBatch {
        if self.change.bytes() < MIN_DIVIDED_BYTES {
            return self.encode();
        }
        let mut encoded = Vec::new();
        for rows in take_rows_by_slice(&mut self.change, shape, slice_of) {
            let (records, bytes) = (rows.records.chunks(shape.size()), encode_object(&rows));
            let (ids, lists) = records.map(|record| (RecordShape::id(record), shape.primary_list(record).0)).unzip();
            self.parts.push(Part { ids, lists, bytes: bytes.len() as u64 });
            encoded.push(bytes);
        }
        encoded.insert(0, encode_object(&self));
        EncodedBatch { header_bytes: Some(encoded[0].len()), bytes: encoded.concat().into() }
    }

    /// Reads the batch `name` for a replica that has `model`, and stores the new rows of the lists for which `owns_list`
    /// is true. A batch of another model is read whole.
    pub(super) async fn read(
        objects: &Objects,
        uid: &str,
        name: &str,
        model: &FileRef,
        owns_list: &[bool],
    ) -> Result<Self> {
        let Some(mut end) = name.split('-').nth(2).and_then(|bytes| bytes.parse::<u64>().ok()) else {
            return decode(objects.get(uid, Prefix::Batches, name).await?, name).await;
        };
        let mut batch: Self = decode(objects.get_range(uid, Prefix::Batches, name, 0..end).await?, name).await?;
        let mut wanted = Vec::new();
        for Part { ids, lists, bytes } in std::mem::take(&mut batch.parts) {
            let range = end..end.saturating_add(bytes);
            end = range.end;
            // A part with a list that the model lacks is read too, so that the caller's check refuses it.
            if batch.model != *model || lists.iter().any(|&list| owns_list.get(list as usize) != Some(&false)) {
                wanted.push(range);
            } else {
                batch.change.deletes.extend(ids);
            }
        }
        // Slices are ranges of lists, so the parts that one needs are as a rule adjacent, and one request reads them.
        let Some(all) = wanted.first().zip(wanted.last()).map(|(first, last)| first.start..last.end) else {
            return Ok(batch);
        };
        let damaged = || Error::damaged(name.as_ref(), "its parts do not fit its header");
        let bytes = objects.get_range(uid, Prefix::Batches, name, all.clone()).await?;
        if bytes.len() as u64 != all.end - all.start {
            return Err(damaged());
        }
        for range in wanted {
            let part = bytes.slice((range.start - all.start) as usize..(range.end - all.start) as usize);
            let rows = decode(part, name).await?;
            append_rows(&mut batch.change, rows).ok_or_else(damaged)?;
        }
        Ok(batch)
    }
}

pub(crate) async fn decode<T: DeserializeOwned + Send + 'static>(bytes: Bytes, name: &str) -> Result<T> {
    let name = name.to_owned();
    offload(bytes.len(), move || decode_object(&bytes, &name)).await
}

/// Moves the rows of an upsert, with their attributes and fields, into one change for each slice that gets any.
fn take_rows_by_slice(change: &mut Change, shape: RecordShape, slice_of: impl Fn(ListId) -> u32) -> Vec<Change> {
    let (mut parts, mut slice_by_id) = (BTreeMap::<u32, Change>::new(), HashMap::new());
    for record in std::mem::take(&mut change.records).chunks(shape.size()) {
        let slice = slice_of(shape.primary_list(record));
        parts.entry(slice).or_default().records.extend_from_slice(record);
        slice_by_id.insert(RecordShape::id(record), slice);
    }
    // Every replica checks predicates against the names and kinds of all attributes. So the first row that has each of
    // those keeps its attributes in the header.
    let mut schema = Schema::default();
    for (id, attributes) in std::mem::take(&mut change.attributes) {
        if attributes.is_covered_by(&schema) {
            parts.entry(slice_by_id[&id]).or_default().attributes.push((id, attributes));
        } else {
            attributes.extend_schema(&mut schema);
            change.attributes.push((id, attributes));
        }
    }
    for (field, vectors) in &mut change.sparse {
        for (id, vector) in std::mem::take(vectors) {
            parts.entry(slice_by_id[&id]).or_default().sparse.entry(field.clone()).or_default().push((id, vector));
        }
    }
    for (field, dense) in &mut change.dense {
        for record in std::mem::take(&mut dense.records).chunks(dense.record_bytes) {
            let part = parts.entry(slice_by_id[&RecordShape::id(record)]).or_default();
            part.dense.entry(field.clone()).or_insert_with(|| dense.clone()).records.extend_from_slice(record);
        }
    }
    parts.into_values().collect()
}

/// Puts the `rows` of a part back. It is `None` if they have a field that `change`, the header's, does not.
fn append_rows(change: &mut Change, rows: Change) -> Option<()> {
    change.records.extend(rows.records);
    change.attributes.extend(rows.attributes);
    for (field, vectors) in rows.sparse {
        change.sparse.get_mut(&field)?.extend(vectors);
    }
    for (field, dense) in rows.dense {
        change.dense.get_mut(&field)?.records.extend(dense.records);
    }
    Some(())
}
