//! Checks that no id occurs twice in a distributed build. The ids are partitioned by hash, so that the copies of an id
//! meet in one task, and each task's ids fit in its memory.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::task::{Driver, Task};
use super::workspace::{Block, ObjectWriter, Workspace};
use crate::error::{Result, refuse};
use crate::ragged::Ragged;

/// Spreads any set of ids evenly over the 32-bit numbers. It is the high half of SplitMix64's output function.
pub(super) fn hash_id(id: u64) -> u64 {
    let mixed = (id ^ id >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb) >> 32
}

/// How many partitions make the ids of each take a quarter of `memory`.
pub(super) fn partition_count(rows: u64, memory: usize) -> usize {
    (rows as usize * size_of::<u64>()).div_ceil(memory / 4)
}

/// Writes a block for each of so many `partitions` of `ids`.
pub(super) fn write_partitions(mut ids: Vec<u64>, partitions: usize, object: &mut ObjectWriter) -> Result<Vec<Block>> {
    // Otherwise an id that fills the input would overflow its partition.
    refuse_duplicate(lowest_duplicate(&mut ids))?;
    let by_hash = ids.iter().map(|&id| (hash_id(id) as usize % partitions, id));
    Ragged::group_by_row(partitions, by_hash).rows().map(|ids| object.push(&ids, ids.len())).collect()
}

/// Fails if an id occurs twice in the blocks of one of `partitions`.
pub(super) fn check_ids(driver: &Driver, partitions: Vec<Vec<Block>>) -> Result<()> {
    refuse_duplicate(driver.run(partitions.into_iter().map(CheckIds))?.into_iter().flatten().min())
}

fn lowest_duplicate(ids: &mut [u64]) -> Option<u64> {
    ids.par_sort_unstable();
    ids.windows(2).find(|pair| pair[0] == pair[1]).map(|pair| pair[0])
}

fn refuse_duplicate(id: Option<u64>) -> Result<()> {
    id.map_or(Ok(()), |id| refuse!("id {id} is given to more than one vector; every id must be different"))
}

/// Finds the lowest id that occurs twice in some blocks.
#[derive(Serialize, Deserialize)]
pub(super) struct CheckIds(Vec<Block>);

impl Task for CheckIds {
    const STAGE: &'static str = "checking ids";
    type Output = Option<u64>;

    fn run(self, workspace: &Workspace) -> Result<Option<u64>> {
        let mut all = Vec::with_capacity(self.0.iter().map(|block| block.rows as usize).sum());
        workspace.for_each(&self.0, |_, ids: Vec<u64>| {
            all.extend(ids);
            Ok(())
        })?;
        Ok(lowest_duplicate(&mut all))
    }
}
