//! Measures recall, throughput and latency at one operating point, for `insitu bench` and `insitu demo`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde::Serialize;

use super::recall::score;
use super::terminal::with_commas;
use crate::error::Result;
use crate::formats::NeighborTable;
use crate::request::{Execution, Query};
use crate::search::StageTimes;
use crate::{Handle, SearchOptions, Vectors};

/// The measurements for one batch size at one recall target.
#[derive(Serialize)]
pub(super) struct Point {
    pub(super) batch: usize,
    target: f64,
    pub(super) recall: f64,
    pub(super) qps: f64,
    /// Percentiles of the latency of one call.
    p50_ms: f64,
    p90_ms: f64,
    p99_ms: f64,
    /// The time for one query (1 / `qps`), divided among routing, the PQ filter and verification in proportion to their
    /// measured times. All are 0 for a remote index, whose server reports stage times in its metrics.
    route_us: f64,
    filter_us: f64,
    verify_us: f64,
}

/// The two lines of titles for a table of displayed [`Point`]s. The table fits a terminal of 80 columns.
pub(super) const HEADER: &str = concat!(
    "                                 latency of a call, ms    time for a query, us\n",
    " batch target recall queries/s     P50     P90     P99   route  filter  verify",
);

impl std::fmt::Display for Point {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:6} {:6} {:6.4} {:>9}", self.batch, self.target, self.recall, with_commas(self.qps as u64))?;
        let latencies = [self.p50_ms, self.p90_ms, self.p99_ms].map(|time| fit(time, 3));
        let stages = [self.route_us, self.filter_us, self.verify_us].map(|time| fit(time, 1));
        latencies.iter().chain(&stages).try_for_each(|cell| write!(f, " {cell:>CELL_WIDTH$}"))
    }
}

/// The width of a column of times, without the space before it.
const CELL_WIDTH: usize = 7;

/// Formats `time` with up to `max_decimals` decimals, dropping those that would not fit a column.
fn fit(time: f64, max_decimals: usize) -> String {
    let mut texts = (1..=max_decimals).rev().map(|decimals| format!("{time:.decimals$}"));
    texts.find(|text| text.len() <= CELL_WIDTH).unwrap_or_else(|| format!("{time:.0}"))
}

/// An index, queries for it and their exact neighbors.
pub(super) struct Workload<'a> {
    pub(super) index: &'a Handle,
    pub(super) queries: &'a Vectors<'a>,
    pub(super) truth: NeighborTable,
    pub(super) k: usize,
    /// The number of threads that search concurrently. Each waits for its answer before it calls again.
    pub(super) clients: usize,
    /// Calls a second. If it is set, a free client makes the next call when that is due, which is an open loop.
    pub(super) rate: Option<usize>,
}

impl Workload<'_> {
    /// Runs all queries once to get the recall and the stage times, and then times calls of `batch` queries for
    /// `duration`.
    ///
    /// With `in_flight`, each call has all the queries instead. The engine sends them through its actor pipeline in
    /// batches of `batch`, with `in_flight` batches under way at once.
    pub(super) fn measure(
        &self,
        options: &SearchOptions,
        batch: usize,
        in_flight: Option<usize>,
        duration: Duration,
    ) -> Result<Point> {
        let (count, batch) = (self.queries.len(), batch.min(self.queries.len()));
        let call_size = if in_flight.is_some() { count } else { batch };
        let search = |first: usize, times| {
            let query = Query::new(self.queries.slice(first..count.min(first + call_size)), self.k, options.clone());
            let execution =
                Execution { times, pipeline: in_flight.map(|depth| (batch, depth)), ..Execution::default() };
            self.index.run_search(Query { execution, ..query })
        };
        let times = Arc::new(StageTimes::default());
        let (mut correct, mut expected) = (0, 0);
        for first in (0..count).step_by(call_size) {
            let scored = score(&search(first, Some(times.clone()))?, &self.truth, first, self.k);
            (correct, expected) = (correct + scored.0, expected + scored.1);
        }

        let (start, calls) = (Instant::now(), &AtomicU64::new(0));
        let client = |number: usize| {
            let mut latencies = Vec::new();
            // Clients start at evenly spaced points in the queries, and make only full-sized calls.
            for first in
                (0..=count - call_size).step_by(call_size).cycle().skip(number * (count / call_size) / self.clients)
            {
                let due = |rate| start + Duration::from_secs_f64(calls.fetch_add(1, Relaxed) as f64 / rate as f64);
                let call = self.rate.map_or_else(Instant::now, due);
                if self.rate.is_some() && call.saturating_duration_since(start) > duration {
                    break;
                }
                std::thread::sleep(call.saturating_duration_since(Instant::now()));
                search(first, None)?;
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
        let qps = (latencies.len() * call_size) as f64 / start.elapsed().as_secs_f64();
        latencies.sort_unstable();
        let [p50_ms, p90_ms, p99_ms] =
            [50, 90, 99].map(|rank| latencies[(latencies.len() * rank).div_ceil(100) - 1].as_secs_f64() * 1e3);
        let total = times.get().iter().sum::<Duration>().max(Duration::from_nanos(1));
        let [route_us, filter_us, verify_us] = times.get().map(|time| time.div_duration_f64(total) * 1e6 / qps);
        let recall = if expected == 0 { 1.0 } else { correct as f64 / expected as f64 };
        Ok(Point {
            batch,
            target: options.params().recall,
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
