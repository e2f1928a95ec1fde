//! Reads every byte of an index and checks that it is what was written.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;

use super::file::MappedFile;
use super::segment::Segment;
use super::version::Version;
use crate::error::{Error, Result};
use crate::monitor::Monitor;

/// Checks the index in `folder` as it is on disk now.
pub(crate) fn verify(folder: &Path, monitor: &Monitor) -> Result<()> {
    let (version, done) = (Version::open(folder)?, AtomicU64::new(0));
    MappedFile::open_named(folder, &version.manifest.model)?.verify()?;
    version.segments.par_iter().try_for_each(|segment| {
        monitor.report(
            "checking segments",
            done.fetch_add(1, Ordering::Relaxed),
            Some(version.segments.len() as u64),
        )?;
        verify_segment(segment)
    })?;
    match repeated_id(&version, monitor)? {
        Some(id) => Err(Error::damaged(folder, format!("it holds id {id} twice"))),
        None => Ok(()),
    }
}

fn verify_segment(segment: &Segment) -> Result<()> {
    segment.file.verify()?;
    let guests: u32 = segment.runs().iter().map(|run| run.guests).sum();
    segment.file.require((0..guests).all(|guest| segment.guest_row(guest).is_some()), "a code points at no vector")?;
    let ids = (0..segment.rows()).map(|rank| segment.id_by_rank(rank));
    segment.file.require(ids.is_sorted_by(|a, b| a.is_some() && a < b), "its ids are out of order")
}

/// The lowest id that two rows have, found by merging the segments' sorted ids, a range of ids to each thread.
pub(crate) fn repeated_id(version: &Version, monitor: &Monitor) -> Result<Option<u64>> {
    let parts = rayon::current_num_threads() as u64;
    let quantiles =
        |segment: &Segment, part: u64| segment.id_by_rank((u64::from(segment.rows()) * part / parts) as u32);
    let mut cuts: Vec<u64> =
        version.segments.iter().flat_map(|segment| (0..parts).filter_map(|part| quantiles(segment, part))).collect();
    cuts.sort_unstable();
    let cuts: Vec<u64> = cuts.into_iter().step_by(version.segments.len().max(1)).chain([u64::MAX]).collect();
    let found =
        cuts.par_windows(2).map(|ends| repeated_in(version, ends[0]..ends[1], monitor)).collect::<Result<Vec<_>>>()?;
    Ok(found.into_iter().flatten().next())
}

fn repeated_in(version: &Version, ids: Range<u64>, monitor: &Monitor) -> Result<Option<u64>> {
    let head = |number: u32, rank: u32| {
        let id = version.segment(number).id_by_rank(rank).filter(|&id| id < ids.end)?;
        Some(Reverse((id, number, rank)))
    };
    let first = |number: u32| head(number, version.segment(number).rank_of(ids.start));
    let mut heads: BinaryHeap<_> = (0..version.segments.len() as u32).filter_map(first).collect();
    while let Some(Reverse((id, number, rank))) = heads.pop() {
        monitor.check()?;
        heads.extend(head(number, rank + 1));
        if heads.peek().is_some_and(|next| next.0.0 == id) {
            return Ok(Some(id));
        }
    }
    Ok(None)
}
