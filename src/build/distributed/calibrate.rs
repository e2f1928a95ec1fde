//! Calibrates a distributed build. The driver has the model and the size of each list, but no rows. Tasks search one
//! segment each, and the driver merges what they found: first each query's exact nearest rows, and then the codes that
//! rank best in the lists that it probes.

use std::cmp::Ordering;
use std::sync::Arc;

use bytemuck::Pod;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::read::Rows;
use super::task::{Driver, Task};
use super::workspace::{Block, ObjectWriter, Workspace};
use crate::build::calibrate::{Calibrator, CodeScan, NEAREST_ROWS, Neighbor, Scans, ScoredEntry, Setup};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::ragged::Ragged;
use crate::store::{Calibration, Manifest, RowAddress, Snapshot};
use crate::vectors::Vectors;

/// A list for each query, as it is stored.
type ByQuery = Vec<ByteBuf>;

fn to_stored<T: Pod>(lists: &Ragged<T>) -> ByQuery {
    lists.rows().map(|list| bytemuck::cast_slice::<_, u8>(list).to_vec().into()).collect()
}

fn to_ragged<T: Copy>(lists: impl IntoIterator<Item = Vec<T>>) -> Ragged<T> {
    let mut all = Ragged::default();
    lists.into_iter().for_each(|list| all.push(list));
    all
}

fn setup(memory: usize, monitor: &Arc<Monitor>) -> Setup<'_> {
    Setup { held_out: true, recent: 0, memory: memory / 2, monitor }
}

/// Runs `work` on `snapshot` with the calibration queries that are in the block `queries`.
fn with_scans<T>(
    snapshot: &Snapshot,
    queries: Block,
    workspace: &Workspace,
    work: impl FnOnce(Scans) -> Result<T>,
) -> Result<T> {
    let rows: Rows = workspace.read(queries)?;
    let (queries, setup) = (&rows.vectors(snapshot.manifest.space)?, setup(workspace.memory(), &workspace.monitor));
    work(Scans { version: Arc::new(snapshot.clone().into()), queries, setup })
}

/// Writes the exact nearest rows of each of `queries` in `snapshot`, which has one segment.
pub(super) fn write_nearest(
    snapshot: &Snapshot,
    queries: Block,
    workspace: &Workspace,
    object: &mut ObjectWriter,
) -> Result<Block> {
    let nearest = with_scans(snapshot, queries, workspace, |scans| scans.nearest(f32::INFINITY))?;
    object.push(&to_stored(&nearest), nearest.len())
}

/// Calibrates `snapshot`, whose segments are only in the store. `stored` is the block of `queries`, and `nearest` has
/// the block that [`write_nearest`] wrote for each segment.
pub(super) fn calibrate(
    driver: &Driver,
    snapshot: &Snapshot,
    (queries, stored): (&Vectors, Block),
    nearest: &[Block],
) -> Result<Calibration> {
    let setup = setup(driver.workspace.memory(), &driver.workspace.monitor);
    let calibrator = driver.compute(|workspace| {
        let by_distance = |a: &Neighbor, b: &Neighbor| a.distance.total_cmp(&b.distance).then(a.id.cmp(&b.id));
        let nearest = merge(workspace, nearest, NEAREST_ROWS, by_distance, |row| &mut row.address)?;
        Calibrator::new(snapshot, queries, Some(&nearest), setup)
    })?;
    let Some(scan) = calibrator.code_scan() else { return driver.compute(|_| calibrator.finish(None)) };
    let probes =
        driver.compute(|workspace| workspace.write(&to_stored(&calibrator.scans().route(scan)?), queries.len()))?;
    let (segments, attributes, schema) = Default::default();
    let empty = Manifest { segments, attributes, schema, ..snapshot.manifest.clone() };
    let tasks = snapshot.manifest.segments.iter().map(|segment| RankCodes {
        manifest: Manifest { segments: vec![segment.clone()], ..empty.clone() },
        queries: stored,
        probes,
        scan,
    });
    let ranked = driver.run(tasks)?;
    driver.compute(|workspace| {
        let by_score = |a: &ScoredEntry, b: &ScoredEntry| a.score.total_cmp(&b.score);
        let best = merge(workspace, &ranked, scan.candidates(), by_score, |entry| &mut entry.address)?;
        calibrator.finish(Some((scan, best)))
    })
}

/// Merges the lists of each query from one block for each segment, and keeps the first `limit` in `order`. It sets the
/// segment number in each item's `address`.
fn merge<T: Pod>(
    workspace: &Workspace,
    segments: &[Block],
    limit: usize,
    order: impl Fn(&T, &T) -> Ordering,
    address: impl Fn(&mut T) -> &mut RowAddress,
) -> Result<Ragged<T>> {
    let mut merged: Vec<Vec<T>> = Vec::new();
    workspace.for_each(segments, |segment, lists: ByQuery| {
        merged.resize(lists.len(), Vec::new());
        for (best, list) in merged.iter_mut().zip(lists) {
            let mut list: Vec<T> = bytemuck::pod_collect_to_vec(&list);
            list.iter_mut().for_each(|item| address(item).segment = segment as u32);
            best.append(&mut list);
            best.sort_by(&order);
            best.truncate(limit);
            best.shrink_to_fit();
        }
        Ok(())
    })?;
    Ok(to_ragged(merged))
}

/// Finds each query's best codes in one segment, among the lists that it probes.
#[derive(Serialize, Deserialize)]
pub(super) struct RankCodes {
    /// The manifest of an index of that segment alone.
    manifest: Manifest,
    queries: Block,
    probes: Block,
    scan: CodeScan,
}

impl Task for RankCodes {
    const STAGE: &'static str = "calibrating";
    type Output = Block;

    fn run(self, workspace: &Workspace) -> Result<Block> {
        let probes = workspace.read::<ByQuery>(self.probes)?;
        let probes = to_ragged(probes.into_iter().map(|probes| bytemuck::pod_collect_to_vec(&probes)));
        let snapshot = workspace.open_snapshot(self.manifest)?;
        let best = with_scans(&snapshot, self.queries, workspace, |scans| scans.best_entries(self.scan, &probes))?;
        workspace.write(&to_stored(&best), best.len())
    }
}
