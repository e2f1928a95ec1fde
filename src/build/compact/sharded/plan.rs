//! Decides whether a sharded compaction keeps a model, splits some of its lists or retrains it, and makes the new model.

use std::collections::BTreeMap;

use rand::SeedableRng;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::count::VectorSet;
use super::driver::Driver;
use super::sample::{Queries, shares};
use super::step::{Field, Input, Step, Worker, unique_name};
use crate::build::compact::levels::cut_evenly;
use crate::build::compact::model_change::{ModelChange, Retrained, RowsToSplit, Split};
use crate::build::compact::policy::{self, ListRows};
use crate::build::compact::{recalibrate, split};
use crate::build::encoder::Encoder;
use crate::build::options::BuildOptions;
use crate::build::sizing::Sizing;
use crate::error::Result;
use crate::quantize::{ListId, Random};
use crate::store::{AssignmentParams, FileName, FileRef, Manifest, Model, Training};
use crate::vectors::Vectors;

/// What a compaction does to the main vectors, or to a dense field.
pub(super) struct Plan {
    pub(super) change: Option<ModelChange>,
    /// The sorted ids of a sample of recently written rows.
    pub(super) recent: Vec<u64>,
    /// After a retraining, the rows that were kept out of it.
    pub(super) queries: Option<Queries>,
}

impl Driver<'_> {
    pub(super) fn plan(&self, set: &VectorSet, must_retrain: bool) -> Result<Plan> {
        let VectorSet { field, manifest, by_slice, total } = set;
        let limit = recalibrate::recent_limit(manifest.space, total.rows, &manifest.training);
        let recent = shares(limit, by_slice.iter().map(|slice| slice.backlog.added));
        let (mut lists, mut outliers, mut new, mut older) =
            (BTreeMap::<u32, ListRows>::new(), 0, Vec::new(), Vec::new());
        for found in self.on_slices(|at| Survey { field: field.clone(), recent: recent[at], seed: set.seed(at) })? {
            for (list, live, added, is_oversized) in found.lists {
                let sum = lists.entry(list).or_default();
                *sum = ListRows {
                    live: sum.live + live,
                    new: sum.new + added,
                    is_oversized: sum.is_oversized || is_oversized,
                };
            }
            outliers += found.outliers;
            new.extend(found.new_ids);
            older.extend(found.older_ids);
        }
        let recent = recalibrate::choose_recent(new, older, limit, &mut set.random());
        lists.retain(|_, rows| rows.must_split(total));
        let list_rows: u64 = lists.values().map(|rows| rows.live).sum();

        // Without a limit for outliers, an earlier release built the index, and every row needs new codes.
        let needs_upgrade = manifest.training.outlier_limit.is_none();
        if must_retrain || needs_upgrade || policy::is_model_stale(manifest, total, list_rows) {
            let (model, queries) = self.retrain(set, &recent)?;
            return Ok(Plan { change: Some(ModelChange::Retrained(model)), recent, queries: Some(queries) });
        }
        let rows = RowsToSplit {
            lists: lists.into_keys().collect(),
            outliers: policy::must_split_outliers(outliers, total.backlog),
        };
        let is_splitting = rows.outliers || !rows.lists.is_empty();
        let split = is_splitting.then(|| self.split(set, rows, list_rows + outliers as u64, &recent)).transpose()?;
        Ok(Plan { change: split.map(ModelChange::Split), recent, queries: None })
    }

    /// Has further centroids trained on `rows`, which are at most `max_rows`.
    fn split(&self, set: &VectorSet, rows: RowsToSplit, max_rows: u64, recent: &[u64]) -> Result<Split> {
        let (count, sample) = self.draw_to_split(set, &rows, max_rows, recent)?;
        // Enough new lists that each has about the index's mean list size.
        let lists = (count * set.total.lists).div_ceil(set.total.rows as usize);
        tracing::info!("splitting {} lists and the new outliers into {lists}", rows.lists.len());
        // How to assign rows to the new centroids is measured on stored rows, so a shard does this.
        let slices = 0..set.by_slice.len();
        let largest = slices.max_by_key(|&slice| set.by_slice[slice].stored_rows).unwrap_or(0);
        let step = AddLists { field: set.field.clone(), sample, lists, seed: set.seed(largest) };
        let (model, encoding) = self.run([(Input::Slice(largest), step)])?.remove(0);
        Ok(Split { rows, model, encoding })
    }

    /// Trains a model on a sample of all slices, and uploads it. Also returns the rows to calibrate it on.
    fn retrain(&self, set: &VectorSet, recent: &[u64]) -> Result<(Retrained, Queries)> {
        let (space, rows, to) = (set.manifest.space, set.total.rows, self.to);
        tracing::info!("training again on {rows} vectors");
        let options = BuildOptions::from_params(set.manifest.training.build_params);
        options.check()?;
        let sizing = Sizing::new(space, rows, &options)?;
        let (points, queries) = self.draw_for_training(set, &sizing, recent)?;
        let random = &mut Random::seed_from_u64(options.build_params.seed);
        let (encoder, outlier_limit) = Encoder::train(space, (&points, None), &sizing, &options, random, to)?;

        // Drop each list that is no sample row's primary (nearest) list, and renumber the rest. An empty index keeps one.
        let mut primary_lists = encoder.primary_lists(&points, 1);
        primary_lists.sort_unstable();
        let mut used = primary_lists.clone();
        used.dedup();
        let is_kept = |list| used.binary_search(&ListId(list)).is_ok() || (list == 0 && used.is_empty());
        let keep: Vec<bool> = (0..encoder.lists() as u32).map(is_kept).collect();
        // The rows of a dense field stay with their records, so only the main vectors are divided into buckets.
        let planned_rows = encoder.shape().planned_rows(options.build_params.memory as usize / 4 * 3);
        let buckets = if set.field.is_none() { self.shards.segment_count(rows, planned_rows) } else { 1 };
        let firsts = cut_evenly(primary_lists.len(), buckets).skip(1).filter_map(|part| primary_lists.get(part.start));
        let cuts = firsts.map(|first| used.partition_point(|list| list < first) as u32).collect();

        let (max_entries, encoding) = (encoder.shape().entries, Some(encoder.encoding()));
        let (centroids, codec) = encoder.into_parts();
        let name = unique_name(&FileName::Model.of(to.generation));
        let model = Model { centroids: centroids.retain(&keep), codec }.write(to.directory, &name)?;
        self.upload(&model)?;
        let (build_params, outlier_limit) = (options.stored_params(rows), Some(outlier_limit));
        let training = Training { build_params, rows, encoding, outlier_limit, ..Training::default() };
        let manifest = Box::new(Manifest { training, ..Manifest::new(space, to.generation, max_entries, model) });
        Ok((Retrained { manifest, cuts }, queries))
    }
}

