//! Checks, before it is committed, that a new snapshot (set of immutable files) holds the same rows as the version (old
//! snapshot plus later writes) that it replaces.

use crate::error::{Error, Result};
use crate::monitor::Monitor;
use crate::store::{RowAddress, Snapshot, Version, verify_segments};

/// Verifies the checksums of the segments that `next` does not share with `version`, and that they hold the same ids
/// and vectors as the live rows that they replace. Reading them also faults their pages in before a search needs them.
pub(super) fn validate(version: &Version, next: &Snapshot, monitor: &Monitor) -> Result<()> {
    // Whether `segment` of `of` is missing from `other`. A chunk of recent writes, which has no file, always is.
    let is_unshared = |of: &Snapshot, segment: u32, other: &Snapshot| {
        of.manifest.segments.get(segment as usize).is_none_or(|name| !other.manifest.segments.contains(name))
    };
    verify_segments(next, |segment| is_unshared(next, segment, &version.snapshot), monitor)?;
    // A hash, independent of order, of the live rows that `of` does not share with `other`.
    let digest = |of: &Version, other: &Snapshot| {
        let hash = |address: RowAddress| {
            crc32c::crc32c_append(crc32c::crc32c(&of.vectors.id(address).to_le_bytes()), of.vectors.vector(address))
        };
        let mut addresses = of.live_rows(|segment| is_unshared(&of.snapshot, segment, other));
        addresses
            .try_fold(0u64, |sum, address| monitor.check().map(|()| sum.wrapping_add(u64::from(hash(address)).pow(2))))
    };
    let (before, after) = rayon::join(|| digest(version, next), || digest(&next.clone().into(), &version.snapshot));
    if version.rows != next.rows || before? != after? {
        return Err(Error::Internal("a compaction would have changed the vectors, and was dropped".into()));
    }
    Ok(())
}
