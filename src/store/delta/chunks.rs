//! The delta: the rows written since the snapshot, grouped by IVF list in memory, with vectors and PQ codes laid out as
//! in a segment file so that the same kernels scan both.
//!
//! A row's vector is stored once, in its primary (nearest) list. The row has an entry (a PQ code) in that list and
//! perhaps in others, and codes are interleaved in blocks of `BLOCK`. Each list is a linked chain of small chunks.
//! Chunk `i` is the head of list `i`, and further chunks are numbered from the list count up. In a [`RowAddress`],
//! chunk `i` is segment `first_segment + i`.
//!
//! A write copies only the chunks that it appends to, so earlier versions of the index are unaffected.

use std::sync::Arc;

use bytes::Bytes;

use super::radix_array::RadixArray;
use super::slabs::Slabs;
use crate::quantize::ListId;
use crate::simd::{BLOCK, CodeShape, ROW_PADDING_BYTES, prefetch_line};
use crate::store::segment::{RecordShape, RowAddress, Run};

/// A chunk's tombstones must fit in one 64-bit word.
const MAX_CHUNK_ROWS: usize = 64;
/// Limits what a write copies when vectors are wide. A chunk can always hold one row.
const MAX_CHUNK_VECTOR_BYTES: usize = 64 << 10;
const MAX_CHUNK_ENTRIES: usize = 128;

/// The rows and entries that were added to one list since the snapshot, and the rows that were deleted.
#[derive(Clone, Copy, Default)]
pub(in crate::store) struct ListGrowth {
    pub(in crate::store) primary_rows: u32,
    pub(in crate::store) entries: u32,
    /// Deleted primary rows of the list, whether they are in a segment or in the delta.
    pub(in crate::store) dead: u32,
}

/// Some rows and some entries of one list. The two fill up independently, so an entry may point to another chunk's row.
#[derive(Clone, Default)]
#[repr(align(64))]
pub(in crate::store) struct DeltaChunk {
    /// The code blocks, followed by each entry's 8-byte [`RowAddress`].
    codes: Bytes,
    /// Each row's 8-byte id, followed by the vectors and `ROW_PADDING_BYTES` bytes of padding for SIMD loads.
    rows: Arc<[u8]>,
    pub(in crate::store) primary_rows: u16,
    pub(in crate::store) entries: u16,
    pub(in crate::store) list: ListId,
    /// The number of the list's next chunk, or 0 at the end of the chain.
    pub(in crate::store) next: u32,
}

impl DeltaChunk {
    #[inline]
    fn is_empty(&self) -> bool {
        self.primary_rows | self.entries == 0
    }

    #[inline]
    pub(in crate::store) fn blocks(&self) -> &[u8] {
        &self.codes[..self.codes.len().saturating_sub(8 * usize::from(self.entries))]
    }

    #[inline]
    pub(in crate::store) fn addresses(&self) -> &[u8] {
        &self.codes[self.blocks().len()..]
    }

    #[inline]
    pub(in crate::store) fn id(&self, row: u32) -> u64 {
        bytemuck::pod_read_unaligned(&self.rows[8 * row as usize..][..8])
    }

    #[inline]
    pub(in crate::store) fn prefetch_id(&self, row: u32) {
        prefetch_line(self.rows.as_ptr().wrapping_add(8 * row as usize));
    }

    #[inline]
    pub(in crate::store) fn vectors(&self) -> &[u8] {
        &self.rows[8 * usize::from(self.primary_rows)..]
    }

    /// This chunk as a run (the part of a list in one segment or chunk). `segment` is the chunk's segment number.
    #[inline]
    pub(in crate::store) fn run(&self, segment: u32) -> Run {
        Run { segment, primary_rows: self.primary_rows.into(), entries: self.entries.into(), ..Run::default() }
    }

    /// Replaces `rows` with a copy that also has the ids and vectors of `records`.
    fn add_rows(&mut self, shape: RecordShape, records: &[&[u8]]) {
        let (old, new) = (usize::from(self.primary_rows), usize::from(self.primary_rows) + records.len());
        let mut rows: Arc<[u8]> = std::iter::repeat_n(0, new * (8 + shape.row_bytes) + ROW_PADDING_BYTES).collect();
        let (ids, vectors) = Arc::make_mut(&mut rows).split_at_mut(8 * new);
        ids[..8 * old].copy_from_slice(&self.rows[..8 * old]);
        vectors[..old * shape.row_bytes].copy_from_slice(&self.vectors()[..old * shape.row_bytes]);
        for (row, record) in (old..).zip(records) {
            ids[8 * row..][..8].copy_from_slice(&RecordShape::id(record).to_le_bytes());
            vectors[row * shape.row_bytes..][..shape.row_bytes].copy_from_slice(shape.vector(record));
        }
        (self.rows, self.primary_rows) = (rows, new as u16);
    }

