//! Encodes vectors as records: assigns each to IVF lists, and PQ-encodes its residual from each list's centroid.
//!
//! A record holds a row's id, its entries and its vector. An entry is a list and a code. The primary entry is in the
//! nearest list, and spilled entries are in further lists, chosen by the loss of SOAR (arXiv 2404.00774).

use std::sync::Arc;

use rand::SeedableRng;
use rayon::prelude::*;

use super::destination::Destination;
use super::options::BuildOptions;
use super::sizing::{Sizing, entries_per_row, may_spill};
use crate::error::Result;
use crate::gpu::Gpu;
use crate::monitor::Monitor;
use crate::quantize::{
    AssignScratch, Assigner, BATCH_POINTS, Centroids, Codec, CodecScratch, Codes, ListAssignment, ListId, MAX_ENTRIES,
    MAX_SPILL_CANDIDATES, Points, Random, RowStream, SearchHint, Space, StreamedRows, refine_centroids, sample_indices,
    train_centroids,
};
use crate::simd::Scored;
use crate::store::{AssignmentParams, BuildParams, RecordShape, Snapshot, Training, Version};
use crate::vectors::{Metric, Vectors};

/// Rows in one matrix product with the centroids. Heuristic.
const ROWS_AT_ONCE: usize = 32;
/// Rows in one call to the assigner's accelerator, which is a GPU. Heuristic.
const HELPER_BATCH_ROWS: usize = 2048;
/// Rows that [`Encoder::records`] encodes at a time, which bounds its temporary memory. Heuristic.
const CHUNK_ROWS: usize = 1 << 16;
/// The most residuals that the PQ codebooks are trained on. Heuristic.
const MAX_CODEC_TRAINING_ROWS: usize = 12_288;
/// The rows on which it is measured how widely to search for spilled lists. Heuristic.
const SPILL_SAMPLE_ROWS: usize = 512;
/// Stored rows that are sampled to measure [`AssignmentParams`]: [for the search's width, for `loss_limit`]. Heuristic.
const RESUME_SAMPLE_ROWS: [usize; 2] = [SPILL_SAMPLE_ROWS, 2048];

/// A row is an outlier if its squared residual is over this many times this quantile of the training rows'. Heuristic:
/// at most about 1% of ordinary rows are, and most rows from another subspace.
const OUTLIER_FACTOR: f32 = 1.5;
const OUTLIER_QUANTILE: f64 = 0.98;

/// Sample rows, assigned to lists.
pub(super) struct ResidualSample {
    /// Each row less its nearest centroid.
    pub(super) residuals: Points,
    entries: Vec<[ListAssignment; MAX_ENTRIES]>,
    /// The squared residual above which a row is an outlier. Infinite if the sample is too small to tell.
    pub(super) outlier_limit: f32,
}

/// Trained centroids and codebooks, ready to encode vectors.
pub(crate) struct Encoder {
    space: Space,
    assigner: Assigner,
    /// The PQ codec, and the centroids after its projection. `None` for an index without codes.
    coder: Option<(Codec, Points)>,
    shape: RecordShape,
    /// A vector's last spilled entry is left out if its SOAR loss is above this. That makes the mean number of entries
    /// fractional.
    loss_limit: f32,
}

#[derive(Default)]
struct Scratch {
    scratch: AssignScratch,
    codec: CodecScratch,
    points: Vec<f32>,
    projected: Vec<f32>,
}

