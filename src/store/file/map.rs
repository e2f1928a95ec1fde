//! The memory map of an immutable file, and hints to the system about its pages. A hint that fails costs only time or
//! memory, so errors are ignored.

use std::fs::File;
use std::ops::{Deref, Range};

use memmap2::{Advice, Mmap};

pub(in crate::store) struct Map(Mmap);

impl Deref for Map {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

#[allow(unsafe_code)]
impl Map {
    pub(super) fn new(file: &File) -> std::io::Result<Self> {
        // SAFETY: index files are never written again once finished; they are only replaced or unlinked.
        unsafe { Mmap::map(file) }.map(Self)
    }

    /// Makes a page fault read whole huge pages. Scans then have far fewer TLB misses, but a fault reads up to 4 MiB.
    pub(super) fn use_huge_pages(&self) {
        #[cfg(target_os = "linux")]
        let _ = self.0.advise(Advice::HugePage);
    }

    /// Sets whether a page fault reads the pages around it too.
    pub(super) fn set_read_ahead(&self, reads_ahead: bool) {
        let _ = self.0.advise(if reads_ahead { Advice::Normal } else { Advice::Random });
    }

    /// Starts to read the `bytes`.
    pub(super) fn will_need(&self, bytes: Range<usize>) {
        let _ = self.0.advise_range(Advice::WillNeed, bytes.start, bytes.len());
    }

    /// Takes the pages out of this process's resident memory. They stay in the system's page cache.
    pub(in crate::store) fn release(&self) {
        // SAFETY: the map is shared and read-only, so the next access gets the same bytes from the file.
        let _ = unsafe { self.0.unchecked_advise(memmap2::UncheckedAdvice::DontNeed) };
    }

    /// Takes the pages that were touched through this map out of the system's page cache too.
    pub(super) fn evict(&self) {
        #[cfg(target_os = "linux")]
        // SAFETY: the range is the map's own, and this advice changes no contents.
        unsafe {
            libc::madvise(self.as_ptr().cast_mut().cast(), self.len(), libc::MADV_PAGEOUT)
        };
    }

    /// Whether the system's page cache has the page at about `offset`. Linux says that it has, unless this user owns
    /// the file or may write it.
    #[cfg(target_os = "linux")]
    pub(super) fn is_in_memory(&self, offset: usize) -> bool {
        /// A multiple of every page size.
        const ALIGNMENT: usize = 64 << 10;
        let (page, mut state) = (self[offset - offset % ALIGNMENT..].as_ptr(), 1);
        // SAFETY: the call reads no memory, and writes one byte for the one page that it is asked about.
        unsafe { libc::mincore(page.cast_mut().cast(), 1, &raw mut state) };
        state & 1 == 1
    }

    #[cfg(not(target_os = "linux"))]
    pub(super) fn is_in_memory(&self, _: usize) -> bool {
        true
    }
}

/// An estimate of the bytes of `maps` that are not in the system's page cache, from so many evenly spaced `samples`.
pub(super) fn bytes_on_disk(maps: &[&Map], samples: usize) -> usize {
    let step = maps.iter().map(|map| map.len()).sum::<usize>().div_ceil(samples);
    let (mut offset, mut missing) = (step / 2, 0);
    for map in maps {
        while offset < map.len() {
            missing += usize::from(!map.is_in_memory(offset));
            offset += step;
        }
        offset -= map.len();
    }
    missing * step
}
