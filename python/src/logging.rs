//! Forwards the engine's warnings about users' files to the Python logger "insitu", which prints them by default.

use std::io::{self, Write};
use std::sync::Once;

use pyo3::prelude::*;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// A writer that logs each `write` as one Python warning. `tracing` writes a whole message at a time.
struct Logger;

impl Write for Logger {
    fn write(&mut self, message: &[u8]) -> io::Result<usize> {
        Python::try_attach(|py| -> PyResult<()> {
            let logger = py.import("logging")?.call_method1("getLogger", ("insitu",))?;
            logger.call_method1("warning", ("%s", String::from_utf8_lossy(message).trim())).map(drop)
        });
        Ok(message.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Installs the forwarding, once for the process. Logging takes the GIL, but cannot deadlock: users' files are used only
/// while the caller waits with the GIL released.
pub(crate) fn forward_file_warnings() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        let lines = tracing_subscriber::fmt::layer().with_writer(|| Logger).without_time().with_level(false);
        let files = Targets::new().with_target("insitu::formats", Level::WARN);
        let _ = tracing_subscriber::registry().with(files).with(lines.with_target(false)).try_init();
    });
}
