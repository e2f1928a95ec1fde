//! Reads many byte ranges of files into one buffer: from the cache where it has them, and the rest all at once.
//!
//! The buffer has a page for each page of a file that some range touches, in the order of the files and their pages.
//! Each range is therefore contiguous in it, and ranges that are adjacent in a file take one request.

use std::ops::Range;

use memmap2::MmapMut;

use super::budget::Cache;
use super::direct_file::DirectFile;
use super::frames::PAGE_BYTES;
use super::pages::{Lookup, Priority};
use super::request::Request;
use crate::error::{At, Result};

/// Adjacent reads are joined up to this size.
const MAX_REQUEST_BYTES: usize = 512 << 10;

/// Some bytes of a file, and the priority of their pages in the cache.
pub(in crate::store) struct Extent<'a> {
    pub(in crate::store) file: &'a DirectFile,
    pub(in crate::store) bytes: Range<usize>,
    pub(in crate::store) priority: Priority,
}

/// A page of a file that some extents touch.
struct Page<'a> {
    file: &'a DirectFile,
    number: usize,
    /// The positions in the page from the first byte that is wanted to the last.
    wanted: Range<usize>,
    priority: Priority,
}

/// The contents of some extents.
pub(in crate::store) struct Extents<'a> {
    cache: &'a Cache,
    /// `None` if all extents are empty.
    buffer: Option<MmapMut>,
    /// Where each extent is in the buffer.
    places: Vec<Range<usize>>,
}

impl<'a> Extents<'a> {
    pub(in crate::store) fn read(cache: &'a Cache, extents: &[Extent]) -> Result<Self> {
        let (pages, places) = lay_out(extents);
        let buffer = pages.first().map(|page| cache.take_buffer(pages.len()).at(&page.file.source.path)).transpose()?;
        let mut read = Self { cache, buffer, places };
        fill(cache, &pages, read.buffer.as_deref_mut().unwrap_or_default()).map(|()| read)
    }

    /// The bytes of the extent at position `at`.
    pub(in crate::store) fn get(&self, at: usize) -> &[u8] {
        &self.buffer.as_deref().unwrap_or_default()[self.places[at].clone()]
    }
}

impl Drop for Extents<'_> {
    fn drop(&mut self) {
        if let Some(buffer) = self.buffer.take() {
            self.cache.return_buffer(buffer);
        }
    }
}

/// The distinct pages that `extents` touch, in order, and where each extent is in a buffer of those pages.
fn lay_out<'a>(extents: &[Extent<'a>]) -> (Vec<Page<'a>>, Vec<Range<usize>>) {
    let mut order: Vec<_> = extents.iter().enumerate().filter(|(_, extent)| !extent.bytes.is_empty()).collect();
    order.sort_unstable_by_key(|(_, extent)| (extent.file.pages.number, extent.bytes.start));
    let (mut pages, mut places) = (Vec::<Page>::new(), vec![0..0; extents.len()]);
    for (at, &Extent { file, ref bytes, priority }) in order {
        let first = bytes.start / PAGE_BYTES;
        let last_known = pages.last().filter(|last| std::ptr::eq(last.file, file));
        let first_slot = pages.len() - last_known.map_or(0, |last| (last.number + 1).saturating_sub(first));
        let start = first_slot * PAGE_BYTES + bytes.start % PAGE_BYTES;
        places[at] = start..start + bytes.len();
        for (number, slot) in (first..bytes.end.div_ceil(PAGE_BYTES)).zip(first_slot..) {
            let offset = number * PAGE_BYTES;
            let wanted = bytes.start.saturating_sub(offset)..PAGE_BYTES.min(bytes.end - offset);
            match pages.get_mut(slot) {
                Some(page) => {
                    page.wanted = page.wanted.start.min(wanted.start)..page.wanted.end.max(wanted.end);
                    page.priority = page.priority.max(priority);
                }
                None => pages.push(Page { file, number, wanted, priority }),
            }
        }
    }
    (pages, places)
}

/// Fills the wanted bytes of each of `pages` in `buffer`. A page that the cache has room for is read whole and cached.
/// Of any other, only the sectors with wanted bytes are read.
fn fill(cache: &Cache, pages: &[Page], buffer: &mut [u8]) -> Result<()> {
    // Each read is a file, an offset in it, and a range of the buffer.
    let (mut reads, mut to_cache) = (Vec::<(&DirectFile, usize, Range<usize>)>::new(), Vec::new());
    for ((slot, page), to) in pages.iter().enumerate().zip(buffer.chunks_mut(PAGE_BYTES)) {
        let Page { file, number, ref wanted, priority } = *page;
        let part = match file.pages.copy(number as u64, priority, wanted.clone(), to) {
            Lookup::Hit => continue,
            Lookup::Miss { has_room: true } => {
                to_cache.push(slot);
                0..PAGE_BYTES
            }
            Lookup::Miss { has_room: false } => {
                let alignment = file.source.alignment;
                wanted.start - wanted.start % alignment..wanted.end.next_multiple_of(alignment)
            }
        };
        let (offset, start) = (number * PAGE_BYTES + part.start, slot * PAGE_BYTES + part.start);
        match reads.last_mut() {
            Some((last_file, last_offset, place))
                if std::ptr::eq(*last_file, file)
                    && *last_offset + place.len() == offset
                    && place.len() < MAX_REQUEST_BYTES =>
            {
                place.end += part.len();
            }
            _ => reads.push((file, offset, start..start + part.len())),
        }
    }
    let (mut rest, mut position) = (&mut *buffer, 0);
    let mut requests = Vec::with_capacity(reads.len());
    for (file, offset, place) in reads {
        let (buffer, after) = std::mem::take(&mut rest)[place.start - position..].split_at_mut(place.len());
        requests.push(Request { file: &file.source, offset, buffer, is_done: false });
        (rest, position) = (after, place.end);
    }
    cache.reads.run(requests)?;
    for slot in to_cache {
        let Page { file, number, priority, .. } = pages[slot];
        file.pages.insert(number as u64, priority, &buffer[slot * PAGE_BYTES..][..PAGE_BYTES]);
    }
    Ok(())
}
