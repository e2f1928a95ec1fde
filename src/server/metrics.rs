//! What `/metrics` reports.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use prometheus_client::encoding::text::{encode_eof, encode_registry};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::Info;

type Label = [(&'static str, &'static str); 1];
type ByIndex<M> = Family<[(&'static str, String); 1], M>;

pub(super) struct Metrics {
    registry: Registry,
    requests: Family<[(&'static str, &'static str); 2], Counter>,
    request_seconds: Family<Label, Histogram, fn() -> Histogram>,
    /// Waiting in the queue, then routing, filtering and verifying.
    stages: [Histogram; 4],
    batch_queries: Histogram,
    pub(super) queue_depth: Gauge,
    request_bytes: Gauge,
}

/// From 16 microseconds to half a minute.
fn seconds() -> Histogram {
    Histogram::new(exponential_buckets(16e-6, 2.0, 22))
}

impl Metrics {
    pub(super) fn new() -> Self {
        let by_stage = Family::<Label, _, fn() -> Histogram>::new_with_constructor(seconds);
        let mut all = Self {
            registry: Registry::default(),
            requests: Family::default(),
            request_seconds: Family::new_with_constructor(seconds),
            stages: ["queue", "route", "filter", "verify"]
                .map(|stage| by_stage.get_or_create_owned(&[("stage", stage)])),
            batch_queries: Histogram::new(exponential_buckets(1.0, 2.0, 17)),
            queue_depth: Gauge::default(),
            request_bytes: Gauge::default(),
        };
        let registry = &mut all.registry;
        registry.register("insitu_requests", "Requests by call and outcome", all.requests.clone());
        registry.register(
            "insitu_request_seconds",
            "Time from a request's headers to its answer",
            all.request_seconds.clone(),
        );
        registry.register(
            "insitu_stage_seconds",
            "Time of a request in the queue, and of a batch in each stage",
            by_stage,
        );
        registry.register("insitu_batch_queries", "Queries in a batch, after merging", all.batch_queries.clone());
        registry.register("insitu_queue_depth", "Searches that wait for a slot", all.queue_depth.clone());
        registry.register(
            "insitu_request_memory_bytes",
            "Memory set aside for requests under way",
            all.request_bytes.clone(),
        );
        all
    }

    pub(super) fn answered(&self, call: &'static str, code: &'static str, took: Duration) {
        self.requests.get_or_create(&[("call", call), ("code", code)]).inc();
        self.request_seconds.get_or_create(&[("call", call)]).observe(took.as_secs_f64());
    }

    pub(super) fn waited(&self, time: Duration) {
        self.stages[0].observe(time.as_secs_f64());
    }

    pub(super) fn searched(&self, queries: usize, times: [Duration; 3]) {
        self.batch_queries.observe(queries as f64);
        let passed = self.stages[1..].iter().zip(times).filter(|(_, time)| !time.is_zero());
        passed.for_each(|(stage, time)| stage.observe(time.as_secs_f64()));
    }

    /// The OpenMetrics text, with the figures of `indexes` as they are now.
    pub(super) fn render(&self, indexes: &[(String, Info)], request_bytes: usize) -> String {
        self.request_bytes.set(request_bytes as i64);
        let label = |name: &str| [("index", name.to_owned())];
        let (mut now, compactions) = (Registry::default(), ByIndex::<Counter>::default());
        let mut gauge = |name: &str, help: &str, value: fn(&Info) -> Option<f64>| {
            let family = ByIndex::<Gauge<f64, AtomicU64>>::default();
            for (index, info) in indexes {
                value(info).map(|value| family.get_or_create(&label(index)).set(value));
            }
            now.register(name, help, family);
        };
        gauge("insitu_vectors", "Live vectors", |info| Some(info.count as f64));
        gauge("insitu_delta_rows", "Rows written since the last compaction", |info| Some(info.delta as f64));
        gauge("insitu_tombstones", "Rows deleted or replaced since the last compaction", |info| {
            Some(info.tombstones as f64)
        });
        gauge("insitu_index_bytes", "Size on disk", |info| Some(info.bytes as f64));
        gauge("insitu_observed_recall", "Recall of the latest audited queries", |info| info.observed_recall);
        gauge("insitu_observed_queries", "How many queries that is over", |info| Some(info.observed_queries as f64));
        for (index, info) in indexes {
            compactions.get_or_create(&label(index)).inc_by(info.generation.saturating_sub(1));
        }
        now.register("insitu_compactions", "Snapshots written since the index was made", compactions);
        let mut text = String::new();
        let written = encode_registry(&mut text, &self.registry).and_then(|()| encode_registry(&mut text, &now));
        written.and_then(|()| encode_eof(&mut text)).expect("a string takes all that is written to it");
        text
    }
}
