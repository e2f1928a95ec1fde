//! The worker's side of a distributed build: runs one task from its message.

use std::sync::Arc;

use super::assign::Assign;
use super::calibrate::RankCodes;
use super::check_ids::CheckIds;
use super::lay_out::LayOut;
use super::read::Read;
use super::sample::DrawSample;
use super::store::Connect;
use super::task::{Message, RELEASE, Task};
use super::train::Train;
use super::workspace::{Workspace, decode, encode};
use crate::error::{Result, quoted, refuse};
use crate::monitor::Interrupt;
use crate::runtime::Pools;

/// Runs a task, and returns its result. A run that fails, or that ends after its build has, removes what it stored.
pub(crate) fn run_task(message: &[u8], connect: Connect, interrupt: Option<&Interrupt>) -> Result<Vec<u8>> {
    let Message { release, stage, job, task } = decode(message)?;
    if release != RELEASE {
        refuse!("a worker has insitu {RELEASE}, but the build was started with {}; install the same", quoted(&release));
    }
    let run = match &*stage {
        Read::STAGE => run_as::<Read>,
        DrawSample::STAGE => run_as::<DrawSample>,
        CheckIds::STAGE => run_as::<CheckIds>,
        Train::STAGE => run_as::<Train>,
        Assign::STAGE => run_as::<Assign>,
        LayOut::STAGE => run_as::<LayOut>,
        RankCodes::STAGE => run_as::<RankCodes>,
        _ => refuse!("a distributed build has no stage {}", quoted(&stage)),
    };
    let (pools, workspace) = (Pools::new(job.threads)?, Workspace::open(job, connect, Arc::default())?);
    pools.run_job(&workspace.monitor, interrupt, || {
        workspace.check_marker()?;
        // The driver removes the marker before the other objects. So if it is still there, the driver will find these.
        let outcome = run(&task, &workspace).and_then(|result| workspace.check_marker().map(|()| result));
        outcome.inspect_err(|_| drop(workspace.remove_uploads()))
    })
}

fn run_as<T: Task>(task: &[u8], workspace: &Workspace) -> Result<Vec<u8>> {
    Ok(encode(&decode::<T>(task)?.run(workspace)?))
}
