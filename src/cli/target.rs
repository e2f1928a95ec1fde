//! The `INDEX|URL` argument, which lets one command work on an index in a local folder or on a server.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::common::{GlobalArgs, seconds};
use crate::error::{Result, printable, refuse};
use crate::rpc::{Address, Key};
use crate::{Client, ConnectOptions, Handle, Index};

// The options for connecting to a server.
#[derive(Args)]
#[command(next_help_heading = "Reaching a server")]
pub(super) struct ConnectArgs {
    /// The server's API key. Prefer the environment variable, since other users can see a command line
    #[arg(long, env = "INSITU_API_KEY", hide_env_values = true, value_name = "KEY")]
    api_key: Option<Key>,
    /// Seconds that each request may take, with its retries
    #[arg(long, value_name = "S", default_value = "60", value_parser = seconds)]
    timeout: Duration,
    /// Trust this PEM certificate authority for https, in place of the system's
    #[arg(long, env = "INSITU_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// A PEM client certificate, for a server that asks for one
    #[arg(long, value_name = "FILE", requires = "client_key")]
    client_cert: Option<PathBuf>,
    /// The client certificate's PEM private key
    #[arg(long, value_name = "FILE", requires = "client_cert")]
    client_key: Option<PathBuf>,
}

impl ConnectArgs {
    pub(super) fn options(&self) -> ConnectOptions {
        let identity = self.client_cert.clone().zip(self.client_key.clone());
        ConnectOptions {
            key: self.api_key.clone(),
            timeout: self.timeout,
            ca: self.ca.clone(),
            identity,
            ..Default::default()
        }
    }
}

// The option for searching a local index from disk.
#[derive(Args)]
#[command(next_help_heading = "Machine")]
pub(super) struct CacheArgs {
    /// Search from disk within this much memory, such as 256MiB [default: map the files into memory]
    #[arg(long, value_name = "SIZE", value_parser = crate::server::size)]
    cache_size: Option<u64>,
}

// Where an index is, and how to connect if that is on a server.
#[derive(Args)]
pub(super) struct Location {
    /// The index's folder, or its URL: http://HOST:PORT/NAME
    #[arg(value_name = "INDEX|URL")]
    pub(super) index: PathBuf,
    #[command(flatten)]
    pub(super) connect_args: ConnectArgs,
}

impl Location {
    pub(super) fn url(&self) -> Option<&str> {
        self.index.to_str().filter(|text| Address::is_url(text))
    }

    pub(super) fn open(&self, global: &GlobalArgs) -> Result<Target> {
        self.connect().unwrap_or_else(|| global.open(&self.index).map(Target::from))
    }

    /// Opens the index for a command that searches it.
    pub(super) fn open_to_search(&self, global: &GlobalArgs, cache_args: &CacheArgs) -> Result<Target> {
        match cache_args.cache_size {
            None => self.open(global),
            Some(_) if self.url().is_some() => {
                refuse!("--cache-size is for a local index; give it to the server instead")
            }
            size => global.open_with_cache(&self.index, size).map(Target::from),
        }
    }

    /// Opens the index for a command that writes. For a local index, Ctrl-C is caught so that the command can clean up.
    pub(super) fn open_to_write(&self, global: &GlobalArgs) -> Result<Target> {
        self.connect().unwrap_or_else(|| global.open_to_write(&self.index).map(Target::from))
    }

    /// Connects to the server. Returns `None` if the index is a local folder.
    fn connect(&self) -> Option<Result<Target>> {
        self.url().map(|url| {
            Client::connect(url, &self.connect_args.options())
                .map(|client| Target { handle: client.handle().clone(), local: None })
        })
    }
}

impl std::fmt::Display for Location {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&printable(&self.index))
    }
}

/// An open index, local or remote. It dereferences to [`Handle`], which has the calls that both kinds offer.
pub(super) struct Target {
    handle: Handle,
    local: Option<Index>,
}

impl From<Index> for Target {
    fn from(index: Index) -> Self {
        Self { handle: index.handle().clone(), local: Some(index) }
    }
}

impl std::ops::Deref for Target {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        &self.handle
    }
}

impl Target {
    /// Waits for a local index's background compaction, which would otherwise be abandoned when this process exits.
    pub(super) fn settle(&self) {
        if let Some(Err(error)) = self.local.as_ref().map(Index::settle) {
            tracing::warn!("the write is stored, but the compaction after it was not finished: {error}");
        }
    }
}
