//! The driver of a sharded compaction: runs the stages in order, and makes the next generation's metadata.

use rand::SeedableRng;

use super::count::VectorSet;
use super::parts::{Joined, manifest_mut};
use super::plan::Plan;
use super::step::{Input, Shards, Step, run_steps};
use crate::build::compact::model_change::ModelChange;
use crate::build::compact::policy;
use crate::build::compact::recalibrate::calibration_memory;
use crate::build::cost::search_cost;
use crate::build::destination::Destination;
use crate::build::sizing::held_out_rows;
use crate::error::{Error, Result, refuse};
use crate::quantize::Random;
use crate::store::{FileRef, Snapshot, SnapshotMetadata, check_file};

pub(super) struct Driver<'a> {
    pub(super) shards: &'a dyn Shards,
    /// The main vectors, and then each dense field.
    pub(super) sets: &'a [VectorSet],
    pub(super) to: Destination<'a>,
}

impl Driver<'_> {
    pub(super) fn compact(&self) -> Result<SnapshotMetadata> {
        let mut next = self.next_generation(false)?;
        if next.manifest.retraining.is_some() {
            // The merged index would be too costly to search. Garbage collection removes its files.
            next = self.next_generation(true)?;
        }
        Ok(next)
    }

    fn next_generation(&self, must_retrain: bool) -> Result<SnapshotMetadata> {
        let plan = |set: &VectorSet| self.plan(set, must_retrain && set.field.is_none());
        let plans = self.sets.iter().map(plan).collect::<Result<Vec<_>>>()?;
        let mut next = self.write(&plans)?;
        next.manifest.queries = self.sets[0].manifest.queries.clone();
        for (set, plan) in self.sets.iter().zip(plans) {
            self.finish(set, plan, &mut next)?;
        }
        next.metadata(&None)
    }

    /// Brings the training record and the calibration of `set` up to date in `next`. If search has become too costly, it
    /// marks the set for retraining.
    fn finish(&self, set: &VectorSet, plan: Plan, next: &mut Joined) -> Result<()> {
        let (Plan { change, recent, queries }, mut metadata) = (plan, next.metadata(&set.field)?);
        let (old, backlog, manifest) = (&set.manifest, set.total.backlog, &mut metadata.manifest);
        if let Some(ModelChange::Retrained(model)) = &change {
            manifest.training = model.manifest.training.clone();
        } else {
            // Each slice has counted only its own writes.
            manifest.training.written = old.training.written + backlog.added;
            manifest.training.uncalibrated = old.training.uncalibrated + backlog.added + backlog.dead;
            manifest.training.cost = old.training.cost;
        }
        manifest.training.recent = recent;
        self.fetch(&manifest.model)?;
        let mut snapshot = Snapshot::from_metadata(self.to.directory.path(), &metadata, None)?;
        if snapshot.rows != set.total.rows {
            return Err(Error::Internal("a compaction would have changed the number of rows, and was dropped".into()));
        }

        let is_split = matches!(change, Some(ModelChange::Split(_)));
        let is_due =
            policy::needs_calibration(&snapshot) || (is_split && (set.field.is_some() || policy::is_small(&snapshot)));
        let training = &snapshot.manifest.training;
        let count = held_out_rows(old.space, snapshot.rows as usize, calibration_memory(training));
        let queries = match queries {
            None if is_due => Some(self.draw_queries(set, count, &training.recent)?),
            drawn => drawn,
        };
        if let Some(queries) = queries {
            snapshot.manifest.calibration = self.calibrate(&set.field, &snapshot, next, &queries)?;
            (snapshot.manifest.training.held_out, snapshot.manifest.training.uncalibrated) = (queries.held_out.ids, 0);
        }
        if snapshot.manifest.training.cost.is_none() {
            snapshot.manifest.training.cost = Some(search_cost(&snapshot));
        }
        snapshot.manifest.retraining = policy::has_drifted(&snapshot).then_some(self.to.generation);
        *manifest_mut(&mut next.manifest, &set.field)? = snapshot.manifest;
        Ok(())
    }

    pub(super) fn run<S: Step>(&self, steps: impl IntoIterator<Item = (Input, S)>) -> Result<Vec<S::Answer>> {
        run_steps(self.shards, self.to.generation, steps)
    }

    /// Runs the step that `step` makes for each slice's number on that slice.
    pub(super) fn on_slices<S: Step>(&self, step: impl Fn(usize) -> S) -> Result<Vec<S::Answer>> {
        self.run((0..self.sets[0].by_slice.len()).map(|slice| (Input::Slice(slice), step(slice))))
    }

    /// Uploads a file of the scratch folder.
    pub(super) fn upload(&self, file: &FileRef) -> Result<()> {
        self.shards.upload(file, &self.to.directory.path_of(&file.name))
    }

    /// Downloads a file to the scratch folder and verifies it, unless it is there.
    pub(super) fn fetch(&self, file: &FileRef) -> Result<()> {
        let path = self.to.directory.path_of(&file.name);
        if !file.has_safe_name() {
            refuse!("the index names a file outside its folder");
        } else if path.exists() {
            return Ok(());
        }
        self.shards.download(file, &path).and_then(|()| check_file(self.to.directory.path(), file))
    }
}

impl VectorSet {
    /// The generator of the driver's random choices, which are the same in each attempt.
    pub(super) fn random(&self) -> Random {
        Random::seed_from_u64(self.seed(self.by_slice.len()))
    }

    /// The seed of a slice's random choices.
    pub(super) fn seed(&self, slice: usize) -> u64 {
        self.manifest.training.build_params.seed ^ self.manifest.generation ^ (slice as u64) << 32
    }
}
