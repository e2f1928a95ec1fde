//! `insitu cluster recover`: rebuilds a cluster's metadata in etcd from the object store.

use clap::Args;

use crate::cli::terminal::{say, with_commas};
use crate::cluster::{self, ClusterOptions};
use crate::error::{Result, printable};
use crate::rpc::listener::run_node;

/// Fill an empty or rolled-back etcd from the object store
///
/// Every acknowledged write is restored. Nothing is changed if etcd has anything that the store lacks. Running nodes
/// resume by themselves.
#[derive(Args)]
pub(super) struct Recover {
    #[command(flatten)]
    cluster_options: ClusterOptions,
}

impl Recover {
    pub(super) fn run(self) -> Result<()> {
        let report = run_node(1, cluster::recover(&self.cluster_options))?;
        if !report.changed {
            return say!("etcd has all that the store has, so nothing was changed");
        }
        for (name, writes) in &report.recovered {
            say!("recovered {}, up to write {}", printable(name.as_ref()), with_commas(*writes))?;
        }
        report.dropped.iter().try_for_each(|name| say!("removed {}, which had been dropped", printable(name.as_ref())))
    }
}
