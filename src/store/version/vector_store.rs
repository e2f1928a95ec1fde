//! The vector store: the IVF lists with their PQ codes, vectors and ids, across the snapshot's segment files and the
//! delta, which holds later rows in small in-memory chunks.
//!
//! A row's vector is stored once, in its primary (nearest) list. It has an entry, which is a code, in that list, and
//! may have spilled entries in others. A run is the part of one list in one segment or chunk. Chunks take the segment
//! numbers after the last segment's. Deleted rows stay here until a compaction, and the id tracker says which they are.

use std::ops::Range;
use std::sync::Arc;

use super::merged_codes::{MERGED, MergedCodes, NO_ROW};
use crate::error::{Error, Result};
use crate::quantize::{ListId, Space};
use crate::simd::prefetch_line;
use crate::store::cache::Cache;
use crate::store::delta::Delta;
use crate::store::file::{Access, DirectFiles, MappedFile, Source};
use crate::store::segment::{RecordShape, RowAddress, Run, Segment};
use crate::store::snapshot::{ListRuns, RowNumbering, Snapshot};
use crate::vectors::Vectors;

/// New rows that a list may gain on top of twice the mean list size, so that tiny lists are not oversized by chance.
const OVERSIZE_MARGIN_ROWS: u32 = 32;

/// Bytes of memory that an open snapshot has for each list and for each run, beside the centroids, and how many times
/// the size of its file the model takes once it is loaded. Upper estimates.
const BYTES_PER_LIST: usize = 128;
const BYTES_PER_RUN: usize = 64;
const MODEL_EXPANSION: usize = 2;

/// The size of one list, net of deletes.
#[derive(Clone, Copy)]
pub(crate) struct ListSize {
    /// Live rows whose primary list this is.
    pub(crate) primary_rows: u64,
    /// Estimated live entries: `all entries * live primary rows / all primary rows`.
    pub(crate) entries: u64,
    /// Entries in the snapshot's segments, including those of deleted rows.
    pub(crate) snapshot_entries: u64,
    /// Whether more than half of the list's primary rows are deleted.
    pub(crate) mostly_deleted: bool,
}

#[derive(Clone)]
pub(crate) struct VectorStore {
    pub(super) segments: Arc<[Arc<Segment>]>,
    /// The runs of each list in the segments.
    runs: Arc<ListRuns>,
    /// The same, with merged runs in place of short ones if there are `merged` codes.
    scanned: Arc<ListRuns>,
    merged: Option<Arc<MergedCodes>>,
    /// How users' searches read the segments. With `None`, as for a build's own searches, they use the memory maps.
    access: Option<Arc<Access>>,
    pub(super) numbering: RowNumbering,
    pub(crate) delta: Delta,
    space: Space,
    pub(super) shape: RecordShape,
    /// The larger of the snapshot's row count and that at training, since a shard's snapshot has only some of the rows.
    sized_for_rows: u64,
}

impl VectorStore {
    pub(super) fn new(snapshot: &Snapshot) -> Self {
        Self {
            segments: snapshot.segments.clone(),
            runs: snapshot.runs.clone(),
            scanned: snapshot.runs.clone(),
            merged: None,
            access: None,
            numbering: snapshot.numbering.clone(),
            delta: Delta::new(snapshot.segments.len(), snapshot.lists()),
            space: snapshot.manifest.space,
            shape: snapshot.record_shape(),
            sized_for_rows: snapshot.rows.max(snapshot.manifest.training.rows),
        }
    }

