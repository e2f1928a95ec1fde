//! What the Parquet and Arrow IPC decoders have in common: an open file that yields Arrow record batches.

use std::collections::BTreeMap;

use arrow_array::RecordBatch;
use arrow_schema::FieldRef;

use crate::error::Result;

/// The approximate number of values to decode at once.
pub(super) const BATCH_VALUES: usize = 1 << 18;

/// The names of Arrow's canonical extension types.
pub(super) const UUID: &str = "arrow.uuid";
pub(super) const JSON: &str = "arrow.json";

/// The keys under which an exported file's metadata records the metric, the dimension, and the id type and fields.
pub(super) const METRIC_KEY: &str = "insitu.metric";
pub(super) const DIM_KEY: &str = "insitu.dim";
pub(super) const SCHEMA_KEY: &str = "insitu.schema";

pub(super) type Batches = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// An open Parquet or Arrow file.
pub(super) struct TableFile {
    pub fields: Vec<FieldRef>,
    pub metadata: BTreeMap<String, String>,
    pub rows: u64,
    /// Starts to decode the fields with the given indexes, which must be ascending.
    pub decode: Box<dyn FnOnce(Vec<usize>) -> Result<Batches>>,
}
