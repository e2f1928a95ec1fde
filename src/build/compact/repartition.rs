//! Repartitioning: rewrites a snapshot's rows as a given number of equal segments, so that a cluster can spread them
//! evenly over its nodes. Centroids and codes do not change.

use std::path::Path;
use std::sync::Arc;

use super::fields::{Models, copy_fields};
use super::levels::cut_evenly;
use super::merge::SegmentWriter;
use super::validate::validate;
use crate::build::attributes::copy_attributes;
use crate::build::destination::Destination;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::quantize::ListId;
use crate::store::{Directory, RowAddress, Snapshot, Version};

/// Writes the successor of `snapshot` (an index's immutable files) as `parts` equal segment files, each for a range of
/// neighboring IVF lists. It has fewer if there are fewer rows.
pub(crate) fn repartition(
    snapshot: &Snapshot,
    parts: usize,
    folder: &Path,
    monitor: &Arc<Monitor>,
) -> Result<Snapshot> {
    let (version, directory) = (Version::from(snapshot.clone()), &Directory::open(folder)?);
    let generation = snapshot.manifest.generation + 1;
    let mut manifest = snapshot.manifest.at_generation(generation);
    (manifest.segments, manifest.upper_segments, manifest.tombstones) = Default::default();
    let to = Destination { directory, generation, queries: None, recent: &[], gpu: None, monitor };
    let mut writer = SegmentWriter::new(&version, to);
    let rows_of = |list: ListId| {
        let runs = snapshot.runs(list).iter();
        runs.flat_map(move |run| run.rows().map(move |row| (list, RowAddress { segment: run.segment, row })))
    };
    let mut rows = (0..snapshot.lists() as u32).map(ListId).flat_map(rows_of).filter(|row| version.ids.is_live(row.1));
    for part in cut_evenly(snapshot.rows as usize, parts).filter(|part| !part.is_empty()) {
        monitor.report("cutting segments", manifest.segments.len() as u64, Some(parts as u64))?;
        manifest.segments.push(writer.write(&rows.by_ref().take(part.len()).collect::<Vec<_>>())?);
    }
    let next = copy_attributes(&version, Snapshot::open(directory, manifest, &[snapshot])?, directory, monitor)?;
    validate(&version, &next, monitor)?;
    copy_fields(&version, next, Models::Keep, to)
}
