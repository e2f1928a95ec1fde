//! Evaluates a list of query trees on a local index, on several threads where that is possible.

use std::time::Instant;

use rayon::prelude::*;

use crate::engine::slices::{LocalSlice, Slices};
use crate::engine::tree::evaluate;
use crate::error::{Error, Result};
use crate::monitor::{INTERRUPT_INTERVAL, contain};
use crate::request::{QueryTree, Ranking};
use crate::runtime::block_on;

/// The trees for each thread in one job. Between jobs, other searches get their turn and the interrupt is polled.
const TREES_PER_THREAD: usize = 32;
/// Fewer trees than this take less time than waking the search threads does. Heuristic.
const MIN_PARALLEL_TREES: usize = 4;

pub(super) fn evaluate_all(slice: LocalSlice, trees: &[QueryTree]) -> Result<Vec<Ranking>> {
    let (pools, interrupt, slices) = (&slice.workers.pools, slice.interrupt, &Slices::Local(slice));
    // A dense search hands its work to the search threads and waits for them, so it cannot run on one.
    let is_parallel = trees.len() >= MIN_PARALLEL_TREES && !trees.iter().any(QueryTree::has_dense_search);
    let (mut rankings, mut polled) = (Vec::with_capacity(trees.len()), Instant::now());
    for job in trees.chunks(if is_parallel { TREES_PER_THREAD * pools.threads() } else { 1 }) {
        if polled.elapsed() >= INTERRUPT_INTERVAL {
            polled = Instant::now();
            if interrupt.is_some_and(|interrupt| interrupt()) {
                return Err(Error::Interrupted);
            }
        }
        if let [tree] = job {
            rankings.push(block_on(evaluate(slices, tree), interrupt)?);
            continue;
        }
        pools.check_process()?;
        let each = job.par_iter().map(|tree| block_on(evaluate(slices, tree), None));
        rankings.extend(contain(|| pools.search.install(|| each.collect::<Result<Vec<_>>>()))?);
    }
    Ok(rankings)
}