    /// Replaces `codes` with a copy that also has `entries`.
    fn add_entries(&mut self, shape: CodeShape, entries: &[Entry], slabs: &Slabs) {
        let (old, new) = (usize::from(self.entries), usize::from(self.entries) + entries.len());
        let size = shape.block_bytes();
        // A power of two of blocks, so that freed buffers come in few sizes and are reused.
        let capacity = new.div_ceil(BLOCK).next_power_of_two() * (size + 8 * BLOCK);
        let codes = slabs.allocate(new.div_ceil(BLOCK) * size + 8 * new, capacity, |bytes| {
            let (blocks, addresses) = bytes.split_at_mut(new.div_ceil(BLOCK) * size);
            blocks[..self.blocks().len()].copy_from_slice(self.blocks());
            blocks[self.blocks().len()..].chunks_mut(size).for_each(|block| shape.clear(block));
            addresses[..8 * old].copy_from_slice(self.addresses());
            for (at, entry) in (old..).zip(entries) {
                shape.put(&mut blocks[at / BLOCK * size..][..size], at % BLOCK, entry.code);
                addresses[8 * at..][..8].copy_from_slice(bytemuck::bytes_of(&entry.address));
            }
        });
        (self.codes, self.entries) = (codes, new as u16);
    }
}

/// A code to add to a list, and the row that it encodes.
struct Entry<'a> {
    list: ListId,
    code: &'a [u8],
    address: RowAddress,
}

#[derive(Clone, Default)]
pub(crate) struct Delta {
    chunks: RadixArray<DeltaChunk>,
    /// By list. Routing reads these counts but no chunks, so they are stored apart from the chunks.
    growth: RadixArray<ListGrowth>,
    /// By list, the numbers of the chunks that take its next row and its next entry. 0 means the list's head chunk.
    tails: RadixArray<[u32; 2]>,
    slabs: Slabs,
    /// The segment number of chunk 0, which equals the number of segments in the snapshot.
    first_segment: u32,
    /// Chunk numbers in use, including one head for every list, even an empty one.
    pub(crate) count: u32,
    /// Rows added, including those deleted since.
    pub(in crate::store) rows: u64,
    /// Entries added, including those of deleted rows.
    pub(in crate::store) entries: u64,
}

/// The chunks of a delta at one moment, to find out later which have changed. The default has none.
#[derive(Default)]
pub(crate) struct DeltaCheckpoint(RadixArray<DeltaChunk>);

/// The entries of one chunk, for upload to a GPU.
pub(crate) struct ChunkCodes<'a> {
    /// The chunk's number, not its segment number.
    pub(crate) number: u32,
    /// The number of the list's next chunk, or 0 at the end of the chain.
    pub(crate) next: u32,
    pub(crate) blocks: &'a [u8],
    addresses: &'a [u8],
}

impl ChunkCodes<'_> {
    pub(crate) fn addresses(&self) -> impl Iterator<Item = RowAddress> {
        self.addresses.chunks(8).map(bytemuck::pod_read_unaligned)
    }
}

impl Delta {
    pub(in crate::store) fn new(segments: usize, lists: usize) -> Self {
        Self { first_segment: segments as u32, count: lists as u32, ..Self::default() }
    }

    /// The chunk with this segment number, which must exist.
    #[inline]
    pub(in crate::store) fn chunk(&self, segment: u32) -> &DeltaChunk {
        self.chunks.get((segment - self.first_segment) as usize).expect("the address is from this version")
    }

    /// Prefetches the head chunk of `list`.
    #[inline]
    pub(in crate::store) fn prefetch(&self, list: ListId) {
        self.chunks.get(list.index()).inspect(|&chunk| prefetch_line(chunk));
    }

    #[inline]
    pub(in crate::store) fn prefetch_growth(&self, lists: impl Iterator<Item = ListId>) {
        if !self.growth.is_empty() {
            lists.filter_map(|list| self.growth.get(list.index())).for_each(|growth| prefetch_line(growth));
        }
    }

    /// The non-empty chunks of `list`, each with its segment number.
    #[inline]
    pub(in crate::store) fn chain(&self, list: ListId) -> impl Iterator<Item = (u32, &DeltaChunk)> + Clone {
        let mut next = Some(list.0);
        std::iter::from_fn(move || {
            let at = next?;
            let chunk = self.chunks.get(at as usize).filter(|chunk| !chunk.is_empty())?;
            next = (chunk.next != 0).then_some(chunk.next);
            Some((self.first_segment + at, chunk))
        })
    }

    /// All non-empty chunks, each with its segment number, in ascending order.
    pub(in crate::store) fn chunks(&self) -> impl Iterator<Item = (u32, &DeltaChunk)> + Clone {
        let all = (0..if self.rows == 0 { 0 } else { self.count })
            .filter_map(|at| self.chunks.get(at as usize).map(|chunk| (self.first_segment + at, chunk)));
        all.filter(|(_, chunk)| !chunk.is_empty())
    }

