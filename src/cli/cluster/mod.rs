//! `insitu cluster`: publishes indexes to a cluster, and runs its nodes.
//!
//! A shard node holds some of each index's IVF lists and scans them. A coordinator serves clients and fans their
//! queries out to the shards. One elected compactor has them merge recent writes into new index files. Metadata is kept in
//! etcd, and files in an object store.

mod recover;
mod simulate;
mod status;

use std::path::PathBuf;
use std::sync::Arc;

use clap::{Args, Subcommand};

use super::common::{GlobalArgs, check_folder, count};
use super::{serve, terminal};
use crate::cluster::{self, Cluster, ClusterOptions, PeerOptions, Role, Session, ShardOptions};
use crate::error::{At, Result, printable};
use crate::monitor::Monitor;
use crate::rpc::listener::{run_node, stop_signal};
use crate::rpc::unique_id;
use crate::server::{self, LogFormat, Settings};

/// Shard indexes over hosts, with etcd and an object store
#[derive(Args)]
#[command(after_help = "Example, with the same --etcd and --store for each:
  insitu cluster shard --etcd http://127.0.0.1:2379 --store /shared --cache cache-1 --listen 127.0.0.1:7701
  insitu cluster coordinator --etcd http://127.0.0.1:2379 --store /shared
  insitu cluster publish sift --name sift --etcd http://127.0.0.1:2379 --store /shared")]
pub(super) struct ClusterCommand {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Publish(Publish),
    Shard(Shard),
    Coordinator(Box<Coordinator>),
    Compactor(Compactor),
    Status(status::Status),
    Recover(recover::Recover),
    Simulate(simulate::Simulate),
}

impl ClusterCommand {
    /// Whether the subcommand runs a long-lived node, which configures its own logging.
    pub(super) fn is_service(&self) -> bool {
        matches!(self.command, Command::Shard(_) | Command::Coordinator(_) | Command::Compactor(_))
    }

    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        match self.command {
            Command::Publish(command) => command.run(global),
            Command::Shard(command) => command.run(global),
            Command::Coordinator(command) => command.run(global),
            Command::Compactor(command) => command.run(global),
            Command::Status(command) => command.run(),
            Command::Recover(command) => command.run(),
            Command::Simulate(command) => command.run(global),
        }
    }
}

/// Upload an index, and wait until the shards serve it
#[derive(Args)]
struct Publish {
    /// The index's folder, or the s3:// or file:// URL that it was built at
    index: PathBuf,
    /// The index's name in the cluster
    #[arg(long)]
    name: String,
    /// How many nodes hold each list
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = count(16))]
    replicas: usize,
    /// Where to partition a folder's index for the shards, which needs as much space as the index [default: beside the index]
    #[arg(long, value_name = "DIR")]
    scratch: Option<PathBuf>,
    #[command(flatten)]
    cluster_options: ClusterOptions,
}

impl Publish {
    fn run(self, global: &GlobalArgs) -> Result<()> {
        check_folder(&self.index)?;
        let (workers, monitor) = (global.workers()?, Arc::new(Monitor::new(Some(terminal::progress()))));
        let served = run_node(1, async {
            cluster::publish(
                &*Cluster::join(&self.cluster_options, workers)?,
                &self.index,
                &self.name,
                self.replicas,
                self.scratch.as_deref(),
                monitor,
            )
            .await
        })?;
        let caveat = if served { "" } else { ", but no shards serve all of it yet; see `insitu cluster status`" };
        terminal::note(format_args!("published {} as {:?}{caveat}", printable(&self.index), self.name));
        Ok(())
    }
}

#[derive(Args)]
#[command(next_help_heading = "Monitoring")]
struct LogArgs {
    /// error, warn, info or debug [default: info]
    #[arg(long, env = "INSITU_LOG", value_name = "LEVEL")]
    log_level: Option<String>,
    /// The format of log lines [default: text]
    #[arg(long, env = "INSITU_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

/// Hold some of each index's lists, and scan them for coordinators
#[derive(Args)]
struct Shard {
    #[command(flatten)]
    options: ShardOptions,
    #[command(flatten)]
    cluster_options: ClusterOptions,
    #[command(flatten)]
    logging: LogArgs,
}

impl Shard {
    fn run(self, global: &GlobalArgs) -> Result<()> {
        global.start_service_log(self.logging.log_level.as_deref(), self.logging.log_format)?;
        let workers = global.workers()?;
        run_node(workers.threads(), async {
            cluster::run_shard(Cluster::join(&self.cluster_options, workers)?, &self.options, stop_signal()?).await
        })
    }
}

/// Serve the cluster's indexes to clients, with the same API as `insitu serve`
#[derive(Args)]
struct Coordinator {
    /// How many nodes hold each list of an index that is created through this coordinator
    #[arg(long, env = "INSITU_REPLICAS", value_name = "N", default_value_t = 2, value_parser = count(16))]
    replicas: usize,
    /// Leave compaction to other nodes
    #[arg(long)]
    no_compactor: bool,
    /// Where this node keeps temporary files while it is the compactor [default: a temporary folder]
    #[arg(long, env = "INSITU_CACHE", value_name = "DIR")]
    cache: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    cluster_options: ClusterOptions,
    #[command(flatten)]
    peers: PeerOptions,
}

impl Coordinator {
    fn run(self, global: &GlobalArgs) -> Result<()> {
        let settings = serve::resolve_settings(self.settings, global)?;
        let temporary =
            (self.cache.is_none() && !self.no_compactor).then(|| tempfile::Builder::new().prefix("insitu-").tempdir());
        let temporary = temporary.transpose().at(&std::env::temp_dir())?;
        let cache =
            self.cache.as_deref().filter(|_| !self.no_compactor).or(temporary.as_ref().map(tempfile::TempDir::path));
        server::serve_cluster(&self.cluster_options, &self.peers, self.replicas, cache, settings)
    }
}

/// Run only as a candidate for compactor; coordinators are candidates too, unless given --no-compactor
#[derive(Args)]
struct Compactor {
    /// A folder for temporary files, which no other node uses
    #[arg(long, env = "INSITU_CACHE", value_name = "DIR")]
    cache: PathBuf,
    #[command(flatten)]
    cluster_options: ClusterOptions,
    #[command(flatten)]
    peers: PeerOptions,
    #[command(flatten)]
    logging: LogArgs,
}

impl Compactor {
    fn run(self, global: &GlobalArgs) -> Result<()> {
        global.start_service_log(self.logging.log_level.as_deref(), self.logging.log_format)?;
        let workers = global.compaction_workers()?;
        run_node(1, async {
            let (cluster, stop) = (Cluster::join(&self.cluster_options, workers)?, stop_signal()?);
            let session = Session::start(&cluster, format!("compactor-{}", &unique_id()[..8]), Role::Compactor)?;
            cluster::start_compactor(&cluster, &session, &self.peers, &self.cache)?;
            stop.await;
            cluster.stop_tasks();
            session.end().await;
            Ok(())
        })
    }
}
