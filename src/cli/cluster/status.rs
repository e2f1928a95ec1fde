//! `insitu cluster status`: prints the cluster's state as etcd records it. A slice is the part of an index that is
//! placed on shard nodes as a unit, and a replica's lag is how far it is behind the latest write.

use clap::Args;

use crate::cli::terminal::{self, say, with_commas};
use crate::cluster::{self, EtcdOptions};
use crate::error::{Result, printable};
use crate::rpc::listener::run_node;

/// Show the nodes, and each index's placement, lag and health
#[derive(Args)]
pub(super) struct Status {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    etcd: EtcdOptions,
}

impl Status {
    pub(super) fn run(self) -> Result<()> {
        let status = run_node(1, cluster::Status::read(&self.etcd))?;
        if self.json {
            return terminal::print_json(&status);
        }
        let escaped = |text: &str| printable(text.as_ref());
        let lowercase = |name: &dyn std::fmt::Debug| format!("{name:?}").to_lowercase();
        say!("cluster      {}", lowercase(&status.health))?;
        status.alarms.iter().try_for_each(|alarm| say!("alarm        {alarm}"))?;
        say!("elected      {}", status.compactor.as_deref().map_or("no compactor".into(), escaped))?;
        for node in &status.nodes {
            let trouble =
                node.trouble.as_deref().map_or(String::new(), |trouble| format!(", in trouble: {}", escaped(trouble)));
            say!(
                "{:13}{}{}{trouble}",
                lowercase(&node.role),
                escaped(&node.name),
                if node.draining { ", draining" } else { "" }
            )?;
        }
        for index in &status.indexes {
            let [writes, unmerged] = [index.sequence, index.unfolded].map(with_commas);
            say!(
                "\n{}: {}{}",
                escaped(&index.name),
                lowercase(&index.health),
                if index.moving { ", moving" } else { "" }
            )?;
            say!(
                "  generation {}, {} replicas wanted, {writes} writes of which {unmerged} are not merged",
                index.generation,
                index.replicas
            )?;
            for (slice, number) in index.slices.iter().zip(1..) {
                let node = |(node, lag): (&String, &Option<u64>)| {
                    format!("{} ({})", escaped(node), lag.map_or("not ready".into(), |lag| format!("lag {lag}")))
                };
                let nodes = slice.lag.iter().map(node).reduce(|all, node| format!("{all}, {node}"));
                say!(
                    "  slice {number}: {} rows on {}",
                    with_commas(slice.rows),
                    nodes.as_deref().unwrap_or("no node")
                )?;
            }
        }
        Ok(())
    }
}