    #[inline]
    pub(in crate::store) fn growth(&self, list: ListId) -> ListGrowth {
        self.growth.get(list.index()).copied().unwrap_or_default()
    }

    /// The row count of the chunk with this segment number. An unused number gives `None` or 0.
    pub(in crate::store) fn rows_in(&self, segment: u32) -> Option<u32> {
        self.chunks.get((segment - self.first_segment) as usize).map(|chunk| chunk.primary_rows.into())
    }

    pub(crate) fn checkpoint(&self) -> DeltaCheckpoint {
        DeltaCheckpoint(self.chunks.clone())
    }

    /// The chunks whose entries or `next` link changed since `checkpoint`, found in time proportional to the change.
    pub(crate) fn changed_since(&self, checkpoint: &DeltaCheckpoint) -> Vec<ChunkCodes<'_>> {
        let changed = self.chunks.differences(&checkpoint.0, |a, b| (a.entries, a.next) != (b.entries, b.next));
        let codes = |at: usize| {
            let chunk = self.chunks.get(at);
            let (next, blocks, addresses) =
                chunk.map_or((0, &[][..], &[][..]), |chunk| (chunk.next, chunk.blocks(), chunk.addresses()));
            ChunkCodes { number: at as u32, next, blocks, addresses }
        };
        changed.into_iter().map(codes).collect()
    }

    pub(in crate::store) fn count_dead(&mut self, list: ListId) {
        self.count_dead_rows(list, 1);
    }

    pub(in crate::store) fn count_dead_rows(&mut self, list: ListId, rows: u32) {
        self.growth.get_mut(list.index()).dead += rows;
    }

    /// Appends `records`, which must be sorted by primary list, and returns the address of each.
    pub(in crate::store) fn add(&mut self, shape: RecordShape, records: &[&[u8]]) -> Vec<RowAddress> {
        let (limit, mut addresses) = ((MAX_CHUNK_VECTOR_BYTES / shape.row_bytes).clamp(1, MAX_CHUNK_ROWS), Vec::new());
        for mut rest in records.chunk_by(|a, b| shape.primary_list(a) == shape.primary_list(b)) {
            let list = shape.primary_list(rest[0]);
            self.growth.get_mut(list.index()).primary_rows += rest.len() as u32;
            while !rest.is_empty() {
                let (segment, chunk) = self.tail(list, 0, |chunk| usize::from(chunk.primary_rows) >= limit);
                let batch =
                    rest.split_off(..rest.len().min(limit - usize::from(chunk.primary_rows))).unwrap_or_default();
                addresses
                    .extend((u32::from(chunk.primary_rows)..).take(batch.len()).map(|row| RowAddress { segment, row }));
                chunk.add_rows(shape, batch);
            }
        }
        let mut entries = Vec::with_capacity(records.len() * shape.entries);
        for (record, &address) in records.iter().zip(&addresses) {
            let entry = |at| shape.list(record, at).map(|list| Entry { list, code: shape.code(record, at), address });
            entries.extend((0..shape.entries).filter_map(entry));
        }
        entries.sort_by_key(|entry| entry.list);
        let slabs = self.slabs.clone();
        for mut rest in entries.chunk_by(|a, b| a.list == b.list) {
            let list = rest[0].list;
            self.growth.get_mut(list.index()).entries += rest.len() as u32;
            while let Some(codes) = shape.codes.filter(|_| !rest.is_empty()) {
                let (_, chunk) = self.tail(list, 1, |chunk| usize::from(chunk.entries) >= MAX_CHUNK_ENTRIES);
                let batch = rest.split_off(..rest.len().min(MAX_CHUNK_ENTRIES - usize::from(chunk.entries)));
                chunk.add_entries(codes, batch.unwrap_or_default(), &slabs);
            }
        }
        self.rows += records.len() as u64;
        self.entries += entries.len() as u64;
        addresses
    }

    /// The chunk of `list` to append to, with its segment number. If the current one `is_full`, this moves on to the
    /// next, extending the chain if needed. `kind` is 0 to append rows and 1 to append entries.
    fn tail(&mut self, list: ListId, kind: usize, is_full: impl Fn(&DeltaChunk) -> bool) -> (u32, &mut DeltaChunk) {
        // `max` turns 0 into the head chunk's number, which is the list's. Later chunks have higher numbers.
        let mut at = self.tails.get(list.index()).map_or(0, |tails| tails[kind]).max(list.0);
        let last = self.chunks.get_mut(at as usize);
        if is_full(last) {
            if last.next == 0 {
                (last.next, self.count) = (self.count, self.count + 1);
            }
            at = last.next;
            self.tails.get_mut(list.index())[kind] = at;
        }
        let chunk = self.chunks.get_mut(at as usize);
        chunk.list = list;
        (self.first_segment + at, chunk)
    }
}
