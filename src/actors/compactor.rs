//! The compactor actor of one index. It merges the writes since the last snapshot into a new one, in the background and
//! one job at a time.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::oneshot;

use super::committer::{Committer, Trigger};
use super::compaction_job::Job;
use super::workers::Workers;
use crate::error::{Error, Result, printable};
use crate::monitor::{Monitor, StopOnDrop, locked};
use crate::runtime::{Actor, Backoff, Mailbox};
use crate::vectors::Vectors;

/// The delays before a failed background compaction is tried again.
const MIN_RETRY_BACKOFF: Duration = Duration::from_secs(1);
const MAX_RETRY_BACKOFF: Duration = Duration::from_secs(64);

pub(super) enum Task {
    /// Compact, if the current version meets this condition.
    CompactIf(Trigger),
    /// Compact, and calibrate on these queries.
    Tune(Vectors<'static>),
}

pub(super) enum Message {
    /// A write may have reached the threshold for a background compaction.
    Check,
    /// A task that a caller waits for, and can cancel through the monitor.
    Run(Task, Arc<Monitor>, oneshot::Sender<Result<()>>),
}

/// State that outlives a restart of the actor, and that its writer shares.
#[derive(Default)]
pub(super) struct Control {
    /// Whether a [`Message::Check`] is pending, so that the mailbox holds at most one.
    check_pending: AtomicBool,
    /// The monitor of the job under way, or of the last.
    job: Mutex<Option<Arc<Monitor>>>,
    /// Held while a job's threads use the folder. They can outlive the actor that started them.
    working: Mutex<()>,
    closed: AtomicBool,
}

impl Control {
    /// Whether the caller should send a [`Message::Check`]: a compaction is needed, and no check is pending.
    pub(super) fn claim_check(&self, committer: &Committer) -> bool {
        !self.is_closed() && committer.meets(Trigger::Threshold) && !self.check_pending.swap(true, SeqCst)
    }

    pub(super) fn is_check_pending(&self) -> bool {
        self.check_pending.load(SeqCst)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    /// Cancels the job under way and all later ones, and waits until no job uses the folder.
    pub(super) fn close(&self) {
        self.closed.store(true, SeqCst);
        locked(&self.job).iter().for_each(|job| job.stop());
        drop(locked(&self.working));
    }
}

pub(super) struct Compactor {
    myself: Mailbox<Message>,
    committer: Arc<Committer>,
    control: Arc<Control>,
    workers: Arc<Workers>,
    retry: Backoff,
}

impl Actor for Compactor {
    type Message = Message;

    async fn handle(&mut self, message: Message) {
        match message {
            Message::Check => match self.run(Task::CompactIf(Trigger::Threshold), Arc::default()).await {
                Ok(()) | Err(Error::Interrupted) => {
                    self.retry.reset();
                    self.control.check_pending.store(false, SeqCst);
                }
                Err(error) => {
                    let (delay, folder) = (self.retry.next_delay(), printable(self.committer.directory.path()));
                    tracing::warn!("{folder}: compaction failed, and is tried again in {delay:.1?}: {error}");
                    self.myself.send_after(delay, || Message::Check);
                }
            },
            Message::Run(task, monitor, reply) => drop(reply.send(self.run(task, monitor).await)),
        }
        // The writes made meanwhile may be enough for another compaction.
        if self.control.claim_check(&self.committer) {
            self.myself.send(Message::Check);
        }
    }
}

impl Compactor {
    pub(super) fn new(
        myself: Mailbox<Message>,
        committer: Arc<Committer>,
        control: Arc<Control>,
        workers: Arc<Workers>,
    ) -> Self {
        // After a restart, a pending check was lost with the old mailbox.
        if control.is_check_pending() {
            myself.send(Message::Check);
        }
        Self { myself, committer, control, workers, retry: Backoff::new(MIN_RETRY_BACKOFF, MAX_RETRY_BACKOFF) }
    }

    async fn run(&self, task: Task, monitor: Arc<Monitor>) -> Result<()> {
        let _cancel_if_killed = StopOnDrop(monitor.clone());
        *locked(&self.control.job) = Some(monitor.clone());
        if self.control.is_closed() {
            monitor.stop();
        }
        monitor.check()?;
        let is_urgent = matches!(task, Task::CompactIf(Trigger::WriteStall));
        let tuning = match task {
            Task::CompactIf(trigger) if !self.committer.meets(trigger) => return Ok(()),
            Task::CompactIf(_) => None,
            Task::Tune(queries) => Some(queries),
        };
        let (committer, control) = (self.committer.clone(), self.control.clone());
        let job = move || {
            let _working = locked(&control.working);
            monitor.check()?;
            // If the index has been replaced, that is the cause of any failure, and the error to report.
            let job = Job { committer: &committer, tuning: tuning.as_ref(), is_urgent, monitor: &monitor };
            job.run().or_else(|error| committer.fence.check().and(Err(error)))
        };
        let index_bytes = self.committer.current.load().stored_bytes();
        self.workers.pools.run_compaction(index_bytes, job).await
    }
}
