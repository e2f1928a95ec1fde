//! Writes the segments of a sharded compaction, with their attributes, string ids and fields.
//!
//! In a merge, every row stays in its slice. A retraining or a repartition moves rows between slices, in a *shuffle* of two
//! rounds. The new order of the rows is divided into *buckets*. First each slice writes its rows as *fragments*, which are
//! ordinary segments that lie within one bucket. Then a shard downloads the fragments of one bucket, and joins them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::driver::Driver;
use super::parts::{Joined, Part, select};
use super::plan::Plan;
use super::step::{Input, Step, Worker};
use crate::build::compact::fields::Models;
use crate::build::compact::levels::{cut_evenly, max_rows};
use crate::build::compact::model_change::ModelChange;
use crate::build::compact::{carry_over, merge, repartition};
use crate::error::Result;
use crate::store::FileRef;

impl Driver<'_> {
    /// Carries out `plans`, of which there is one for each of the driver's sets.
    pub(super) fn write(&self, plans: &[Plan]) -> Result<Joined> {
        let changes = self.sets.iter().zip(plans).filter_map(|(set, plan)| set.field.clone().zip(plan.change.clone()));
        let step = Merge { main: plans[0].change.clone(), fields: changes.collect() };
        let parts = self.on_slices(|_| step.clone())?;
        if let Some(ModelChange::Retrained(model)) = &step.main {
            return self.join_fragments(parts, model.cuts.len() + 1);
        }
        let merged = self.join(&parts)?;
        match self.shards.repartition_target(&merged.metadata(&None)?) {
            Some(segments) => self.repartition(&merged, &parts, segments),
            None => Ok(merged),
        }
    }

    /// Rewrites `merged`, whose `parts` are from one slice each, as so many equal `segments`.
    fn repartition(&self, merged: &Joined, parts: &[Part], segments: usize) -> Result<Joined> {
        tracing::info!("repartitioning into {segments} segments");
        let rows =
            parts.iter().map(|part| Ok(part.metadata(&None)?.live_rows_by_list())).collect::<Result<Vec<_>>>()?;
        let (mut steps, mut first) = (Vec::new(), 0);
        for ((part, nodes), sizes) in parts.iter().zip(self.shards.slices()).zip(fragment_sizes(&rows, segments)) {
            let own = first..first + part.manifest.segments.len();
            first = own.end;
            steps.push((
                Input::Files { manifest: select(&merged.manifest, own), nodes, is_reused: false },
                Cut { sizes },
            ));
        }
        self.join_fragments(self.run(steps)?, segments)
    }

    /// The second round of a shuffle into so many `buckets`. A bucket becomes one segment, unless it is far too large.
    fn join_fragments(&self, parts: Vec<Part>, buckets: usize) -> Result<Joined> {
        let (all, mut by_bucket) = (self.join(&parts)?, vec![Vec::new(); buckets]);
        for (fragment, &bucket) in parts.iter().flat_map(|part| &part.buckets).enumerate() {
            by_bucket[bucket].push(fragment);
        }
        drop(parts);
        let metadata = all.metadata(&None)?;
        let (sizes, max_rows) = (metadata.sizes(), max_rows(metadata.planned_rows));
        let step = |fragments: Vec<usize>| {
            let rows = fragments.iter().map(|&fragment| sizes[fragment] as usize).sum();
            let sizes = cut_evenly(rows, rows.div_ceil(max_rows)).map(|part| part.len()).collect();
            (
                Input::Files { manifest: select(&all.manifest, fragments), nodes: Vec::new(), is_reused: false },
                Cut { sizes },
            )
        };
        self.join(&self.run(by_bucket.into_iter().map(step))?)
    }
}

/// Orders all rows by list and then by slice, and cuts them into equal `buckets`. `rows` has each slice's rows by list.
/// Returns how many rows each slice has in each bucket.
fn fragment_sizes(rows: &[BTreeMap<u32, u64>], buckets: usize) -> Vec<Vec<usize>> {
    let by_slice = rows.iter().enumerate();
    let mut runs: Vec<_> = by_slice
        .flat_map(|(slice, rows)| rows.iter().map(move |(&list, &rows)| (list, slice, rows as usize)))
        .collect();
    runs.sort_unstable();
    let mut room: Vec<usize> = cut_evenly(runs.iter().map(|run| run.2).sum(), buckets).map(|part| part.len()).collect();
    let (mut sizes, mut bucket) = (vec![vec![0; buckets]; rows.len()], 0);
    for (_, slice, mut left) in runs {
        while left > 0 {
            let taken = left.min(room[bucket]);
            sizes[slice][bucket] += taken;
            (left, room[bucket]) = (left - taken, room[bucket] - taken);
            bucket += usize::from(room[bucket] == 0);
        }
    }
    sizes
}

/// Merges the writes of a slice into its segments, with the new models. If the main vectors were retrained, it writes
/// fragments instead.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Merge {
    main: Option<ModelChange>,
    fields: BTreeMap<String, ModelChange>,
}

impl Step for Merge {
    const NAME: &'static str = "merge";
    type Answer = Part;

    fn models(&self) -> Vec<FileRef> {
        self.main.iter().chain(self.fields.values()).map(|change| change.file().clone()).collect()
    }

    fn run(self, worker: &mut Worker) -> Result<Part> {
        let (version, to) = (worker.version, worker.to);
        tracing::info!("merging a slice of {} vectors for generation {}", version.rows, to.generation);
        let (next, buckets) = match &self.main {
            None => (merge::merge(version, version, to)?, Vec::new()),
            Some(ModelChange::Split(split)) => (merge::merge(&split.apply(version, to)?, version, to)?, Vec::new()),
            Some(ModelChange::Retrained(model)) => model.apply(version, to)?,
        };
        Ok(Part::new(&carry_over(version, next, Models::Given(&self.fields), to)?, buckets, worker))
    }
}

/// Writes the rows of some files in order of list, as a segment for each bucket that `sizes` gives any rows.
#[derive(Serialize, Deserialize)]
pub(super) struct Cut {
    sizes: Vec<usize>,
}

impl Step for Cut {
    const NAME: &'static str = "cut";
    type Answer = Part;

    fn run(self, worker: &mut Worker) -> Result<Part> {
        let (version, to) = (worker.version, worker.to);
        let next = repartition::cut_segments(version, &self.sizes, to)?;
        let buckets = (0..self.sizes.len()).filter(|&bucket| self.sizes[bucket] > 0).collect();
        Ok(Part::new(&carry_over(version, next, Models::Given(&BTreeMap::new()), to)?, buckets, worker))
    }
}
