//! Product quantization (PQ) of residuals: training the codebook, encoding, and building a query's lookup table.
//!
//! Let `q` be a query, `r` a vector's residual from its centroid `c`, `m` the mean of the data, and `s z` the quantized
//! `r`: a scale times the decoded code. The squared distance `|q - c - r|^2` is estimated as
//!
//! `|q - c|^2 + (|r|^2 + 2 s (c - m).z) - 2 s (q - m).z`.
//!
//! Routing gives the first term. The second is stored with the code, as its *bias*. The third comes from a lookup table
//! that does not depend on `c`, so one table serves all lists. For inner products the estimate is `-q.c - s q.z`.
//!
//! Residuals are normalized before encoding, and `s` is chosen to make the estimate exact along the residual's own
//! direction, where the queries that have this vector as a neighbor tend to lie.
//!
//! To *project* a point is to subtract `m`, rotate it, and arrange its values as `[depth][slot]`. A *slot* is a PQ
//! subspace (some are unused padding), and *depth* indexes the dimensions within it.

use half::bf16;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::error_level::{Loss, UsualLoss};
use super::points::{Points, Space, normalize};
use super::random::{Random, sample_indices};
use super::spectrum::{Span, Spectrum};
use crate::named::named_enum;
use crate::simd::{CodeError, CodeShape, MAX_ERROR_LEVEL, Matrix, Table, kernels, scale_with_level};
use crate::vectors::Metric;

/// The default code size is the smallest whose predicted squared distance error is at most this fraction of the error
/// with no code. A heuristic: a lower value gives longer codes, which scan more slowly but leave fewer candidates to
/// verify.
const MAX_RELATIVE_DISTORTION: f64 = 0.025;
/// The smallest default code in bytes, if the dimension is at least 32. A heuristic: shorter codes save little beside
/// the bias, scale and row number that are stored with each.
const MIN_DEFAULT_BYTES: usize = 16;
/// Residuals are rotated to their principal components only if that divides the predicted squared error by more than
/// this. A heuristic: the rotation costs every query and every encoded vector a matrix product.
const MIN_ROTATION_GAIN: f64 = 1.4;
/// The fewest training residuals for a rotation. A heuristic: components estimated from few rows overstate the gain.
const MIN_ROTATION_ROWS: usize = 2048;
/// Codewords are trained on at most this many residuals, plus [`TRAINING_ROWS_PER_CODEWORD`] for each codeword of a
/// subspace. Both are heuristics that trade training time for accuracy.
const BASE_TRAINING_ROWS: usize = 4096;
const TRAINING_ROWS_PER_CODEWORD: usize = 32;
/// k-means iterations for 4-bit codewords. A heuristic that trades training time for accuracy.
const PQ4_ITERATIONS: usize = 20;
/// k-means iterations for 8-bit codewords. A heuristic: fewer than for 4 bits, since there are 16 times the codewords.
const PQ8_ITERATIONS: usize = 10;
/// A floor on the dot product of a unit residual with its decoded code, by which the scale is divided. A heuristic: it
/// underestimates a badly encoded residual, rather than amplifying its error more than 4 times.
const MIN_CODE_PRODUCT: f32 = 0.25;
/// Points projected in one task. A heuristic: more points share each load of the rotation, but need a larger buffer.
const PROJECT_BATCH_ROWS: usize = 64;
/// The residuals on which the usual loss of a code is measured. Heuristic.
const LOSS_SAMPLE_ROWS: usize = 1024;
/// PQ's squared error as a multiple of the rate-distortion bound, for Gaussian subspaces of two dimensions and 4 bits.
const DISTORTION_OVER_BOUND: f64 = 1.7;

named_enum!(
    /// The kind of product quantization (PQ) code that selects candidates before exact distances are computed.
    #[derive(Default)]
    Codes, "codes", {
        /// The engine's choice, which is `Pq4`.
        #[default]
        Auto = "auto",
        /// No codes: the exact distance to every vector in the probed lists is computed.
        None = "none",
        /// Two 4-bit subspaces in each byte, with lookup tables that fit in SIMD registers.
        Pq4 = "pq4",
        /// One 8-bit subspace in each byte, as in the InSituANN paper.
        Pq8 = "pq8",
    }
);

