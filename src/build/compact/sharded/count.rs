//! The first stage of a sharded compaction: counts the rows and the writes of every slice.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::driver::Driver;
use super::step::{Field, Input, Shards, Step, Worker, run_steps};
use crate::build::compact::policy::{self, Counts};
use crate::build::destination::Destination;
use crate::error::{Error, Result};
use crate::monitor::Monitor;
use crate::store::{Directory, Manifest, SnapshotMetadata};

/// The main vectors or a dense field, before the compaction.
pub(super) struct VectorSet {
    pub(super) field: Field,
    pub(super) manifest: Manifest,
    pub(super) by_slice: Vec<Counts>,
    pub(super) total: Counts,
}

/// A compaction that may or may not be worth running.
pub(crate) struct Compaction {
    /// The main vectors, and then each dense field.
    sets: Vec<VectorSet>,
}

impl Compaction {
    /// Asks the shards about the generation that has `manifest`, and the writes since.
    pub(crate) fn prepare(shards: &dyn Shards, manifest: &Manifest) -> Result<Self> {
        let steps = (0..shards.slices().len()).map(|slice| (Input::Slice(slice), Count {}));
        let answers = run_steps(shards, manifest.generation + 1, steps)?;
        let set = |(field, manifest): (Field, &Manifest)| {
            let by_slice: Option<Vec<_>> = answers.iter().map(|counts| counts.get(&field).copied()).collect();
            let by_slice = by_slice.ok_or_else(|| Error::Internal("a slice lacks a field".into()))?;
            let total = by_slice.iter().copied().reduce(add).unwrap_or_default();
            Ok(VectorSet { field, manifest: manifest.clone(), by_slice, total })
        };
        let dense = manifest.field_files.dense.iter().map(|(name, files)| (Some(name.clone()), &files.manifest));
        Ok(Self { sets: [(None, manifest)].into_iter().chain(dense).map(set).collect::<Result<_>>()? })
    }

    /// Whether a single process would start a compaction now.
    pub(crate) fn is_due(&self) -> bool {
        self.sets.iter().any(|set| policy::is_due(&set.manifest, &set.total))
    }

    /// Does all that is due, and returns the metadata of the next generation, whose files are then in the store. `scratch`
    /// is an empty folder for models and tombstones.
    pub(crate) fn run(&self, shards: &dyn Shards, scratch: &Path, monitor: &Arc<Monitor>) -> Result<SnapshotMetadata> {
        let (directory, generation) = (&Directory::open(scratch)?, self.sets[0].manifest.generation + 1);
        let to = Destination { directory, generation, queries: None, recent: &[], gpu: None, monitor };
        Driver { shards, sets: &self.sets, to }.compact()
    }
}

/// The counts of two slices together.
fn add(mut sum: Counts, other: Counts) -> Counts {
    sum.rows += other.rows;
    sum.stored_rows += other.stored_rows;
    sum.backlog.added += other.backlog.added;
    sum.backlog.dead += other.backlog.dead;
    sum.backlog.oversized += other.backlog.oversized;
    sum.backlog.outliers += other.backlog.outliers;
    sum.backlog.attribute_writes += other.backlog.attribute_writes;
    // Every slice counts the ids of all writes, and the limit is on the memory of one node.
    sum.backlog.bytes = sum.backlog.bytes.max(other.backlog.bytes);
    sum
}

#[derive(Serialize, Deserialize)]
pub(super) struct Count {}

impl Step for Count {
    const NAME: &'static str = "count";
    const IS_QUICK: bool = true;
    type Answer = BTreeMap<Field, Counts>;

    fn run(self, worker: &mut Worker) -> Result<Self::Answer> {
        let dense = worker.version.dense.iter().map(|(name, field)| (Some(name.clone()), Counts::of(field)));
        Ok(dense.chain([(None, Counts::of(worker.version))]).collect())
    }
}
