//! Reads a segment: an immutable, memory-mapped file of vectors, ids and PQ codes, grouped by IVF list.
//!
//! A vector is stored once, in its primary (nearest) list, which also has an entry (a code) for it. Its spilled
//! entries, in other lists, are in the same segment even if those lists' own rows are elsewhere. A segment therefore
//! refers to no other: it can be rewritten or served alone, and one tombstone (deleted-row bit) covers all of a row's
//! entries. `require` puts the file's path before its message.

use std::ops::Range;
use std::sync::OnceLock;

use super::outliers::StoredOutlier;
use crate::error::Result;
use crate::quantize::{ListId, Space};
use crate::simd::{BLOCK, CodeShape, ROW_PADDING_BYTES};
use crate::store::file::{FileRef, MappedFile, Packed, Source};
use crate::store::folder::Directory;

/// The on-disk form of a run, which is one list's part of a segment: its primary entries and then its spilled entries.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(in crate::store) struct StoredRun {
    pub(in crate::store) list: u32,
    pub(in crate::store) primary_rows: u32,
    pub(super) spilled_entries: u32,
}

impl StoredRun {
    pub(in crate::store) fn blocks(&self) -> usize {
        (self.primary_rows as usize + self.spilled_entries as usize).div_ceil(BLOCK)
    }
}

/// An open segment. Its rows are numbered from 0.
pub(crate) struct Segment {
    pub(in crate::store) file: MappedFile,
    pub(in crate::store) source: Source,
    rows: u32,
    row_bytes: usize,
    block_bytes: usize,
    block_count: usize,
    runs: Vec<StoredRun>,
    /// The byte range of the section in `file`, as is `codes`.
    vectors: Range<usize>,
    codes: Range<usize>,
    ids: Packed,
    /// The rows, sorted by id.
    by_id: Packed,
    /// The row that each spilled entry encodes.
    spilled: Packed,
    outliers: Vec<StoredOutlier>,
    /// The lowest id and the highest.
    id_range: [u64; 2],
    /// For each list with primary rows here, the end of its row range. Built at first use.
    list_ends: OnceLock<Vec<(u32, ListId)>>,
}

impl Segment {
    /// Opens a segment and checks the sizes that searches rely on to stay in bounds, without reading the rows.
    pub(in crate::store) fn open(
        directory: &Directory,
        name: &FileRef,
        space: Space,
        lists: usize,
        shape: Option<CodeShape>,
    ) -> Result<Self> {
        let (file, source) = Source::open(directory, name)?;
        file.will_need("runs");
        let runs: &[StoredRun] = file.array("runs")?;
        let total = |count: fn(&StoredRun) -> usize| runs.iter().map(count).sum::<usize>();
        let (rows, spilled) = (total(|run| run.primary_rows as usize), total(|run| run.spilled_entries as usize));
        let (vectors, codes) = (file.range("vectors")?, file.range("codes")?);
        let block_bytes = shape.map_or(0, CodeShape::block_bytes);
        file.require(
            runs.is_sorted_by(|a, b| a.list < b.list)
                && runs.last().is_some_and(|run| (run.list as usize) < lists)
                && (1..u32::MAX as usize).contains(&rows)
                && rows + spilled < u32::MAX as usize
                && vectors.len() == rows * space.row_bytes() + ROW_PADDING_BYTES
                && codes.len() == total(StoredRun::blocks) * block_bytes,
            "its lists do not add up to its sections",
        )?;
        let outliers: &[StoredOutlier] = if file.has_section("outliers") { file.array("outliers")? } else { &[] };
        file.require(
            outliers.iter().all(|outlier| (outlier.row as usize) < rows),
            "an outlier is not one of its rows",
        )?;
        let mut segment = Self {
            outliers: outliers.to_vec(),
            ids: file.packed("ids", rows)?,
            by_id: file.packed("by-id", rows)?,
            // "guests" is the file format's name for spilled entries.
            spilled: file.packed("guests", spilled)?,
            runs: runs.to_vec(),
            file,
            source,
            rows: rows as u32,
            row_bytes: space.row_bytes(),
            block_bytes,
            block_count: codes.len() / block_bytes.max(1),
            vectors,
            codes,
            id_range: [0; 2],
            list_ends: OnceLock::new(),
        };
        segment.id_range = [0, segment.rows - 1].map(|rank| segment.id_by_rank(rank).unwrap_or(0));
        segment.source.finish_opening(&segment.file);
        Ok(segment)
    }

    pub(crate) fn rows(&self) -> u32 {
        self.rows
    }

    pub(in crate::store) fn runs(&self) -> &[StoredRun] {
        &self.runs
    }

    /// The rows that are far from their centroids, in order of key.
    pub(in crate::store) fn outliers(&self) -> &[StoredOutlier] {
        &self.outliers
    }

    /// The vectors from `row` on, followed by `ROW_PADDING_BYTES` bytes of padding for SIMD loads.
    #[inline]
    pub(crate) fn vectors_from(&self, row: u32) -> &[u8] {
        &self.file.bytes()[self.vectors.start + row as usize * self.row_bytes..self.vectors.end]
    }

    #[inline]
    pub(crate) fn id(&self, row: u32) -> u64 {
        self.ids.get(self.file.bytes(), row as usize)
    }

    #[inline]
    pub(in crate::store) fn prefetch_id(&self, row: u32) {
        self.ids.prefetch(self.file.bytes(), row as usize);
    }

