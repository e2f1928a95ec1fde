//! One call to search: checks it, cuts it into batches, and widens it for a radius.

use std::sync::Arc;

use super::live::Live;
use super::select::places_of;
use super::{Neighbors, SearchOptions, Widening};
use crate::error::{Result, refuse};
use crate::monitor::Monitor;
use crate::quantize::Space;
use crate::search::{Batch, Hit, Plan};
use crate::store::Version;
use crate::vectors::Vectors;

/// The most queries in a batch.
const MOST_QUERIES: usize = 4096;
/// The most memory that a batch is planned to take.
const MOST_BYTES: usize = 256 << 20;
/// Batches of one call in flight at once: one for each stage.
const DEPTH: usize = 3;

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
    let mut version = index.version()?;
    check_search(version.space(), queries, k, options)?;
    if let Some(filter) = &options.filter {
        version = Arc::new(version.narrowed(filter)?);
    }
    let mut found = within_radius(index, &version, queries, k, options)?;
    if options.with_attributes {
        found.attributes = version.gather_attributes(places_of(&version, &found.ids)?.into_iter())?;
    }
    Ok(found)
}

fn within_radius(
    index: &Live,
    version: &Arc<Version>,
    queries: &Vectors,
    k: usize,
    options: &SearchOptions,
) -> Result<Neighbors> {
    if options.radius.is_none() {
        let mut neighbors = Neighbors::with_capacity(queries.len());
        return nearest(index, version, queries, k, options, |hits| neighbors.push(hits)).map(|()| neighbors);
    }
    let mut widening = Widening::new(queries.len(), k, options.radius);
    while let Some((rows, k)) = widening.next() {
        let mut found = Vec::new();
        nearest(index, version, &queries.pick(rows.iter().copied()), k, options, |hits| found.push(hits.to_vec()))?;
        widening.take(found);
    }
    Ok(widening.finish())
}

/// The most queries in a batch whose hits are gathered in so many `parts`.
pub(crate) fn batch_size(plan: &Plan, version: &Version, parts: usize) -> usize {
    (MOST_BYTES / plan.bytes_a_query(version, parts)).clamp(1, MOST_QUERIES)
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
    let most = batch_size(&plan, version, index.workers.threads());
    // With a GPU, a large call is cut so that it prunes one part while the CPU verifies another.
    let most = if index.workers.has_gpu() { most.min(count.div_ceil(4).max(256)) } else { most };
    let (size, depth) = options.pipeline.unwrap_or((count.div_ceil(count.div_ceil(most).max(1)).max(1), DEPTH));
    let (monitor, interrupt) =
        (Arc::new(Monitor::default()), options.interrupt.as_ref().or(index.options.interrupt.as_ref()));
    let batch = |first: usize| Batch {
        version: version.clone(),
        queries: queries.slice(first..count.min(first + size)).into_owned(),
        plan,
        probes: None,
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
