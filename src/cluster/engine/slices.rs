//! The slices of one version of an index, as the reads of `engine::slices` see them. Each call goes to one replica of
//! every slice.

use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use futures_util::future::join_all;

use super::index::ClusterEngine;
use super::routing_table::RoutingTable;
use crate::cluster::metadata::records::State;
use crate::engine::{RemoteSlices, Slices};
use crate::error::{Code, Result};
use crate::monitor::locked;
use crate::request::{Neighbors, Query};
use crate::rpc::shard::{self, shard_client::ShardClient};

pub(super) struct PinnedSlices {
    engine: Arc<ClusterEngine>,
    state: Arc<State>,
    table: Arc<RoutingTable>,
    /// Whether a slice that has no live replica is left out.
    pub(super) allow_partial: bool,
    /// Whether a slice may answer from a later version.
    pub(super) allow_stale: bool,
    coverage: Mutex<f64>,
}

impl PinnedSlices {
    pub(super) async fn new(engine: &Arc<ClusterEngine>, state: Arc<State>) -> Result<Self> {
        let (engine, table) = (engine.clone(), engine.routing_table(&state.current.generation).await?);
        Ok(Self { engine, state, table, allow_partial: false, allow_stale: false, coverage: Mutex::new(1.0) })
    }

    pub(super) fn slices(&self) -> Slices<'_> {
        Slices::Remote { slices: self, space: self.engine.space, schema: self.table.version.record_schema() }
    }

    fn lower_coverage(&self, share: f64) {
        let mut coverage = locked(&self.coverage);
        *coverage = coverage.min(share);
    }
}

#[async_trait]
impl RemoteSlices for PinnedSlices {
    async fn read(&self, name: &str, request: Vec<u8>) -> Result<Vec<Vec<u8>>> {
        let (engine, slices) = (&self.engine, &self.state.current.slices);
        let calls = slices.iter().map(|slice| {
            let (pin, ready_nodes) = engine.pin(&self.state, slice, self.allow_stale);
            // In rough nanoseconds: 100 for each byte of the request, and 1 for each row that it may look at.
            let work = 100.0 * request.len() as f64 + slice.rows as f64;
            let request = shard::ReadRequest { pin, name: name.to_owned(), request: request.clone() };
            let send = |mut stub: ShardClient<_>, request| async move { stub.read(request).await };
            engine.peers.call_any(ready_nodes, request, Some(work), send)
        });
        let (mut answers, mut missing_rows) = (Vec::new(), 0);
        for (slice, outcome) in slices.iter().zip(join_all(calls.collect::<Vec<_>>()).await) {
            match outcome {
                Ok(response) => answers.push(response.answer),
                Err(error) if self.allow_partial && error.code() == Code::Unavailable => {
                    missing_rows += slice.rows.max(1)
                }
                Err(error) => return Err(engine.slice_error(&self.state, slice, error)),
            }
        }
        let rows: u64 = slices.iter().map(|slice| slice.rows.max(1)).sum();
        self.lower_coverage(1.0 - missing_rows as f64 / rows.max(1) as f64);
        Ok(answers)
    }

    async fn search(&self, query: &Query<'_>) -> Result<Neighbors> {
        let found = self.engine.search_main(self.state.clone(), query).await?;
        self.lower_coverage(found.coverage);
        Ok(found)
    }

    fn coverage(&self) -> f64 {
        *locked(&self.coverage)
    }
}