/// The stored form of a [`Codec`].
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Codebook {
    shape: CodeShape,
    /// Subtracted from points before they are rotated. All zeros for inner products.
    mean: Vec<f32>,
    /// The blocks of the block-diagonal rotation, with only the directions that are encoded. Empty if there is none.
    spans: Vec<Span>,
    /// For each projected value, the index of its direction in `spans`, or of its dimension if there is no rotation.
    sources: Vec<u32>,
    /// For each projected value, the standard deviation of its direction, or 0 for padding. Values are multiplied by
    /// this before encoding, so that k-means minimizes the error of distances rather than of residuals.
    weights: Vec<f32>,
    /// Laid out `[codeword][depth][slot]`.
    codewords: Vec<f32>,
    /// `None` if the entries have no error levels, as in an index of an earlier release.
    #[serde(default)]
    usual_loss: Option<UsualLoss>,
}

/// A trained product quantizer: encodes residuals, and builds lookup tables for queries.
#[derive(Clone)]
pub(crate) struct Codec {
    codebook: Codebook,
    inner_product: bool,
    rotations: Vec<Matrix>,
    /// The same in `f16`, for queries. A lookup table's own rounding is much coarser.
    query_rotations: Vec<Matrix>,
    /// For each projected value, its column in the output of `rotations`, which pads each span to a multiple of 16.
    sources: Vec<u32>,
    /// The reciprocals of the codebook's weights, or 0 for padding.
    reciprocals: Vec<f32>,
    /// The codewords laid out `[slot][depth][codeword]`.
    by_slot: Vec<f32>,
    /// The mean variance of the unit residuals along the directions that are not encoded.
    dropped_variance: f32,
    /// The standard deviation of an entry at error level 0, divided by its scale.
    usual_deviation: f32,
}

/// One thread's reusable buffers for a [`Codec`].
#[derive(Default)]
pub(crate) struct CodecScratch {
    centered: Vec<f32>,
    rotated: Vec<f32>,
    values: Vec<f32>,
    decoded: Vec<f32>,
    codes: Vec<u8>,
}

impl Codec {
    /// Trains a codec on `residuals`. `mean` is the mean of the original points. `nibbles` selects 4-bit subspaces
    /// rather than 8-bit. If `bytes` is `None`, the code size is chosen from the variances of the residuals.
    pub(crate) fn train(
        space: Space,
        mut residuals: Points,
        mean: Vec<f32>,
        nibbles: bool,
        bytes: Option<usize>,
        random: &mut Random,
    ) -> Self {
        residuals.values.par_chunks_mut(residuals.width).for_each(|residual| _ = normalize(residual));
        let [axes, principal] = Spectrum::measure(&residuals, space.dim);
        let shape = CodeShape { nibbles, bytes: bytes.unwrap_or_else(|| default_code_bytes(&principal, space.dim)) };
        let gain = axes.distortion(8 * shape.bytes) / principal.distortion(8 * shape.bytes);
        let spectrum = if gain > MIN_ROTATION_GAIN && residuals.len() >= MIN_ROTATION_ROWS { principal } else { axes };

        let subspaces = spectrum.allocate(shape.used_slots().count(), shape.codewords().ilog2() as usize);
        let size = subspaces.iter().map(Vec::len).max().unwrap_or(1) * shape.slots();
        let (mut sources, mut weights) = (vec![0; size], vec![0.0; size]);
        for (slot, directions) in shape.used_slots().zip(subspaces) {
            for (level, direction) in directions.into_iter().enumerate() {
                sources[level * shape.slots() + slot] = direction as u32;
                weights[level * shape.slots() + slot] = spectrum.variances[direction].sqrt() as f32;
            }
        }
        let spans = drop_unused_directions(spectrum.spans, &mut sources);
        let codewords = vec![0.0; size * shape.codewords()];
        // The mean is zero for now, so that projecting the residuals does not center them.
        let mut codebook =
            Codebook { shape, mean: vec![0.0; mean.len()], spans, sources, weights, codewords, usual_loss: None };

        let untrained = Self::new(codebook.clone(), space).expect("the codebook was made to fit");
        let max_rows = BASE_TRAINING_ROWS + TRAINING_ROWS_PER_CODEWORD * shape.codewords();
        residuals.values.truncate(max_rows * residuals.width);
        let mut coded = untrained.project_all(&residuals);
        for values in coded.values.chunks_mut(size) {
            values.iter_mut().zip(&codebook.weights).for_each(|(value, weight)| *value *= weight);
            normalize(values);
        }
        codebook.codewords = train_codewords(&coded, shape, random);
        // Inner products are not invariant under translation, so their mean stays zero.
        if space.metric != Metric::Ip {
            codebook.mean = mean;
        }
        Self::new(codebook, space).expect("the codebook was made to fit").with_error_levels(&residuals)
    }