    /// `count` blocks of codes, from block `first` on. A block interleaves the codes of `BLOCK` entries.
    #[inline]
    pub(in crate::store) fn blocks(&self, first: u32, count: usize) -> &[u8] {
        &self.file.bytes()[self.codes.start + first as usize * self.block_bytes..][..count * self.block_bytes]
    }

    pub(in crate::store) fn block_count(&self) -> usize {
        self.block_count
    }

    pub(crate) fn all_blocks(&self) -> &[u8] {
        &self.file.bytes()[self.codes.clone()]
    }

    #[inline]
    pub(in crate::store) fn prefetch_spilled(&self, spilled: u32) {
        self.spilled.prefetch(self.file.bytes(), spilled as usize);
    }

    /// The row that spilled entry number `spilled` encodes. `None` only if the file is corrupt.
    #[inline]
    pub(in crate::store) fn spilled_row(&self, spilled: u32) -> Option<u32> {
        self.row_in(self.spilled, spilled)
    }

    /// [`Self::spilled_row`] if there is a `spilled`, and otherwise `primary`, with no branch on that. Sections are
    /// followed by others, so item 0 can be read even if there is none.
    #[inline(always)]
    pub(in crate::store) fn spilled_row_or(&self, spilled: Option<u32>, primary: u32) -> Option<u32> {
        let row = self.spilled.get(self.file.bytes(), spilled.unwrap_or(0) as usize);
        let row = std::hint::select_unpredictable(spilled.is_some(), row, primary.into());
        (row < u64::from(self.rows)).then_some(row as u32)
    }

    /// Where the vectors of `rows` are in the file.
    pub(in crate::store) fn vector_bytes(&self, rows: Range<u32>) -> Range<usize> {
        let start = self.vectors.start + rows.start as usize * self.row_bytes;
        start..start + rows.len() * self.row_bytes
    }

    /// Where the ids of `rows` are in the file.
    pub(in crate::store) fn id_bytes(&self, rows: Range<u32>) -> Range<usize> {
        self.ids.bytes_of(rows.start as usize..rows.end as usize)
    }

    /// Id number `at` of a `part` that was read from [`Self::id_bytes`].
    pub(in crate::store) fn id_in(&self, part: &[u8], at: usize) -> u64 {
        self.ids.get_in(part, at)
    }

    /// Where `count` blocks of codes are in the file, from block `first` on.
    pub(in crate::store) fn code_bytes(&self, first: u32, count: usize) -> Range<usize> {
        let start = self.codes.start + first as usize * self.block_bytes;
        start..start + count * self.block_bytes
    }

    /// Where the rows of `count` spilled entries are in the file, from number `first` on.
    pub(in crate::store) fn spilled_bytes(&self, first: u32, count: u32) -> Range<usize> {
        self.spilled.bytes_of(first as usize..(first + count) as usize)
    }

    /// Row number `at` of a `part` that was read from [`Self::spilled_bytes`]. `None` only if the file is corrupt.
    pub(in crate::store) fn spilled_row_in(&self, part: &[u8], at: usize) -> Option<u32> {
        u32::try_from(self.spilled.get_in(part, at)).ok().filter(|&row| row < self.rows)
    }

    /// The row at position `rank` in id order. `None` if `rank` is out of range or the file is corrupt.
    pub(in crate::store) fn row_by_rank(&self, rank: u32) -> Option<u32> {
        (rank < self.rows).then(|| self.row_in(self.by_id, rank))?
    }

    pub(in crate::store) fn id_by_rank(&self, rank: u32) -> Option<u64> {
        self.row_by_rank(rank).map(|row| self.id(row))
    }

    /// The row with this id, whether or not it has been deleted.
    pub(in crate::store) fn find(&self, id: u64) -> Option<u32> {
        let inside = (self.id_range[0]..=self.id_range[1]).contains(&id);
        inside.then(|| self.row_by_rank(self.rank_of(id)))?.filter(|&row| self.id(row) == id)
    }

    pub(in crate::store) fn primary_list_of(&self, row: u32) -> ListId {
        let ends = self.list_ends.get_or_init(|| {
            let primary_rows = self.runs().iter().filter(|run| run.primary_rows > 0);
            let mut end = 0;
            let ends = primary_rows.map(|run| {
                end += run.primary_rows;
                (end, ListId(run.list))
            });
            ends.collect()
        });
        ends[ends.partition_point(|end| end.0 <= row)].1
    }

    /// Verifies all checksums, that every spilled entry points to a row, and that the id index is strictly ascending.
    pub(crate) fn verify(&self) -> Result<()> {
        self.file.verify()?;
        let spilled: u32 = self.runs().iter().map(|run| run.spilled_entries).sum();
        self.file.require((0..spilled).all(|at| self.spilled_row(at).is_some()), "a code points at no vector")?;
        let ids = (0..self.rows).map(|rank| self.id_by_rank(rank));
        self.file.require(ids.is_sorted_by(|a, b| a.is_some() && a < b), "its ids are out of order")
    }

    /// Item `at` of a packed array of rows, or `None` if its value is not a row of this segment.
    #[inline]
    fn row_in(&self, rows: Packed, at: u32) -> Option<u32> {
        let row = rows.get(self.file.bytes(), at as usize);
        (row < u64::from(self.rows)).then_some(row as u32)
    }

    /// How many ids are below `id`, by binary search.
    pub(in crate::store) fn rank_of(&self, id: u64) -> u32 {
        let (mut low, mut high) = (0, self.rows);
        while low < high {
            let middle = low + (high - low) / 2;
            (low, high) = if self.id_by_rank(middle) < Some(id) { (middle + 1, high) } else { (low, middle) };
        }
        low
    }
}
