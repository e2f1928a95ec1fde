//! The memory of cached pages. It is mapped from the system, and not taken from the allocator, which would keep what the
//! cache frees and so take the process past its budget.

use memmap2::{MmapMut, UncheckedAdvice};

pub(in crate::store) const PAGE_BYTES: usize = 4096;
/// The frames in one memory map. A frame takes no memory until it is written.
const CHUNK_FRAMES: usize = 1024;

/// The number of a frame: the memory of one page.
pub(super) struct Frame(usize);

#[derive(Default)]
pub(super) struct Frames {
    chunks: Vec<MmapMut>,
    free: Vec<Frame>,
    /// The frames from this number on have never been used.
    next_unused: usize,
}

impl Frames {
    /// A frame with any contents, or `None` if the system has no memory for one.
    pub(super) fn take(&mut self) -> Option<Frame> {
        if let Some(frame) = self.free.pop() {
            return Some(frame);
        }
        if self.next_unused == self.chunks.len() * CHUNK_FRAMES {
            self.chunks.push(map_small_pages(CHUNK_FRAMES).ok()?);
        }
        self.next_unused += 1;
        Some(Frame(self.next_unused - 1))
    }

    pub(super) fn bytes(&mut self, frame: &Frame) -> &mut [u8] {
        &mut self.chunks[frame.0 / CHUNK_FRAMES][frame.0 % CHUNK_FRAMES * PAGE_BYTES..][..PAGE_BYTES]
    }

    /// Gives the frame's memory back to the system. Where the system's pages are larger than a frame, it is only kept for reuse.
    #[allow(unsafe_code)]
    pub(super) fn release(&mut self, frame: Frame) {
        // SAFETY: the call has no preconditions.
        if unsafe { libc::sysconf(libc::_SC_PAGESIZE) } == PAGE_BYTES as libc::c_long {
            let (chunk, offset) = (&self.chunks[frame.0 / CHUNK_FRAMES], frame.0 % CHUNK_FRAMES * PAGE_BYTES);
            // SAFETY: the range is exactly this frame, and nothing borrows it while `self` is borrowed mutably.
            let _ = unsafe { chunk.unchecked_advise_range(UncheckedAdvice::DontNeed, offset, PAGE_BYTES) };
        }
        self.free.push(frame);
    }
}

/// Zeroed memory that is aligned as direct I/O requires. Huge pages are declined, since each would be resident as a whole.
pub(super) fn map_small_pages(pages: usize) -> std::io::Result<MmapMut> {
    let map = MmapMut::map_anon(pages * PAGE_BYTES)?;
    #[cfg(target_os = "linux")]
    let _ = map.advise(memmap2::Advice::NoHugePage);
    Ok(map)
}
