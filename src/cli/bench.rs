//! `insitu bench`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::Args;
use serde::Serialize;

use super::common::{Machine, Overrides, Reading, count, neighbors, read_queries, recall, seconds};
use super::plot;
use super::recall::{as_truth, score};
use super::target::{Place, Target};
use super::terminal::{self, grouped, say};
use crate::error::{Result, refuse, shown};
use crate::formats::{NeighborTable, read_neighbors};
use crate::search::StageTimes;
use crate::{SearchOptions, Vectors};

/// Sweep recall against queries a second, by batch size
#[derive(Args)]
#[command(after_help = "Examples:
  insitu bench sift queries.u8bin --truth truth.bin --plot curve.svg
  insitu bench sift queries.u8bin --batch 2048 --recall 0.95 --mode flat --json")]
pub(super) struct Bench {
    #[command(flatten)]
    place: Place,
    /// A file of queries
    queries: PathBuf,
    /// Their exact neighbors [default: found by exact search]
    #[arg(long, value_name = "FILE")]
    truth: Option<PathBuf>,
    /// Neighbors for each query
    #[arg(short, default_value_t = 10, value_parser = neighbors())]
    k: usize,
    /// Queries in each call
    #[arg(long, value_delimiter = ',', default_value = "8,32,256,2048", value_parser = count(1 << 20))]
    batch: Vec<usize>,
    /// Recall targets
    #[arg(long, value_name = "R", value_delimiter = ',', default_value = "0.8,0.9,0.95,0.98,0.99", value_parser = recall)]
    recall: Vec<f64>,
    /// How long to time each point
    #[arg(long, value_name = "S", default_value = "0.5", value_parser = seconds)]
    seconds: Duration,
    /// Send every batch through the actors, N in flight at once; latencies are then of all the queries
    #[arg(long, value_name = "N", value_parser = count(64))]
    in_flight: Option<usize>,
    /// Callers at once, each waiting for its answer before it calls again
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = count(4096))]
    clients: usize,
    /// Draw the curves
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    reading: Reading,
}

/// One batch size at one target.
#[derive(Serialize)]
pub(super) struct Point {
    pub(super) batch: usize,
    target: f64,
    pub(super) recall: f64,
    pub(super) qps: f64,
    /// Latencies of a call.
    p50_ms: f64,
    p90_ms: f64,
    p99_ms: f64,
    /// Each stage's share of the time that a query takes. A server reports these in its metrics instead.
    route_us: f64,
    filter_us: f64,
    verify_us: f64,
}

pub(super) const HEADER: &str =
    " batch  target  recall   queries/s    P50 ms    P90 ms    P99 ms  route us filter us verify us";

impl std::fmt::Display for Point {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:6}{:8}{:8.4}{:>12}", self.batch, self.target, self.recall, grouped(self.qps as u64))?;
        [self.p50_ms, self.p90_ms, self.p99_ms].iter().try_for_each(|time| write!(f, "{time:10.3}"))?;
        [self.route_us, self.filter_us, self.verify_us].iter().try_for_each(|time| write!(f, "{time:10.1}"))
    }
}

/// An index, queries for it and their exact neighbors.
pub(super) struct Course<'a> {
    pub(super) index: &'a Target,
    pub(super) queries: &'a Vectors<'a>,
    pub(super) truth: NeighborTable,
    pub(super) k: usize,
    /// Threads that call at once.
    pub(super) clients: usize,
}

