//! Turns the live rows of a segment, or of the delta (the rows written since the snapshot), back into records. A record
//! has a row's id, lists, PQ codes and vector, so a compaction or a backup can store it without encoding it again.

use super::id_tracker::IdTracker;
use super::vector_store::VectorStore;
use crate::error::Result;
use crate::quantize::ListId;
use crate::simd::{BLOCK, huge_zeros};
use crate::store::segment::{RowAddress, Run, runs_in};

/// The live rows of one segment as concatenated records, with spare capacity for `extra_records`.
pub(crate) fn segment_records(
    vectors: &VectorStore,
    ids: &IdTracker,
    segment: u32,
    extra_records: usize,
) -> Result<Vec<u8>> {
    records(vectors, ids, runs_in(vectors.segments[segment as usize].runs(), segment), extra_records)
}

/// The live rows of the delta as concatenated records.
pub(crate) fn delta_records(vectors: &VectorStore, ids: &IdTracker) -> Result<Vec<u8>> {
    records(vectors, ids, vectors.delta.chunks().map(|(segment, chunk)| (chunk.list, chunk.run(segment))), 0)
}

/// Builds a record for each live row of `runs` (the parts of lists in a segment or in delta chunks). The runs must be
/// in row address order, and must include every entry of their rows.
fn records(
    vectors: &VectorStore,
    ids: &IdTracker,
    runs: impl Iterator<Item = (ListId, Run)> + Clone,
    extra_records: usize,
) -> Result<Vec<u8>> {
    let (shape, first) = (vectors.shape, runs.clone().next().map_or(0, |(_, run)| run.segment));
    // `slots` maps each row to its record's index, or to `None` if it is deleted. `starts` has the index in `slots` of
    // the first row of each segment or chunk, and `live` has each record's row address and primary list.
    let (mut starts, mut slots, mut live) = (Vec::new(), Vec::new(), Vec::new());
    for (list, run) in runs.clone() {
        starts.resize((run.segment - first) as usize + 1, slots.len());
        for address in run.rows().map(|row| RowAddress { segment: run.segment, row }) {
            slots.push(ids.is_live(address).then_some(live.len() as u32));
            live.extend(ids.is_live(address).then_some((address, list)));
        }
    }
    let mut records = huge_zeros::<u8>((live.len() + extra_records) * shape.size());
    records.truncate(live.len() * shape.size());
    for (record, &(address, primary_list)) in records.chunks_mut(shape.size()).zip(&live) {
        shape.start(record, vectors.id(address), vectors.vector(address));
        shape.set_entry(record, 0, primary_list);
    }
    let Some(codes) = shape.codes else { return Ok(records) };
    // Copy each code into its row's record: at position 0 for the primary list, and otherwise at the first free one.
    for (list, run) in runs {
        let blocks = vectors.blocks(&run);
        for entry in 0..run.entries {
            let address = vectors.address(&run, entry)?;
            let Some(slot) = slots[starts[(address.segment - first) as usize] + address.row as usize] else { continue };
            let record = &mut records[slot as usize * shape.size()..][..shape.size()];
            let free = (0..shape.entries).find(|&at| shape.list(record, at).is_none_or(|other| other == list));
            let block = &blocks[entry as usize / BLOCK * codes.block_bytes()..];
            free.into_iter().for_each(|at| codes.get(block, entry as usize % BLOCK, shape.set_entry(record, at, list)));
        }
    }
    Ok(records)
}