    /// Prepares for users' searches. It decides how they read the segments, and lets scans use merged copies of short
    /// runs. The copies that `earlier` has made are made at once.
    pub(super) fn prepare_for_searches(&mut self, snapshot: &Snapshot, earlier: Option<&Self>) {
        let resident_bytes = || {
            let runs: usize = self.segments.iter().map(|segment| segment.runs().len()).sum();
            MODEL_EXPANSION * snapshot.manifest.model.bytes as usize
                + BYTES_PER_LIST * self.lists()
                + BYTES_PER_RUN * runs
        };
        self.access = Some(Arc::new(Access::new(self.files(), resident_bytes)));
        if self.cache().is_some() {
            // Opening and compacting have read the files through their maps.
            snapshot.files().for_each(|file| file.map.release());
        }
        let Some(merged) = MergedCodes::new(snapshot) else { return };
        earlier.and_then(|earlier| earlier.merged.as_ref()).inspect(|earlier| merged.copy_like(earlier));
        (self.scanned, self.merged) = (merged.scanned.clone(), Some(Arc::new(merged)));
    }

    fn files(&self) -> impl Iterator<Item = (&MappedFile, &Source)> {
        self.segments.iter().map(|segment| (&segment.file, &segment.source))
    }

    /// The cache that searches read from disk through. If there is one, they must not touch the segments' maps.
    pub(crate) fn cache(&self) -> Option<&Cache> {
        if let Access::Cached { files, .. } = self.access.as_deref()? { Some(&files.derived.cache) } else { None }
    }

    /// The files for searches to read explicitly, or `None` if they use the maps.
    #[inline]
    pub(in crate::store) fn direct_files(&self) -> Option<Arc<DirectFiles>> {
        self.access.as_ref()?.files(self.files())
    }

    /// What describes `run`, if that is a merged run.
    pub(in crate::store) fn merged_codes_of(&self, run: &Run) -> Option<&MergedCodes> {
        self.merged.as_deref().filter(|_| run.segment == MERGED)
    }

    /// The runs of the list's codes to scan, but for the delta's. Only their entries mean anything, not their rows.
    #[inline]
    pub(crate) fn scanned_runs(&self, list: ListId) -> &[Run] {
        self.scanned.of(list)
    }

    /// Prefetches what [`Self::scanned_runs`] and [`Self::blocks`] will read for `lists`.
    #[inline]
    pub(crate) fn prefetch_scanned_runs(&self, lists: impl Iterator<Item = ListId> + Clone) {
        if let Some(merged) = &self.merged {
            lists.clone().for_each(|list| merged.prefetch(list));
        }
        self.scanned.prefetch(lists);
    }

    /// The blocks of a run that is in no segment, and the bytes of its entries' addresses.
    #[inline(always)]
    fn in_memory(&self, run: &Run) -> (&[u8], &[u8]) {
        match &self.merged {
            Some(merged) if run.segment == MERGED => merged.contents(run),
            _ => (self.delta.chunk(run.segment).blocks(), self.delta.chunk(run.segment).addresses()),
        }
    }

    /// For a run of the snapshot: a number for its segment, or one past the last for a merged run, and all blocks there.
    #[inline]
    pub(super) fn block_array(&self, run: &Run) -> Option<(usize, usize)> {
        match self.segments.get(run.segment as usize) {
            Some(segment) => Some((run.segment as usize, segment.block_count())),
            None => self
                .merged
                .as_ref()
                .filter(|_| run.segment == MERGED)
                .map(|merged| (self.segments.len(), merged.block_count)),
        }
    }

    /// Counts a newly deleted row against the size of its primary list.
    pub(super) fn count_deleted(&mut self, address: RowAddress) {
        self.delta.count_dead(self.primary_list(address));
    }

    pub(crate) fn primary_list(&self, address: RowAddress) -> ListId {
        match self.segments.get(address.segment as usize) {
            Some(segment) => segment.primary_list_of(address.row),
            None => self.delta.chunk(address.segment).list,
        }
    }

    pub(super) fn lists(&self) -> usize {
        self.runs.lists()
    }

    /// The list's runs in the snapshot, then in the delta.
    #[inline]
    pub(crate) fn runs(&self, list: ListId) -> impl Iterator<Item = Run> + Clone {
        self.runs.of(list).iter().copied().chain(self.delta_runs(list))
    }

