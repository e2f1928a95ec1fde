//! Stores the tombstones of the segments that a compaction keeps, for the main vectors or for a dense field.

use std::collections::BTreeMap;

use crate::error::Result;
use crate::store::{Directory, FileRef, Version, write_tombstones};

/// Writes the dead rows of the `kept` segments of `version` as the file `name`. If they have none there is no file, and
/// if the snapshot's own file has them all, that one is returned.
pub(super) fn store_tombstones(
    version: &Version,
    kept: impl Iterator<Item = u32>,
    directory: &Directory,
    name: &str,
) -> Result<Option<FileRef>> {
    let snapshot = &*version.snapshot;
    let stored = |segment| (segment, snapshot.dead.of_segment(segment).cloned().unwrap_or_default());
    let (mut dead, mut is_changed): (BTreeMap<u32, _>, _) = (kept.map(stored).collect(), false);
    for address in version.ids.deleted_rows() {
        is_changed |= dead.get_mut(&address.segment).is_some_and(|rows| rows.insert(address.row));
    }
    dead.retain(|_, rows| !rows.is_empty());
    if !is_changed {
        return Ok(snapshot.manifest.tombstones.clone().filter(|_| !dead.is_empty()));
    }
    let by_name = dead.into_iter().map(|(segment, rows)| (&*snapshot.manifest.segments[segment as usize].name, rows));
    write_tombstones(directory, name, by_name.collect()).map(Some)
}