impl Encoder {
    /// Trains the centroids on `sample`, and then the codebooks on residuals of a part of it. Also returns the squared
    /// residual above which a row is an outlier. `stream` reads the [streamed sample](Sizing::streamed_sample), if the
    /// caller can.
    pub(super) fn train(
        space: Space,
        (sample, stream): (&Points, Option<RowStream>),
        sizing: &Sizing,
        options: &BuildOptions,
        random: &mut Random,
        Destination { gpu, monitor, .. }: Destination,
    ) -> Result<(Self, f32)> {
        let assist =
            |assigner: &mut Assigner| gpu.filter(|_| sample.len() > 0).map_or(Ok(()), |gpu| gpu.accelerate(assigner));
        let mut assigner = train_centroids(
            sample,
            sizing.lists,
            space.metric == Metric::Cosine,
            options.build_params.effort,
            random,
            monitor,
            assist,
        )?;
        if let Some(for_each) = stream.filter(|_| sizing.streamed_sample.is_some()) {
            let rows = StreamedRows { space, batch_rows: sizing.chunk_rows, for_each };
            assigner = refine_centroids(assigner, (sample, &rows), options.build_params.effort, random, assist)?;
        }
        if may_spill(&options.build_params) {
            let rows = sample_indices(random, sample.len() as u64, sample.len().min(SPILL_SAMPLE_ROWS));
            assigner.widen_for_spills(&sample.pick(&rows.into_iter().map(|row| row as u32).collect::<Vec<_>>()));
            assist(&mut assigner)?;
        }
        let shape = RecordShape { row_bytes: space.row_bytes(), codes: None, entries: 1 };
        let mut encoder = Self { space, assigner, coder: None, shape, loss_limit: f32::INFINITY };
        // The `f32` residuals may take a quarter of the memory, and their projections as much again.
        let count = sample.len().min(MAX_CODEC_TRAINING_ROWS).min(sizing.memory / 4 / (4 * sample.width));
        let rows: Vec<u32> =
            sample_indices(random, sample.len() as u64, count).into_iter().map(|row| row as u32).collect();
        let ResidualSample { residuals, entries, outlier_limit } = encoder.residuals(sample.pick(&rows));
        if options.build_params.codes == Codes::None {
            return Ok((encoder, outlier_limit));
        }
        monitor.report("training codes", 0, None)?;
        let build_params = &options.build_params;
        let codec = Codec::train(
            space,
            residuals,
            sample.mean(&rows),
            build_params.codes != Codes::Pq8,
            build_params.code_bytes,
            random,
        );
        let limit = entries_per_row(space, codec.shape(), build_params).ceil() as usize;
        encoder.shape = RecordShape { codes: Some(codec.shape()), entries: limit, ..shape };
        Ok((encoder.with_codec(codec, build_params, &entries), outlier_limit))
    }

    pub(super) fn residuals(&self, mut points: Points) -> ResidualSample {
        let entries = self.all_entries(&points);
        for (point, entries) in points.values.chunks_mut(self.space.width()).zip(&entries) {
            let centroid = self.assigner.points.row(entries[0].list.index());
            point.iter_mut().zip(centroid).for_each(|(value, c)| *value -= c);
        }
        let mut squared: Vec<f32> = entries.iter().map(|entries| entries[0].squared).collect();
        squared.sort_unstable_by(f32::total_cmp);
        let quantile = squared.get((squared.len() as f64 * OUTLIER_QUANTILE).ceil() as usize);
        let outlier_limit = quantile.map_or(f32::INFINITY, |quantile| OUTLIER_FACTOR * quantile);
        ResidualSample { residuals: points, entries, outlier_limit }
    }

    /// The encoder of a stored model. If the manifest has no [`AssignmentParams`], they are measured on sample rows.
    pub(crate) fn from_snapshot(snapshot: &Snapshot) -> Self {
        let (space, Training { build_params, encoding, .. }) = (snapshot.manifest.space, &snapshot.manifest.training);
        let (random, version) = (&mut Random::seed_from_u64(build_params.seed), Version::from(snapshot.clone()));
        let mut draw = |count| space.points(&version.vectors.gather(snapshot.sample(count, random).into_iter()).0);
        let [group_sample, loss_sample] = if encoding.is_some() { [0, 0] } else { RESUME_SAMPLE_ROWS }.map(&mut draw);
        let table = snapshot.model.centroids.clone();
        let mut assigner = match encoding {
            Some(encoding) => Assigner::with_groups(encoding.groups, table, build_params.effort, random),
            None => Assigner::new(table, &group_sample, build_params.effort, random),
        };
        match encoding {
            Some(encoding) => assigner.widen(encoding.spill_candidates.min(MAX_SPILL_CANDIDATES), 0),
            None if snapshot.manifest.max_entries > 1 => assigner.widen_for_spills(&group_sample),
            None => {}
        }
        let loss_limit = encoding.map_or(f32::INFINITY, |encoding| encoding.loss_limit);
        let encoder = Self { space, assigner, coder: None, shape: snapshot.record_shape(), loss_limit };
        let Some(codec) = snapshot.model.codec.clone() else { return encoder };
        let entries = encoder.all_entries(&loss_sample);
        encoder.with_codec(codec, build_params, &entries)
    }

