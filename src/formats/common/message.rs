//! Builds the error messages about users' files. Text taken from a file is shortened and escaped, so it is safe to
//! print.

use std::cell::Cell;
use std::fmt::{self, Display};
use std::io;
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::sync::Once;

use crate::error::{Error, Result, abbreviated, printable, quoted, with_commas};

/// Returns early with an [`Error::Invalid`] whose message starts with the file's path.
macro_rules! reject {
    ($path:expr, $($message:tt)*) => { return Err($crate::formats::common::invalid($path, format!($($message)*))) };
}
pub(crate) use reject;

pub(crate) fn invalid(path: &Path, reason: impl Display) -> Error {
    Error::Invalid(format!("{}: {reason}", printable(path)))
}

/// Converts the error of a read: [`Error::Invalid`] if a decompressor found damaged data, and otherwise [`Error::Io`].
pub(crate) fn read_error(path: &Path, source: io::Error) -> Error {
    match source.kind() {
        io::ErrorKind::InvalidData => invalid(path, source),
        _ => Error::Io { path: path.to_owned(), source },
    }
}

/// The position of a row in its file: the row number from 0 and, in a text file, the line number from 1.
#[derive(Clone, Copy)]
pub(crate) struct Location {
    pub row: u64,
    pub line: Option<u64>,
}

impl Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "row {}", self.row)?;
        self.line.map_or(Ok(()), |line| write!(f, " (line {line})"))
    }
}

/// Formats up to 8 names as a quoted, comma-separated list.
pub(crate) fn listed<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    let mut names = names.into_iter();
    let mut parts: Vec<String> = names.by_ref().take(8).map(quoted).collect();
    parts.extend(names.next().map(|_| "...".to_owned()));
    if parts.is_empty() { "none".to_owned() } else { parts.join(", ") }
}

/// The error for a file that holds fewer rows than its header declares.
pub(crate) fn truncated(path: &Path, declared: u64, present: u64) -> Error {
    let hint = if present == 0 { "it is cut short".to_owned() } else { format!("pass --rows {present} to read those") };
    let (declared, present) = (with_commas(declared), with_commas(present));
    invalid(path, format!("the header promises {declared} rows but the file holds {present}; {hint}"))
}

/// Replaces the advice to pass `--rows` in an error, for files of ids and neighbors, to which that option does not
/// apply.
pub(crate) fn without_rows_hint(error: Error) -> Error {
    if let Error::Invalid(message) = &error
        && let Some((cause, _)) = message.rsplit_once("; pass --rows ")
    {
        return Error::Invalid(format!("{cause}; copy or write the file again"));
    }
    error
}

thread_local! {
    /// Whether this thread is inside [`guarded`].
    static GUARDED: Cell<bool> = const { Cell::new(false) };
}

/// Runs a third-party parser, and converts its errors and panics into an error that names the file and its `format`.
pub(crate) fn guarded<T, E: Display>(path: &Path, format: &str, parse: impl FnOnce() -> Result<T, E>) -> Result<T> {
    // The panic hook runs even for a caught panic, and would print it as a crash. Install a hook that is silent inside
    // this function and calls the previous hook elsewhere.
    static QUIET: Once = Once::new();
    QUIET.call_once(|| {
        let earlier = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !GUARDED.get() {
                earlier(info);
            }
        }));
    });
    let outer = GUARDED.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(parse));
    GUARDED.set(outer);
    let cause = match outcome {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(error)) => abbreviated(&error.to_string(), 160).replace(char::is_control, " "),
        Err(_) => "its parts contradict each other".to_owned(),
    };
    reject!(path, "cannot be read as {format} ({cause}); it may be damaged or cut short, so copy or export it again")
}
