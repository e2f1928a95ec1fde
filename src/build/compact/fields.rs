//! Carries string ids and fields over a compaction, and puts the alterations of the schema into effect.
//!
//! A dense field has centroids and a calibration of its own. It is split, calibrated and retrained by the same rules as
//! the main vectors, but by its own counts.

use std::collections::{BTreeMap, HashSet};

use rand::SeedableRng;

use super::model_change::ModelChange;
use super::{policy, recalibrate, split};
use crate::build::attributes::{Origin, Origins};
use crate::build::cost::search_cost;
use crate::build::destination::Destination;
use crate::build::fields::{RowSource, SideFileWriter, field_options, place_dense};
use crate::build::input::Input;
use crate::build::options::BuildOptions;
use crate::build::pipeline::write_snapshot;
use crate::build::vector_spool::VectorSpool;
use crate::error::{Error, Result};
use crate::quantize::{Random, Space};
use crate::record::{FieldSpec, IdType, SparseVector};
use crate::store::{DenseFiles, FileName, Manifest, Snapshot, Version, verify_segments};

/// What a compaction may do to the models of dense fields.
#[derive(Clone, Copy)]
pub(super) enum Models<'a> {
    /// They stay as they are. A retraining that is due is left to a later compaction.
    Keep,
    Update,
    /// A cluster's compactor has chosen these changes, by field, and sees to the calibrations itself.
    Given(&'a BTreeMap<String, ModelChange>),
}

/// Returns `next`, which has the vectors and attributes of `version`, with its string ids and fields too.
pub(super) fn copy_fields(version: &Version, next: Snapshot, models: Models, to: Destination) -> Result<Snapshot> {
    let (old, mut manifest) = (&version.snapshot.manifest, next.manifest.clone());
    (manifest.records, manifest.field_files) = (version.next_record_schema(), old.field_files.clone());
    manifest.forget_other_segments();
    manifest.field_files.next_internal_id = version.string_ids.as_ref().map_or(0, |ids| ids.next_internal_id);
    let mut writer = SideFileWriter { snapshot: &next, manifest: &mut manifest, to };
    let has_sparse = old.records.fields.values().any(|spec| matches!(spec, FieldSpec::Sparse { .. }));
    if has_sparse || old.records.id_type == IdType::Str {
        writer.write_rows(moved_rows(version, &next, to)?, version)?;
    }
    writer.write_texts(Some(old))?;
    for (number, (name, spec)) in manifest.records.fields.iter().enumerate() {
        let Some(space) = spec.space() else { continue };
        let files = match version.dense.get(name).zip(old.field_files.dense.get(name)) {
            Some((field, files)) => match models {
                Models::Given(changes) => change_dense((field, &files.owners), number, &next, changes.get(name), to)?,
                _ => compact_dense((field, &files.owners), number, &next, matches!(models, Models::Update), to)?,
            },
            None => place_dense((&empty_field(space, old, to)?, &[]), number, &next, to)?,
        };
        manifest.field_files.dense.insert(name.clone(), files);
    }
    let next = Snapshot::open(to.directory, manifest, &[&next, &version.snapshot])?;
    if version.dense.iter().any(|(name, field)| next.dense.get(name).is_none_or(|next| next.rows != field.rows)) {
        return Err(Error::Internal("a compaction would have changed a field's vectors, and was dropped".into()));
    }
    Ok(next)
}

/// The address in `version` of each row of the segments that are new in `next`.
fn moved_rows<'a>(version: &Version, next: &'a Snapshot, to: Destination<'a>) -> Result<Origins<'a>> {
    let unshared = |of: &Snapshot, other: &Snapshot| -> Vec<bool> {
        let names: HashSet<&str> = other.manifest.segments.iter().map(|file| &*file.name).collect();
        of.manifest.segments.iter().map(|file| !names.contains(&*file.name)).collect()
    };
    let (is_dropped, is_new) = (unshared(&version.snapshot, next), unshared(next, &version.snapshot));
    // Verify what is about to be copied, or corrupt data would get a valid new checksum.
    (0..is_dropped.len()).filter(|&at| is_dropped[at]).try_for_each(|at| version.snapshot.verify_side_files(at))?;
    let mut origins = Origins::new(next, move |segment| is_new[segment as usize], to.directory);
    for address in version.ids.live_rows_by_id(|segment| is_dropped[segment as usize]) {
        to.monitor.check()?;
        origins.push(version.vectors.id(address), bytemuck::cast(address), 1)?;
    }
    Ok(origins)
}

