//! Draws the rows that a sharded compaction trains and calibrates on. Each slice gives a share in proportion to its rows.

use rand::SeedableRng;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::count::VectorSet;
use super::driver::Driver;
use super::step::{Field, Step, Worker};
use crate::build::compact::model_change::RowsToSplit;
use crate::build::compact::{recalibrate, split};
use crate::build::sizing::Sizing;
use crate::error::Result;
use crate::quantize::{Points, Random, sample_indices};
use crate::store::{RowAddress, Version};
use crate::vectors::Vectors;

/// About the most bytes of vectors that further centroids are trained on. They are sent to a shard in one request.
const MAX_SPLIT_SAMPLE_BYTES: usize = 512 << 20;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Rows {
    pub(super) vectors: ByteBuf,
    pub(super) ids: Vec<u64>,
}

impl From<(Vectors<'_>, Vec<u64>)> for Rows {
    fn from((vectors, ids): (Vectors, Vec<u64>)) -> Self {
        Self { vectors: vectors.into_bytes().into(), ids }
    }
}

/// The rows that stand in for queries during calibration.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Queries {
    pub(super) held_out: Rows,
    pub(super) recent: Rows,
}

impl Queries {
    fn append(&mut self, other: Self) {
        for (all, some) in [(&mut self.held_out, other.held_out), (&mut self.recent, other.recent)] {
            all.vectors.extend_from_slice(&some.vectors);
            all.ids.extend(some.ids);
        }
    }
}

/// Divides `count` in proportion to `weights`. The shares add up to it, unless all weights are 0.
pub(super) fn shares(count: usize, weights: impl Iterator<Item = u64> + Clone) -> Vec<usize> {
    let (total, mut before) = (weights.clone().sum::<u64>().max(1), 0);
    let up_to = |weight: u64| (count as u128 * u128::from(weight) / u128::from(total)) as usize;
    let share = |weight| {
        before += weight;
        up_to(before) - up_to(before - weight)
    };
    weights.map(share).collect()
}

impl Driver<'_> {
    /// The rows to train a model on, as padded `f32`, and those to calibrate it on.
    pub(super) fn draw_for_training(
        &self,
        set: &VectorSet,
        sizing: &Sizing,
        recent: &[u64],
    ) -> Result<(Points, Queries)> {
        let (space, count) = (set.manifest.space, sizing.sample.min(set.total.rows as usize - recent.len()));
        // A slice leaves its recent rows out, so it is asked for that many more.
        let trained = set.shares(count + (recent.len() * count).div_ceil(set.total.rows.max(1) as usize));
        let (held_out, are_disjoint) = (set.shares(sizing.held_out), count >= sizing.held_out + sizing.lists);
        let step = |at: usize| DrawRows {
            training: Some(TrainingRows { count: trained[at], are_disjoint }),
            ..DrawRows::queries(set, at, held_out[at], recent)
        };
        let drawn = self.on_slices(step)?;
        let rows = drawn.iter().map(|(_, vectors)| vectors.len() / space.row_bytes()).sum();
        let (mut points, mut queries) = (Points::zeros(rows, space.width()), Queries::default());
        let mut unfilled = points.values.chunks_mut(space.width());
        for (some, vectors) in drawn {
            let each = vectors.chunks(space.row_bytes()).zip(&mut unfilled);
            each.for_each(|(vector, point)| space.embed(vector, space.dtype, point));
            queries.append(some);
        }
        Ok((points, queries))
    }

    /// So many rows to calibrate the present model on, and the rows with the ids `recent`.
    pub(super) fn draw_queries(&self, set: &VectorSet, count: usize, recent: &[u64]) -> Result<Queries> {
        let (held_out, mut queries) = (set.shares(count), Queries::default());
        let drawn = self.on_slices(|at| DrawRows::queries(set, at, held_out[at], recent))?;
        drawn.into_iter().for_each(|(some, _)| queries.append(some));
        Ok(queries)
    }

    /// The number of `rows`, which is at most `max_rows`, and the vectors of a sample of them.
    pub(super) fn draw_to_split(
        &self,
        set: &VectorSet,
        rows: &RowsToSplit,
        max_rows: u64,
        recent: &[u64],
    ) -> Result<(usize, ByteBuf)> {
        // Each new list will have about the mean list size.
        let share = (split::TRAINING_ROWS_PER_LIST * set.total.lists) as f64 / set.total.rows as f64;
        let share =
            share.min(MAX_SPLIT_SAMPLE_BYTES as f64 / (max_rows as f64 * set.manifest.space.row_bytes() as f64));
        let step = |at| DrawToSplit {
            field: set.field.clone(),
            rows: rows.clone(),
            share,
            recent: recent.to_vec(),
            seed: set.seed(at),
        };
        let (mut count, mut sample) = (0, ByteBuf::new());
        for (rows, vectors) in self.on_slices(step)? {
            count += rows;
            sample.extend_from_slice(&vectors);
        }
        Ok((count, sample))
    }
}

