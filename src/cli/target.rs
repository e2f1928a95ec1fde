//! An index that a command works on: a folder, or a URL.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::common::{Machine, seconds};
use crate::error::{Result, shown};
use crate::index::Parts;
use crate::rpc::{Address, Key};
use crate::{Attributes, Client, ConnectOptions, Filter, Index, Info, Neighbors, SearchOptions, Vectors};

#[derive(Args)]
#[command(next_help_heading = "Reaching a server")]
pub(super) struct Remote {
    /// The server's key. Other users can see a command line
    #[arg(long, env = "INSITU_API_KEY", hide_env_values = true, value_name = "KEY")]
    api_key: Option<Key>,
    /// Seconds that each request may take, with its retries
    #[arg(long, value_name = "S", default_value = "60", value_parser = seconds)]
    timeout: Duration,
    /// Trust this PEM authority for https, in place of the system's
    #[arg(long, env = "INSITU_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// A PEM certificate, for a server that asks for one
    #[arg(long, value_name = "FILE", requires = "client_key")]
    client_cert: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", requires = "client_cert")]
    client_key: Option<PathBuf>,
}

impl Remote {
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

#[derive(Args)]
pub(super) struct Place {
    /// The index's folder, or its URL: http://HOST:PORT/NAME
    #[arg(value_name = "INDEX|URL")]
    pub(super) index: PathBuf,
    #[command(flatten)]
    pub(super) remote: Remote,
}

impl Place {
    pub(super) fn url(&self) -> Option<&str> {
        self.index.to_str().filter(|text| Address::is_url(text))
    }

    pub(super) fn open(&self, machine: &Machine) -> Result<Target> {
        self.connect().unwrap_or_else(|| machine.open(&self.index).map(Target::Folder))
    }

    pub(super) fn open_to_write(&self, machine: &Machine) -> Result<Target> {
        self.connect().unwrap_or_else(|| machine.open_to_write(&self.index).map(Target::Folder))
    }

    fn connect(&self) -> Option<Result<Target>> {
        self.url().map(|url| Client::connect(url, &self.remote.options()).map(Target::Url))
    }
}

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&shown(&self.index))
    }
}

pub(super) enum Target {
    Folder(Index),
    Url(Client),
}

/// Declares the calls that both kinds have.
macro_rules! either {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)+) => {$(
        pub(super) fn $name(&self, $($argument: $type),*) -> Result<$result> {
            match self {
                Self::Folder(index) => index.$name($($argument),*),
                Self::Url(client) => client.$name($($argument),*),
            }
        }
    )+};
}

impl Target {
    either! {
        fn search(queries: &Vectors, k: usize, options: &SearchOptions) -> Neighbors;
        fn upsert_with(ids: &[u64], vectors: &Vectors, attributes: &[Attributes]) -> ();
        fn set_attributes(ids: &[u64], attributes: &[Attributes]) -> ();
        fn count(filter: &Filter) -> u64;
        fn delete_matching(filter: &Filter) -> u64;
        fn delete(ids: &[u64]) -> u64;
        fn look_up(ids: &[u64], parts: Parts) -> (Vectors<'static>, Vec<Attributes>);
        fn compact() -> ();
    }

    pub(super) fn info(&self) -> Result<Info> {
        match self {
            Self::Folder(index) => Ok(index.info()),
            Self::Url(client) => client.info(),
        }
    }

    /// Finishes the compaction that a write made due, where nothing will after this process.
    pub(super) fn settle(&self) {
        if let Self::Folder(index) = self
            && let Err(error) = index.settle()
        {
            tracing::warn!("the write is stored, but the compaction after it was not finished: {error}");
        }
    }
}
