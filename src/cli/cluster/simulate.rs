//! `insitu cluster simulate`.

use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;

use crate::SearchOptions;
use crate::cli::common::{Machine, Reading, count, neighbors, read_queries, recall};
use crate::cli::recall::{as_truth, score};
use crate::cli::terminal::{self, say};
use crate::error::{At, Result, folder_of};
use crate::monitor::Monitor;

/// Work out, on this machine, how queries would spread over so many shards
#[derive(Args)]
#[command(after_help = "It cuts a copy of the index beside it, which takes as much room again.")]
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
    #[arg(long, value_name = "R", default_value_t = 0.95, value_parser = recall)]
    recall: f64,
    #[command(flatten)]
    reading: Reading,
}

impl Simulate {
    pub(super) fn run(self, machine: &Machine) -> Result<()> {
        let (index, options) = (machine.open(&self.index)?, SearchOptions::default().recall(self.recall));
        let queries = read_queries(&self.queries, &index.info(), &self.reading)?;
        let truth = as_truth(&index.search(&queries, self.k, &SearchOptions::default().recall(1.0))?, self.k);
        let (workers, monitor) = (machine.workers()?, Arc::new(Monitor::new(Some(terminal::progress()))));
        say!("A simulation, with no network.\nshards  fan-out  busiest/mean  bytes a query  recall")?;
        for &shards in &self.shards {
            let folder =
                tempfile::Builder::new().prefix(".simulating").tempdir_in(folder_of(&self.index)).at(&self.index)?;
            let made = crate::cluster::simulate(
                &index.last_seen(),
                &queries,
                (self.k, options.wish),
                shards,
                folder.path(),
                &workers,
                &monitor,
            )?;
            let (right, wanted) = score(&made.found, &truth, 0, self.k);
            say!(
                "{shards:6}{:9.2}{:14.2}{:15.0}{:8.4}",
                made.fan_out,
                made.busiest,
                made.bytes,
                right as f64 / wanted.max(1) as f64
            )?;
        }
        Ok(())
    }
}
