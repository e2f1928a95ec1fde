//! Measures the recall that is really delivered, by running a few live queries again exactly.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use super::backend::Served;
use super::coordinator::Request;
use crate::monitor::locked;
use crate::{Neighbors, SearchOptions};

/// The most queries of one request that are run again. They share one pass over the vectors.
const SAMPLE: usize = 16;
/// The latest queries that the figure is taken over.
const WINDOW: usize = 1000;

/// An index, and the recall of each of its latest audited queries.
type Window = (Weak<dyn Served>, VecDeque<f64>);

pub(super) struct Auditor {
    /// The share of one thread's time that it may take.
    share: f64,
    /// False from the start of an audit until its time has been made up for.
    rested: AtomicBool,
    /// By name.
    windows: Mutex<HashMap<String, Window>>,
}

impl Auditor {
    pub(super) fn new(share: f64) -> Self {
        Self { share, rested: AtomicBool::new(share > 0.0), windows: Mutex::default() }
    }

    /// Takes some queries of an answered request, if it is their turn.
    pub(super) fn offer(self: &Arc<Self>, request: &Request, found: &Neighbors) {
        if !self.rested.load(Relaxed)
            || found.is_empty()
            || request.options.radius.is_some()
            || !self.rested.swap(false, Relaxed)
        {
            return;
        }
        // A client that sends the same batch again should not have the same few queries audited.
        let (step, luck) = (found.len().div_ceil(SAMPLE), request.arrived.elapsed().subsec_nanos() as usize / 7);
        let rows = || (luck % step..found.len()).step_by(step);
        let (queries, delivered): (_, Vec<_>) =
            (request.queries.pick(rows()), rows().map(|row| found.distances(row).to_vec()).collect());
        let (auditor, name, index, k) = (self.clone(), request.name.clone(), request.index.clone(), request.k);
        let filter = request.options.filter.clone();
        tokio::spawn(async move {
            let (start, exact) =
                (Instant::now(), SearchOptions { background: true, filter, ..SearchOptions::default().recall(1.0) });
            match index.clone().search(queries, k, exact).await {
                Ok(truth) => auditor.record(name, &index, &delivered, &truth),
                Err(error) => tracing::debug!("an audit failed: {error}"),
            }
            drop(index);
            let rest = start.elapsed().as_secs_f64() * (1.0 / auditor.share - 1.0);
            tokio::time::sleep(Duration::from_secs_f64(rest.clamp(0.001, 1e7))).await;
            auditor.rested.store(true, Relaxed);
        });
    }

    fn record(&self, name: String, index: &Arc<dyn Served>, delivered: &[Vec<f32>], truth: &Neighbors) {
        let mut windows = locked(&self.windows);
        windows.retain(|other, (known, _)| {
            known.strong_count() > 0 && (*other != name || known.ptr_eq(&Arc::downgrade(index)))
        });
        let (_, window) = windows.entry(name).or_insert_with(|| (Arc::downgrade(index), VecDeque::new()));
        for (query, delivered) in delivered.iter().enumerate() {
            // By distance, so that any of the neighbors tied at the last place counts.
            let truth = truth.distances(query);
            let right =
                truth.last().map(|last| delivered.iter().filter(|&distance| distance <= last).count().min(truth.len()));
            window.extend(right.map(|right| right as f64 / truth.len() as f64));
        }
        window.drain(..window.len().saturating_sub(WINDOW));
    }

    /// The mean recall of an index's latest audited queries, and how many those are.
    pub(super) fn observed(&self, name: &str, index: &Arc<dyn Served>) -> Option<(f64, usize)> {
        let windows = locked(&self.windows);
        let (_, window) =
            windows.get(name).filter(|(known, window)| known.ptr_eq(&Arc::downgrade(index)) && !window.is_empty())?;
        Some((window.iter().sum::<f64>() / window.len() as f64, window.len()))
    }
}