    /// The runs of the list in the delta, each with its code blocks.
    #[inline]
    pub(crate) fn delta_codes(&self, list: ListId) -> impl Iterator<Item = (Run, &[u8])> {
        self.delta.chain(list).map(|(segment, chunk)| (chunk.run(segment), chunk.blocks()))
    }

    #[inline]
    pub(crate) fn delta_runs(&self, list: ListId) -> impl Iterator<Item = Run> + Clone {
        self.delta.chain(list).map(|(segment, chunk)| chunk.run(segment))
    }

    /// Prefetches what [`Self::delta_runs`] will read.
    #[inline]
    pub(crate) fn prefetch_delta_runs(&self, lists: impl Iterator<Item = ListId>) {
        if self.delta.rows > 0 {
            lists.for_each(|list| self.delta.prefetch(list));
        }
    }

    /// Prefetches what [`Self::list_size`] will read.
    #[inline]
    pub(crate) fn prefetch_sizes(&self, lists: impl Iterator<Item = ListId> + Clone) {
        lists.clone().for_each(|list| self.scanned.prefetch_size(list));
        self.delta.prefetch_growth(lists);
    }

    #[inline(always)]
    pub(crate) fn list_size(&self, list: ListId) -> ListSize {
        let (rows, snapshot_entries) = self.scanned.size_of(list);
        let growth = self.delta.growth(list);
        let (rows, entries) = (rows + u64::from(growth.primary_rows), snapshot_entries + u64::from(growth.entries));
        let dead = u64::from(growth.dead);
        // The casts go through `i64` because signed integers convert to and from floats in one instruction.
        let lost = if dead == 0 { 0 } else { (entries as i64 as f32 * dead as f32 / rows as i64 as f32) as i64 as u64 };
        let entries = entries.saturating_sub(lost);
        ListSize { primary_rows: rows - dead, entries, snapshot_entries, mostly_deleted: 2 * dead > rows }
    }

    /// Whether the list has gained over twice the mean list size since the snapshot. Its new rows are then probably
    /// unlike the data that the codes were trained on.
    #[inline]
    pub(crate) fn is_oversized(&self, list: ListId) -> bool {
        u64::from(self.delta.growth(list).primary_rows.saturating_sub(OVERSIZE_MARGIN_ROWS)) * self.lists() as u64
            > 2 * self.sized_for_rows
    }

    /// A run's code blocks.
    #[inline(always)]
    pub(crate) fn blocks(&self, run: &Run) -> &[u8] {
        match self.segments.get(run.segment as usize) {
            Some(segment) => segment.blocks(run.first_block, run.blocks()),
            None => self.in_memory(run).0,
        }
    }

    /// The row, live or deleted, that entry number `entry` of `run` encodes.
    #[inline(always)]
    pub(crate) fn address(&self, run: &Run, entry: u32) -> Result<RowAddress> {
        let Some(segment) = self.segments.get(run.segment as usize) else {
            return self.address_in(self.in_memory(run).1, entry);
        };
        let row = segment
            .spilled_row_or(run.spilled_number(entry), run.first_row.wrapping_add(entry))
            .filter(|_| entry < run.entries);
        row.map(|row| RowAddress { segment: run.segment, row }).ok_or_else(|| self.no_such_row(run.segment))
    }

    /// Address number `entry` of the `addresses` of a merged run or a delta chunk.
    #[inline(always)]
    pub(in crate::store) fn address_in(&self, addresses: &[u8], entry: u32) -> Result<RowAddress> {
        let address: RowAddress = bytemuck::pod_read_unaligned(&addresses[8 * entry as usize..][..8]);
        if address.row == NO_ROW { Err(self.no_such_row(address.segment)) } else { Ok(address) }
    }

    #[cold]
    pub(in crate::store) fn no_such_row(&self, segment: u32) -> Error {
        Error::damaged(self.segments[segment as usize].file.path(), "a code points at no vector")
    }

