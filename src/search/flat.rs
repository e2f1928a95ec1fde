//! Flat search (IVF-Flat): compares queries with every vector of the lists that they probe, without codes.
//!
//! The probes of a batch are inverted into list -> queries, so that each list is read once for all queries that probe
//! it. The work is cut into tasks, which are ranges of rows that a [`Scanner`] scans. Under a predicate (a condition on
//! attributes), only its match set is scanned: the rows that it selects.

use std::borrow::Borrow;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rayon::prelude::*;

use super::explanation::Explanation;
use super::probe::Probe;
use super::round::{Answer, Report};
use super::scanner::{Scan, Scanner};
use super::top_k::Hit;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::quantize::ListId;
use crate::ragged::Ragged;
use crate::simd::{TILE, prefetch};
use crate::store::disk::{Disk, RowBuffer};
use crate::store::{GatheredRows, MatchSet, RowAddress, Version};

/// The most rows in a task, unless it is one of a match set's own ranges. Heuristic.
const TASK_ROWS: u32 = 2048;
/// The segment number of a task whose rows are positions among the matches of a small match set.
const GATHERED: u32 = u32::MAX;
/// Threads take tasks from a shared queue, about this many times each, to balance the load. Heuristic.
const TAKES_PER_THREAD: usize = 16;
/// The most tasks that a thread takes at once, and so runs between checks for cancellation. Heuristic.
const MAX_TASKS_PER_TAKE: usize = 64;

/// Consecutive rows of a segment file or delta chunk (recently written rows), and the queries to compare with them.
pub(super) struct Task<'a> {
    segment: u32,
    rows: Range<u32>,
    /// Positions of the queries in the batch.
    query_ids: &'a [u32],
}

/// Cuts `rows` into tasks of at most [`TASK_ROWS`].
fn tasks(segment: u32, rows: Range<u32>, query_ids: &[u32]) -> impl Iterator<Item = Task<'_>> {
    let task =
        move |first: u32| Task { segment, rows: first..rows.end.min(first.saturating_add(TASK_ROWS)), query_ids };
    rows.clone().step_by(TASK_ROWS as usize).map(task)
}

/// The tasks that compare `query_ids` with the vectors whose primary (nearest) list is `list`.
pub(super) fn list_tasks<'a>(
    version: &'a Version,
    list: ListId,
    query_ids: &'a [u32],
) -> impl Iterator<Item = Task<'a>> {
    version.vectors.runs(list).flat_map(move |run| tasks(run.segment, run.rows(), query_ids))
}

/// The tasks that compare `query_ids` with every vector, or under a predicate with every match.
pub(super) fn all_tasks<'a>(version: &'a Version, query_ids: &'a [u32]) -> impl Iterator<Item = Task<'a>> {
    // At most one of three is non-empty: a small match set's copy, a large one's row ranges, or all rows.
    // A search from disk makes no copy, and takes a set as small if its rows are listed.
    let is_small = |set: &MatchSet| {
        if Disk::of(version).is_some() { set.listed().is_some() } else { set.is_small(&version.vectors) }
    };
    let (small, large) = match version.match_set.as_deref() {
        Some(match_set) if is_small(match_set) => (0..match_set.count as u32, &[][..]),
        Some(match_set) => (0..0, match_set.ranges(&version.vectors)),
        None => (0..0, &[][..]),
    };
    let unfiltered =
        version.match_set.is_none().then(|| version.vectors.extents()).into_iter().flatten().chain([(GATHERED, small)]);
    let ranges = large.iter().map(move |(segment, rows)| Task { segment: *segment, rows: rows.clone(), query_ids });
    ranges.chain(unfiltered.flat_map(move |(segment, rows)| tasks(segment, rows, query_ids)))
}