impl RowSource for Version {
    fn string_id(&self, origin: Origin) -> Result<String> {
        Ok(self.record_id(bytemuck::cast(origin.place))?.to_string())
    }

    fn sparse_vector(&self, origin: Origin, field: &str) -> Result<Option<SparseVector>> {
        // A field that is only now added has no postings yet.
        self.postings(field).map_or(Ok(None), |store| store.sparse_vector(bytemuck::cast(origin.place)))
    }
}

/// `to` for the temporary files of a field, whose calibration does not use the queries of the main vectors.
fn scratch<'a>(to: Destination<'a>, recent: &'a [u64]) -> Destination<'a> {
    Destination { generation: FileName::scratch_generation(to.generation), queries: None, recent, ..to }
}

fn empty_field(space: Space, main: &Manifest, to: Destination) -> Result<Version> {
    let input = Input::from_spool(space, VectorSpool::new(to.directory.scratch_path()));
    write_snapshot(&input, &field_options(main.training.build_params), scratch(to, &[])).map(Version::from)
}

/// The files of dense field number `number` for `next`, after `change`. `owners` are those of the segments of `field`.
fn change_dense(
    (field, owners): (&Version, &[String]),
    number: usize,
    next: &Snapshot,
    change: Option<&ModelChange>,
    to: Destination,
) -> Result<DenseFiles<Manifest>> {
    match change {
        None => place_dense((field, owners), number, next, to),
        Some(ModelChange::Split(split)) => place_dense((&split.apply(field, to)?, owners), number, next, to),
        Some(ModelChange::Retrained(model)) => {
            place_dense((&model.apply(field, scratch(to, &[]))?.0.into(), &[]), number, next, to)
        }
    }
}

/// The same, after the changes of its model that are due. Without `may_update`, the model and the calibration stay.
fn compact_dense(
    (field, owners): (&Version, &[String]),
    number: usize,
    next: &Snapshot,
    may_update: bool,
    to: Destination,
) -> Result<DenseFiles<Manifest>> {
    let old = &field.snapshot.manifest;
    let random = &mut Random::seed_from_u64(old.training.build_params.seed ^ old.generation);
    let recent = recalibrate::recent_ids(field, random);
    let (to_split, outliers) = (policy::lists_to_split(field), policy::outliers_to_split(field));
    let (needs_retraining, scratch) = (policy::needs_retraining(field, &to_split), scratch(to, &recent));
    if needs_retraining && may_update {
        verify_segments(&field.snapshot, |_| true, to.monitor)?;
        let options = BuildOptions::from_params(old.training.build_params);
        let trained = Version::from(write_snapshot(&Input::from_version(field, &recent), &options, scratch)?);
        let mut files = place_dense((&trained, &[]), number, next, to)?;
        files.manifest.training.recent = recent;
        return Ok(files);
    }
    let is_splitting = may_update && !(to_split.is_empty() && outliers.is_empty());
    let split = is_splitting.then(|| split::split(field, &to_split, outliers, random, scratch)).transpose()?;
    let DenseFiles { mut manifest, owners } = place_dense((split.as_ref().unwrap_or(field), owners), number, next, to)?;
    let training = &mut manifest.training;
    training.cost.get_or_insert_with(|| search_cost(&field.snapshot));
    training.written += field.backlog.added;
    training.uncalibrated += field.backlog.added + field.backlog.dead;
    training.recent = recent.clone();
    let mut placed = Snapshot::open(to.directory, manifest, &[&field.snapshot])?;
    if may_update && (is_splitting || policy::needs_calibration(&placed)) {
        recalibrate::recalibrate(&mut placed, field, random, scratch)?;
    }
    placed.manifest.retraining = (needs_retraining || policy::has_drifted(&placed)).then_some(to.generation);
    Ok(DenseFiles { manifest: placed.manifest, owners })
}