    /// This codec, made to store an error level with each code. Level 0 is the usual loss of the codes of `residuals`.
    pub(crate) fn with_error_levels(mut self, residuals: &Points) -> Self {
        let (scratch, size) = (&mut CodecScratch::default(), self.sources.len());
        let (origin, mut projected) = (vec![0.0; size], vec![0.0; size]);
        let sample = residuals.rows().step_by(residuals.len().div_ceil(LOSS_SAMPLE_ROWS).max(1));
        let losses = sample.map(|residual| {
            self.rotate(&self.rotations, residual, &mut projected, &mut scratch.rotated);
            self.quantize(&projected, &origin, kernels().dot(residual, residual), scratch)
        });
        let usual = UsualLoss::of(&losses.collect::<Vec<_>>());
        (self.codebook.usual_loss, self.usual_deviation) = (Some(usual), usual.deviation);
        self
    }

    /// Builds a codec from its stored form. Returns `None` if that is inconsistent, or does not match `space`.
    pub(crate) fn new(codebook: Codebook, space: Space) -> Option<Self> {
        let (shape, size) = (codebook.shape, codebook.sources.len());
        let fits = (1..=space.dim).contains(&shape.bytes)
            && size > 0
            && size % shape.slots() == 0
            && (codebook.mean.len(), codebook.weights.len(), codebook.codewords.len())
                == (space.width(), size, size * shape.codewords())
            && codebook.spans.iter().all(|span| {
                span.start < space.dim
                    && (1..=space.dim - span.start).contains(&span.len)
                    && span.directions.len() % span.len == 0
            });
        if !fits {
            return None;
        }
        let rotations: Vec<_> =
            codebook.spans.iter().map(|span| Matrix::new(&span.directions, span.len, span.len)).collect();
        let mut columns: Vec<u32> = if rotations.is_empty() { (0..space.dim as u32).collect() } else { Vec::new() };
        let mut column = 0;
        for (span, rotation) in codebook.spans.iter().zip(&rotations) {
            columns.extend((column..).take(span.directions.len() / span.len));
            column += rotation.columns() as u32;
        }
        let sources =
            codebook.sources.iter().map(|&source| columns.get(source as usize).copied()).collect::<Option<_>>()?;
        let reciprocals =
            codebook.weights.iter().map(|&weight| if weight > 0.0 { weight.recip() } else { 0.0 }).collect();
        let (slots, depth, words) = (shape.slots(), size / shape.slots(), shape.codewords());
        let by_slot = (0..size * words)
            .map(|at| codebook.codewords[at % words * size + at / words % depth * slots + at / words / depth])
            .collect();
        let variances: Vec<f64> = codebook.weights.iter().map(|&w| f64::from(w).powi(2)).filter(|&v| v > 0.0).collect();
        let dropped_dims = space.dim.saturating_sub(variances.len()) as f64;
        let dropped = (1.0 - variances.iter().sum::<f64>()).max(0.0) / dropped_dims.max(1.0);
        // Without a measured loss, it is predicted from the variances.
        let usual_deviation = codebook.usual_loss.map_or_else(
            || {
                let coded = Spectrum { spans: Vec::new(), variances };
                let lost = DISTORTION_OVER_BOUND * coded.distortion(8 * shape.bytes) + dropped_dims * dropped.powi(2);
                (lost / coded.distortion(0).max(f64::MIN_POSITIVE)).sqrt().clamp(0.05, 1.0) as f32
            },
            |usual| usual.deviation,
        );
        let (inner_product, dropped_variance) = (space.metric == Metric::Ip, dropped as f32);
        let query_rotations = rotations.iter().map(Matrix::to_half).collect();
        Some(Self {
            codebook,
            inner_product,
            rotations,
            query_rotations,
            sources,
            reciprocals,
            by_slot,
            dropped_variance,
            usual_deviation,
        })
    }

