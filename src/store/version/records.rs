//! Turns rows of segments, or of the delta (the rows written since the snapshot), back into records. A record has a
//! row's id, lists, PQ codes and vector, so a compaction or a backup can store it without encoding it again.

use super::vector_store::VectorStore;
use crate::error::Result;
use crate::quantize::ListId;
use crate::simd::{BLOCK, huge_zeros};
use crate::store::segment::{RowAddress, Run, runs_in};

/// The runs (parts of lists) of a segment. The number after the last segment's stands for all chunks of the delta.
pub(super) fn runs_of(vectors: &VectorStore, source: u32) -> impl Iterator<Item = (ListId, Run)> {
    let stored = vectors.segments.get(source as usize).map(|segment| runs_in(segment.runs(), source));
    let chunks = stored.is_none().then(|| vectors.delta.chunks());
    let chunks = chunks.into_iter().flatten().map(|(segment, chunk)| (chunk.list, chunk.run(segment)));
    stored.into_iter().flatten().chain(chunks)
}

/// The records of `rows`, concatenated in that order. Each row comes with its primary list. This scans all entries of
/// the segments that have any of the rows, and copies only what belongs to the rows.
pub(crate) fn records_of(vectors: &VectorStore, rows: &[(ListId, RowAddress)]) -> Result<Vec<u8>> {
    let shape = vectors.shape;
    let mut records = huge_zeros::<u8>(rows.len() * shape.size());
    for (record, &(primary_list, address)) in records.chunks_mut(shape.size()).zip(rows) {
        shape.start(record, vectors.id(address), vectors.vector(address));
        shape.set_entry(record, 0, primary_list);
    }
    let Some(codes) = shape.codes else { return Ok(records) };
    let positions = Positions::new(rows);
    let delta = vectors.segments.len() as u32;
    let mut sources: Vec<u32> = positions.segments().map(|segment| segment.min(delta)).collect();
    sources.dedup();
    // Copy each code into its row's record: at position 0 for the primary list, and otherwise at the first free one.
    for (list, run) in sources.into_iter().flat_map(|source| runs_of(vectors, source)) {
        let blocks = vectors.blocks(&run);
        for entry in 0..run.entries {
            let Some(position) = positions.of(vectors.address(&run, entry)?) else { continue };
            let record = &mut records[position * shape.size()..][..shape.size()];
            let free = (0..shape.entries).find(|&at| shape.list(record, at).is_none_or(|other| other == list));
            let block = &blocks[entry as usize / BLOCK * codes.block_bytes()..];
            free.into_iter().for_each(|at| codes.get(block, entry as usize % BLOCK, shape.set_entry(record, at, list)));
        }
    }
    Ok(records)
}

/// Maps a row address to its position in a list of rows. It has an array for each segment or chunk, by row.
struct Positions(Vec<Vec<u32>>);

impl Positions {
    const ABSENT: u32 = u32::MAX;

    fn new(rows: &[(ListId, RowAddress)]) -> Self {
        let mut all = vec![Vec::new(); rows.iter().map(|row| row.1.segment as usize + 1).max().unwrap_or(0)];
        for (position, &(_, RowAddress { segment, row })) in rows.iter().enumerate().rev() {
            let by_row = &mut all[segment as usize];
            by_row.resize(by_row.len().max(row as usize + 1), Self::ABSENT);
            by_row[row as usize] = position as u32;
        }
        Self(all)
    }

    /// The segments and chunks that have any of the rows, in order.
    fn segments(&self) -> impl Iterator<Item = u32> {
        self.0.iter().zip(0..).filter(|(by_row, _)| !by_row.is_empty()).map(|(_, segment)| segment)
    }

    fn of(&self, address: RowAddress) -> Option<usize> {
        let position = *self.0.get(address.segment as usize)?.get(address.row as usize)?;
        (position != Self::ABSENT).then_some(position as usize)
    }
}
