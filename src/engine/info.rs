//! The statistics that `info` reports about an index.

use std::collections::BTreeMap;
use std::sync::Mutex;

use serde::{Deserialize, Serialize};

use crate::actors::{Observations, Workers};
use crate::attributes::describe_schema;
use crate::monitor::locked;
use crate::quantize::{Codes, ListId};
use crate::record::{FieldSpec, IdType};
use crate::simd::kernels;
use crate::store::Version;
use crate::vectors::{Dtype, Metric};

/// What an index holds, and how it is laid out.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Info {
    /// Live vectors.
    pub count: u64,
    /// Elements in each vector.
    pub dim: usize,
    /// The type of the elements.
    pub dtype: Dtype,
    /// How distance is measured.
    pub metric: Metric,
    /// Each attribute, with which of `boolean`, `number`, `string` and `object` it holds.
    pub attributes: BTreeMap<String, Vec<String>>,
    /// The type of the ids.
    #[serde(default)]
    pub id_type: IdType,
    /// The dense, sparse and text fields, by name.
    #[serde(default)]
    #[cfg_attr(feature = "server", schema(value_type = BTreeMap<String, Object>))]
    pub fields: BTreeMap<String, FieldSpec>,
    /// IVF lists.
    pub lists: usize,
    /// The fewest vectors that have one list as their primary (nearest) list.
    pub smallest_list: u64,
    /// The most vectors that have one list as their primary (nearest) list.
    pub largest_list: u64,
    /// The lists that hold a code of a vector, on average.
    pub lists_per_vector: f64,
    /// The kind of codes.
    pub codes: Codes,
    /// Bytes in each code.
    pub code_bytes: usize,
    /// Segment files.
    pub segments: usize,
    /// Bytes on disk.
    pub bytes: u64,
    /// Rows written since the last compaction.
    pub delta: u64,
    /// Rows deleted or replaced since the last compaction.
    pub tombstones: u64,
    /// Rises by one with every compaction.
    pub generation: u64,
    /// The version of the file format.
    pub format: u32,
    /// The queries that the recall target was calibrated on. With none, every search is exact.
    pub calibration_queries: usize,
    /// Whether those were the user's own queries.
    pub tuned: bool,
    /// Whether the codes carry error bounds. In an index of an earlier release, the next compaction adds them.
    #[serde(default)]
    pub error_bounds: bool,
    /// The recall of recent searches, from a sample of them that the audit ran again exactly.
    pub observed_recall: Option<f64>,
    /// The queries in that sample.
    pub observed_queries: usize,
    /// The mean recall target of those that did not fix `probes` or `rerank`.
    #[serde(default)]
    pub observed_target: Option<f64>,
    /// How far the audit has widened searches: the share of neighbors that a query may miss is divided by this.
    #[serde(default = "no_correction")]
    pub recall_correction: f64,
    /// When searching from disk, the bytes of the cache that are in use, by all indexes that share it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cache_bytes: Option<u64>,
    /// The read requests that searches have made through that cache.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disk_reads: Option<u64>,
    /// The bytes of those requests.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disk_read_bytes: Option<u64>,
    /// Threads that search.
    pub threads: usize,
    /// The name of the GPU, or `cpu` if there is none or it has failed.
    pub device: String,
    /// The SIMD instruction set in use.
    pub simd: String,
}

fn no_correction() -> f64 {
    1.0
}

impl Info {
    pub(crate) fn of(
        version: &Version,
        workers: &Workers,
        (observed, correction): (&Mutex<Observations>, f32),
    ) -> Self {
        let observed = locked(observed);
        let (space, shape, calibration) = (version.space(), version.model().code_shape(), version.calibration());
        let manifest = &version.snapshot.manifest;
        let size = |list: usize| version.vectors.list_size(ListId(list as u32)).primary_rows;
        Self {
            count: version.rows,
            dim: space.dim,
            dtype: space.dtype,
            metric: space.metric,
            attributes: describe_schema(version.attributes.schema()),
            id_type: manifest.records.id_type,
            fields: manifest.records.fields.clone(),
            lists: version.lists(),
            smallest_list: (0..version.lists()).map(size).min().unwrap_or(0),
            largest_list: (0..version.lists()).map(size).max().unwrap_or(0),
            lists_per_vector: version.entries().max(1) as f64 / version.rows.max(1) as f64,
            codes: version.snapshot.codes(),
            code_bytes: shape.map_or(0, |shape| shape.bytes),
            segments: manifest.segments.len(),
            bytes: version.stored_bytes(),
            delta: version.backlog.added,
            tombstones: version.backlog.dead,
            generation: manifest.generation,
            format: manifest.format(),
            calibration_queries: calibration.queries,
            tuned: calibration.tuned,
            error_bounds: !version.snapshot.needs_upgrade(),
            observed_recall: observed.recall(),
            observed_queries: observed.queries(),
            observed_target: observed.target(),
            recall_correction: correction.into(),
            cache_bytes: version.vectors.cache().map(|cache| cache.used_bytes()),
            disk_reads: version.vectors.cache().map(|cache| cache.read_counts().0),
            disk_read_bytes: version.vectors.cache().map(|cache| cache.read_counts().1),
            threads: workers.threads(),
            device: workers.device(),
            simd: kernels().name.to_owned(),
        }
    }
}
