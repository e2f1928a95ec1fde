//! Turns vectors into records: finds their lists, and codes their residuals.

use rand::SeedableRng;
use rayon::prelude::*;

use super::Destination;
use super::options::BuildOptions;
use super::sizing::{Sizing, entries_per_row};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::quantize::{
    Assigner, CANDIDATES, Centroids, Codec, CodecScratch, Codes, Entry, ListId, MAX_ENTRIES, Points, Random, Space,
    Start, Walker, choose, train_centroids,
};
use crate::simd::Scored;
use crate::store::{Encoding, Recipe, RecordShape, Snapshot, Training, Version};
use crate::vectors::{Metric, Vectors};

/// Rows that are rotated together.
const ROWS_AT_ONCE: usize = 32;
/// Rows that go to a helper together.
const HELPED_ROWS: usize = 2048;
/// Rows of a write that are encoded together.
const CHUNK_ROWS: usize = 1 << 16;

/// A trained model, with what it takes to enter vectors in it.
pub(crate) struct Encoder {
    space: Space,
    assigner: Assigner,
    /// The codec, and every centroid as it projects them.
    coder: Option<(Codec, Points)>,
    shape: RecordShape,
    /// A vector's last entry is left out if its loss is above this, as the least useful.
    loss_limit: f32,
}

#[derive(Default)]
struct Scratch {
    walker: Walker,
    codec: CodecScratch,
    points: Vec<f32>,
    projected: Vec<f32>,
}

impl Encoder {
    pub(super) fn train(
        space: Space,
        sample: &Points,
        sizing: &Sizing,
        options: &BuildOptions,
        random: &mut Random,
        Destination { gpu, monitor, .. }: Destination,
    ) -> Result<Self> {
        let assist =
            |assigner: &mut Assigner| gpu.filter(|_| sample.len() > 0).map_or(Ok(()), |gpu| gpu.assist(assigner));
        let assigner = train_centroids(
            sample,
            sizing.lists,
            space.metric == Metric::Cosine,
            options.recipe.effort,
            random,
            monitor,
            assist,
        )?;
        let shape = RecordShape { row_bytes: space.row_bytes(), codes: None, entries: 1 };
        let mut encoder = Self { space, assigner, coder: None, shape, loss_limit: f32::INFINITY };
        if options.recipe.codes == Codes::None {
            return Ok(encoder);
        }
        monitor.report("training codes", 0, None)?;
        let count = sample.len().min(12_288).min(sizing.memory / 16 / (4 * sample.width));
        let rows: Vec<u32> = choose(random, sample.len() as u64, count).into_iter().map(|row| row as u32).collect();
        let mut residuals = sample.pick(&rows);
        let entries = encoder.all_entries(&residuals);
        for (point, entries) in residuals.values.chunks_mut(sample.width).zip(&entries) {
            let centroid = encoder.assigner.points.row(entries[0].list.index());
            point.iter_mut().zip(centroid).for_each(|(value, c)| *value -= c);
        }
        let recipe = &options.recipe;
        let codec =
            Codec::train(space, residuals, sample.mean(&rows), recipe.codes != Codes::Pq8, recipe.code_bytes, random);
        let most = entries_per_row(space, codec.shape(), recipe).ceil() as usize;
        encoder.shape = RecordShape { codes: Some(codec.shape()), entries: most, ..shape };
        Ok(encoder.with_codec(codec, recipe, &entries))
    }

    /// The encoder of a stored model. It reads some rows only if the manifest lacks its [`Encoding`].
    pub(crate) fn resume(snapshot: &Snapshot) -> Self {
        let (space, Training { recipe, encoding, .. }) = (snapshot.manifest.space, &snapshot.manifest.training);
        let (random, version) = (&mut Random::seed_from_u64(recipe.seed), Version::from(snapshot.clone()));
        let mut draw = |count| space.points(&version.gather(snapshot.sample(count, random).into_iter()).0);
        let [few, more] = if encoding.is_some() { [0, 0] } else { [256, 2048] }.map(&mut draw);
        let table = snapshot.model.centroids.clone();
        let assigner = match encoding {
            Some(encoding) => Assigner::looking_in(encoding.groups, table, recipe.effort, random),
            None => Assigner::new(table, &few, recipe.effort, random),
        };
        let loss_limit = encoding.map_or(f32::INFINITY, |encoding| encoding.loss_limit);
        let encoder = Self { space, assigner, coder: None, shape: snapshot.record_shape(), loss_limit };
        let Some(codec) = snapshot.model.codec.clone() else { return encoder };
        let entries = encoder.all_entries(&more);
        encoder.with_codec(codec, recipe, &entries)
    }

