//! Restarts long-lived tasks that panic, with exponential back-off, and keeps their status for `/readyz` and `/metrics`.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::backoff::Backoff;
use super::faults::panic_requested;
use super::process::{process_id, runtime};
use super::tasks::contain_async;
use crate::error::{Code, Result, fail};
use crate::monitor::locked;

const MIN_RESTART_BACKOFF: Duration = Duration::from_millis(50);
const MAX_RESTART_BACKOFF: Duration = Duration::from_secs(30);
/// A task that ran for this long before it failed is restarted after the shortest back-off again.
const STABLE_PERIOD: Duration = Duration::from_secs(60);

/// The status of a component, which is all the tasks of one name: each open index has a `compactor`, for example.
#[derive(Clone, Copy, Default)]
pub(crate) struct Status {
    /// Tasks that have failed and are waiting for their restart.
    pub(crate) down: usize,
    pub(crate) restarts: u64,
}

/// Starts tasks and keeps them running. Clones share one table of components.
#[derive(Clone, Default)]
pub(crate) struct Supervisor(Arc<Mutex<BTreeMap<&'static str, Status>>>);

/// Owns a supervised task. Dropping it stops the task.
#[must_use]
pub(crate) struct Supervised {
    task: JoinHandle<()>,
    process: u32,
}

impl Supervised {
    /// Stops the task, and waits until it has dropped all that it holds.
    pub(crate) async fn stop(mut self) {
        self.task.abort();
        let _ = (&mut self.task).await;
    }
}

impl Drop for Supervised {
    fn drop(&mut self) {
        // A forked child has a copy of the handle, but not the runtime's threads.
        if self.process == process_id() {
            self.task.abort();
        }
    }
}

/// Counts a task as down until it is restarted or stopped.
struct Down<'a>(&'a Supervisor, &'static str);

impl Drop for Down<'_> {
    fn drop(&mut self) {
        self.0.update(self.1, |status| status.down -= 1);
    }
}

impl Supervisor {
    /// Runs the future that `start` makes, and a new one whenever that panics or returns.
    pub(crate) fn spawn<F>(
        &self,
        name: &'static str,
        mut start: impl FnMut() -> F + Send + 'static,
    ) -> Result<Supervised>
    where
        F: Future<Output = ()> + Send,
    {
        Ok(self.supervise(&runtime()?, name, move || {
            let task = start();
            async move {
                tokio::select! { () = task => {}, () = panic_requested(name) => panic!("a test asked for this panic") }
            }
        }))
    }

    pub(super) fn supervise<F: Future<Output = ()> + Send>(
        &self,
        runtime: &Handle,
        name: &'static str,
        mut start: impl FnMut() -> F + Send + 'static,
    ) -> Supervised {
        self.update(name, |_| {});
        let supervisor = self.clone();
        let task = runtime.spawn(async move {
            let mut backoff = Backoff::new(MIN_RESTART_BACKOFF, MAX_RESTART_BACKOFF);
            loop {
                let started = Instant::now();
                let run = async {
                    start().await;
                    Ok(())
                };
                let cause = contain_async(run).await.err().map(|error| format!(" ({error})")).unwrap_or_default();
                if started.elapsed() > STABLE_PERIOD {
                    backoff.reset();
                }
                let delay = backoff.next_delay();
                supervisor.update(name, |status| status.down += 1);
                let _down = Down(&supervisor, name);
                tracing::error!("the {name} failed{cause}, and is restarted in {} ms", delay.as_millis());
                tokio::time::sleep(delay).await;
                supervisor.update(name, |status| status.restarts += 1);
            }
        });
        Supervised { task, process: process_id() }
    }

    fn update(&self, name: &'static str, change: impl FnOnce(&mut Status)) {
        change(locked(&self.0).entry(name).or_default());
    }

    /// Every component that has been started, by name.
    pub(crate) fn components(&self) -> BTreeMap<&'static str, Status> {
        locked(&self.0).clone()
    }

    /// Fails with the names of the components that are waiting for a restart, if there are any.
    pub(crate) fn check_running(&self) -> Result<()> {
        let down: Vec<_> =
            self.components().into_iter().filter(|(_, status)| status.down > 0).map(|(name, _)| name).collect();
        if !down.is_empty() {
            fail!(Code::Unavailable, "the server is not ready: it is restarting its {}", down.join(" and "));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    #[test]
    fn a_task_that_keeps_panicking_is_restarted_ever_later_and_reported_until_it_is_stopped() {
        let (supervisor, (started, starts)) = (Supervisor::default(), channel());
        let task = supervisor.spawn("task", move || {
            started.send(Instant::now()).unwrap();
            async { panic!("the fault under test") }
        });
        let times: Vec<_> = starts.iter().take(5).collect();
        for (pair, doublings) in times.windows(2).zip(0..) {
            // Jitter shortens a delay by at most half.
            assert!(pair[1] - pair[0] >= MIN_RESTART_BACKOFF * (1 << doublings) / 2);
        }
        assert!(supervisor.components()["task"].restarts >= 4);
        crate::monitor::eventually(|| {
            supervisor.check_running().is_err_and(|error| error.to_string().ends_with("task"))
        });
        drop(task);
        // The loop ends when the task is dropped, and its sender with it.
        starts.iter().for_each(drop);
        crate::monitor::eventually(|| supervisor.check_running().is_ok());
    }
}