impl VectorSet {
    /// Divides `count` among the slices, in proportion to their live rows.
    fn shares(&self, count: usize) -> Vec<usize> {
        shares(count, self.by_slice.iter().map(|slice| slice.rows))
    }
}

/// Draws a slice's rows to calibrate on, and perhaps those to train on.
#[derive(Serialize, Deserialize)]
pub(super) struct DrawRows {
    field: Field,
    held_out: usize,
    /// Sorted ids, of which some are in this slice. They are never trained on.
    recent: Vec<u64>,
    training: Option<TrainingRows>,
    seed: u64,
}

#[derive(Serialize, Deserialize)]
struct TrainingRows {
    count: usize,
    /// Whether to leave the held-out rows out. An index that is too small for that trains on them too.
    are_disjoint: bool,
}

impl DrawRows {
    fn queries(set: &VectorSet, slice: usize, held_out: usize, recent: &[u64]) -> Self {
        Self { field: set.field.clone(), held_out, recent: recent.to_vec(), training: None, seed: !set.seed(slice) }
    }
}

impl Step for DrawRows {
    const NAME: &'static str = "draw rows";
    /// The second is the vectors to train on.
    type Answer = (Queries, ByteBuf);

    fn run(self, worker: &mut Worker) -> Result<Self::Answer> {
        let (version, random) = (worker.vectors(&self.field)?, &mut Random::seed_from_u64(self.seed));
        let recent = version.vectors.gather(self.recent.iter().filter_map(|&id| version.ids.find(id))).into();
        let draw_held_out = |random: &mut Random| draw(version, self.held_out, random);
        let Some(TrainingRows { count, are_disjoint }) = self.training else {
            let held_out = recalibrate::draw_held_out(version, version, draw_held_out, random).into();
            return Ok((Queries { held_out, recent }, ByteBuf::new()));
        };
        let (held_out, mut trained) = (draw_held_out(random), draw(version, count, random));
        trained.retain(|address| {
            self.recent.binary_search(&version.vectors.id(*address)).is_err()
                && !(are_disjoint && held_out.binary_search(address).is_ok())
        });
        let queries = Queries { held_out: version.vectors.gather(held_out.into_iter()).into(), recent };
        Ok((queries, version.vectors.gather(trained.into_iter()).0.into_bytes().into()))
    }
}

/// Up to `count` distinct live rows, chosen uniformly at random, in order of address.
fn draw(version: &Version, count: usize, random: &mut Random) -> Vec<RowAddress> {
    let mut chosen = sample_indices(random, version.rows, count.min(version.rows as usize)).into_iter().peekable();
    let rows = version.live_rows(|_| true).zip(0..).filter(|(_, at)| chosen.next_if_eq(at).is_some());
    let mut rows: Vec<_> = rows.map(|(address, _)| address).collect();
    rows.sort_unstable();
    rows
}

/// Counts a slice's `rows`, and draws this `share` of them.
#[derive(Serialize, Deserialize)]
pub(super) struct DrawToSplit {
    field: Field,
    rows: RowsToSplit,
    share: f64,
    recent: Vec<u64>,
    seed: u64,
}

impl Step for DrawToSplit {
    const NAME: &'static str = "draw rows to split";
    type Answer = (usize, ByteBuf);

    fn run(self, worker: &mut Worker) -> Result<Self::Answer> {
        let (version, random) = (worker.vectors(&self.field)?, &mut Random::seed_from_u64(self.seed));
        let addresses = self.rows.find(version);
        let count = (addresses.len() as f64 * self.share).ceil() as usize;
        Ok((addresses.len(), split::sample(version, &addresses, count, &self.recent, random).into_bytes().into()))
    }
}