/// Runs `tasks` in turn on this thread. The hits accumulate in `scanner`.
pub(super) fn run_tasks<'a>(
    version: &Version,
    scan: &Scan,
    scanner: &mut Scanner,
    tasks: impl Iterator<Item = impl Borrow<Task<'a>>>,
) -> Result<()> {
    match (Disk::of(version), &version.match_set) {
        (Some(disk), _) => return run_from_disk(version, &disk, scan, scanner, tasks),
        (None, Some(match_set)) => run_gathered(version, match_set, scan, scanner, tasks),
        (None, None) => run_in_place(version, scan, scanner, tasks),
    }
    Ok(())
}

fn run_in_place<'a>(
    version: &Version,
    scan: &Scan,
    scanner: &mut Scanner,
    tasks: impl Iterator<Item = impl Borrow<Task<'a>>>,
) {
    let vectors =
        |task: &Task| version.vectors.vectors_from(RowAddress { segment: task.segment, row: task.rows.start });
    let mut tasks = tasks.peekable();
    while let Some(task) = tasks.next() {
        let (task, next) = (task.borrow(), tasks.peek().map_or(&[][..], |next| vectors(next.borrow())));
        scanner.scan(scan, task.query_ids, (vectors(task), task.rows.len()), next, |row| {
            let address = RowAddress { segment: task.segment, row: task.rows.start + row as u32 };
            version.ids.is_live(address).then(|| (version.vectors.id(address), address))
        });
    }
}

/// Runs `tasks` under a predicate: copies the matching rows into a contiguous tile, and scans each tile as it fills.
fn run_gathered<'a>(
    version: &Version,
    match_set: &MatchSet,
    scan: &Scan,
    scanner: &mut Scanner,
    tasks: impl Iterator<Item = impl Borrow<Task<'a>>>,
) {
    let (mut tile, mut query_ids) = (GatheredRows::default(), &[][..]);
    let mut scan_rows = |query_ids: &[u32], from: &GatheredRows, rows: Range<usize>| {
        let (vectors, addresses) = (&from.bytes[rows.start * version.space().row_bytes()..], &from.addresses[rows]);
        scanner.scan(scan, query_ids, (vectors, addresses.len()), &[], |row| {
            Some((version.vectors.id(addresses[row]), addresses[row]))
        });
    };
    for task in tasks {
        let task = task.borrow();
        if task.segment == GATHERED {
            scan_rows(
                task.query_ids,
                match_set.gathered(&version.vectors),
                task.rows.start as usize..task.rows.end as usize,
            );
            continue;
        }
        for row in match_set.rows(&version.vectors, task.segment, task.rows.clone()) {
            // All rows of a tile are compared with the same queries, so a change of queries also ends it.
            if tile.addresses.len() == TILE || !std::ptr::eq(query_ids, task.query_ids) {
                tile.fill(&version.vectors);
                scan_rows(query_ids, &tile, 0..tile.addresses.len());
                tile.addresses.clear();
            }
            let address = RowAddress { segment: task.segment, row };
            prefetch(&version.vectors.vectors_from(address)[..version.space().row_bytes().min(256)]);
            query_ids = task.query_ids;
            tile.addresses.push(address);
        }
    }
    tile.fill(&version.vectors);
    scan_rows(query_ids, &tile, 0..tile.addresses.len());
}

