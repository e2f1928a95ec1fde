//! Snapshot metadata: the manifest, and the size of each IVF list in each segment. With the model file, it lets a
//! cluster node plan and route queries without holding any segment.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::store::manifest::Manifest;
use crate::store::segment::StoredRun;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SnapshotMetadata {
    pub(crate) manifest: Manifest,
    /// The target number of rows per segment.
    pub(crate) planned_rows: usize,
    /// For each segment, its [`StoredRun`] array as bytes. The key has changed with format 3, so that a node of an
    /// earlier release refuses the snapshot. It would otherwise ignore the tombstones, and serve deleted rows.
    #[serde(rename = "segment_runs", alias = "runs")]
    runs: Vec<serde_bytes::ByteBuf>,
    /// Each list that is the primary list of dead rows, and their number.
    #[serde(default)]
    pub(super) dead_by_list: Vec<(u32, u32)>,
}

impl SnapshotMetadata {
    pub(in crate::store) fn new<'a>(
        manifest: Manifest,
        planned_rows: usize,
        runs: impl Iterator<Item = &'a [StoredRun]>,
        dead_by_list: Vec<(u32, u32)>,
    ) -> Self {
        let runs = runs.map(|runs| bytemuck::cast_slice::<_, u8>(runs).to_vec().into());
        Self { manifest, planned_rows, runs: runs.collect(), dead_by_list }
    }

    /// The metadata of `manifest`, whose segments are those of `parts` in order.
    pub(crate) fn concat(manifest: Manifest, parts: Vec<Self>) -> Self {
        let planned_rows = parts.first().map_or(1, |part| part.planned_rows);
        let mut dead = BTreeMap::<u32, u32>::new();
        parts
            .iter()
            .flat_map(|part| &part.dead_by_list)
            .for_each(|&(list, rows)| *dead.entry(list).or_default() += rows);
        let runs = parts.into_iter().flat_map(|part| part.runs).collect();
        Self { manifest, planned_rows, runs, dead_by_list: dead.into_iter().collect() }
    }

    pub(in crate::store) fn runs(&self) -> Vec<Vec<StoredRun>> {
        self.runs.iter().map(|bytes| bytemuck::pod_collect_to_vec(bytes)).collect()
    }

    /// By primary list, the number of live rows. Lists that have no rows at all are left out.
    pub(crate) fn live_rows_by_list(&self) -> BTreeMap<u32, u64> {
        let mut rows = BTreeMap::<u32, u64>::new();
        for run in self.runs().iter().flatten().filter(|run| run.primary_rows > 0) {
            *rows.entry(run.list).or_default() += u64::from(run.primary_rows);
        }
        for &(list, dead) in &self.dead_by_list {
            rows.entry(list).and_modify(|rows| *rows = rows.saturating_sub(dead.into()));
        }
        rows
    }

    /// The row count of each segment, with its dead rows.
    pub(crate) fn sizes(&self) -> Vec<u64> {
        self.runs().iter().map(|runs| runs.iter().map(|run| u64::from(run.primary_rows)).sum()).collect()
    }
}