    pub(crate) fn encoding(&self) -> Encoding {
        Encoding { groups: self.assigner.leads(), loss_limit: self.loss_limit }
    }

    /// Every list that each of `points` could be entered in.
    fn all_entries(&self, points: &Points) -> Vec<[Entry; MAX_ENTRIES]> {
        let entries = |walker: &mut Walker, point: &[f32]| {
            let mut entries = [Entry::default(); MAX_ENTRIES];
            self.assigner.lists(point, Start::Anywhere, &mut entries, walker);
            entries
        };
        points.values.par_chunks(points.width).with_min_len(256).map_init(Walker::default, entries).collect()
    }

    /// Takes on `codec`, and the loss at which rows like `sample` get as many entries as `recipe` allows.
    fn with_codec(mut self, codec: Codec, recipe: &Recipe, sample: &[[Entry; MAX_ENTRIES]]) -> Self {
        let (last, mean) = (self.shape.entries - 1, entries_per_row(self.space, codec.shape(), recipe));
        if mean.fract() > 0.0 && mean as usize == last && !sample.is_empty() {
            let mut losses: Vec<f32> = sample.iter().map(|entries| entries[last].loss).collect();
            self.loss_limit =
                *losses.select_nth_unstable_by((mean.fract() * sample.len() as f64) as usize, f32::total_cmp).1;
        }
        let projected = codec.project_all(&self.assigner.points);
        Self { coder: Some((codec, projected)), ..self }
    }

    /// A record for each vector, in any order.
    pub(crate) fn records(&self, vectors: &Vectors, ids: &[u64], monitor: &Monitor) -> Result<Vec<u8>> {
        let (mut all, mut some) = (Vec::with_capacity(ids.len() * self.shape.size()), Vec::new());
        for (ids, first) in ids.chunks(CHUNK_ROWS).zip((0..).step_by(CHUNK_ROWS)) {
            self.encode(&vectors.slice(first..first + ids.len()), ids, &mut some, monitor)?;
            all.extend_from_slice(&some);
        }
        Ok(all)
    }

    /// Another model's `records`, of `size` bytes each, as this one would have made them.
    pub(crate) fn recode(&self, records: &[u8], size: usize, monitor: &Monitor) -> Result<Vec<u8>> {
        // Whatever its codes, a record starts with its id and ends with its vector.
        let parts = |record| (RecordShape::id(record), &record[size - self.shape.row_bytes..]);
        let (ids, rows): (Vec<_>, Vec<&[u8]>) = records.chunks(size).map(parts).unzip();
        self.records(&Vectors::from_bytes(rows.concat(), self.space.dtype, self.space.dim)?, &ids, monitor)
    }

    pub(super) fn shape(&self) -> RecordShape {
        self.shape
    }

    pub(super) fn lists(&self) -> usize {
        self.assigner.table.len()
    }

    /// The nearest list of every `step`-th of `points`.
    pub(super) fn homes(&self, points: &Points, step: usize) -> Vec<ListId> {
        let each = points.values.par_chunks(points.width).step_by(step).with_min_len(64);
        each.map_init(Walker::default, |walker, point| self.assigner.home(point, Start::Anywhere, walker)).collect()
    }

    pub(super) fn into_parts(self) -> (Centroids, Option<Codec>) {
        (self.assigner.table, self.coder.map(|coder| coder.0))
    }

