//! Software prefetch, huge-page allocation and memory accounting.

/// Bytes in a transparent huge page on x86-64, and on ARM with 4 KiB pages.
pub(crate) const HUGE_PAGE_BYTES: usize = 2 << 20;

/// 64 bytes aligned to a cache line, as the element of an aligned byte buffer.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub(crate) struct CacheLine(pub(super) [u8; 64]);

/// Prefetches every cache line that `bytes` touches into L2.
#[inline(always)]
pub(crate) fn prefetch(bytes: &[u8]) {
    let misalignment = bytes.as_ptr() as usize % 64;
    for at in (0..bytes.len() + misalignment).step_by(64) {
        prefetch_line(bytes.as_ptr().wrapping_add(at).wrapping_sub(misalignment));
    }
}

/// Prefetches the cache line at `address`, which need not be valid. The target is L2, which can have more misses
/// outstanding than L1 and so gives one core more memory bandwidth.
#[inline(always)]
pub(crate) fn prefetch_line<T>(address: *const T) {
    prefetch_to::<2>(address.cast());
}

/// Prefetches a cache line into the first or the second `LEVEL` of cache. Does nothing except on x86-64 and ARM64.
#[inline(always)]
#[cfg_attr(not(any(target_arch = "x86_64", target_arch = "aarch64")), allow(unused_variables))]
fn prefetch_to<const LEVEL: u8>(address: *const i8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and never faults, whatever the address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
        if LEVEL == 1 { _mm_prefetch::<_MM_HINT_T0>(address) } else { _mm_prefetch::<_MM_HINT_T1>(address) }
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: the same.
    unsafe {
        std::arch::asm!("prfm pldl{}keep, [{}]", const LEVEL, in(reg) address, options(nostack, readonly, preserves_flags));
    }
}

/// A position in a sequential scan: the codes to read now, and those that the scan will reach soon.
#[derive(Clone, Copy)]
pub(super) struct Stream {
    pub(super) codes: *const u8,
    pub(super) upcoming: *const u8,
}

impl Stream {
    /// Prefetches cache line number `line` of the upcoming codes.
    #[inline(always)]
    pub(super) fn prefetch(self, line: usize) {
        prefetch_to::<1>(self.upcoming.wrapping_add(line * 64).cast());
    }

    #[inline(always)]
    pub(super) fn skip(self, bytes: usize) -> Self {
        Self { codes: self.codes.wrapping_add(bytes), upcoming: self.upcoming.wrapping_add(bytes) }
    }
}

/// A vector of `count` zeros, backed by transparent huge pages on Linux. This saves TLB misses in tables that are read
/// at random.
pub(crate) fn huge_zeros<T: bytemuck::Pod>(count: usize) -> Vec<T> {
    #[allow(unused_mut)]
    let mut zeros = bytemuck::zeroed_vec::<T>(count);
    #[cfg(target_os = "linux")]
    {
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut zeros);
        let skip = bytes.as_ptr().align_offset(HUGE_PAGE_BYTES);
        if let Some(pages) = bytes.get_mut(skip..).filter(|pages| pages.len() >= HUGE_PAGE_BYTES) {
            // SAFETY: the range lies within the allocation, and this advice changes no contents.
            unsafe {
                libc::madvise(
                    pages.as_mut_ptr().cast(),
                    pages.len() / HUGE_PAGE_BYTES * HUGE_PAGE_BYTES,
                    libc::MADV_HUGEPAGE,
                )
            };
        }
    }
    zeros
}

/// The capacity of `buffer` in bytes.
pub(crate) fn capacity_bytes<T>(buffer: &Vec<T>) -> usize {
    buffer.capacity() * size_of::<T>()
}
