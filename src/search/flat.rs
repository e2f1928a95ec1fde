//! Flat search: schedules the scan by touched list, so that each is read once for all its queries.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rayon::prelude::*;

use super::route::Probe;
use super::scanner::{Scan, Scanner};
use super::top::Hit;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::quantize::ListId;
use crate::ragged::Ragged;
use crate::simd::{TILE, prefetch};
use crate::store::{Gathered, Place, Selection, Version};

/// The most rows that a thread takes at a time.
const TASK_ROWS: u32 = 2048;
/// Stands for a segment in a task over a selection's own copy of its matches.
const GATHERED: u32 = u32::MAX;

/// Consecutive rows of a segment, and the queries that want them.
pub(super) struct Task<'a> {
    segment: u32,
    rows: Range<u32>,
    members: &'a [u32],
}

fn tasks(segment: u32, rows: Range<u32>, members: &[u32]) -> impl Iterator<Item = Task<'_>> {
    let task = move |first: u32| Task { segment, rows: first..rows.end.min(first.saturating_add(TASK_ROWS)), members };
    rows.clone().step_by(TASK_ROWS as usize).map(task)
}

/// The tasks that show `members` the vectors at home in `list`.
pub(super) fn list_tasks<'a>(version: &'a Version, list: ListId, members: &'a [u32]) -> impl Iterator<Item = Task<'a>> {
    version.runs(list).flat_map(move |run| tasks(run.segment, run.rows(), members))
}

/// The tasks that show `members` every vector.
pub(super) fn all_tasks<'a>(version: &'a Version, members: &'a [u32]) -> impl Iterator<Item = Task<'a>> {
    let (small, large) = match version.selection.as_deref() {
        Some(selection) if selection.is_small(version) => (0..selection.count as u32, &[][..]),
        Some(selection) => (0..0, selection.stretches(version)),
        None => (0..0, &[][..]),
    };
    let every = version.selection.is_none().then(|| version.extents()).into_iter().flatten().chain([(GATHERED, small)]);
    let stretches = large.iter().map(move |(segment, rows)| Task { segment: *segment, rows: rows.clone(), members });
    stretches.chain(every.flat_map(move |(segment, rows)| tasks(segment, rows, members)))
}

/// Runs `tasks` in turn on this thread.
pub(super) fn run<'a>(
    version: &Version,
    scan: &Scan,
    scanner: &mut Scanner,
    tasks: impl Iterator<Item = impl std::borrow::Borrow<Task<'a>>>,
) {
    if let Some(selection) = &version.selection {
        return run_gathered(version, selection, scan, scanner, tasks);
    }
    let vectors = |task: &Task| version.vectors_from(Place { segment: task.segment, row: task.rows.start });
    let mut tasks = tasks.peekable();
    while let Some(task) = tasks.next() {
        let (task, next) = (task.borrow(), tasks.peek().map_or(&[][..], |next| vectors(next.borrow())));
        scanner.scan(scan, task.members, (vectors(task), task.rows.len()), next, |row| {
            let place = Place { segment: task.segment, row: task.rows.start + row as u32 };
            version.is_live(place).then(|| (version.id(place), place))
        });
    }
}

/// Copies the rows that match side by side, a tile at a time, and scans those.
fn run_gathered<'a>(
    version: &Version,
    selection: &Selection,
    scan: &Scan,
    scanner: &mut Scanner,
    tasks: impl Iterator<Item = impl std::borrow::Borrow<Task<'a>>>,
) {
    let (mut tile, mut members) = (Gathered::default(), &[][..]);
    let mut offer = |members: &[u32], from: &Gathered, rows: Range<usize>| {
        let (vectors, places) = (&from.vectors[rows.start * version.space().row_bytes()..], &from.places[rows]);
        scanner.scan(scan, members, (vectors, places.len()), &[], |row| Some((version.id(places[row]), places[row])));
    };
    for task in tasks {
        let task = task.borrow();
        if task.segment == GATHERED {
            offer(task.members, selection.gathered(version), task.rows.start as usize..task.rows.end as usize);
            continue;
        }
        for row in selection.rows(version, task.segment, task.rows.clone()) {
            if tile.places.len() == TILE || !std::ptr::eq(members, task.members) {
                tile.fill(version);
                offer(members, &tile, 0..tile.places.len());
                tile.places.clear();
            }
            let place = Place { segment: task.segment, row };
            prefetch(&version.vectors_from(place)[..version.space().row_bytes().min(256)]);
            members = task.members;
            tile.places.push(place);
        }
    }
    tile.fill(version);
    offer(members, &tile, 0..tile.places.len());
}

/// Each query's nearest in the lists it probes, or with no probes in the whole index, on all threads.
pub(super) fn search(
    version: &Version,
    scan: &Scan,
    queries: usize,
    probes: Option<&Ragged<Probe>>,
    monitor: &Monitor,
) -> Result<Ragged<Hit>> {
    let (everyone, by_list): (Vec<u32>, Ragged<u32>);
    let tasks: Vec<Task> = match probes {
        None => {
            everyone = (0..queries as u32).collect();
            all_tasks(version, &everyone).collect()
        }
        Some(probes) => {
            let pairs = probes
                .rows()
                .zip(0..queries as u32)
                .flat_map(|(probes, query)| probes.iter().map(move |probe| (probe.list.index(), query)));
            by_list = Ragged::grouped(version.lists(), pairs);
            let touched = by_list.rows().zip(0..).filter(|(members, _)| !members.is_empty());
            touched.flat_map(|(members, list)| list_tasks(version, ListId(list), members)).collect()
        }
    };
    // Neighboring lists share queries, so a thread takes several at once, but not so many that it is slow to stop.
    let threads = rayon::current_num_threads();
    let stride = (tasks.len() / (threads * 16)).clamp(1, if probes.is_some() { 64 } else { 1 });
    let next = AtomicUsize::new(0);
    let work = |_| {
        let mut scanner = Scanner::default();
        while let Some(tasks) = tasks.chunks(stride).nth(next.fetch_add(1, Relaxed)) {
            monitor.check()?;
            run(version, scan, &mut scanner, tasks.iter());
        }
        Ok(scanner)
    };
    let scanners =
        (0..threads.min(tasks.len())).into_par_iter().with_max_len(1).map(work).collect::<Result<Vec<_>>>()?;
    Ok(scan.merge(&scanners))
}
