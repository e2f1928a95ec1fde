//! Integrity checks: verifies every checksum of an index, and that no id is live twice.

use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;

use super::follower::Follower;
use crate::error::{Error, Result};
use crate::monitor::Monitor;
use crate::store::folder::Directory;
use crate::store::segment::{Segment, rows_by_id};
use crate::store::snapshot::Snapshot;

/// Verifies the index in `directory` as it is on disk now. The manifest and the log are verified by opening it.
pub(crate) fn verify(directory: &Directory, monitor: &Monitor) -> Result<()> {
    let snapshot = &Follower::open_in(directory)?.version.snapshot;
    // Segments come first in `files`. They are skipped here, and verified in parallel below.
    snapshot.files().skip(snapshot.segments.len()).try_for_each(|file| file.verify())?;
    verify_segments(snapshot, |_| true, monitor)?;
    match find_duplicate_id(snapshot, monitor)? {
        Some(id) => Err(Error::damaged(directory.path(), format!("it holds id {id} twice"))),
        None => Ok(()),
    }
}

/// Verifies, in parallel, the segments whose numbers satisfy `wanted`, and their attribute indexes.
pub(crate) fn verify_segments(snapshot: &Snapshot, wanted: impl Fn(u32) -> bool, monitor: &Monitor) -> Result<()> {
    let segments: Vec<_> = snapshot.segments.iter().zip(0..).filter(|(_, number)| wanted(*number)).collect();
    let done = AtomicU64::new(0);
    segments.par_iter().try_for_each(|(segment, number)| {
        monitor.report("checking segments", done.fetch_add(1, Ordering::Relaxed), Some(segments.len() as u64))?;
        segment.verify().and_then(|()| snapshot.verify_attributes(*number as usize))
    })
}

/// The lowest id that is live twice in the snapshot. The ids are split into ranges at approximate quantiles, and each
/// thread merges the segments' sorted ids within one range.
pub(crate) fn find_duplicate_id(snapshot: &Snapshot, monitor: &Monitor) -> Result<Option<u64>> {
    let parts = rayon::current_num_threads() as u64;
    let quantiles =
        |segment: &Segment, part: u64| segment.id_by_rank((u64::from(segment.rows()) * part / parts) as u32);
    let mut bounds: Vec<u64> =
        snapshot.segments.iter().flat_map(|segment| (0..parts).filter_map(|part| quantiles(segment, part))).collect();
    bounds.sort_unstable();
    let bounds: Vec<u64> = bounds.into_iter().step_by(snapshot.segments.len().max(1)).chain([u64::MAX]).collect();
    let repeated_in = |ends: &[u64]| {
        let mut last = None;
        for (id, _) in
            rows_by_id(&snapshot.segments, |_| true, ends[0]..ends[1]).filter(|row| !snapshot.dead.contains(row.1))
        {
            monitor.check()?;
            if last.replace(id) == Some(id) {
                return Ok(last);
            }
        }
        Ok(None)
    };
    Ok(bounds.par_windows(2).map(repeated_in).collect::<Result<Vec<_>>>()?.into_iter().flatten().next())
}