    pub(crate) fn codebook(&self) -> &Codebook {
        &self.codebook
    }

    pub(crate) fn shape(&self) -> CodeShape {
        self.codebook.shape
    }

    /// Projects `points` in parallel: centers and rotates them, and arranges their values as `[depth][slot]`.
    pub(crate) fn project_all(&self, points: &Points) -> Points {
        let mut projected = Points::zeros(points.len(), self.sources.len());
        let outputs = projected.values.par_chunks_mut(PROJECT_BATCH_ROWS * self.sources.len());
        let tasks = outputs.zip(points.values.par_chunks(PROJECT_BATCH_ROWS * points.width));
        tasks.for_each_init(CodecScratch::default, |scratch, (out, points)| self.project(points, out, scratch));
        projected
    }

    /// Centers and rotates the concatenated `points` on this thread, and writes each to `out` as `[depth][slot]`.
    pub(crate) fn project(&self, points: &[f32], out: &mut [f32], scratch: &mut CodecScratch) {
        self.project_by(&self.rotations, points, out, scratch);
    }

    fn project_by(&self, rotations: &[Matrix], points: &[f32], out: &mut [f32], scratch: &mut CodecScratch) {
        let (width, CodecScratch { centered, rotated, .. }) = (self.codebook.mean.len(), scratch);
        centered.clear();
        for point in points.chunks(width) {
            centered.extend(point.iter().zip(&self.codebook.mean).map(|(value, mean)| value - mean));
        }
        self.rotate(rotations, centered, out, rotated);
    }

    /// [`Self::project`] for points that are centered already.
    fn rotate(&self, rotations: &[Matrix], centered: &[f32], out: &mut [f32], rotated: &mut Vec<f32>) {
        let width = self.codebook.mean.len();
        let (count, columns) = (centered.len() / width, self.rotations.iter().map(Matrix::columns).sum::<usize>());
        let (values, stride) = if self.rotations.is_empty() {
            (centered, width)
        } else {
            rotated.resize(count * columns, 0.0);
            let mut column = 0;
            for (span, rotation) in self.codebook.spans.iter().zip(rotations) {
                kernels().products(&centered[span.start..], width, rotation, &mut rotated[column..], columns);
                column += rotation.columns();
            }
            (&rotated[..], columns)
        };
        for (out, values) in out.chunks_mut(self.sources.len()).zip(values.chunks(stride)) {
            out.iter_mut().zip(&self.sources).for_each(|(value, &source)| *value = values[source as usize]);
        }
    }

    /// Writes the code, bias and scale of the residual `point - centroid` to `entry`. Both must be projected. `squared`
    /// is their squared distance before projection, which may drop dimensions.
    pub(crate) fn encode(
        &self,
        point: &[f32],
        centroid: &[f32],
        squared: f32,
        entry: &mut [u8],
        scratch: &mut CodecScratch,
    ) {
        let loss = self.quantize(point, centroid, squared, scratch);
        let (scale, stored) = match self.codebook.usual_loss.map(|usual| usual.scale_and_level(loss)) {
            Some((scale, level)) => (scale, scale_with_level(scale, level)),
            None => (loss.scale, bf16::from_f32(loss.scale)),
        };
        // Rounding the scale moves the estimate by `2 * rounding * (q - c).r`. For a query that has this vector as a
        // neighbor, that dot product is about `|r|^2 / 2`, so the bias can undo most of it.
        let rounding = if scale.is_normal() { stored.to_f32() / scale - 1.0 } else { 0.0 };
        let bias = squared * (1.0 + rounding) + 2.0 * stored.to_f32() * kernels().dot(centroid, &scratch.decoded);
        self.codebook.shape.pack(
            &scratch.codes,
            bf16::from_f32(if self.inner_product { 0.0 } else { bias }),
            stored,
            entry,
        );
    }

