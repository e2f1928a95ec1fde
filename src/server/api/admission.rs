//! Admission control for the reads that do not wait in the search queue: scans, facets, and query trees other than plain
//! dense searches. Each of them holds a thread while it runs.

use tokio::sync::Semaphore;

use crate::error::{Code, Result, fail};

/// There are more running reads than CPUs, because a read also waits for the disk or for shard nodes.
const RUNNING_PER_CPU: usize = 4;
const MIN_RUNNING: usize = 16;
const MAX_RUNNING: usize = 256;
const MAX_WAITING: usize = 1024;

pub(super) struct Admission {
    running: Semaphore,
    /// A permit for each read that is running or waiting.
    admitted: Semaphore,
}

impl Admission {
    fn new(running: usize, waiting: usize) -> Self {
        Self { running: Semaphore::new(running), admitted: Semaphore::new(running + waiting) }
    }

    pub(super) fn for_this_machine() -> Self {
        let cpus = std::thread::available_parallelism().map_or(1, usize::from);
        Self::new((RUNNING_PER_CPU * cpus).clamp(MIN_RUNNING, MAX_RUNNING), MAX_WAITING)
    }

    /// Runs `read` when its turn comes, or refuses it as overloaded if too many are waiting.
    pub(super) async fn run<T>(&self, read: impl Future<Output = Result<T>>) -> Result<T> {
        let Ok(_admitted) = self.admitted.try_acquire() else {
            fail!(Code::Overloaded, "the server is overloaded: too many queries and scans are waiting")
        };
        let _running = self.running.acquire().await;
        read.await
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_read_waits_for_its_turn_and_one_too_many_is_refused() {
        let admission = Admission::new(1, 1);
        let mut running = Box::pin(admission.run(pending::<Result<u8>>()));
        let mut waiting = Box::pin(admission.run(async { Ok(7) }));
        assert!(running.as_mut().now_or_never().is_none() && waiting.as_mut().now_or_never().is_none());
        assert_eq!(admission.run(async { Ok(()) }).now_or_never().unwrap().unwrap_err().code(), Code::Overloaded);
        drop(running);
        assert_eq!(waiting.now_or_never().unwrap().unwrap(), 7);
    }
}
