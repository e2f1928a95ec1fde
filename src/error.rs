//! The crate's error type, the error codes that servers report, and helpers for writing error messages.

use std::io;
use std::path::{Path, PathBuf};

use crate::named::named_enum;

/// The result type of every fallible call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, where, and what to do about it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument, a vector or an input file is not acceptable.
    #[error("{0}")]
    Invalid(String),
    /// The operating system refused to read or write a file.
    #[error("{}: {source}", printable(path))]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// The system's reason.
        source: io::Error,
    },
    /// A file of an index is corrupt: it does not hold what was written.
    #[error("{}: the index is damaged: {reason}; restore it from a copy or build it again", printable(path))]
    Damaged {
        /// The damaged file.
        path: PathBuf,
        /// Which check failed.
        reason: String,
    },
    /// The open index was removed or moved, and no other index is at its path.
    #[error("{}: the index was removed or moved, and nothing has replaced it", printable(.0))]
    Removed(PathBuf),
    /// No vector has this id.
    #[error("there is no vector with id {0}")]
    Absent(u64),
    /// No record has this string id.
    #[error("there is no record with id {0:?}")]
    AbsentString(String),
    /// The caller's interrupt callback stopped the work.
    #[error("interrupted")]
    Interrupted,
    /// A fault in the engine. Only the call that reports it is affected.
    #[error("internal error: {0}")]
    Internal(String),
    /// A GPU that was asked for is missing, or failed.
    #[error("{0}")]
    Device(String),
    /// A server refused a call, or could not be reached.
    #[error("{message}")]
    Service {
        /// The kind of failure.
        code: Code,
        /// Its cause.
        message: String,
    },
}

named_enum!(
    /// The kind of an error, as a server names it.
    Code, "error code", {
        /// The request is invalid, and retrying it will not help.
        InvalidArgument = "invalid_argument",
        /// The key is missing or wrong.
        Unauthenticated = "unauthenticated",
        /// The API key or the server's settings do not allow the call.
        PermissionDenied = "permission_denied",
        /// There is no such index, id or route.
        NotFound = "not_found",
        /// The route takes another HTTP method.
        MethodNotAllowed = "method_not_allowed",
        /// A different index has that name.
        AlreadyExists = "already_exists",
        /// The request exceeds a size limit, and must be split.
        TooLarge = "too_large",
        /// The client sent the request too slowly.
        TooSlow = "too_slow",
        /// The server is overloaded. Nothing was applied, and it is safe to retry.
        Overloaded = "overloaded",
        /// A node or service that the call needs is unreachable. Nothing was applied, and it is safe to retry.
        Unavailable = "unavailable",
        /// The deadline passed.
        DeadlineExceeded = "deadline_exceeded",
        /// The caller cancelled the call or disconnected.
        Cancelled = "cancelled",
        /// A write was applied whole or not at all, and it is not known which.
        OutcomeUnknown = "outcome_unknown",
        /// A file could not be read or written, as when the disk is full.
        Storage = "storage",
        /// A file of the index is damaged.
        Damaged = "damaged",
        /// A fault in the engine.
        Internal = "internal",
    }
);

impl Error {
    /// The kind of the error, whether it arose here or on a server.
    pub fn code(&self) -> Code {
        match self {
            Self::Invalid(_) => Code::InvalidArgument,
            Self::Io { .. } => Code::Storage,
            Self::Damaged { .. } => Code::Damaged,
            Self::Removed(_) | Self::Absent(_) | Self::AbsentString(_) => Code::NotFound,
            Self::Interrupted => Code::Unavailable,
            Self::Internal(_) | Self::Device(_) => Code::Internal,
            Self::Service { code, .. } => *code,
        }
    }

    pub(crate) fn damaged(path: &Path, reason: impl ToString) -> Self {
        Self::Damaged { path: path.to_owned(), reason: reason.to_string() }
    }

    /// Copies the error, to report one failure to several callers. `Error` is not `Clone` because `io::Error` is not.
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
            Self::Removed(path) => Self::Removed(path.clone()),
            Self::Absent(id) => Self::Absent(*id),
            Self::AbsentString(id) => Self::AbsentString(id.clone()),
            Self::Interrupted => Self::Interrupted,
            Self::Internal(message) => Self::Internal(message.clone()),
            Self::Device(message) => Self::Device(message.clone()),
            Self::Service { code, message } => Self::Service { code: *code, message: message.clone() },
        }
    }
}

/// Returns early with [`Error::Invalid`] and a formatted message.
macro_rules! refuse {
    ($($message:tt)*) => { return Err($crate::error::Error::Invalid(format!($($message)*))) };
}
pub(crate) use refuse;

/// Returns early with [`Error::Service`], given a [`Code`] and a formatted message.
macro_rules! fail {
    ($code:expr, $($message:tt)*) => { return Err($crate::error::Error::Service { code: $code, message: format!($($message)*) }) };
}
pub(crate) use fail;

/// Adds `.at(path)` to I/O results, which turns a failure into an [`Error::Io`] that names the file.
pub(crate) trait At<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|source| Error::Io { path: path.to_owned(), source })
    }
}

/// The parent folder of `path`, or `.` if it has none.
pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Formats a path for a message. Control characters are escaped, so that it cannot send escape sequences to a terminal.
pub(crate) fn printable(path: &Path) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
    path.to_string_lossy().chars().map(escape).collect()
}

/// Truncates `text` to `max_chars` characters, and appends `...` if any were removed.
pub(crate) fn abbreviated(text: &str, max_chars: usize) -> String {
    text.char_indices().nth(max_chars).map_or_else(|| text.to_owned(), |(end, _)| format!("{}...", &text[..end]))
}

/// Formats a user's text for a message: truncated to 40 characters, escaped and in quotes.
pub(crate) fn quoted(text: &str) -> String {
    format!("{:?}", abbreviated(text, 40))
}

/// Formats a number with thousands separators, as in `1,234,567`.
pub(crate) fn with_commas(count: u64) -> String {
    let digits = count.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}
