//! Stored tombstones: the rows of a snapshot's segments that were deleted or overwritten before the snapshot was made.
//!
//! They are kept in one small file, so that a delete rewrites no segment. It has a Roaring bitmap of rows for each
//! segment, by the segment's file name. A shard's manifest lists only some of the segments, and ignores the others.

use std::collections::BTreeMap;
use std::sync::Arc;

use roaring::RoaringBitmap;
use serde_bytes::ByteBuf;

use super::numbering::RowNumbering;
use crate::error::{Error, Result};
use crate::store::delta::RadixArray;
use crate::store::file::{FileRef, FileWriter, MappedFile};
use crate::store::folder::Directory;
use crate::store::manifest::Manifest;
use crate::store::segment::{RowAddress, Segment, runs_in};

const SECTION: &str = "tombstones";

#[derive(Default)]
pub(crate) struct DeadRows {
    pub(super) file: Option<Arc<MappedFile>>,
    /// By segment. It is empty if there is no file.
    bitmaps: Vec<RoaringBitmap>,
    /// The same rows, as a bitmap over row numbers.
    pub(in crate::store) words: RadixArray<u64>,
    /// Each IVF list that is the primary list of dead rows, and their number.
    pub(in crate::store) by_list: Vec<(u32, u32)>,
    pub(crate) count: u64,
}

impl DeadRows {
    /// Reads the tombstones of `segments`, which are those of `manifest`.
    pub(super) fn read(file: Arc<MappedFile>, manifest: &Manifest, segments: &[Arc<Segment>]) -> Result<Self> {
        let stored: BTreeMap<String, ByteBuf> = file.value(SECTION)?;
        let (numbering, mut words) = (RowNumbering::new(segments), RadixArray::<u64>::default());
        let (mut bitmaps, mut by_list) = (Vec::new(), BTreeMap::<u32, u32>::new());
        for ((name, segment), number) in manifest.segments.iter().zip(segments).zip(0..) {
            let bitmap = stored.get(&name.name).map(|bytes| RoaringBitmap::deserialize_from(&bytes[..])).transpose();
            let bitmap = bitmap.map_err(|error| Error::damaged(file.path(), error))?.unwrap_or_default();
            file.require(bitmap.max() < Some(segment.rows()), "a tombstone is not for a row of its segment")?;
            let mut runs = runs_in(segment.runs(), number).peekable();
            for row in &bitmap {
                *words.get_mut(numbering.word_of(RowAddress { segment: number, row })) |= 1 << (row % 64);
                while runs.next_if(|(_, run)| run.rows().end <= row).is_some() {}
                runs.peek().into_iter().for_each(|(list, _)| *by_list.entry(list.0).or_default() += 1);
            }
            bitmaps.push(bitmap);
        }
        Ok(Self { file: Some(file), bitmaps, words, ..Self::from_counts(by_list.into_iter().collect()) })
    }

    /// Only the number of dead rows in each list, for a snapshot that has no segments.
    pub(super) fn from_counts(by_list: Vec<(u32, u32)>) -> Self {
        Self { count: by_list.iter().map(|&(_, rows)| u64::from(rows)).sum(), by_list, ..Self::default() }
    }

    pub(crate) fn of_segment(&self, segment: u32) -> Option<&RoaringBitmap> {
        self.bitmaps.get(segment as usize)
    }

    pub(crate) fn count_in(&self, segment: u32) -> u64 {
        self.of_segment(segment).map_or(0, RoaringBitmap::len)
    }

    #[inline]
    pub(crate) fn contains(&self, address: RowAddress) -> bool {
        self.of_segment(address.segment).is_some_and(|bitmap| bitmap.contains(address.row))
    }

    /// The live row of a segment that has `rank` live rows before it.
    pub(super) fn live_row(&self, segment: u32, rank: u32) -> u32 {
        let Some(dead) = self.of_segment(segment) else { return rank };
        // A binary search for the first row up to which more than `rank` rows are live.
        let (mut low, mut high) = (rank, rank + dead.len() as u32);
        while low < high {
            let middle = low + (high - low) / 2;
            (low, high) = if middle + 1 - dead.rank(middle) as u32 > rank { (low, middle) } else { (middle + 1, high) };
        }
        low
    }
}

/// Writes the dead rows of each segment, by the segment's file name.
pub(crate) fn write_tombstones(
    directory: &Directory,
    name: &str,
    by_segment: BTreeMap<&str, RoaringBitmap>,
) -> Result<FileRef> {
    let encode = |(segment, mut bitmap): (_, RoaringBitmap)| {
        let mut bytes = Vec::new();
        bitmap.optimize();
        bitmap.serialize_into(&mut bytes).expect("writing to memory does not fail");
        (segment, ByteBuf::from(bytes))
    };
    let mut file = FileWriter::create(directory, name)?;
    file.value(SECTION, &by_segment.into_iter().map(encode).collect::<BTreeMap<&str, _>>())?;
    file.finish()
}