    /// Leaves the code of the residual `point - centroid` in `scratch.codes`, and what it stands for at scale 1 in
    /// `scratch.decoded`. The arguments are those of [`Self::encode`].
    fn quantize(&self, point: &[f32], centroid: &[f32], squared: f32, scratch: &mut CodecScratch) -> Loss {
        let (kernels, codebook, CodecScratch { values, decoded, codes, .. }) = (kernels(), &self.codebook, scratch);
        values.clear();
        values.extend(point.iter().zip(centroid).zip(&codebook.weights).map(|((p, c), weight)| (p - c) * weight));
        let length = normalize(values);
        codes.resize(codebook.shape.slots(), 0);
        decoded.resize(values.len(), 0.0);
        kernels.encode(values, &codebook.codewords, codes);
        kernels.decode(codes, &codebook.codewords, decoded);

        // Up to here, values are weighted by their directions' standard deviations, and divided by `length`.
        let (product, code_energy) = (kernels.dot(values, decoded), kernels.dot(decoded, decoded));
        let ratio = product.max(MIN_CODE_PRODUCT).recip();
        let weighted_error = (1.0 - 2.0 * ratio * product + ratio * ratio * code_energy).max(0.0);
        for ((value, decoded), inverse) in values.iter_mut().zip(decoded.iter_mut()).zip(&self.reciprocals) {
            (*value, *decoded) = (*value * inverse * length, *decoded * inverse);
        }
        let (scale, dropped_energy) = (length * ratio, (squared - kernels.dot(values, values)).max(0.0));
        values.iter_mut().zip(&*decoded).for_each(|(value, decoded)| *value -= scale * decoded);
        Loss {
            scale,
            energy: squared,
            lost_energy: kernels.dot(values, values) + dropped_energy,
            variance: weighted_error * length * length + self.dropped_variance * dropped_energy,
        }
    }

    /// The error of the estimates for the query `point`. A scan is to subtract `deviations` standard deviations.
    pub(crate) fn error(&self, point: &[f32], deviations: f32) -> CodeError {
        let variance = self.usual_deviation.powi(2);
        let (per_score, constant) =
            if self.inner_product { (0.0, variance * kernels().dot(point, point)) } else { (4.0 * variance, 0.0) };
        let level_mask = if self.codebook.usual_loss.is_some() { MAX_ERROR_LEVEL.into() } else { 0 };
        CodeError { per_score, constant, deviations, level_mask }
    }

    /// For each of the concatenated queries `points`, writes the vector whose dot products with the codewords are its lookup
    /// table: the projected query divided by the weights, times -2 (or -1 for inner products), laid out `[depth][slot]`.
    pub(crate) fn table_query(&self, points: &[f32], values: &mut Vec<f32>, scratch: &mut CodecScratch) {
        values.resize(points.len() / self.codebook.mean.len() * self.sources.len(), 0.0);
        self.project_by(&self.query_rotations, points, values, scratch);
        let factor = if self.inner_product { -1.0 } else { -2.0 };
        for values in values.chunks_mut(self.sources.len()) {
            values.iter_mut().zip(&self.reciprocals).for_each(|(value, inverse)| *value *= inverse * factor);
        }
    }

    /// The bytes that filling a lookup table reads.
    pub(crate) fn table_input_bytes(&self) -> usize {
        self.query_rotations.iter().map(Matrix::bytes).sum::<usize>() + size_of_val(&self.by_slot[..])
    }

    /// The codewords, laid out `[slot][depth][codeword]`.
    pub(crate) fn codewords_by_slot(&self) -> &[f32] {
        &self.by_slot
    }

