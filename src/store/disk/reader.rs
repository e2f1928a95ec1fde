//! The handle through which a search reads a version from disk.

use std::ops::Range;
use std::sync::Arc;

use crate::error::Result;
use crate::store::cache::{Extent, Extents, PAGE_BYTES, Priority};
use crate::store::file::DirectFiles;
use crate::store::segment::Segment;
use crate::store::version::Version;

/// The size that callers keep the buffer of one read to.
pub(super) const BUFFER_BYTES: usize = 2 << 20;
/// The most that an extent takes in a buffer beyond its length, since it is rounded out to pages.
pub(super) const EXTENT_OVERHEAD_BYTES: usize = 2 * PAGE_BYTES;

pub(crate) struct Disk<'a> {
    pub(super) version: &'a Version,
    pub(super) files: Arc<DirectFiles>,
}

impl<'a> Disk<'a> {
    /// `None` if searches of `version` use the memory maps.
    #[inline]
    pub(crate) fn of(version: &'a Version) -> Option<Self> {
        version.vectors.direct_files().map(|files| Self { version, files })
    }

    /// `None` for the number of a delta chunk or a merged run.
    pub(super) fn segment(&self, number: u32) -> Option<&'a Segment> {
        self.version.snapshot.segments.get(number as usize).map(|segment| &**segment)
    }

    pub(super) fn extent(&self, segment: u32, bytes: Range<usize>, priority: Priority) -> Extent<'_> {
        Extent { file: &self.files.segments[segment as usize], bytes, priority }
    }

    pub(super) fn read(&self, extents: &[Extent]) -> Result<Extents<'_>> {
        Extents::read(&self.files.derived.cache, extents)
    }
}
