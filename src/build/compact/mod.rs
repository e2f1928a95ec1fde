//! Compaction: writes the next snapshot (set of immutable files) of a version, which is a snapshot plus later writes.
//!
//! It flushes new rows to segments, merges some segments (see `levels`), and stores the tombstones of deleted rows.
//! Depending on how much the data has changed (see `policy`), it also splits large lists, calibrates again, or retrains
//! from scratch. The new files are written beside the old ones, and the caller commits them. In a cluster,
//! `sharded` divides the same work among the shard nodes.

mod fields;
mod levels;
mod merge;
mod model_change;
mod policy;
mod recalibrate;
mod repartition;
#[cfg(feature = "cluster")]
pub(crate) mod sharded;
#[cfg(test)]
mod simulation;
mod split;
#[cfg(test)]
mod tests;
mod upgrade;
mod validate;

use std::path::Path;
use std::sync::Arc;

use rand::SeedableRng;

use self::fields::{Models, copy_fields};
pub(crate) use self::policy::{is_bulk_load, must_stall_writes, needs_calibration, needs_compaction, needs_flush};
pub(crate) use self::repartition::repartition;
use self::validate::validate;
use super::attributes::copy_attributes;
use super::cost::search_cost;
use super::destination::Destination;
use super::input::Input;
use super::options::BuildOptions;
use super::pipeline::write_snapshot;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::quantize::Random;
use crate::store::{Directory, FileName, Snapshot, Version, verify_segments, write_queries};
use crate::vectors::Vectors;

/// Writes the snapshot that follows `version` into `folder`, which only this process may be changing. It does all that
/// is due, however long that takes.
pub(crate) fn compact(
    version: &Version,
    tuning: Option<&Vectors>,
    folder: &Path,
    monitor: &Arc<Monitor>,
) -> Result<Snapshot> {
    let (directory, generation) = (Directory::open(folder)?, version.snapshot.manifest.generation + 1);
    let compaction = Compaction::new(version, tuning, generation, &directory, monitor)?;
    compaction.merge(true)?.map_or_else(|| compaction.retrain(), Ok)
}

/// The ways to write the snapshot that follows a version. Each validates what it wrote.
pub(crate) struct Compaction<'a> {
    version: &'a Version,
    /// The user's new queries. They are stored, and this and all later calibrations use them.
    tuning: Option<&'a Vectors<'a>>,
    stored_queries: Option<Vectors<'a>>,
    recent: Vec<u64>,
    random: Random,
    generation: u64,
    directory: &'a Directory,
    monitor: &'a Arc<Monitor>,
}

impl<'a> Compaction<'a> {
    pub(crate) fn new(
        version: &'a Version,
        tuning: Option<&'a Vectors<'a>>,
        generation: u64,
        directory: &'a Directory,
        monitor: &'a Arc<Monitor>,
    ) -> Result<Self> {
        let (old, stored_queries) = (&version.snapshot.manifest, version.snapshot.queries()?);
        let mut random = Random::seed_from_u64(old.training.build_params.seed ^ old.generation);
        let recent = recalibrate::recent_ids(version, &mut random);
        Ok(Self { version, tuning, stored_queries, recent, random, generation, directory, monitor })
    }

