//! `insitu cluster simulate`: measures in one process how queries would spread over a given number of shards.
//!
//! It runs the cluster's own code to divide the index into slices (ranges of segments), route the queries, and scan
//! each slice. Only the network is missing.

use std::path::Path;
use std::sync::Arc;

use prost::Message;

use crate::actors::{ShardHits, Workers, merge_top_k};
use crate::cluster::engine::list_slices::ListSlices;
use crate::cluster::engine::scatter::partition;
use crate::cluster::metadata::records::Slice;
use crate::cluster::placement::make_slices;
use crate::cluster::shard::scan::decode_batch;
use crate::error::{Result, refuse};
use crate::monitor::Monitor;
use crate::search::{Batch, Rounds, SearchParams};
use crate::store::{Snapshot, Version};
use crate::{Neighbors, Vectors, build};

pub(crate) struct Simulation {
    /// The mean number of calls to shards for a query, over all its rounds.
    pub(crate) fan_out: f64,
    /// The list entries that the busiest shard scans, divided by the mean over all shards.
    pub(crate) busiest: f64,
    /// The mean bytes a query between the coordinator and the shards, in both directions.
    pub(crate) bytes: f64,
    /// The merged results, from which the caller measures recall.
    pub(crate) found: Neighbors,
}

/// Simulates `shards` nodes with one slice each. A repartitioned copy of the index is written to `folder`.
pub(crate) fn simulate(
    version: &Version,
    queries: &Vectors,
    (k, params): (usize, SearchParams),
    shards: usize,
    folder: &Path,
    workers: &Workers,
    monitor: &Arc<Monitor>,
) -> Result<Simulation> {
    if version.calibration().queries == 0 || queries.is_empty() || (version.rows as usize) < shards {
        refuse!("there are too few vectors or queries to simulate {shards} shards");
    }
    let repartitioned = workers.pools.run_write(monitor, None, || {
        let merged = (version.backlog.bytes > 0).then(|| build::compact(version, None, folder, monitor)).transpose()?;
        let snapshot = merged.as_ref().unwrap_or(&version.snapshot);
        // The fewest segments of at most the planned size that divide evenly among the shards.
        let parts = shards * (snapshot.rows as usize).div_ceil(shards * snapshot.metadata().planned_rows);
        build::repartition(snapshot, parts, folder, monitor)
    })?;
    let slices = make_slices(&repartitioned.metadata().sizes(), shards);
    let list_slices = ListSlices::new(&repartitioned, &slices);
    let version = Arc::new(Version::from(repartitioned));
    // Plan as for batches of 256 queries, however many there are.
    let (plan, count) = (params.plan(&version, k, 256)?.for_remote_shards(), queries.len());
    let batch = Batch::new(version.clone(), queries.clone().into_owned(), plan);
    let load = |Slice { segments, .. }: &Slice| {
        let mut manifest = version.snapshot.manifest.clone();
        manifest.segments = manifest.segments[segments.start as usize..segments.end as usize].to_vec();
        let slice =
            workers.pools.run_write(monitor, None, || Snapshot::load(folder, manifest, &[&version.snapshot]))?;
        Ok(Arc::new(Version::from(slice)))
    };
    let loaded: Vec<_> = slices.iter().map(load).collect::<Result<_>>()?;
    let (mut loads, mut bytes, mut calls) = (vec![1; slices.len()], 0, 0);
    let mut scatter_gather = |round: &Batch| -> Result<_> {
        let mut answers = Vec::new();
        let parts = partition(round, &params, &list_slices).into_iter().enumerate();
        for (slice, part) in parts.filter(|(_, part)| !part.query_rows.is_empty()) {
            (loads[slice], calls) = (loads[slice] + part.entries, calls + part.query_rows.len());
            bytes += part.request.encoded_len();
            let found = workers.search_locally(decode_batch(loaded[slice].clone(), part.request)?, false, None)?.found;
            bytes += found.to_wire().encoded_len();
            answers.push(ShardHits { queries: part.query_rows, found });
        }
        Ok(merge_top_k(answers, round.queries.len(), k, false))
    };
    let found = if batch.needs_routing() {
        let mut rounds = workers.pools.search.install(|| Rounds::start(&batch, None))?;
        loop {
            match rounds.finish_round(&batch, &scatter_gather(&rounds.next_round(&batch))?) {
                Some(found) => break found,
                None => workers.pools.search.install(|| rounds.route(&batch))?,
            }
        }
    } else {
        scatter_gather(&batch)?
    };
    let found = Neighbors::from_hits(found.hits);
    Ok(Simulation {
        fan_out: calls as f64 / count as f64,
        busiest: loads.iter().max().map_or(0.0, |&max| max as f64 * shards as f64 / loads.iter().sum::<u64>() as f64),
        bytes: bytes as f64 / count as f64,
        found,
    })
}
