//! Snapshot metadata: the manifest, and the size of each IVF list in each segment. With the model file, it lets a
//! cluster node plan and route queries without holding any segment.

use serde::{Deserialize, Serialize};

use crate::store::manifest::Manifest;
use crate::store::segment::StoredRun;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SnapshotMetadata {
    pub(crate) manifest: Manifest,
    /// The target number of rows per segment.
    pub(crate) planned_rows: usize,
    /// For each segment, its [`StoredRun`] array as bytes.
    runs: Vec<serde_bytes::ByteBuf>,
}

impl SnapshotMetadata {
    pub(in crate::store) fn new<'a>(
        manifest: Manifest,
        planned_rows: usize,
        runs: impl Iterator<Item = &'a [StoredRun]>,
    ) -> Self {
        let runs = runs.map(|runs| bytemuck::cast_slice::<_, u8>(runs).to_vec().into());
        Self { manifest, planned_rows, runs: runs.collect() }
    }

    /// The metadata of `manifest`, whose segments are those of `parts` in order.
    pub(crate) fn concat(manifest: Manifest, parts: Vec<Self>) -> Self {
        let planned_rows = parts.first().map_or(1, |part| part.planned_rows);
        Self { manifest, planned_rows, runs: parts.into_iter().flat_map(|part| part.runs).collect() }
    }

    pub(in crate::store) fn runs(&self) -> Vec<Vec<StoredRun>> {
        self.runs.iter().map(|bytes| bytemuck::pod_collect_to_vec(bytes)).collect()
    }

    /// The row count of each segment.
    pub(crate) fn sizes(&self) -> Vec<u64> {
        self.runs().iter().map(|runs| runs.iter().map(|run| u64::from(run.primary_rows)).sum()).collect()
    }
}