    /// This encoder, with `gpu` to find the nearest centroids if there is one.
    pub(super) fn accelerated(mut self, gpu: Option<&Arc<Gpu>>) -> Result<Self> {
        gpu.map_or(Ok(()), |gpu| gpu.accelerate(&mut self.assigner)).map(|()| self)
    }

    /// What to store, so that [`Encoder::from_snapshot`] assigns later rows in the same way.
    pub(crate) fn encoding(&self) -> AssignmentParams {
        AssignmentParams {
            groups: self.assigner.seed_count(),
            spill_candidates: self.assigner.spill_candidates,
            loss_limit: self.loss_limit,
        }
    }

    /// The primary entry and all possible spilled entries of each of `points`.
    fn all_entries(&self, points: &Points) -> Vec<[ListAssignment; MAX_ENTRIES]> {
        let of_batch = |scratch: &mut AssignScratch, points: &[f32]| {
            let rows = points.chunks(self.space.width());
            let mut seeds = vec![Scored::default(); rows.len() * self.assigner.seed_count()];
            self.assigner.find_seeds(points, &mut seeds, scratch);
            let candidates = self.assigner.find_candidates(points, &seeds, self.assigner.spill_candidates, scratch);
            let of_point = |(point, candidates)| {
                let mut entries = [ListAssignment::default(); MAX_ENTRIES];
                self.assigner.lists(point, SearchHint::Candidates(candidates), &mut entries, scratch);
                entries
            };
            rows.zip(candidates.rows()).map(of_point).collect::<Vec<_>>()
        };
        let batches = points.values.par_chunks(BATCH_POINTS * points.width);
        batches.map_init(AssignScratch::default, of_batch).flatten_iter().collect()
    }

