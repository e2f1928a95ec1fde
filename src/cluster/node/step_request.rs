//! The request in which the compactor asks a shard node to run one [step](crate::build::sharded) of a compaction.
//!
//! It says all that the step depends on, so any shard can run it from the object store and the log alone. One that serves
//! the slice only has less to read.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::cluster::metadata::records::{Entry, Generation};
use crate::store::{FileRef, Manifest};

#[derive(Serialize, Deserialize)]
pub(crate) struct StepRequest {
    /// A random id that all steps of one attempt at a compaction share.
    pub(crate) attempt: String,
    /// The index's name.
    pub(crate) index: String,
    pub(crate) uid: String,
    /// The generation that is being compacted.
    pub(crate) generation: Generation,
    pub(crate) input: StepInput,
    /// Whether later steps of the attempt are likely to have the same input.
    pub(crate) is_reused: bool,
    /// Files that the step needs in its scratch folder.
    pub(crate) models: Vec<FileRef>,
    /// Whether it takes so little time that it need not wait for other compactions.
    pub(crate) is_quick: bool,
    #[serde(with = "serde_bytes")]
    pub(crate) message: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum StepInput {
    /// A slice of the generation, after `sequence` writes. `recent` are the last few entries of the log.
    Slice { name: String, segments: Range<u32>, sequence: u64, recent: Vec<Entry> },
    /// Files that are in the store, but need not be in any generation.
    Files(Box<Manifest>),
}
