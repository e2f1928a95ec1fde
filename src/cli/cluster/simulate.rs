//! `insitu cluster simulate`: partitions a local index as a cluster would, and reports for each number of shards how
//! many a query touches (the fan-out), the load imbalance, the network traffic and the recall.

use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;

use crate::SearchOptions;
use crate::cli::common::{GlobalArgs, ReadArgs, count, neighbors, read_queries};
use crate::cli::recall::{as_truth, score};
use crate::cli::terminal::{self, say};
use crate::error::{At, Result, folder_of};
use crate::monitor::Monitor;

/// Simulate on this machine how queries would spread over a number of shards
#[derive(Args)]
#[command(after_help = "It writes a partitioned copy beside the index, which needs as much space as the index.")]
pub(super) struct Simulate {
    /// The index's folder
    index: PathBuf,
    /// A file of queries
    queries: PathBuf,
    /// Numbers of shards, each with one replica
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "4,16,64", value_parser = count(4096))]
    shards: Vec<usize>,
    /// Neighbors for each query
    #[arg(short, default_value_t = 10, value_parser = neighbors())]
    k: usize,
    /// The recall target
    #[arg(long, value_name = "R", default_value_t = 0.95, value_parser = SearchOptions::parse_recall)]
    recall: f64,
    #[command(flatten)]
    read_args: ReadArgs,
}

impl Simulate {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let (index, options) = (global.open(&self.index)?, SearchOptions::default().recall(self.recall));
        let queries = read_queries(&self.queries, &index.info(), &self.read_args)?;
        let truth = as_truth(&index.search(&queries, self.k, &SearchOptions::default().recall(1.0))?, self.k);
        let (workers, monitor) = (global.workers()?, Arc::new(Monitor::new(Some(terminal::progress()))));
        say!("A simulation, with no network.\nshards  fan-out  busiest/mean  bytes a query  recall")?;
        for &shards in &self.shards {
            let folder =
                tempfile::Builder::new().prefix(".simulating").tempdir_in(folder_of(&self.index)).at(&self.index)?;
            let forecast = crate::cluster::simulate(
                &index.version(),
                &queries,
                (self.k, options.params()),
                shards,
                folder.path(),
                &workers,
                &monitor,
            )?;
            let (correct, expected) = score(&forecast.found, &truth, 0, self.k);
            say!(
                "{shards:6}{:9.2}{:14.2}{:15.0}{:8.4}",
                forecast.fan_out,
                forecast.busiest,
                forecast.bytes,
                correct as f64 / expected.max(1) as f64
            )?;
        }
        Ok(())
    }
}
