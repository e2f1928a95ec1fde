//! What the manifest records about training, so that a compaction can decide when to recalibrate or retrain, and can do
//! so with the original options.

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::quantize::{Codes, Effort};
use crate::store::file::{FileRef, FileWriter, MappedFile};
use crate::store::folder::Directory;
use crate::vectors::Vectors;

/// The options of the first build, which every retraining reuses. `None` means that the build chooses.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct BuildParams {
    /// Requested lists / sqrt(rows). It is a ratio so that the list count grows with the index.
    pub(crate) lists_per_root: Option<f64>,
    /// The number of IVF lists in which each vector has a code.
    pub(crate) lists_per_vector: Option<usize>,
    pub(crate) codes: Codes,
    pub(crate) code_bytes: Option<usize>,
    pub(crate) effort: Effort,
    /// Bytes that a build or compaction may allocate. Uncompacted writes may take up to half as much in addition.
    pub(crate) memory: u64,
    pub(crate) seed: u64,
}

impl Default for BuildParams {
    fn default() -> Self {
        Self {
            lists_per_root: None,
            lists_per_vector: None,
            codes: Codes::Auto,
            code_bytes: None,
            effort: Effort::Fast,
            memory: 4 << 30,
            seed: 0,
        }
    }
}

/// Thresholds measured during training, so that later rows are assigned to lists in the same way as the first.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct AssignmentParams {
    /// Centroid groups to search when assigning a row.
    pub(crate) groups: usize,
    /// The nearest centroids from which its spilled lists are chosen. 0 in an index of an earlier release.
    #[serde(default)]
    pub(crate) spill_candidates: usize,
    /// A row's last spilled entry (its code in a further list, as in SOAR) is omitted if its SOAR loss is higher.
    pub(crate) loss_limit: f32,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Training {
    #[serde(rename = "recipe")]
    pub(crate) build_params: BuildParams,
    pub(crate) encoding: Option<AssignmentParams>,
    /// A row is an outlier if its squared distance from its centroid is above this. `None` in an index of an earlier
    /// release, which lists no outliers and has no error levels in its codes.
    #[serde(default)]
    pub(crate) outlier_limit: Option<f32>,
    /// The row count when the model was trained.
    pub(crate) rows: u64,
    /// Rows that compactions have added since training.
    pub(crate) written: u64,
    /// Rows that compactions have added or removed since the last calibration.
    #[serde(rename = "unmeasured")]
    pub(crate) uncalibrated: u64,
    /// Estimated nanoseconds per query of a default search after training or tuning: the baseline for detecting drift.
    pub(crate) cost: Option<f64>,
    /// Ids of rows that were held out of training, to serve as calibration queries.
    pub(crate) held_out: Vec<u64>,
    /// Sorted ids of a sample of recently written rows, which serve as further calibration queries.
    pub(crate) recent: Vec<u64>,
}

/// Stores the user's tuning queries, so that later calibrations can reuse them.
pub(crate) fn write_queries(directory: &Directory, name: &str, queries: &Vectors) -> Result<FileRef> {
    let mut file = FileWriter::create(directory, name)?;
    file.value("dtype", &queries.dtype())?;
    file.section("vectors", [queries.bytes()])?;
    file.finish()
}

pub(in crate::store) fn read_queries(file: &MappedFile, dim: usize) -> Result<Vectors<'_>> {
    Vectors::from_bytes(file.checked("vectors")?, file.value("dtype")?, dim)
        .map_err(|error| Error::damaged(file.path(), error))
}