    /// Sets the codec. If the wanted mean number of entries is fractional, it also sets `loss_limit` to the quantile of
    /// the losses in `sample` that gives that mean. An empty `sample` leaves the limit as it is.
    fn with_codec(
        mut self,
        codec: Codec,
        build_params: &BuildParams,
        sample: &[[ListAssignment; MAX_ENTRIES]],
    ) -> Self {
        let (last, mean) = (self.shape.entries - 1, entries_per_row(self.space, codec.shape(), build_params));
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

    /// Encodes again `records` that another model made, which are `size` bytes each.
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
    pub(super) fn primary_lists(&self, points: &Points, step: usize) -> Vec<ListId> {
        let each = points.values.par_chunks(points.width).step_by(step).with_min_len(64);
        each.map_init(AssignScratch::default, |scratch, point| {
            self.assigner.primary_list(point, SearchHint::Unknown, scratch)
        })
        .collect()
    }

    pub(super) fn into_parts(self) -> (Centroids, Option<Codec>) {
        (self.assigner.table, self.coder.map(|coder| coder.0))
    }

    /// Overwrites `records` with one for each vector, in an order that keeps nearby vectors together.
    pub(super) fn encode(
        &self,
        vectors: &Vectors,
        ids: &[u64],
        records: &mut Vec<u8>,
        monitor: &Monitor,
    ) -> Result<()> {
        let (near, found) = match self.nearest_from_accelerator(vectors, monitor)? {
            Some(nearest) => (nearest, true),
            None => (self.find_starts(vectors), false),
        };
        let seeds = near.len() / ids.len().max(1);
        let start = |row: usize| &near[row * seeds..][..seeds];
        // Encoding the vectors of one centroid group consecutively keeps its centroids in cache.
        let mut order: Vec<usize> = (0..ids.len()).collect();
        order.par_sort_by_cached_key(|row| near[row * seeds].tag());
        records.resize(ids.len() * self.shape.size(), 0);
        let tasks = records.par_chunks_mut(BATCH_POINTS * self.shape.size()).zip(order.par_chunks(BATCH_POINTS));
        tasks.with_min_len(2).try_for_each_init(Scratch::default, |scratch, (records, rows)| {
            self.encode_rows(vectors, ids, (start, found), rows, records, scratch);
            monitor.check()
        })
    }

    /// Where each vector's search for its lists starts: its nearest centroid groups, or with exact assignment its
    /// nearest centroids. There are `assigner.seed_count()` for each vector, concatenated.
    fn find_starts(&self, vectors: &Vectors) -> Vec<Scored> {
        let seeds = self.assigner.seed_count();
        let mut near = vec![Scored::default(); vectors.len() * seeds];
        let tasks = near.par_chunks_mut(ROWS_AT_ONCE * seeds).enumerate().with_min_len(8);
        tasks.for_each_init(Scratch::default, |scratch, (task, near)| {
            self.embed(vectors, (task * ROWS_AT_ONCE..).take(near.len() / seeds), &mut scratch.points);
            self.assigner.find_seeds(&scratch.points, near, &mut scratch.scratch);
        });
        near
    }

    /// Each vector's nearest centroids, concatenated, as the assigner's accelerator (a GPU) finds them. `None` if
    /// there is none, or it leaves the work to the CPU.
    fn nearest_from_accelerator(&self, vectors: &Vectors, monitor: &Monitor) -> Result<Option<Vec<Scored>>> {
        let Some(accelerator) = &self.assigner.accelerator else { return Ok(None) };
        let count = if self.shape.entries > 1 { self.assigner.spill_candidates.min(self.lists()) } else { 1 };
        let part = |first: usize| {
            monitor.check()?;
            accelerator.nearest(
                &self.space.points(&vectors.slice(first..vectors.len().min(first + HELPER_BATCH_ROWS))).values,
                None,
                count,
            )
        };
        let parts: Option<Vec<_>> =
            (0..vectors.len()).into_par_iter().step_by(HELPER_BATCH_ROWS).map(part).collect::<Result<_>>()?;
        Ok(parts.map(|parts| parts.concat()))
    }

    /// Overwrites `points` with the given rows of `vectors`, as padded `f32`.
    fn embed(&self, vectors: &Vectors, rows: impl Iterator<Item = usize>, points: &mut Vec<f32>) {
        points.clear();
        for row in rows {
            let start = points.len();
            points.resize(start + self.space.width(), 0.0);
            self.space.embed(vectors.row(row), vectors.dtype(), &mut points[start..]);
        }
    }

    /// Fills `records` with one for each of `rows`. `start` gives a row's seeds, or if `is_found` its nearest centroids.
    fn encode_rows<'a>(
        &self,
        vectors: &Vectors,
        ids: &[u64],
        (start, is_found): (impl Fn(usize) -> &'a [Scored], bool),
        rows: &[usize],
        records: &mut [u8],
        scratch: &mut Scratch,
    ) {
        let (shape, width, Scratch { scratch, codec: coding, points, projected }) =
            (self.shape, self.space.width(), scratch);
        self.embed(vectors, rows.iter().copied(), points);
        if let Some((codec, centroids)) = &self.coder {
            projected.resize(rows.len() * centroids.width, 0.0);
            codec.project(points, projected, coding);
        }
        let candidates = (!is_found).then(|| {
            let seeds: Vec<_> = rows.iter().flat_map(|&row| start(row)).copied().collect();
            let count = if shape.entries > 1 { self.assigner.spill_candidates } else { 1 };
            self.assigner.find_candidates(points, &seeds, count, scratch)
        });
        for (at, (record, point)) in records.chunks_mut(shape.size()).zip(points.chunks(width)).enumerate() {
            let row = rows[at];
            shape.start(record, ids[row], vectors.row(row));
            let mut entries = [ListAssignment::default(); MAX_ENTRIES];
            let hint =
                candidates.as_ref().map_or(SearchHint::Nearest(start(row)), |all| SearchHint::Candidates(all.row(at)));
            let mut count = self.assigner.lists(point, hint, &mut entries[..shape.entries], scratch);
            // Drop the last spilled entry if its loss is above the limit.
            count -= usize::from(count > 1 && count == shape.entries && entries[count - 1].loss > self.loss_limit);
            for (number, entry) in entries[..count].iter().enumerate() {
                let code = shape.set_entry(record, number, entry.list);
                if let Some((codec, centroids)) = &self.coder {
                    let point = &projected[at * centroids.width..][..centroids.width];
                    codec.encode(point, centroids.row(entry.list.index()), entry.squared, code, coding);
                }
            }
        }
    }
}
