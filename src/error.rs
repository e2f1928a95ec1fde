//! The one error type of the crate.

use std::io;
use std::path::{Path, PathBuf};

/// The result of anything that can fail here.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, where, and what to do about it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument, a vector or an input file is not acceptable.
    #[error("{0}")]
    Invalid(String),
    /// The operating system refused to read or write a file.
    #[error("{}: {source}", shown(path))]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// The system's reason.
        source: io::Error,
    },
    /// A file of an index is not what was written.
    #[error("{}: the index is damaged: {reason}; restore it from a copy or build it again", shown(path))]
    Damaged {
        /// The damaged file.
        path: PathBuf,
        /// What does not add up.
        reason: String,
    },
    /// No vector has this id.
    #[error("there is no vector with id {0}")]
    Absent(u64),
    /// The caller's interrupt asked for the work to stop.
    #[error("interrupted")]
    Interrupted,
    /// A fault in the engine. Only the call that reports it is affected.
    #[error("internal error: {0}")]
    Internal(String),
}

impl Error {
    pub(crate) fn damaged(path: &Path, reason: impl ToString) -> Self {
        Self::Damaged { path: path.to_owned(), reason: reason.to_string() }
    }

    /// The same error, for another caller that it befell.
    pub(crate) fn duplicate(&self) -> Self {
        match self {
            Self::Invalid(message) => Self::Invalid(message.clone()),
            Self::Io { path, source } => {
                let other = || io::Error::new(source.kind(), source.to_string());
                Self::Io {
                    path: path.clone(),
                    source: source.raw_os_error().map_or_else(other, io::Error::from_raw_os_error),
                }
            }
            Self::Damaged { path, reason } => Self::damaged(path, reason),
            Self::Absent(id) => Self::Absent(*id),
            Self::Interrupted => Self::Interrupted,
            Self::Internal(message) => Self::Internal(message.clone()),
        }
    }
}

/// Returns early with [`Error::Invalid`] and a formatted message.
macro_rules! refuse {
    ($($message:tt)*) => { return Err($crate::error::Error::Invalid(format!($($message)*))) };
}
pub(crate) use refuse;

/// Names the file that an I/O error came from.
pub(crate) trait At<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|source| Error::Io { path: path.to_owned(), source })
    }
}

/// The folder that `path` is in.
pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A path for a message, with control characters escaped so that it cannot steer a terminal.
pub(crate) fn shown(path: &Path) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
    path.to_string_lossy().chars().map(escape).collect()
}
