//! A search of an index in the cluster, by scatter-gather.
//!
//! The coordinator actor admits the search, routes it and merges the results, as it does on one machine. This file
//! fixes the version to search, and supplies the calls to the shard nodes that serve its slices (ranges of segments).

use std::sync::Arc;

use futures_util::FutureExt;

use super::index::ClusterEngine;
use super::routing_table::RoutingTable;
use super::scatter::partition;
use crate::actors::{Scattered, ShardHits, Shards};
use crate::cluster::metadata::records::{Slice, State};
use crate::engine::Search;
use crate::error::{Code, Result};
use crate::request::{Neighbors, Query, RunsOn, SearchOptions};
use crate::rpc::shard::shard_client::ShardClient;
use crate::runtime::offload;
use crate::search::{Batch, Found, Mode, SearchParams};
use crate::store::Version;

/// The query's search parameters, or exact search if the index is not calibrated. Its model was then trained on almost
/// nothing, and says nothing about the rows that the shards have received since.
fn params_for(query: &Query, version: &Version) -> SearchParams {
    if version.calibration().queries == 0 { SearchParams::EXACT } else { query.options.params() }
}

impl ClusterEngine {
    /// The planned work for each vector of `query`. That of a dense field is estimated from the main vectors.
    pub(super) fn planned_cost(&self, query: &Query) -> Result<f64> {
        let Some(table) = self.newest_routing_table() else { return Ok(0.0) };
        let (depth, count) = (query.depth()?, query.vectors.len());
        let mut params = params_for(query, &table.version);
        if query.options.field.is_some() {
            // The field may have codes although the main vectors have none. The shards check the mode.
            params.mode = Mode::Auto;
        } else {
            // Refuses a mode that the index lacks, even if the search will be exact.
            query.options.params().plan(&table.version, depth, count)?;
        }
        Ok(params.plan(&table.version, depth, count)?.cost)
    }

    /// The hits of a search of the main vectors, with their internal ids and without their attributes.
    pub(super) async fn search_main(self: &Arc<Self>, state: Arc<State>, query: &Query<'_>) -> Result<Neighbors> {
        let (table, options) = (self.routing_table(&state.current.generation).await?, &query.options);
        let (mut version, mut params) = (table.version.clone(), params_for(query, &table.version));
        params.correction = state.recall_correction();
        if let Some(filter) = &options.filter {
            match self.with_match_counts(&state, &table, filter, options.allow_stale).await {
                // Without every slice's counts, routing cannot tell which lists to probe.
                Err(error) if options.allow_partial && error.code() == Code::Unavailable => {
                    params = SearchParams::EXACT
                }
                counted => version = counted?,
            }
        }
        let shards = RemoteShards {
            index: self.clone(),
            state: state.clone(),
            table,
            options: options.clone(),
            is_audit: query.execution.runs_on == RunsOn::AuditThread,
        };
        let remote = Some((Arc::new(shards) as Arc<dyn Shards>, state.current.slices.len()));
        Search { workers: &self.cluster.workers, query, version, params, remote, interrupt: None }.run().await
    }
}

/// The slices of one version of an index, each of which some shard nodes serve.
struct RemoteShards {
    index: Arc<ClusterEngine>,
    state: Arc<State>,
    table: Arc<RoutingTable>,
    options: SearchOptions,
    is_audit: bool,
}

impl Shards for RemoteShards {
    fn scatter(&self, batch: Arc<Batch>, params: &SearchParams) -> Scattered {
        let (slices, options) = (&self.state.current.slices, &self.options);
        let parts = partition(&batch, params, &self.table.list_slices(slices));
        let rows = |slice: &Slice| slice.rows.max(1);
        let calls = slices.iter().zip(parts).filter(|(_, part)| !part.query_rows.is_empty()).map(|(slice, part)| {
            let (queries, mut request) = (part.query_rows, part.request);
            let (pin, ready_nodes) = self.index.pin(&self.state, slice, options.allow_stale);
            request.pin = pin;
            request.filter = options.filter.as_ref().map(ToString::to_string).unwrap_or_default();
            request.background = self.is_audit;
            // An audit (the server's background measurement of recall) is slow on purpose, so it is not hedged.
            let work = (!self.is_audit).then_some(request.cost * queries.len() as f64);
            let (index, state, asked) = (self.index.clone(), self.state.clone(), slice.clone());
            let call = async move {
                let send = |mut stub: ShardClient<_>, request| async move { stub.scan(request).await };
                let answer = index.peers.call_any(ready_nodes, request, work, send);
                let answer = answer.await.map_err(|error| index.slice_error(&state, &asked, error))?;
                // About 16 bytes a hit. A large answer is decoded on a blocking thread.
                offload(answer.ids.len() * 16, move || {
                    Ok(ShardHits { found: Found::from_wire(&answer, queries.len())?, queries })
                })
                .await
            };
            (rows(slice), call.boxed())
        });
        Scattered {
            calls: calls.collect(),
            total_rows: slices.iter().map(rows).sum(),
            allow_partial: options.allow_partial,
            may_repeat_ids: options.allow_stale,
        }
    }
}
