//! An immutable file that is read around the system's page cache, with direct I/O, where the file system allows that.

use std::fs::File;
use std::path::{Path, PathBuf};

#[cfg(target_os = "linux")]
use super::frames::PAGE_BYTES;

/// The unit of reads that go through the system's page cache.
const SECTOR_BYTES: usize = 512;

pub(super) struct AlignedFile {
    pub(super) file: File,
    pub(super) path: PathBuf,
    /// Its length when it was opened.
    pub(super) len: usize,
    /// The offset, length and memory address of each read are multiples of this. It divides the page size.
    pub(super) alignment: usize,
}

impl AlignedFile {
    pub(super) fn new(file: File, path: &Path, len: usize) -> Self {
        let alignment = enable_direct_io(&file).unwrap_or(SECTOR_BYTES);
        Self { file, path: path.to_owned(), len, alignment }
    }
}

/// Switches read-ahead off, and direct I/O on if it can. Returns the alignment that direct I/O needs.
#[cfg(target_os = "linux")]
fn enable_direct_io(file: &File) -> Option<usize> {
    use rustix::fs::{Advice, AtFlags, OFlags, StatxFlags, fadvise, fcntl_setfl, statx};

    let _ = fadvise(file, 0, None, Advice::Random);
    // Linux reports the alignment from 6.1 on, with 0 for a file that has no direct I/O.
    let alignment = match statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN) {
        Ok(stat) if stat.stx_mask & StatxFlags::DIOALIGN.bits() != 0 => {
            stat.stx_dio_offset_align.max(stat.stx_dio_mem_align) as usize
        }
        _ => PAGE_BYTES,
    };
    (PAGE_BYTES.is_multiple_of(alignment) && fcntl_setfl(file, OFlags::DIRECT).is_ok()).then_some(alignment)
}

#[cfg(not(target_os = "linux"))]
fn enable_direct_io(_: &File) -> Option<usize> {
    None
}
