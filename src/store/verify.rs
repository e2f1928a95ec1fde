//! Reads every byte of an index and checks that it is what was written.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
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
    let ids = (0..segment.rows()).map(|rank| segment.row_by_rank(rank).map(|row| segment.id(row)));
    segment.file.require(ids.is_sorted_by(|a, b| a.is_some() && a < b), "its ids are out of order")
}

/// An id that two rows have, found by merging the segments' sorted ids.
pub(crate) fn repeated_id(version: &Version, monitor: &Monitor) -> Result<Option<u64>> {
    let head = |number: u32, rank: u32| {
        let segment = version.segment(number);
        (rank < segment.rows()).then(|| Some(Reverse((segment.id(segment.row_by_rank(rank)?), number, rank))))?
    };
    let mut heads: BinaryHeap<_> = (0..version.segments.len() as u32).filter_map(|number| head(number, 0)).collect();
    while let Some(Reverse((id, number, rank))) = heads.pop() {
        monitor.check()?;
        heads.extend(head(number, rank + 1));
        if heads.peek().is_some_and(|next| next.0.0 == id) {
            return Ok(Some(id));
        }
    }
    Ok(None)
}
