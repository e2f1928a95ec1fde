//! Tasks, and the driver's side of running them: it encodes them as messages for an executor, and decodes the results.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::workspace::{Job, Workspace, decode, encode};
use crate::error::{Error, Result};
use crate::monitor::Interrupt;
use crate::runtime::Pools;

/// Runs the tasks of the named stage, anywhere and in any order, and returns their results in the order of the tasks. It
/// may run a task any number of times.
pub type Executor<'a> = &'a dyn Fn(&'static str, Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>>;

pub(super) trait Task: Serialize + DeserializeOwned {
    /// What the task's stage does. It identifies the kind of task, and appears in error messages.
    const STAGE: &'static str;
    type Output: Serialize + DeserializeOwned;

    fn run(self, workspace: &Workspace) -> Result<Self::Output>;
}

/// The part of a task's message that does not depend on its kind.
#[derive(Serialize, Deserialize)]
pub(super) struct Message {
    /// The driver's release. A worker must have the same.
    pub(super) release: String,
    pub(super) stage: String,
    pub(super) job: Job,
    #[serde(with = "serde_bytes")]
    pub(super) task: Vec<u8>,
}

pub(super) const RELEASE: &str = env!("CARGO_PKG_VERSION");

pub(super) struct Driver<'a> {
    pub(super) workspace: &'a Workspace,
    pub(super) executor: Executor<'a>,
    pub(super) pools: Pools,
    pub(super) interrupt: Option<&'a Interrupt>,
}

impl Driver<'_> {
    /// Has the executor run `tasks`, and returns their results in order.
    pub(super) fn run<T: Task>(&self, tasks: impl IntoIterator<Item = T>) -> Result<Vec<T::Output>> {
        let message = |task: T| {
            let job = self.workspace.job.clone();
            encode(&Message { release: RELEASE.into(), stage: T::STAGE.into(), job, task: encode(&task) })
        };
        let messages: Vec<_> = tasks.into_iter().map(message).collect();
        let (count, results) = (messages.len(), (self.executor)(T::STAGE, messages)?);
        if results.len() != count {
            return Err(Error::Internal(format!("the executor gave {} results for {count} tasks", results.len())));
        }
        results.into_iter().map(|result| decode(&result)).collect()
    }

    /// Runs `work` on the driver's own threads, while this one waits for an interrupt.
    pub(super) fn compute<T: Send>(&self, work: impl FnOnce(&Workspace) -> Result<T> + Send) -> Result<T> {
        let workspace = self.workspace;
        self.pools.run_job(&workspace.monitor, self.interrupt, || work(workspace))
    }
}