/// Reports how the rows of a slice lie in the lists, and draws up to `recent` of its new rows.
#[derive(Serialize, Deserialize)]
pub(super) struct Survey {
    field: Field,
    recent: usize,
    seed: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Surveyed {
    /// Each list that has rows here, with the fields of its [`ListRows`].
    lists: Vec<(u32, u64, u64, bool)>,
    /// The number of new outliers.
    outliers: usize,
    new_ids: Vec<u64>,
    /// The ids of the previous sample of recent rows that are here.
    older_ids: Vec<u64>,
}

impl Step for Survey {
    const NAME: &'static str = "survey";
    type Answer = Surveyed;

    fn run(self, worker: &mut Worker) -> Result<Surveyed> {
        let version = worker.vectors(&self.field)?;
        let describe = |list: u32| {
            let ListRows { live, new, is_oversized } = ListRows::of(version, ListId(list));
            (live + new > 0).then_some((list, live, new, is_oversized))
        };
        let lists = (0..version.lists() as u32).filter_map(describe).collect();
        let (new_ids, older_ids) =
            recalibrate::recent_candidates(version, self.recent, &mut Random::seed_from_u64(self.seed));
        Ok(Surveyed { lists, outliers: policy::new_outliers(version).len(), new_ids, older_ids })
    }
}

/// Writes a model with so many further `lists`, which it trains on the vectors of `sample`.
#[derive(Serialize, Deserialize)]
pub(super) struct AddLists {
    field: Field,
    sample: ByteBuf,
    lists: usize,
    seed: u64,
}

impl Step for AddLists {
    const NAME: &'static str = "add lists";
    type Answer = (FileRef, AssignmentParams);

    fn run(self, worker: &mut Worker) -> Result<Self::Answer> {
        let (old, to) = (&*worker.vectors(&self.field)?.snapshot, worker.to);
        let sample = Vectors::from_bytes(&self.sample[..], old.manifest.space.dtype, old.manifest.space.dim)?;
        let (name, random) = (unique_name(&FileName::Model.of(to.generation)), &mut Random::seed_from_u64(self.seed));
        let (next, encoder) = split::add_lists(old, &sample, self.lists, &name, random, to)?;
        worker.uploads.push((next.manifest.model.clone(), name));
        Ok((next.manifest.model, encoder.encoding()))
    }
}
