//! Steps, and what a sharded compaction needs from the cluster in order to run them.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::path::Path;
use std::time::SystemTime;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::build::destination::Destination;
use crate::error::{Error, Result, quoted, refuse};
use crate::store::{FileRef, Manifest, SnapshotMetadata, Version};

/// The cluster, as the driver sees it. Every call blocks.
pub(crate) trait Shards: Sync {
    /// The nodes of each slice of the generation that is being compacted.
    fn slices(&self) -> Vec<Vec<String>>;
    /// Has shard nodes pass each task to [`super::run_step`], and upload its files. Returns the answers in order.
    fn run(&self, tasks: Vec<Task>) -> Result<Vec<Vec<u8>>>;
    fn upload(&self, file: &FileRef, from: &Path) -> Result<()>;
    fn download(&self, file: &FileRef, to: &Path) -> Result<()>;
    /// The segments and the nodes of each slice that a new generation would have.
    fn place(&self, metadata: &SnapshotMetadata) -> Vec<(Range<u32>, Vec<String>)>;
    /// How many equal segments of at most `planned_rows` the shards can share evenly.
    fn segment_count(&self, rows: u64, planned_rows: usize) -> usize;
    /// That number, if a generation's slices would be uneven without a repartition.
    fn repartition_target(&self, metadata: &SnapshotMetadata) -> Option<usize>;
}

/// The rows that a step works on.
pub(crate) enum Input {
    /// The slice with this number, with the writes that the compaction merges.
    Slice(usize),
    /// Files in the store, on one of `nodes`, or on any shard if that is empty. With `is_reused`, the node should keep
    /// them for later steps.
    Files { manifest: Box<Manifest>, nodes: Vec<String>, is_reused: bool },
}

/// A step with its input.
pub(crate) struct Task {
    pub(crate) input: Input,
    /// Files in the store that the step needs in its scratch folder.
    pub(crate) models: Vec<FileRef>,
    /// Whether it takes so little time that it need not wait for other compactions.
    pub(crate) is_quick: bool,
    pub(crate) message: Vec<u8>,
}

pub(super) trait Step: Serialize + DeserializeOwned {
    /// Identifies the kind of step.
    const NAME: &'static str;
    const IS_QUICK: bool = false;
    type Answer: Serialize + DeserializeOwned;

    fn models(&self) -> Vec<FileRef> {
        Vec::new()
    }

    fn run(self, worker: &mut Worker) -> Result<Self::Answer>;
}

/// The part of a task's message that does not depend on its kind.
#[derive(Serialize, Deserialize)]
pub(super) struct Message {
    pub(super) name: String,
    /// The number of the generation that is being made.
    pub(super) generation: u64,
    #[serde(with = "serde_bytes")]
    pub(super) step: Vec<u8>,
}

/// What one run of a step works with.
pub(super) struct Worker<'a> {
    pub(super) version: &'a Version,
    pub(super) models: &'a [FileRef],
    pub(super) to: Destination<'a>,
    /// The files to upload, each with the name that it has in the scratch folder.
    pub(super) uploads: Vec<(FileRef, String)>,
}

impl<'a> Worker<'a> {
    pub(super) fn vectors(&self, field: &Field) -> Result<&'a Version> {
        let Some(name) = field else { return Ok(self.version) };
        let missing = || Error::Internal(format!("a slice lacks the field {}", quoted(name)));
        self.version.dense.get(name).map(|field| &**field).ok_or_else(missing)
    }
}

/// The name of a dense field, or `None` for the main vectors. Each has its own model and calibration.
pub(super) type Field = Option<String>;

/// Runs each of `steps` on its input, and returns their answers in order.
pub(super) fn run_steps<S: Step>(
    shards: &dyn Shards,
    generation: u64,
    steps: impl IntoIterator<Item = (Input, S)>,
) -> Result<Vec<S::Answer>> {
    let task = |(input, step): (Input, S)| {
        let message = encode(&Message { name: S::NAME.into(), generation, step: encode(&step) });
        Task { input, models: step.models(), is_quick: S::IS_QUICK, message }
    };
    shards.run(steps.into_iter().map(task).collect())?.into_iter().map(|answer| decode(&answer)).collect()
}

pub(super) fn encode(value: &impl Serialize) -> Vec<u8> {
    rmp_serde::to_vec_named(value).expect("plain data always encodes")
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    rmp_serde::from_slice(bytes)
        .or_else(|error| refuse!("a compaction's message is unreadable ({error}); run the same release on all nodes"))
}

/// `name` with a random number at its end. All slices, and all attempts, number their files in the same way.
pub(super) fn unique_name(name: &str) -> String {
    format!("{name}-{}", RandomState::new().hash_one((std::process::id(), SystemTime::now())))
}
