//! Exponential back-off with jitter, for every loop that tries again after a failure.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

/// A random number from 0 to 1.
pub(crate) fn jitter() -> f64 {
    f64::from(RandomState::new().hash_one(0) as u16) / 65_536.0
}

/// Delays that double from `shortest` up to `longest`. Each is scaled by a random factor from 0.5 to 1.5, so that
/// nodes that failed together do not try again together.
pub(crate) struct Backoff {
    shortest: Duration,
    longest: Duration,
    next: Duration,
}

impl Backoff {
    pub(crate) fn new(shortest: Duration, longest: Duration) -> Self {
        Self { shortest, longest, next: shortest }
    }

    pub(crate) fn next_delay(&mut self) -> Duration {
        let delay = self.next.mul_f64(0.5 + jitter());
        self.next = (self.next * 2).min(self.longest);
        delay
    }

    pub(crate) async fn wait(&mut self) {
        tokio::time::sleep(self.next_delay()).await;
    }

    /// Starts again from the shortest delay, after a success.
    pub(crate) fn reset(&mut self) {
        self.next = self.shortest;
    }
}
