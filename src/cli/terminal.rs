//! The command's use of the terminal: output, the progress bar, logging, and Ctrl-C.

use std::fmt::Arguments;
use std::io::Write;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{fmt, registry};

pub(super) use crate::error::with_commas;
use crate::error::{At, Result, refuse};
use crate::monitor::{Interrupt, Progress};
use crate::server::LogFormat;

/// The process's one progress bar. It is drawn only if stderr is a terminal, and is cleared before any line is written.
static BAR: LazyLock<ProgressBar> = LazyLock::new(|| ProgressBar::with_draw_target(None, ProgressDrawTarget::stderr()));

/// Writes a line to stdout like `println!`, but returns an error where that would panic.
macro_rules! say {
    ($($line:tt)*) => { $crate::cli::terminal::print(format_args!($($line)*)) };
}
pub(super) use say;

pub(super) fn print(line: Arguments) -> Result<()> {
    clear_progress();
    writeln!(std::io::stdout(), "{line}").at(Path::new("stdout"))
}

pub(super) fn print_json(value: &impl serde::Serialize) -> Result<()> {
    say!("{}", serde_json::to_string_pretty(value).expect("plain data always encodes"))
}

/// Writes a status line to stderr. A failure is ignored, since there is nowhere left to report it.
pub(super) fn note(line: Arguments) {
    clear_progress();
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// Starts logging to stderr without timestamps, at the level in `INSITU_LOG` or else at `warn`.
pub(super) fn start_logging() {
    let level = std::env::var("INSITU_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(Level::WARN);
    let stderr = || {
        clear_progress();
        std::io::stderr()
    };
    let lines = fmt::layer().with_writer(stderr).with_target(false).without_time();
    let _ = registry().with(log_filter(level)).with(lines).try_init();
}

/// Starts logging to stderr with timestamps, for a server or a cluster node. The default level is `info`.
pub(super) fn start_service_log(level: Option<&str>, format: Option<LogFormat>) -> Result<()> {
    let Ok(level) = level.unwrap_or("info").parse() else {
        refuse!("the log level must be error, warn, info or debug")
    };
    let (logs, lines) =
        (registry().with(log_filter(level)), fmt::layer().with_writer(std::io::stderr).with_target(false));
    let _ = match format {
        Some(LogFormat::Json) => logs.with(lines.json().flatten_event(true).with_span_list(false)).try_init(),
        _ => logs.with(lines).try_init(),
    };
    Ok(())
}

/// Lets this crate log at `level`, and limits dependencies to warnings and errors. Their detailed logs can show request
/// headers, which hold API keys.
fn log_filter(level: Level) -> Targets {
    Targets::new().with_target("insitu", level).with_default(level.min(Level::WARN))
}

/// A progress callback that shows the current stage in the progress bar, and logs the start of each stage.
pub(super) fn progress() -> Progress {
    let start = Instant::now();
    Arc::new(move |stage, done, total| {
        if BAR.message() != stage {
            tracing::info!("{:.2} s: {stage}", start.elapsed().as_secs_f64());
        }
        if BAR.message() != stage || BAR.is_finished() {
            let template = if total.is_some() {
                "{msg:20} {wide_bar} {percent:>3}% {elapsed}"
            } else {
                "{msg:20} {spinner} {elapsed}"
            };
            BAR.reset();
            BAR.set_style(ProgressStyle::with_template(template).expect("the template is well formed"));
            BAR.set_message(stage);
            if !BAR.is_hidden() {
                BAR.enable_steady_tick(Duration::from_millis(200));
            }
        }
        BAR.update(|state| {
            state.set_len(total.unwrap_or(0));
            state.set_pos(done);
        });
    })
}

pub(super) fn clear_progress() {
    if !BAR.is_finished() {
        BAR.finish_and_clear();
    }
}

/// Installs a handler for Ctrl-C and SIGTERM. The first signal makes the returned callback true, so that work can stop
/// and clean up. A second signal exits at once, with the shell's code for Ctrl-C (130).
pub(super) fn catch_interrupt() -> Interrupt {
    static CAUGHT: AtomicBool = AtomicBool::new(false);
    // If no handler can be set, the signal ends the process as usual.
    let _ = ctrlc::set_handler(|| {
        if CAUGHT.swap(true, Relaxed) {
            std::process::exit(130);
        }
    });
    Arc::new(|| CAUGHT.load(Relaxed))
}
