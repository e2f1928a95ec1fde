//! `insitu serve`, `list` and `drop`.

use std::path::PathBuf;

use clap::Args;

use super::common::GlobalArgs;
use super::target::ConnectArgs;
use super::terminal::{self, say};
use crate::Client;
use crate::error::{Result, printable};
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
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        server::serve_folder(&self.folder, resolve_settings(self.settings, global)?)
    }
}

/// Fills in `settings` from the global options and the `--config` file, and starts logging as they specify.
pub(super) fn resolve_settings(mut settings: Settings, global: &GlobalArgs) -> Result<Settings> {
    (settings.threads, settings.device) = (global.threads, global.device.map(|device| device.to_string()));
    let settings = settings.with_config_file()?;
    global.start_service_log(settings.log_level.as_deref(), settings.log_format)?;
    Ok(settings)
}

/// List the indexes of a server
#[derive(Args)]
#[command(after_help = "Example:
  insitu list http://127.0.0.1:7700")]
pub(super) struct List {
    /// The server: http://HOST:PORT
    url: String,
    #[command(flatten)]
    connect_args: ConnectArgs,
}

impl List {
    pub(super) fn run(self) -> Result<()> {
        Client::list(&self.url, &self.connect_args.options())?
            .iter()
            .try_for_each(|name| say!("{}", printable(name.as_ref())))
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
    connect_args: ConnectArgs,
}

impl Drop {
    pub(super) fn run(self) -> Result<()> {
        Client::drop_index(&self.url, &self.connect_args.options())?;
        terminal::note(format_args!("dropped {}", printable(self.url.as_ref())));
        Ok(())
    }
}
