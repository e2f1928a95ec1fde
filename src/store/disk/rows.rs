//! Reads the vectors and ids of rows.

use std::ops::Range;

use super::reader::{BUFFER_BYTES, Disk, EXTENT_OVERHEAD_BYTES};
use crate::error::Result;
use crate::simd::ROW_PADDING_BYTES;
use crate::store::cache::Priority;
use crate::store::segment::{RowAddress, Segment};

/// The most bytes of vectors that [`Disk::rows_at_once`] rows have, unless that is one row.
const MAX_VECTOR_BYTES: usize = 1 << 20;
const MAX_ROWS: usize = 1 << 14;

/// Vectors side by side, followed by `ROW_PADDING_BYTES` bytes of padding for SIMD loads, and their ids.
#[derive(Default)]
pub(crate) struct RowBuffer {
    pub(crate) vectors: Vec<u8>,
    pub(crate) ids: Vec<u64>,
}

impl Disk<'_> {
    /// How many rows to pass to [`Self::read_rows`] at a time.
    pub(crate) fn rows_at_once(&self) -> usize {
        (MAX_VECTOR_BYTES / self.version.space().row_bytes()).clamp(1, MAX_ROWS)
    }

    /// Replaces the contents of `to` with the rows at `addresses`.
    pub(crate) fn read_rows(&self, addresses: &[RowAddress], to: &mut RowBuffer) -> Result<()> {
        to.vectors.clear();
        to.vectors.reserve_exact(addresses.len() * self.version.space().row_bytes() + ROW_PADDING_BYTES);
        self.for_each_vector(addresses, |vector| to.vectors.extend_from_slice(vector))?;
        to.vectors.extend_from_slice(&[0; ROW_PADDING_BYTES]);
        to.ids = self.ids(addresses)?;
        Ok(())
    }

    /// Calls `take` with the vector of each of `addresses`, in order.
    pub(crate) fn for_each_vector(&self, addresses: &[RowAddress], mut take: impl FnMut(&[u8])) -> Result<()> {
        let (vectors, row_bytes) = (&self.version.vectors, self.version.space().row_bytes());
        self.for_each_range(addresses, Segment::vector_bytes, Priority::Low, |rows, stored| match stored {
            Some((_, bytes)) => bytes.chunks(row_bytes).for_each(&mut take),
            None => rows.iter().for_each(|&address| take(vectors.vector(address))),
        })
    }

    pub(crate) fn ids(&self, addresses: &[RowAddress]) -> Result<Vec<u64>> {
        let mut ids = Vec::with_capacity(addresses.len());
        self.for_each_range(addresses, Segment::id_bytes, Priority::High, |rows, stored| match stored {
            Some((segment, bytes)) => ids.extend((0..rows.len()).map(|at| segment.id_in(bytes, at))),
            None => ids.extend(rows.iter().map(|&address| self.version.vectors.id(address))),
        })?;
        Ok(ids)
    }

    /// Cuts `addresses` into ranges of consecutive rows, and calls `take` with each in order. For a range in a segment,
    /// that also gets the segment and the contents of the bytes that `locate` gives.
    fn for_each_range(
        &self,
        addresses: &[RowAddress],
        locate: fn(&Segment, Range<u32>) -> Range<usize>,
        priority: Priority,
        mut take: impl FnMut(&[RowAddress], Option<(&Segment, &[u8])>),
    ) -> Result<()> {
        let consecutive = addresses.chunk_by(|a, b| a.segment == b.segment && a.row + 1 == b.row);
        let mut ranges = consecutive.flat_map(|rows| rows.chunks(self.rows_at_once())).peekable();
        while ranges.peek().is_some() {
            let (mut batch, mut extents, mut buffer_bytes) = (Vec::new(), Vec::new(), 0);
            while let Some(rows) = ranges.next_if(|_| buffer_bytes < BUFFER_BYTES / 2) {
                let RowAddress { segment: number, row: first } = rows[0];
                let segment = self.segment(number);
                batch.push((rows, segment.map(|segment| (segment, extents.len()))));
                if let Some(bytes) = segment.map(|segment| locate(segment, first..first + rows.len() as u32)) {
                    buffer_bytes += bytes.len() + EXTENT_OVERHEAD_BYTES;
                    extents.push(self.extent(number, bytes, priority));
                }
            }
            let read = self.read(&extents)?;
            for (rows, stored) in batch {
                take(rows, stored.map(|(segment, at)| (segment, read.get(at))));
            }
        }
        Ok(())
    }
}
