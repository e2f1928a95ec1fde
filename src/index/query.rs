//! One call to search: checks it, cuts it into batches, and widens it for a radius.

use std::sync::Arc;

use super::live::Live;
use super::{Neighbors, SearchOptions};
use crate::error::{Result, refuse};
use crate::monitor::Monitor;
use crate::quantize::Space;
use crate::search::{Batch, Hit};
use crate::store::Version;
use crate::vectors::Vectors;

/// The most queries in a batch.
const MOST_QUERIES: usize = 4096;
/// The most memory that a batch is planned to take.
const MOST_BYTES: usize = 256 << 20;
/// Batches of one call in flight at once: one for each stage.
const DEPTH: usize = 3;
/// The k that a radius search starts from.
const FIRST_RADIUS_K: usize = 100;

/// Refuses queries that the index cannot measure.
pub(super) fn check(space: Space, queries: &Vectors) -> Result<()> {
    if queries.dim() != space.dim {
        refuse!("the queries have dimension {}, but the index has dimension {}", queries.dim(), space.dim);
    }
    if let Some((row, fault)) = queries.first_fault(space.metric) {
        refuse!("query row {row} {fault}");
    }
    Ok(())
}

/// Refuses a search that no index of `space` can make.
pub(crate) fn check_search(space: Space, queries: &Vectors, k: usize, options: &SearchOptions) -> Result<()> {
    options.wish.check(k)?;
    if options.radius.is_some_and(f32::is_nan) {
        refuse!("the radius is NaN; it must be a distance");
    }
    check(space, queries)
}

pub(super) fn search(index: &Live, queries: &Vectors, k: usize, options: &SearchOptions) -> Result<Neighbors> {
    let version = index.version()?;
    check_search(version.space(), queries, k, options)?;
    let mut neighbors = Neighbors::with_capacity(queries.len());
    match options.radius {
        None => nearest(index, &version, queries, k, options, |hits| neighbors.push(hits))?,
        Some(radius) => {
            within(index, &version, queries, k, radius, options)?.iter().for_each(|hits| neighbors.push(hits))
        }
    }
    Ok(neighbors)
}

/// Gives `take` the `k` nearest hits of each query in turn.
fn nearest(
    index: &Live,
    version: &Arc<Version>,
    queries: &Vectors,
    k: usize,
    options: &SearchOptions,
    mut take: impl FnMut(&[Hit]),
) -> Result<()> {
    let count = queries.len();
    let plan = options.wish.plan(version, k, options.pipeline.map_or(MOST_QUERIES, |forced| forced.0).min(count))?;
    let most = (MOST_BYTES / plan.bytes_a_query(version, index.workers.threads())).clamp(1, MOST_QUERIES);
    let (size, depth) = options.pipeline.unwrap_or((count.div_ceil(count.div_ceil(most).max(1)).max(1), DEPTH));
    let (monitor, interrupt) =
        (Arc::new(Monitor::default()), options.interrupt.as_ref().or(index.options.interrupt.as_ref()));
    let batch = |first: usize| Batch {
        version: version.clone(),
        queries: queries.slice(first..count.min(first + size)).into_owned(),
        plan,
        monitor: monitor.clone(),
        times: options.times.clone(),
    };
    if options.background {
        let search =
            |first| index.workers.search_aside(&batch(first), interrupt).map(|hits| hits.rows().for_each(&mut take));
        return (0..count).step_by(size).try_for_each(search);
    } else if count <= size {
        index.workers.search(batch(0), interrupt)?.rows().for_each(take);
        return Ok(());
    }
    index.workers.pipeline((0..count).step_by(size).map(batch), depth, &monitor, interrupt, |hits| {
        hits.rows().for_each(&mut take)
    })
}

/// Asks for more and more neighbors of the queries whose hits are all within `radius`, so that the
/// calibration for k nearest also serves here.
fn within(
    index: &Live,
    version: &Arc<Version>,
    queries: &Vectors,
    k: usize,
    radius: f32,
    options: &SearchOptions,
) -> Result<Vec<Vec<Hit>>> {
    let (mut found, mut open) = (vec![Vec::new(); queries.len()], (0..queries.len()).collect::<Vec<_>>());
    let mut asked = k.min(FIRST_RADIUS_K);
    while !open.is_empty() {
        let mut turn = open.iter();
        nearest(index, version, &queries.pick(open.iter().copied()), asked, options, |hits| {
            let inside = &hits[..hits.partition_point(|hit| hit.distance <= radius)];
            turn.next().inspect(|&&query| inside.clone_into(&mut found[query]));
        })?;
        // A list that is nearly full may have missed some that would have filled it.
        open.retain(|&query| asked < k && found[query].len() * 4 > asked * 3);
        asked = (asked * 4).min(k);
    }
    Ok(found)
}