/// Reads the rows of several tasks at once, or under a predicate their matching rows, and scans them.
#[cold]
fn run_from_disk<'a>(
    version: &Version,
    disk: &Disk,
    scan: &Scan,
    scanner: &mut Scanner,
    tasks: impl Iterator<Item = impl Borrow<Task<'a>>>,
) -> Result<()> {
    let mut buffer = RowBuffer::default();
    // Each row comes with the queries to compare it with.
    let mut scan_rows = |rows: &[(RowAddress, &[u32])]| {
        disk.read_rows(&rows.iter().map(|row| row.0).collect::<Vec<_>>(), &mut buffer)?;
        let mut first = 0;
        for rows in rows.chunk_by(|a, b| std::ptr::eq(a.1, b.1)) {
            let vectors = &buffer.vectors[first * version.space().row_bytes()..];
            scanner.scan(scan, rows[0].1, (vectors, rows.len()), &[], |at| {
                version.ids.is_live(rows[at].0).then(|| (buffer.ids[first + at], rows[at].0))
            });
            first += rows.len();
        }
        Ok(())
    };
    let (mut pending, size) = (Vec::new(), disk.rows_at_once());
    for task in tasks {
        let &Task { segment, ref rows, query_ids } = task.borrow();
        let with_queries = |row| (RowAddress { segment, row }, query_ids);
        match &version.match_set {
            Some(set) if segment == GATHERED => {
                let listed =
                    &set.listed().expect("only listed matches are small")[rows.start as usize..rows.end as usize];
                pending.extend(listed.iter().map(|&address| (address, query_ids)));
            }
            Some(set) => pending.extend(set.rows(&version.vectors, segment, rows.clone()).map(with_queries)),
            None => pending.extend(rows.clone().map(with_queries)),
        }
        pending.chunks_exact(size).try_for_each(&mut scan_rows)?;
        pending.drain(..pending.len() / size * size);
    }
    scan_rows(&pending)
}

/// The report of an exact search.
pub(super) fn exact_report(version: &Version) -> Report {
    Report { work: Explanation::exact(version.lists(), version.matching_rows()), ..Report::default() }
}

/// Completes an `answer` that has the hits of a scan of `probes`: counts the rows, and finds each hit's list.
pub(super) fn describe_round(version: &Version, probes: &[Probe], answer: &mut Answer) {
    let rows = match &version.match_set {
        Some(set) => {
            probes.iter().map(|probe| u64::from(set.counts(&version.vectors).by_list[probe.list.index()])).sum()
        }
        None => probes.iter().map(|probe| version.vectors.list_size(probe.list).primary_rows).sum(),
    };
    (answer.report.work.entries_scanned, answer.report.work.rows_verified) = (rows, rows);
    for hit in &mut answer.hits {
        let list = version.vectors.primary_list(hit.address);
        hit.list_score = probes.iter().find(|probe| probe.list == list).map_or(f32::INFINITY, |probe| probe.score);
    }
}

/// Each query's k nearest in the lists that it probes, or in the whole index if `probes` is `None`. Uses all threads.
pub(super) fn search(
    version: &Version,
    scan: &Scan,
    queries: usize,
    probes: Option<&Ragged<Probe>>,
    monitor: &Monitor,
) -> Result<Ragged<Hit>> {
    let (all_queries, by_list): (Vec<u32>, Ragged<u32>);
    let tasks: Vec<Task> = match probes {
        None => {
            all_queries = (0..queries as u32).collect();
            all_tasks(version, &all_queries).collect()
        }
        Some(probes) => {
            let pairs = probes
                .rows()
                .zip(0..queries as u32)
                .flat_map(|(probes, query)| probes.iter().map(move |probe| (probe.list.index(), query)));
            by_list = Ragged::group_by_row(version.lists(), pairs);
            let touched = by_list.rows().zip(0..).filter(|(query_ids, _)| !query_ids.is_empty());
            touched.flat_map(|(query_ids, list)| list_tasks(version, ListId(list), query_ids)).collect()
        }
    };
    // Neighboring lists share queries, so a thread takes several consecutive tasks at once.
    let threads = rayon::current_num_threads();
    let stride =
        (tasks.len() / (threads * TAKES_PER_THREAD)).clamp(1, if probes.is_some() { MAX_TASKS_PER_TAKE } else { 1 });
    let next = AtomicUsize::new(0);
    let work = |_| {
        let mut scanner = Scanner::default();
        while let Some(tasks) = tasks.chunks(stride).nth(next.fetch_add(1, Relaxed)) {
            monitor.check()?;
            run_tasks(version, scan, &mut scanner, tasks.iter())?;
        }
        Ok(scanner)
    };
    let scanners =
        (0..threads.min(tasks.len())).into_par_iter().with_max_len(1).map(work).collect::<Result<Vec<_>>>()?;
    Ok(scan.merge(&scanners))
}
