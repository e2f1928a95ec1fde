//! `insitu bench`: measures recall, throughput and latency for every combination of batch size and recall target.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::common::{GlobalArgs, ReadArgs, count, neighbors, read_queries, seconds};
use super::measure::{HEADER, Workload};
use super::plot;
use super::recall::as_truth;
use super::target::{CacheArgs, Location, Target};
use super::terminal::{self, say, with_commas};
use crate::error::{Result, printable, refuse};
use crate::formats::{NeighborTable, read_neighbors};
use crate::named::one_of;
use crate::{Mode, SearchOptions, Vectors};

/// Measure recall against queries a second, by batch size
#[derive(Args)]
#[command(after_help = "Examples:
  insitu bench sift queries.u8bin --truth truth.bin --plot curve.svg
  insitu bench sift queries.u8bin --batch 2048 --recall 0.95 --mode flat --json")]
pub(super) struct Bench {
    #[command(flatten)]
    location: Location,
    /// A file of queries
    queries: PathBuf,
    /// The exact neighbors of the queries [default: found by exact search]
    #[arg(long, value_name = "FILE")]
    truth: Option<PathBuf>,
    /// Neighbors for each query
    #[arg(short, default_value_t = 10, value_parser = neighbors())]
    k: usize,
    /// Queries in each call
    #[arg(long, value_delimiter = ',', default_value = "8,32,256,2048", value_parser = count(1 << 20))]
    batch: Vec<usize>,
    /// Recall targets
    #[arg(long, value_name = "R", value_delimiter = ',', default_value = "0.8,0.9,0.95,0.98,0.99", value_parser = SearchOptions::parse_recall)]
    recall: Vec<f64>,
    /// How long to time each point
    #[arg(long, value_name = "S", default_value = "0.5", value_parser = seconds)]
    seconds: Duration,
    /// Pipeline the batches, with N in flight at once; each latency then covers all the queries
    #[arg(long, value_name = "N", value_parser = count(64))]
    in_flight: Option<usize>,
    /// Concurrent callers, each waiting for its answer before it calls again
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = count(4096))]
    clients: usize,
    /// Make this many calls a second on a fixed schedule, and count each latency from when the call was due
    #[arg(long, value_name = "N", value_parser = count(1 << 30))]
    rate: Option<usize>,
    /// Draw the curves into this SVG file
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// How probed lists are scanned
    #[arg(long, default_value = "auto", value_parser = one_of::<Mode>(Mode::NAMES))]
    mode: Mode,
    /// Lists to probe, in place of the recall targets; more than there are means all
    #[arg(long, value_name = "P", value_parser = count(usize::MAX))]
    probes: Option<usize>,
    /// Candidates that the PQ filter passes on for exact ranking
    #[arg(long, value_name = "N", value_parser = count(usize::MAX))]
    rerank: Option<usize>,
    #[command(flatten)]
    read_args: ReadArgs,
    #[command(flatten)]
    cache_args: CacheArgs,
}

impl Bench {
    pub(super) fn run(mut self, global: &GlobalArgs) -> Result<()> {
        let index = self.location.open_to_search(global, &self.cache_args)?;
        let queries = read_queries(&self.queries, &index.info()?, &self.read_args)?;
        if queries.is_empty() {
            refuse!("{}: there are no queries to time", printable(&self.queries));
        }
        let workload = Workload {
            truth: self.truth(&index, &queries)?,
            index: &index,
            queries: &queries,
            k: self.k,
            clients: self.clients,
            rate: self.rate,
        };
        // A fixed number of probes overrides the recall target, so one target is enough.
        if self.probes.is_some() {
            self.recall.drain(..self.recall.len() - 1);
        }
        let mut points = Vec::new();
        if !self.json {
            say!("{HEADER}")?;
        }
        for &batch in &self.batch {
            for &target in &self.recall {
                let options = SearchOptions { probes: self.probes, rerank: self.rerank, ..Default::default() };
                points.push(workload.measure(
                    &options.recall(target).mode(self.mode),
                    batch,
                    self.in_flight,
                    self.seconds,
                )?);
                if !self.json {
                    say!("{}", points[points.len() - 1])?;
                }
            }
        }
        if self.json {
            terminal::print_json(&points)?;
        }
        let title = printable(self.location.index.file_name().unwrap_or_default().as_ref());
        self.plot.map_or(Ok(()), |path| plot::draw(&path, &title, self.k, &points))
    }

    /// Reads the ground truth from `--truth`, or else computes it by exact search.
    fn truth(&self, index: &Target, queries: &Vectors) -> Result<NeighborTable> {
        let Some(path) = &self.truth else {
            terminal::note(format_args!(
                "finding the exact neighbors of {} queries",
                with_commas(queries.len() as u64)
            ));
            return Ok(as_truth(&index.search(queries, self.k, SearchOptions::default().recall(1.0))?, self.k));
        };
        if index.info()?.id_type == crate::IdType::Str {
            refuse!("a file of neighbors has integer ids, but the index has string ids; leave --truth out");
        }
        let truth = read_neighbors(path)?;
        let rows = truth.ids.len() / truth.k.max(1);
        if truth.k < self.k || rows < queries.len() {
            refuse!(
                "{}: it has {} neighbors for {rows} queries, but {} for {} are needed",
                printable(path),
                truth.k,
                self.k,
                queries.len()
            );
        }
        Ok(truth)
    }
}