    /// Fills the lookup table of the query `point`, for a scan that subtracts nothing from its estimates.
    pub(crate) fn table(&self, point: &[f32], table: &mut Table, scratch: &mut CodecScratch) {
        let mut values = std::mem::take(&mut scratch.values);
        self.table_query(point, &mut values, scratch);
        self.table_from(point, &values, table);
        scratch.values = values;
    }

    /// As [`Self::table`], from the `values` that [`Self::table_query`] gave for `point`.
    pub(crate) fn table_from(&self, point: &[f32], values: &[f32], table: &mut Table) {
        kernels().fill_table(values, self.codebook.shape, &self.by_slot, table);
        table.error = self.error(point, 0.0);
    }
}

/// The smallest code size in bytes that meets [`MAX_RELATIVE_DISTORTION`], tried in steps of about 1/8 and at least 4
/// bytes. It is at most 2 bits a dimension, or below 64 dimensions at most 4 bits a dimension and 16 bytes.
fn default_code_bytes(spectrum: &Spectrum, dim: usize) -> usize {
    let max_bytes = if dim < 64 { dim.div_ceil(2).min(MIN_DEFAULT_BYTES) } else { dim / 16 * 4 };
    let (mut bytes, allowed) = (max_bytes.min(MIN_DEFAULT_BYTES), spectrum.distortion(0) * MAX_RELATIVE_DISTORTION);
    while bytes < max_bytes && spectrum.distortion(8 * bytes) > allowed {
        bytes = (bytes + bytes / 32 * 4).max(bytes + 4).min(max_bytes);
    }
    bytes
}

/// Removes the directions that `sources` does not refer to, and renumbers `sources` to match.
fn drop_unused_directions(mut spans: Vec<Span>, sources: &mut [u32]) -> Vec<Span> {
    if spans.is_empty() {
        return spans;
    }
    let mut used = sources.to_vec();
    used.sort_unstable();
    used.dedup();
    sources.iter_mut().for_each(|source| *source = used.partition_point(|other| other < source) as u32);
    for span in &mut spans {
        let directions = span.directions.chunks(span.len).zip(span.start as u32..);
        span.directions =
            directions.filter(|(_, at)| used.binary_search(at).is_ok()).flat_map(|(d, _)| d).copied().collect();
    }
    spans.retain(|span| !span.directions.is_empty());
    spans
}

/// Runs k-means on the projected residuals `coded`, in all subspaces at once. Returns the codewords, laid out
/// `[codeword][depth][slot]`.
fn train_codewords(coded: &Points, shape: CodeShape, random: &mut Random) -> Vec<f32> {
    let (slots, size) = (shape.slots(), coded.width);
    let mut codewords = vec![0.0; shape.codewords() * size];
    let starts = sample_indices(random, coded.len() as u64, shape.codewords().min(coded.len()));
    codewords.chunks_mut(size).zip(starts).for_each(|(word, row)| word.copy_from_slice(coded.row(row as usize)));
    let mut codes = vec![0; coded.len() * slots];
    for _ in 0..if shape.nibbles { PQ4_ITERATIONS } else { PQ8_ITERATIONS } {
        let each = codes.par_chunks_mut(slots).zip(coded.values.par_chunks(size)).with_min_len(64);
        each.for_each(|(codes, values)| kernels().encode(values, &codewords, codes));
        let (mut sums, mut counts) = (vec![0.0; codewords.len()], vec![0u32; shape.codewords() * slots]);
        for (codes, values) in codes.chunks(slots).zip(coded.rows()) {
            for (slot, &code) in codes.iter().enumerate() {
                counts[usize::from(code) * slots + slot] += 1;
                (slot..size).step_by(slots).for_each(|at| sums[usize::from(code) * size + at] += values[at]);
            }
        }
        for (at, (word, sum)) in codewords.iter_mut().zip(sums).enumerate() {
            if let count @ 1.. = counts[at / size * slots + at % slots] {
                *word = sum / count as f32;
            }
        }
    }
    codewords
}
