//! What a cluster of so many shards would do with some queries, worked out in one process.
//!
//! The index is really cut, and the queries really routed, dealt and scanned. Only the network is missing.

use std::path::Path;
use std::sync::Arc;

use prost::Message;

use super::placement::cut;
use super::records::Slice;
use super::scatter::{merge, scatter};
use super::service::batch_of;
use crate::actors::Workers;
use crate::error::{Result, refuse};
use crate::monitor::Monitor;
use crate::search::{Batch, Wish};
use crate::store::{Outline, Snapshot, Version};
use crate::{Neighbors, Vectors, build};

pub(crate) struct Forecast {
    /// The shards that a query touches, on average.
    pub(crate) fan_out: f64,
    /// The entries that the busiest shard scans, over the mean.
    pub(crate) busiest: f64,
    /// Between the coordinator and the shards, both ways, for each query.
    pub(crate) bytes: f64,
    pub(crate) found: Neighbors,
}

/// The forecast for one slice on each of `shards` nodes. The cut segments go in `folder`.
pub(crate) fn simulate(
    version: &Version,
    queries: &Vectors,
    (k, wish): (usize, Wish),
    shards: usize,
    folder: &Path,
    workers: &Workers,
    monitor: &Arc<Monitor>,
) -> Result<Forecast> {
    if version.calibration().queries == 0 || queries.is_empty() || (version.rows as usize) < shards {
        refuse!("there are too few vectors or queries to simulate {shards} shards");
    }
    let whole = workers.run(monitor, None, || {
        let folded = (version.backlog.bytes > 0).then(|| build::compact(version, None, folder, monitor)).transpose()?;
        let snapshot = folded.as_ref().unwrap_or(&version.snapshot);
        let parts = shards * (snapshot.rows as usize).div_ceil(shards * Outline::of(snapshot).planned_rows);
        build::recut(snapshot, parts, folder, monitor)
    })?;
    let (slices, owners) = (cut(&Outline::of(&whole).sizes(), shards), whole.owners());
    let version = Arc::new(Version::from(whole));
    let (plan, count) = (wish.plan(&version, k, 256)?, queries.len());
    let batch = Batch::new(version.clone(), queries.clone().into_owned(), plan);
    let parts = scatter(&batch, workers.route(&batch)?.as_ref(), &wish, &slices, &owners);
    let (loads, mut bytes, mut answers) =
        (parts.iter().map(|part| part.entries.max(1)).collect::<Vec<_>>(), 0, Vec::new());
    for (Slice { segments, .. }, part) in slices.into_iter().zip(parts).filter(|(_, part)| !part.rows.is_empty()) {
        let mut manifest = version.snapshot.manifest.clone();
        manifest.segments = manifest.segments[segments.start as usize..segments.end as usize].to_vec();
        let slice = workers.run(monitor, None, || Snapshot::load(folder, manifest, &[&version.snapshot]))?;
        bytes += part.request.encoded_len();
        let answer = Neighbors::of(&workers.search(batch_of(Arc::new(slice.into()), part.request)?, None)?).into_wire();
        bytes += answer.encoded_len();
        answers.push((part.rows, answer));
    }
    let mut found = Neighbors::with_capacity(count);
    merge(count, k, false, &answers)?.iter().for_each(|hits| found.push(hits));
    Ok(Forecast {
        fan_out: answers.iter().map(|answer| answer.0.len()).sum::<usize>() as f64 / count as f64,
        busiest: loads.iter().max().map_or(0.0, |&most| most as f64 * shards as f64 / loads.iter().sum::<u64>() as f64),
        bytes: bytes as f64 / count as f64,
        found,
    })
}
