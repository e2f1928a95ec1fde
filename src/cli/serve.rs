//! `insitu serve`, `list` and `drop`.

use std::path::PathBuf;

use clap::Args;

use super::common::Machine;
use super::target::Remote;
use super::terminal::{self, say};
use crate::Client;
use crate::error::{Result, shown};
use crate::server::{self, Settings};

/// Serve indexes over gRPC and HTTP, on one port
#[derive(Args)]
#[command(after_help = "Examples:
  insitu serve sift
  INSITU_API_KEY=secret insitu serve indexes --listen 0.0.0.0:7700 --tls-cert cert.pem --tls-key key.pem")]
pub(super) struct Serve {
    /// An index, which is served under its folder's name, or a folder of indexes
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    #[command(flatten)]
    settings: Settings,
}

impl Serve {
    pub(super) fn run(self, machine: &Machine) -> Result<()> {
        server::serve_folder(&self.folder, complete(self.settings, machine)?)
    }
}

/// Adds the file's settings, and starts the log that they ask for.
pub(super) fn complete(mut settings: Settings, machine: &Machine) -> Result<Settings> {
    (settings.threads, settings.device) = (machine.threads, machine.device.map(|device| device.to_string()));
    let settings = settings.with_file()?;
    terminal::start_service_log(settings.log_level.as_deref(), settings.log_format)?;
    Ok(settings)
}

/// Name the indexes of a server
#[derive(Args)]
#[command(after_help = "Example:
  insitu list http://127.0.0.1:7700")]
pub(super) struct List {
    /// The server: http://HOST:PORT
    url: String,
    #[command(flatten)]
    remote: Remote,
}

impl List {
    pub(super) fn run(self) -> Result<()> {
        Client::list(&self.url, &self.remote.options())?.iter().try_for_each(|name| say!("{}", shown(name.as_ref())))
    }
}

/// Remove an index from a server, with all its vectors
#[derive(Args)]
#[command(after_help = "Example:
  insitu drop http://127.0.0.1:7700/docs")]
pub(super) struct Drop {
    /// The index: http://HOST:PORT/NAME
    url: String,
    #[command(flatten)]
    remote: Remote,
}

impl Drop {
    pub(super) fn run(self) -> Result<()> {
        Client::drop_index(&self.url, &self.remote.options())?;
        terminal::note(format_args!("dropped {}", shown(self.url.as_ref())));
        Ok(())
    }
}
