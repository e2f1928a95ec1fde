//! Repartitioning: rewrites a snapshot's rows as a given number of equal segments, so that a cluster can spread them
//! evenly over its nodes. Centroids and codes do not change.

use std::path::Path;
use std::sync::Arc;

use super::carry_over;
use super::fields::Models;
use super::levels::cut_evenly;
use super::merge::SegmentWriter;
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
    let to = Destination { directory, generation, queries: None, recent: &[], gpu: None, monitor };
    let sizes: Vec<usize> = cut_evenly(snapshot.rows as usize, parts).map(|part| part.len()).collect();
    carry_over(&version, cut_segments(&version, &sizes, to)?, Models::Keep, to)
}

/// Writes the vectors of `version`, which has no writes since its snapshot, in order of primary list. There is a segment
/// for each of `sizes` that is not 0, with that many rows.
pub(super) fn cut_segments(version: &Version, sizes: &[usize], to: Destination) -> Result<Snapshot> {
    let snapshot = &*version.snapshot;
    let mut manifest = snapshot.manifest.at_generation(to.generation);
    (manifest.segments, manifest.upper_segments, manifest.tombstones) = Default::default();
    let mut writer = SegmentWriter::new(version, to);
    let rows_of = |list: ListId| {
        let runs = snapshot.runs(list).iter();
        runs.flat_map(move |run| run.rows().map(move |row| (list, RowAddress { segment: run.segment, row })))
    };
    let mut rows = (0..snapshot.lists() as u32).map(ListId).flat_map(rows_of).filter(|row| version.ids.is_live(row.1));
    for &size in sizes.iter().filter(|&&size| size > 0) {
        to.monitor.report("cutting segments", manifest.segments.len() as u64, Some(sizes.len() as u64))?;
        manifest.segments.push(writer.write(&rows.by_ref().take(size).collect::<Vec<_>>())?);
    }
    Snapshot::open(to.directory, manifest, &[snapshot])
}
