//! Warnings about users' files. A build reads its input up to three times, and must log each warning only once.

use std::cell::RefCell;
use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use crate::monitor::locked;

thread_local! {
    /// Set while this thread is inside [`LoggedWarnings::skip_repeats`].
    static CURRENT: RefCell<Option<LoggedWarnings>> = const { RefCell::new(None) };
}

/// The warnings that have been logged about one input. Clones share the set.
#[derive(Clone, Debug, Default)]
pub(crate) struct LoggedWarnings(Arc<Mutex<HashSet<String>>>);

impl LoggedWarnings {
    /// Runs `read`, which opens or reads the input. A warning that it raises is logged only if it is not yet in this set.
    pub fn skip_repeats<T>(&self, read: impl FnOnce() -> T) -> T {
        /// Puts the previous set back, even if `read` panics.
        struct Restore(Option<LoggedWarnings>);

        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(self.0.take());
            }
        }

        let _restore = Restore(CURRENT.replace(Some(self.clone())));
        read()
    }
}

/// Logs a warning about a file that is being read, unless an earlier read of the same input has logged it.
pub(crate) fn warn(message: String) {
    if CURRENT.with_borrow(|logged| logged.as_ref().is_none_or(|logged| locked(&logged.0).insert(message.clone()))) {
        tracing::warn!("{message}");
    }
}
