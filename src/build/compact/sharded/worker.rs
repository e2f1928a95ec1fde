//! A shard node's side of a sharded compaction: runs one step from its message.

use std::path::Path;
use std::sync::Arc;

use super::calibrate::{FindNearest, RankCodes};
use super::count::Count;
use super::plan::{AddLists, Survey};
use super::sample::{DrawRows, DrawToSplit};
use super::step::{Message, Step, Worker, decode, encode};
use super::write::{Cut, Merge};
use crate::build::destination::Destination;
use crate::error::{Result, quoted, refuse};
use crate::monitor::Monitor;
use crate::store::{Directory, FileRef, Version};

pub(crate) struct Outcome {
    /// It may be returned to the driver only once `uploads` are in the store.
    pub(crate) answer: Vec<u8>,
    /// Each file with the name that it has in the scratch folder.
    pub(crate) uploads: Vec<(FileRef, String)>,
}

/// Runs the step of a task on `version`, which is its input. `scratch` is a folder that holds only the task's `models`.
pub(crate) fn run_step(
    message: &[u8],
    version: &Version,
    (scratch, models): (&Path, &[FileRef]),
    monitor: &Arc<Monitor>,
) -> Result<Outcome> {
    let Message { name, generation, step } = decode(message)?;
    let run = match &*name {
        Count::NAME => run_as::<Count>,
        Survey::NAME => run_as::<Survey>,
        DrawRows::NAME => run_as::<DrawRows>,
        DrawToSplit::NAME => run_as::<DrawToSplit>,
        AddLists::NAME => run_as::<AddLists>,
        Merge::NAME => run_as::<Merge>,
        Cut::NAME => run_as::<Cut>,
        FindNearest::NAME => run_as::<FindNearest>,
        RankCodes::NAME => run_as::<RankCodes>,
        _ => refuse!("a compaction has no step {}; run the same release on all nodes", quoted(&name)),
    };
    let directory = &Directory::open(scratch)?;
    let to = Destination { directory, generation, queries: None, recent: &[], gpu: None, monitor };
    let mut worker = Worker { version, models, to, uploads: Vec::new() };
    Ok(Outcome { answer: run(&step, &mut worker)?, uploads: worker.uploads })
}

fn run_as<S: Step>(step: &[u8], worker: &mut Worker) -> Result<Vec<u8>> {
    Ok(encode(&decode::<S>(step)?.run(worker)?))
}
