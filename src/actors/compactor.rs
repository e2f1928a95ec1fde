//! The actor that compacts one index in the background, a job at a time.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::desk::Desk;
use super::workers::Background;
use crate::build;
use crate::error::{Error, Result, shown};
use crate::monitor::{Monitor, locked};
use crate::store::Version;
use crate::vectors::Vectors;

/// The waits before a failed compaction is tried again, each twice the last.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(64);

pub(super) enum Task {
    /// Compact if this says that the current version needs it.
    If(fn(&Version) -> bool),
    /// Compact, and calibrate on these queries.
    Tune(Vectors<'static>),
}

pub(super) enum Order {
    /// A write may have made a compaction due.
    Nudge,
    Do(Task, Arc<Monitor>, Sender<Result<()>>),
    /// Says when the orders before it are over, and stops.
    Stop(Sender<Result<()>>),
}

/// What the actor shares with its writer.
#[derive(Default)]
pub(super) struct Signals {
    /// Whether a nudge is on its way, so that the mailbox holds at most one.
    pub(super) nudged: AtomicBool,
    /// The job under way, or the last.
    job: Mutex<Option<Arc<Monitor>>>,
    closed: AtomicBool,
}

impl Signals {
    /// Abandons the job under way, and all to come.
    pub(super) fn close(&self) {
        self.closed.store(true, SeqCst);
        locked(&self.job).iter().for_each(|job| job.stop());
    }
}

pub(super) struct Compactor {
    pub(super) desk: Arc<Desk>,
    pub(super) signals: Arc<Signals>,
    pub(super) background: Background,
}

impl Actor for Compactor {
    type Msg = Order;
    /// How long to wait after the next failure.
    type State = Duration;
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<Order>, (): ()) -> Result<Duration, ActorProcessingErr> {
        Ok(FIRST_RETRY)
    }

    async fn handle(
        &self,
        myself: ActorRef<Order>,
        order: Order,
        retry: &mut Duration,
    ) -> Result<(), ActorProcessingErr> {
        match order {
            Order::Nudge => match self.run(Task::If(build::is_due), Arc::default()).await {
                Ok(()) | Err(Error::Interrupted) => {
                    *retry = FIRST_RETRY;
                    self.signals.nudged.store(false, SeqCst);
                }
                Err(error) => {
                    tracing::warn!(
                        "{}: compaction failed, and is tried again in {retry:?}: {error}",
                        shown(&self.desk.folder)
                    );
                    drop(myself.send_after(*retry, || Order::Nudge));
                    *retry = (*retry * 2).min(LAST_RETRY);
                }
            },
            Order::Do(task, monitor, reply) => drop(reply.send(self.run(task, monitor).await)),
            Order::Stop(reply) => {
                myself.stop(None);
                drop(reply.send(Ok(())));
            }
        }
        // Writes made meanwhile may be enough for another.
        if !self.signals.closed.load(SeqCst)
            && build::is_due(&self.desk.current.load())
            && !self.signals.nudged.swap(true, SeqCst)
        {
            myself.send_message(Order::Nudge)?;
        }
        Ok(())
    }
}

impl Compactor {
    async fn run(&self, task: Task, monitor: Arc<Monitor>) -> Result<()> {
        *locked(&self.signals.job) = Some(monitor.clone());
        if self.signals.closed.load(SeqCst) {
            monitor.stop();
        }
        monitor.check()?;
        let tuning = match task {
            Task::If(needed) if !needed(&self.desk.current.load()) => return Ok(()),
            Task::If(_) => None,
            Task::Tune(queries) => Some(queries),
        };
        let desk = self.desk.clone();
        self.background.run(move || compact(&desk, tuning.as_ref(), &monitor)).await
    }
}

fn compact(desk: &Desk, tuning: Option<&Vectors>, monitor: &Arc<Monitor>) -> Result<()> {
    let (version, log) = desk.pin()?;
    // An attempt that failed may have left files under the names that this one uses.
    version.snapshot.manifest.sweep(&desk.folder)?;
    let swapped = build::compact(&version, tuning, &desk.folder, monitor)
        .and_then(|next| desk.swap(&version.snapshot, log, next, monitor));
    if let Err(error) = desk.current.load_full().snapshot.manifest.sweep(&desk.folder) {
        tracing::warn!("old files stay until the next compaction: {error}");
    }
    // Whoever lets go of unlinked files last waits while the system frees them. It should not be a search.
    for _ in 0..if swapped.is_ok() { 200 } else { 0 } {
        if (Arc::strong_count(&version), Arc::strong_count(&version.snapshot)) == (1, 1) {
            break;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    swapped
}
