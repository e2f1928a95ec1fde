//! Command-line options of cluster nodes: where etcd and the object store are, and the credentials for etcd and for
//! calls between nodes. The comments on the fields are the `--help` text.

use std::path::PathBuf;

use clap::Args;

use crate::rpc::Key;

#[derive(Args)]
#[command(about = None, long_about = None, next_help_heading = "Cluster")]
pub(crate) struct EtcdOptions {
    /// The URL of each member of etcd, with commas between
    #[arg(long = "etcd", env = "INSITU_ETCD", value_name = "URL")]
    pub(crate) urls: String,
    /// The cluster's name, if one etcd holds several
    #[arg(long, env = "INSITU_CLUSTER", value_name = "NAME", default_value = "insitu")]
    pub(crate) cluster: String,
    /// The user to sign in to etcd as
    #[arg(long, env = "INSITU_ETCD_USER", value_name = "NAME", requires = "etcd_password")]
    pub(crate) etcd_user: Option<String>,
    /// That user's password
    #[arg(long, env = "INSITU_ETCD_PASSWORD", hide_env_values = true, value_name = "KEY", requires = "etcd_user")]
    pub(crate) etcd_password: Option<Key>,
    /// Trust this PEM authority for etcd's https, in place of the system's
    #[arg(long, env = "INSITU_ETCD_CA", value_name = "FILE")]
    pub(crate) etcd_ca: Option<PathBuf>,
    /// A PEM certificate to show etcd
    #[arg(long, env = "INSITU_ETCD_CERT", value_name = "FILE", requires = "etcd_key")]
    pub(crate) etcd_cert: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, env = "INSITU_ETCD_KEY", value_name = "FILE", requires = "etcd_cert")]
    pub(crate) etcd_key: Option<PathBuf>,
}

#[derive(Args)]
#[command(about = None, long_about = None, next_help_heading = "Cluster")]
pub(crate) struct ClusterOptions {
    #[command(flatten)]
    pub(crate) etcd: EtcdOptions,
    /// s3://BUCKET/PREFIX, with the usual AWS_ variables, or a folder that all nodes share
    #[arg(long, env = "INSITU_STORE", value_name = "URL")]
    pub(crate) store: String,
}

#[derive(Args)]
#[command(about = None, long_about = None, next_help_heading = "Between nodes")]
pub(crate) struct PeerOptions {
    /// Keys that shards take, with commas between. A coordinator or a compactor sends the first
    #[arg(long, env = "INSITU_CLUSTER_KEY", hide_env_values = true, value_name = "KEY", value_delimiter = ',')]
    pub(crate) cluster_key: Vec<Key>,
    /// Use mutual TLS, and trust this PEM authority for it
    #[arg(long, env = "INSITU_PEER_CA", value_name = "FILE", requires_all = ["peer_cert", "peer_key"])]
    pub(crate) peer_ca: Option<PathBuf>,
    /// This node's PEM certificate
    #[arg(long, env = "INSITU_PEER_CERT", value_name = "FILE", requires = "peer_ca")]
    pub(crate) peer_cert: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, env = "INSITU_PEER_KEY", value_name = "FILE", requires = "peer_ca")]
    pub(crate) peer_key: Option<PathBuf>,
}

#[derive(Args)]
#[command(about = None, long_about = None, next_help_heading = "Options")]
pub(crate) struct ShardOptions {
    /// A folder of this node's own, for the segments that it serves
    #[arg(long, env = "INSITU_CACHE", value_name = "DIR")]
    pub(crate) cache: PathBuf,
    /// Where to listen; any address but loopback needs --cluster-key or mutual TLS
    #[arg(long, env = "INSITU_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7701")]
    pub(crate) listen: String,
    /// HOST:PORT as coordinators reach it, which also names the node [default: where it listens]
    #[arg(long, env = "INSITU_ADVERTISE", value_name = "ADDR")]
    pub(crate) advertise: Option<String>,
    /// Listen on any address without a key
    #[arg(long)]
    pub(crate) insecure: bool,
    /// After SIGTERM, how long to go on serving while others take over
    #[arg(long, env = "INSITU_DRAIN_TIMEOUT_MS", value_name = "MS", default_value_t = 300_000)]
    pub(crate) drain_timeout_ms: u32,
    #[command(flatten)]
    pub(crate) peers: PeerOptions,
}
