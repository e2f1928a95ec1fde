//! Carries attributes over a compaction.

use std::collections::HashSet;

use super::origins::Origins;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::store::{Directory, Manifest, Snapshot, Version};

/// Copies the attributes of `version` to `next`, a snapshot of the same rows. A segment keeps its attribute index if
/// both share the segment and none of its rows has new attributes.
pub(in crate::build) fn copy_attributes(
    version: &Version,
    mut next: Snapshot,
    directory: &Directory,
    monitor: &Monitor,
) -> Result<Snapshot> {
    let old = &version.snapshot.manifest;
    if version.attributes.schema().is_empty() {
        return Ok(next);
    }
    let changed: HashSet<u32> = version.attributes.changed(&version.ids).map(|(address, _)| address.segment).collect();
    let in_next: HashSet<&str> = next.manifest.segments.iter().map(|file| &*file.name).collect();
    let unchanged = old.segments.iter().zip(0..).filter(|(_, at)| !changed.contains(at)).map(|(file, _)| &*file.name);
    let kept: HashSet<&str> = unchanged.filter(|name| in_next.contains(name)).collect();
    let is_copied = |manifest: &Manifest, segment: u32| !kept.contains(&*manifest.segments[segment as usize].name);
    // Verify what is about to be copied, or corrupt data would get a valid new checksum.
    let mut read = (0..old.segments.len()).filter(|&segment| is_copied(old, segment as u32));
    read.try_for_each(|segment| version.snapshot.verify_attributes(segment))?;
    next.manifest.attributes.retain(|segment, _| kept.contains(&**segment));

    let mut origins = Origins::new(&next, |segment| is_copied(&next.manifest, segment), directory);
    for address in version.ids.live_rows_by_id(|segment| is_copied(old, segment)) {
        monitor.check()?;
        if let bytes @ 1.. = version.attributes.encoded_bytes(address)? {
            origins.push(version.vectors.id(address), bytemuck::cast(address), bytes as u32)?;
        }
    }
    origins.write_indexes(monitor, |origin| version.attributes.get(bytemuck::cast(origin.place)))
}