    /// Prefetches what [`Self::address`] will read.
    #[inline(always)]
    pub(crate) fn prefetch_address(&self, run: &Run, entry: u32) {
        match self.segments.get(run.segment as usize) {
            Some(segment) => segment.prefetch_spilled(run.spilled_number(entry).unwrap_or(0)),
            None => prefetch_line(self.in_memory(run).1.as_ptr().wrapping_add(8 * entry as usize)),
        }
    }

    /// Prefetches the header of the chunk that has `address`, if that is in the delta.
    #[inline(always)]
    pub(super) fn prefetch_chunk(&self, address: RowAddress) {
        if address.segment as usize >= self.segments.len() {
            prefetch_line(self.delta.chunk(address.segment));
        }
    }

    /// The vectors from `address` to the end of its segment or chunk, followed by padding for SIMD loads.
    #[inline(always)]
    pub(crate) fn vectors_from(&self, address: RowAddress) -> &[u8] {
        match self.segments.get(address.segment as usize) {
            Some(segment) => segment.vectors_from(address.row),
            None => &self.delta.chunk(address.segment).vectors()[address.row as usize * self.space.row_bytes()..],
        }
    }

    #[inline]
    pub(crate) fn vector(&self, address: RowAddress) -> &[u8] {
        &self.vectors_from(address)[..self.space.row_bytes()]
    }

    #[inline(always)]
    pub(crate) fn id(&self, address: RowAddress) -> u64 {
        match self.segments.get(address.segment as usize) {
            Some(segment) => segment.id(address.row),
            None => self.delta.chunk(address.segment).id(address.row),
        }
    }

    /// Prefetches the first and last bytes of a row's vector, which may lie in different pages.
    #[inline(always)]
    pub(super) fn prefetch_row_ends(&self, address: RowAddress) {
        let start = self.vectors_from(address).as_ptr();
        prefetch_line(start);
        prefetch_line(start.wrapping_add(self.space.row_bytes() - 1));
    }

    #[inline]
    pub(crate) fn prefetch_id(&self, address: RowAddress) {
        match self.segments.get(address.segment as usize) {
            Some(segment) => segment.prefetch_id(address.row),
            None => self.delta.chunk(address.segment).prefetch_id(address.row),
        }
    }

    /// Copies of the vectors at `addresses`, and their ids.
    pub(crate) fn gather(&self, addresses: impl Iterator<Item = RowAddress>) -> (Vectors<'static>, Vec<u64>) {
        let (mut bytes, mut ids) = (Vec::new(), Vec::new());
        for address in addresses {
            bytes.extend_from_slice(self.vector(address));
            ids.push(self.id(address));
        }
        (Vectors::from_bytes(bytes, self.space.dtype, self.space.dim).expect("stored rows are whole"), ids)
    }

    /// The segment number and row range of each segment and non-empty chunk.
    pub(crate) fn extents(&self) -> impl Iterator<Item = (u32, Range<u32>)> {
        let segments = self.segments.iter().zip(0..).map(|(segment, number)| (number, 0..segment.rows()));
        segments.chain(self.delta.chunks().map(|(number, chunk)| (number, 0..u32::from(chunk.primary_rows))))
    }

    /// An exclusive upper bound on row numbers, which are the rows' positions in bitmaps. It is a multiple of 64.
    pub(crate) fn row_number_limit(&self) -> usize {
        64 * self.numbering.first_word(self.segments.len() as u32 + self.delta.count)
    }

    /// The length of a mask over all rows. Empty chunks need no words while the delta has no rows.
    pub(super) fn mask_words(&self) -> usize {
        let chunks = if self.delta.rows > 0 { self.delta.count } else { 0 };
        self.numbering.first_word(self.segments.len() as u32 + chunks)
    }

    /// The row with this row number, live or deleted, if there is one.
    pub(crate) fn address_of(&self, number: usize) -> Option<RowAddress> {
        let address = self.numbering.address_of(number);
        let rows = match self.segments.get(address.segment as usize) {
            Some(segment) => segment.rows(),
            None => self.delta.rows_in(address.segment)?,
        };
        (address.row < rows).then_some(address)
    }
}
