//! A snapshot without its segments: enough to plan and route, and to know where each list lies.

use serde::{Deserialize, Serialize};

use super::manifest::Manifest;
use super::segment::StoredRun;
use super::snapshot::Snapshot;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Outline {
    pub(crate) manifest: Manifest,
    /// The rows that a segment is planned to hold.
    pub(crate) planned_rows: usize,
    /// Each segment's section `runs`.
    runs: Vec<serde_bytes::ByteBuf>,
}

impl Outline {
    pub(crate) fn of(snapshot: &Snapshot) -> Self {
        let runs =
            snapshot.segments.iter().map(|segment| bytemuck::cast_slice::<_, u8>(segment.runs()).to_vec().into());
        Self { manifest: snapshot.manifest.clone(), planned_rows: snapshot.planned_rows(), runs: runs.collect() }
    }

    pub(super) fn runs(&self) -> Vec<Vec<StoredRun>> {
        self.runs.iter().map(|bytes| bytemuck::pod_collect_to_vec(bytes)).collect()
    }

    /// The rows of each segment.
    pub(crate) fn sizes(&self) -> Vec<u64> {
        self.runs().iter().map(|runs| runs.iter().map(|run| u64::from(run.homes)).sum()).collect()
    }
}
