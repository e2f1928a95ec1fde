//! Calibrates a distributed build. The driver has the model and the size of each list, but no rows. Tasks search one
//! segment each, and the driver merges what they found: first each query's exact nearest rows, and then the codes that
//! rank best in the lists that it probes.

use std::sync::Arc;

use bytemuck::Pod;
use serde::{Deserialize, Serialize};

use super::read::Rows;
use super::task::{Driver, Task};
use super::workspace::{Block, ObjectWriter, Workspace};
use crate::build::calibrate::{BestOfParts, ByQuery, Calibrator, CodeScan, Scans, Setup, pack_lists, unpack_lists};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::ragged::Ragged;
use crate::store::{Calibration, Manifest, Snapshot};
use crate::vectors::Vectors;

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
    object.push(&pack_lists(&nearest), nearest.len())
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
        let nearest = merge(workspace, nearest, BestOfParts::neighbors())?;
        Calibrator::new(snapshot, queries, Some(&nearest), setup)
    })?;
    let Some(scan) = calibrator.code_scan() else { return driver.compute(|_| calibrator.finish(None)) };
    let probes =
        driver.compute(|workspace| workspace.write(&pack_lists(&calibrator.scans().route(scan)?), queries.len()))?;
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
        let best = merge(workspace, &ranked, BestOfParts::entries(scan))?;
        calibrator.finish(Some((scan, best)))
    })
}

/// Merges the lists of each query from one block for each segment.
fn merge<T: Pod>(workspace: &Workspace, segments: &[Block], mut best: BestOfParts<T>) -> Result<Ragged<T>> {
    workspace.for_each(segments, |segment, lists: ByQuery| {
        best.add(segment as u32, lists);
        Ok(())
    })?;
    Ok(best.finish())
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
        let probes = unpack_lists(&workspace.read(self.probes)?);
        let snapshot = workspace.open_snapshot(self.manifest)?;
        let best = with_scans(&snapshot, self.queries, workspace, |scans| scans.best_entries(self.scan, &probes))?;
        workspace.write(&pack_lists(&best), best.len())
    }
}