    /// Overwrites `records` with one for each vector, in an order that keeps near vectors together.
    pub(super) fn encode(
        &self,
        vectors: &Vectors,
        ids: &[u64],
        records: &mut Vec<u8>,
        monitor: &Monitor,
    ) -> Result<()> {
        let (near, found) = match self.ask_helper(vectors, monitor)? {
            Some(nearest) => (nearest, true),
            None => (self.approach(vectors), false),
        };
        let leads = near.len() / ids.len().max(1);
        let start = |row: usize| (if found { Start::Found } else { Start::Leads })(&near[row * leads..][..leads]);
        // Taking a group's vectors one after another keeps its centroids in cache.
        let mut order: Vec<usize> = (0..ids.len()).collect();
        order.par_sort_by_cached_key(|row| near[row * leads].tag());
        records.resize(ids.len() * self.shape.size(), 0);
        let tasks = records.par_chunks_mut(ROWS_AT_ONCE * self.shape.size()).zip(order.par_chunks(ROWS_AT_ONCE));
        tasks.with_min_len(8).try_for_each_init(Scratch::default, |scratch, (records, rows)| {
            self.encode_few(vectors, ids, start, rows, records, scratch);
            monitor.check()
        })
    }

    /// Each vector's leads, end to end.
    fn approach(&self, vectors: &Vectors) -> Vec<Scored> {
        let leads = self.assigner.leads();
        let mut near = vec![Scored::default(); vectors.len() * leads];
        let tasks = near.par_chunks_mut(ROWS_AT_ONCE * leads).enumerate().with_min_len(8);
        tasks.for_each_init(Scratch::default, |scratch, (task, near)| {
            self.embed(vectors, (task * ROWS_AT_ONCE..).take(near.len() / leads), &mut scratch.points);
            self.assigner.approach(&scratch.points, near, &mut scratch.walker);
        });
        near
    }

    /// Each vector's nearest centroids, end to end, if the assigner has a helper that finds them.
    fn ask_helper(&self, vectors: &Vectors, monitor: &Monitor) -> Result<Option<Vec<Scored>>> {
        let Some(helper) = &self.assigner.helper else { return Ok(None) };
        let count = if self.shape.entries > 1 { CANDIDATES.min(self.lists()) } else { 1 };
        let part = |first: usize| {
            monitor.check()?;
            helper.nearest(
                &self.space.points(&vectors.slice(first..vectors.len().min(first + HELPED_ROWS))).values,
                None,
                count,
            )
        };
        let parts: Option<Vec<_>> =
            (0..vectors.len()).into_par_iter().step_by(HELPED_ROWS).map(part).collect::<Result<_>>()?;
        Ok(parts.map(|parts| parts.concat()))
    }

    fn embed(&self, vectors: &Vectors, rows: impl Iterator<Item = usize>, points: &mut Vec<f32>) {
        points.clear();
        for row in rows {
            let start = points.len();
            points.resize(start + self.space.width(), 0.0);
            self.space.embed(vectors.row(row), vectors.dtype(), &mut points[start..]);
        }
    }

    fn encode_few<'a>(
        &self,
        vectors: &Vectors,
        ids: &[u64],
        start: impl Fn(usize) -> Start<'a>,
        rows: &[usize],
        records: &mut [u8],
        scratch: &mut Scratch,
    ) {
        let (shape, width, Scratch { walker, codec: coding, points, projected }) =
            (self.shape, self.space.width(), scratch);
        self.embed(vectors, rows.iter().copied(), points);
        if let Some((codec, centroids)) = &self.coder {
            projected.resize(rows.len() * centroids.width, 0.0);
            codec.project(points, projected, coding);
        }
        for (at, (record, point)) in records.chunks_mut(shape.size()).zip(points.chunks(width)).enumerate() {
            let row = rows[at];
            shape.start(record, ids[row], vectors.row(row));
            let mut entries = [Entry::default(); MAX_ENTRIES];
            let mut count = self.assigner.lists(point, start(row), &mut entries[..shape.entries], walker);
            count -= usize::from(count > 1 && count == shape.entries && entries[count - 1].loss > self.loss_limit);
            for (number, entry) in entries[..count].iter().enumerate() {
                let code = shape.enter(record, number, entry.list);
                if let Some((codec, centroids)) = &self.coder {
                    let point = &projected[at * centroids.width..][..centroids.width];
                    codec.encode(point, centroids.row(entry.list.index()), entry.squared, code, coding);
                }
            }
        }
    }
}