impl Course<'_> {
    /// Runs all queries once for the recall and the stages' shares, then times calls for `duration`.
    pub(super) fn measure(&self, options: &SearchOptions, batch: usize, duration: Duration) -> Result<Point> {
        let (count, batch) = (self.queries.len(), batch.min(self.queries.len()));
        let size = if options.pipeline.is_some() { count } else { batch };
        let search = |first: usize, options| {
            self.index.search(&self.queries.slice(first..count.min(first + size)), self.k, options)
        };
        let times = Arc::new(StageTimes::default());
        let (watched, mut right, mut wanted) = (SearchOptions { times: Some(times.clone()), ..options.clone() }, 0, 0);
        for first in (0..count).step_by(size) {
            let scored = score(&search(first, &watched)?, &self.truth, first, self.k);
            (right, wanted) = (right + scored.0, wanted + scored.1);
        }

        let start = Instant::now();
        let client = |number: usize| {
            let mut latencies = Vec::new();
            for first in (0..=count - size).step_by(size).cycle().skip(number * (count / size) / self.clients) {
                let call = Instant::now();
                search(first, options)?;
                latencies.push(call.elapsed());
                if start.elapsed() >= duration {
                    break;
                }
            }
            Ok(latencies)
        };
        let mut latencies = std::thread::scope(|scope| {
            let others: Vec<_> = (1..self.clients).map(|number| scope.spawn(move || client(number))).collect();
            let own = client(0);
            others
                .into_iter()
                .map(|other| other.join().expect("a search does not panic"))
                .chain([own])
                .collect::<Result<Vec<_>>>()
        })?
        .concat();
        let qps = (latencies.len() * size) as f64 / start.elapsed().as_secs_f64();
        latencies.sort_unstable();
        let [p50_ms, p90_ms, p99_ms] =
            [50, 90, 99].map(|rank| latencies[(latencies.len() * rank).div_ceil(100) - 1].as_secs_f64() * 1e3);
        let total = times.get().iter().sum::<Duration>().max(Duration::from_nanos(1));
        let [route_us, filter_us, verify_us] = times.get().map(|time| time.div_duration_f64(total) * 1e6 / qps);
        let recall = if wanted == 0 { 1.0 } else { right as f64 / wanted as f64 };
        Ok(Point {
            batch,
            target: options.wish.recall,
            recall,
            qps,
            p50_ms,
            p90_ms,
            p99_ms,
            route_us,
            filter_us,
            verify_us,
        })
    }
}

impl Bench {
    pub(super) fn run(mut self, machine: &Machine) -> Result<()> {
        let index = self.place.open(machine)?;
        let queries = read_queries(&self.queries, &index.info()?, &self.reading)?;
        if queries.is_empty() {
            refuse!("{}: there are no queries to time", shown(&self.queries));
        }
        let course = Course {
            truth: self.truth(&index, &queries)?,
            index: &index,
            queries: &queries,
            k: self.k,
            clients: self.clients,
        };
        if self.overrides.probes.is_some() {
            self.recall.drain(..self.recall.len() - 1);
        }
        let mut points = Vec::new();
        if !self.json {
            say!("{HEADER}")?;
        }
        for &batch in &self.batch {
            for &target in &self.recall {
                let options = SearchOptions {
                    pipeline: self.in_flight.map(|depth| (batch, depth)),
                    ..self.overrides.options(target)
                };
                points.push(course.measure(&options, batch, self.seconds)?);
                if !self.json {
                    say!("{}", points[points.len() - 1])?;
                }
            }
        }
        if self.json {
            terminal::print_json(&points)?;
        }
        let title = shown(self.place.index.file_name().unwrap_or_default().as_ref());
        self.plot.map_or(Ok(()), |path| plot::draw(&path, &title, self.k, &points))
    }

    fn truth(&self, index: &Target, queries: &Vectors) -> Result<NeighborTable> {
        let Some(path) = &self.truth else {
            terminal::note(format_args!("finding the exact neighbors of {} queries", grouped(queries.len() as u64)));
            return Ok(as_truth(&index.search(queries, self.k, &SearchOptions::default().recall(1.0))?, self.k));
        };
        let truth = read_neighbors(path)?;
        let rows = truth.ids.len() / truth.k.max(1);
        if truth.k < self.k || rows < queries.len() {
            refuse!(
                "{}: it has {} neighbors for {rows} queries, but {} for {} are needed",
                shown(path),
                truth.k,
                self.k,
                queries.len()
            );
        }
        Ok(truth)
    }
}