    fn destination(&self) -> Destination<'_> {
        let Self { generation, directory, monitor, .. } = *self;
        let queries = self.tuning.or(self.stored_queries.as_ref());
        Destination { directory, generation, queries, recent: &self.recent, gpu: None, monitor }
    }

    /// Flushes and merges, splits lists, and calibrates as needed. Returns `None` if the index must be retrained instead.
    /// Without `may_take_long`, the calibration of a large index is left to [`Self::calibrate`].
    pub(crate) fn merge(&self, may_take_long: bool) -> Result<Option<Snapshot>> {
        let (version, to, random) = (self.version, self.destination(), &mut self.random.clone());
        let (to_split, outliers) = (policy::lists_to_split(version), policy::outliers_to_split(version));
        let is_splitting = !(to_split.is_empty() && outliers.is_empty());
        // An upgrade and a split would each write a model, so an index that needs both is trained again.
        if policy::needs_retraining(version, &to_split) || (is_splitting && version.snapshot.needs_upgrade()) {
            return Ok(None);
        }
        // Only a retraining of the whole index lets writes be flushed meanwhile.
        if !may_take_long && version.dense.values().any(|field| policy::needs_long_retraining(field)) {
            return Ok(None);
        }
        let mut merged = if is_splitting {
            merge::merge(&split::split(version, &to_split, outliers, random, to)?, version, to)?
        } else if version.snapshot.needs_upgrade() {
            merge::merge(&upgrade::upgrade(version, random, to)?, version, to)?
        } else {
            merge::merge(version, version, to)?
        };
        let is_small = policy::is_small(&merged);
        let is_due = (is_splitting && is_small) || (policy::needs_calibration(&merged) && (is_small || may_take_long));
        if self.tuning.is_some() || is_due {
            recalibrate::recalibrate(&mut merged, version, random, to)?;
        }
        if self.tuning.is_some() {
            // Other queries give other costs, so reset the baseline that `has_drifted` compares with.
            merged.manifest.training.cost = Some(search_cost(&merged));
        }
        if policy::has_drifted(&merged) {
            // Discard the merged files. Retraining writes files of the same names.
            drop(merged);
            return version.snapshot.manifest.collect_garbage(self.directory).map(|()| None);
        }
        self.finish(merged, Models::Update).map(Some)
    }

    /// Only flushes and merges, so the model and the calibration stay.
    pub(crate) fn flush(&self) -> Result<Snapshot> {
        self.finish(merge::merge(self.version, self.version, self.destination())?, Models::Keep)
    }

    /// Builds a snapshot from the live rows, with new centroids and codebooks.
    pub(crate) fn retrain(&self) -> Result<Snapshot> {
        let (version, to) = (self.version, self.destination());
        tracing::info!("training again on {} vectors", version.rows);
        // Verify what is about to be copied, or corrupt data would get a valid new checksum.
        verify_segments(&version.snapshot, |_| true, to.monitor)?;
        let options = BuildOptions::from_params(version.snapshot.manifest.training.build_params);
        options.check()?;
        self.finish(write_snapshot(&Input::from_version(version, to.recent), &options, to)?, Models::Update)
    }

    /// Calibrates the version's snapshot, without the writes since. It writes no file.
    pub(crate) fn calibrate(&self) -> Result<Snapshot> {
        let mut snapshot = Snapshot::clone(&self.version.snapshot);
        recalibrate::recalibrate(&mut snapshot, self.version, &mut self.random.clone(), self.destination())?;
        Ok(snapshot)
    }

    /// Flushes, and takes over the calibration of an earlier snapshot of the same model. If that shows search to have
    /// become too costly, the result is marked for retraining.
    pub(crate) fn flush_with_calibration(&self, calibrated: &Snapshot) -> Result<Snapshot> {
        let (mut next, measured) = (self.flush()?, &calibrated.manifest);
        next.manifest.calibration = measured.calibration.clone();
        (next.manifest.training.held_out, next.manifest.training.uncalibrated) =
            (measured.training.held_out.clone(), 0);
        next.manifest.retraining = policy::has_drifted(&next).then_some(self.generation + 1);
        Ok(next)
    }

    /// Gives `next`, which has the version's vectors, everything else that the version has.
    fn finish(&self, mut next: Snapshot, models: Models) -> Result<Snapshot> {
        next.manifest.queries = self.version.snapshot.manifest.queries.clone();
        if let Some(queries) = self.tuning {
            let name = FileName::Queries.of(self.generation);
            next.manifest.queries = Some(write_queries(self.directory, &name, queries)?);
        }
        next.manifest.training.recent = self.recent.clone();
        carry_over(self.version, next, models, self.destination())
    }
}

/// Validates `next`, which has the vectors of `version`, and gives it their attributes, string ids and fields.
fn carry_over(version: &Version, mut next: Snapshot, models: Models, to: Destination) -> Result<Snapshot> {
    let old = &version.snapshot.manifest;
    // The lineage identifies the index across compactions, and a retrained manifest starts without it.
    (next.manifest.lineage, next.manifest.records) = (old.lineage, old.records.clone());
    let next = copy_attributes(version, next, to.directory, to.monitor)?;
    validate(version, &next, to.monitor)?;
    copy_fields(version, next, models, to)
}
