//! Residual product codes: training, encoding, and the one lookup table a query needs.
//!
//! With `r` a vector's residual from centroid `c`, `m` the data's mean and `s * z` the coded `r`,
//! `|q - c - r|^2` is estimated as `|q - c|^2 + (|r|^2 + 2 (c - m) . s z) - 2 s (q - m) . z`.
//! Routing gives the first term, the entry stores the second as its bias, and the table gives the
//! third for every list alike. Residuals are coded at unit length, and the scale `s` is chosen so
//! that the estimate is right along the residual itself, where true neighbors tend to lie.

use half::bf16;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::points::{Points, Space, normalize};
use super::spectrum::{Span, Spectrum};
use super::{Random, choose};
use crate::named::named_enum;
use crate::simd::{CodeShape, Matrix, Table, kernels};
use crate::vectors::Metric;

/// The share of a distance's squared error that codes of the default size may leave.
const ERROR_LEFT: f64 = 0.025;

named_enum!(
    /// The compact codes that prune a scan before exact distances are computed.
    #[derive(Default)]
    Codes, "codes", {
        /// The engine's choice, which is `Pq4`.
        #[default]
        Auto = "auto",
        /// No codes: every probed vector is measured.
        None = "none",
        /// Two 4-bit subspaces a byte, looked up in registers.
        Pq4 = "pq4",
        /// One 8-bit subspace a byte, as in the InSituANN paper.
        Pq8 = "pq8",
    }
);

/// The stored form of a [`Codec`].
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Codebook {
    shape: CodeShape,
    mean: Vec<f32>,
    spans: Vec<Span>,
    /// For each coded value, laid out `[depth][slot]`: the direction it is taken along.
    sources: Vec<u32>,
    /// What each coded value is multiplied by, so that errors count as they matter; 0 if unused.
    weights: Vec<f32>,
    /// Laid out `[codeword][depth][slot]`.
    codewords: Vec<f32>,
}

/// Turns residuals into entries, and queries into tables.
#[derive(Clone)]
pub(crate) struct Codec {
    book: Codebook,
    by_product: bool,
    rotations: Vec<Matrix>,
    /// Where each coded value lies in the output of `rotations`, which pads every span.
    sources: Vec<u32>,
    /// The weights' reciprocals; 0 if unused.
    inverses: Vec<f32>,
    /// The codewords laid out `[slot][depth][codeword]`.
    by_slot: Vec<f32>,
}

/// One thread's room for coding.
#[derive(Default)]
pub(crate) struct CodecScratch {
    centered: Vec<f32>,
    rotated: Vec<f32>,
    values: Vec<f32>,
    decoded: Vec<f32>,
    codes: Vec<u8>,
}

impl Codec {
    /// Trains on `residuals`, of points around `mean`. Without `bytes`, it picks the size from their spectrum.
    pub(crate) fn train(
        space: Space,
        mut residuals: Points,
        mean: Vec<f32>,
        nibbles: bool,
        bytes: Option<usize>,
        random: &mut Random,
    ) -> Self {
        residuals.values.par_chunks_mut(residuals.width).for_each(|residual| _ = normalize(residual));
        let [plain, principal] = Spectrum::measure(&residuals, space.dim);
        let shape = CodeShape { nibbles, bytes: bytes.unwrap_or_else(|| enough_bytes(&principal, space.dim)) };
        // Rotating costs every query a little, and few residuals say little about their directions.
        let gain = plain.error(8 * shape.bytes) / principal.error(8 * shape.bytes);
        let spectrum = if gain > 1.4 && residuals.len() >= 2048 { principal } else { plain };

        let subspaces = spectrum.deal(shape.used_slots().count(), shape.codewords().ilog2() as usize);
        let size = subspaces.iter().map(Vec::len).max().unwrap_or(1) * shape.slots();
        let (mut sources, mut weights) = (vec![0; size], vec![0.0; size]);
        for (slot, directions) in shape.used_slots().zip(subspaces) {
            for (level, direction) in directions.into_iter().enumerate() {
                sources[level * shape.slots() + slot] = direction as u32;
                weights[level * shape.slots() + slot] = spectrum.variances[direction].sqrt() as f32;
            }
        }
        let spans = keep_used(spectrum.spans, &mut sources);
        let mut book = Codebook {
            shape,
            mean: vec![0.0; mean.len()],
            spans,
            sources,
            weights,
            codewords: vec![0.0; size * shape.codewords()],
        };

        let untrained = Self::new(book.clone(), space).expect("the codebook was made to fit");
        residuals.values.truncate((4096 + 32 * shape.codewords()) * residuals.width);
        let mut coded = untrained.project_all(&residuals);
        for values in coded.values.chunks_mut(size) {
            values.iter_mut().zip(&book.weights).for_each(|(value, weight)| *value *= weight);
            normalize(values);
        }
        book.codewords = train_codewords(&coded, shape, random);
        // Under `ip` the query is not measured from anywhere.
        if space.metric != Metric::Ip {
            book.mean = mean;
        }
        Self::new(book, space).expect("the codebook was made to fit")
    }

    /// From its stored form, if that fits together and fits `space`.
    pub(crate) fn new(book: Codebook, space: Space) -> Option<Self> {
        let (shape, size) = (book.shape, book.sources.len());
        let fits = (1..=space.dim).contains(&shape.bytes)
            && size > 0
            && size % shape.slots() == 0
            && (book.mean.len(), book.weights.len(), book.codewords.len())
                == (space.width(), size, size * shape.codewords())
            && book.spans.iter().all(|span| {
                span.start < space.dim
                    && (1..=space.dim - span.start).contains(&span.len)
                    && span.directions.len() % span.len == 0
            });
        if !fits {
            return None;
        }
        let rotations: Vec<_> =
            book.spans.iter().map(|span| Matrix::new(&span.directions, span.len, span.len)).collect();
        let mut places: Vec<u32> = if rotations.is_empty() { (0..space.dim as u32).collect() } else { Vec::new() };
        let mut column = 0;
        for (span, rotation) in book.spans.iter().zip(&rotations) {
            places.extend((column..).take(span.directions.len() / span.len));
            column += rotation.columns() as u32;
        }
        let sources = book.sources.iter().map(|&source| places.get(source as usize).copied()).collect::<Option<_>>()?;
        let inverses = book.weights.iter().map(|&weight| if weight > 0.0 { weight.recip() } else { 0.0 }).collect();
        let (slots, words) = (shape.slots(), shape.codewords());
        let by_slot = (0..size * words)
            .map(|at| {
                book.codewords[at % words * size + at / words % (size / slots) * slots + at / words / (size / slots)]
            })
            .collect();
        Some(Self { book, by_product: space.metric == Metric::Ip, rotations, sources, inverses, by_slot })
    }

    pub(crate) fn book(&self) -> &Codebook {
        &self.book
    }

    pub(crate) fn shape(&self) -> CodeShape {
        self.book.shape
    }

    /// The coded directions of each of `points`, measured from the mean.
    pub(crate) fn project_all(&self, points: &Points) -> Points {
        let mut projected = Points::zeros(points.len(), self.sources.len());
        let tasks =
            projected.values.par_chunks_mut(64 * self.sources.len()).zip(points.values.par_chunks(64 * points.width));
        tasks.for_each_init(CodecScratch::default, |scratch, (out, points)| self.project(points, out, scratch));
        projected
    }

    /// As [`Codec::project_all`], for a few points on this thread.
    pub(crate) fn project(&self, points: &[f32], out: &mut [f32], scratch: &mut CodecScratch) {
        let (width, CodecScratch { centered, rotated, .. }) = (self.book.mean.len(), scratch);
        centered.clear();
        for point in points.chunks(width) {
            centered.extend(point.iter().zip(&self.book.mean).map(|(value, mean)| value - mean));
        }
        let (count, columns) = (points.len() / width, self.rotations.iter().map(Matrix::columns).sum::<usize>());
        let (values, stride) = if self.rotations.is_empty() {
            (&*centered, width)
        } else {
            rotated.resize(count * columns, 0.0);
            let mut column = 0;
            for (span, rotation) in self.book.spans.iter().zip(&self.rotations) {
                kernels().products(&centered[span.start..], width, rotation, &mut rotated[column..], columns);
                column += rotation.columns();
            }
            (&*rotated, columns)
        };
        for (out, values) in out.chunks_mut(self.sources.len()).zip(values.chunks(stride)) {
            out.iter_mut().zip(&self.sources).for_each(|(value, &source)| *value = values[source as usize]);
        }
    }

    /// Writes the entry of a point in a centroid's list. Both are given projected, with the squared
    /// distance between them in full.
    pub(crate) fn encode(
        &self,
        point: &[f32],
        centroid: &[f32],
        squared: f32,
        entry: &mut [u8],
        scratch: &mut CodecScratch,
    ) {
        let (kernels, book, CodecScratch { values, decoded, codes, .. }) = (kernels(), &self.book, scratch);
        values.clear();
        values.extend(point.iter().zip(centroid).zip(&book.weights).map(|((p, c), weight)| (p - c) * weight));
        let length = normalize(values);
        codes.resize(book.shape.slots(), 0);
        decoded.resize(values.len(), 0.0);
        kernels.encode(values, &book.codewords, codes);
        kernels.decode(codes, &book.codewords, decoded);

        let scale = bf16::from_f32(length / kernels.dot(values, decoded).max(0.25));
        decoded.iter_mut().zip(&self.inverses).for_each(|(value, inverse)| *value *= inverse);
        let bias = if self.by_product { 0.0 } else { squared + 2.0 * scale.to_f32() * kernels.dot(centroid, decoded) };
        book.shape.pack(codes, bf16::from_f32(bias), scale, entry);
    }

    /// What the query at `point` multiplies each codeword by, laid out `[depth][slot]`.
    pub(crate) fn coded_values(&self, point: &[f32], values: &mut Vec<f32>, scratch: &mut CodecScratch) {
        values.resize(self.sources.len(), 0.0);
        self.project(point, values, scratch);
        let factor = if self.by_product { -1.0 } else { -2.0 };
        values.iter_mut().zip(&self.inverses).for_each(|(value, inverse)| *value *= inverse * factor);
    }

    /// Laid out `[slot][depth][codeword]`.
    pub(crate) fn codewords_by_slot(&self) -> &[f32] {
        &self.by_slot
    }

    /// Fills `table` for the query at `point`.
    pub(crate) fn table(&self, point: &[f32], table: &mut Table, scratch: &mut CodecScratch) {
        let mut values = std::mem::take(&mut scratch.values);
        self.coded_values(point, &mut values, scratch);
        kernels().fill_table(&values, self.book.shape, &self.by_slot, table);
        scratch.values = values;
    }
}

/// The fewest bytes, in fours, that leave little error: at most two bits a dimension.
fn enough_bytes(spectrum: &Spectrum, dim: usize) -> usize {
    let most = if dim < 64 { dim.div_ceil(2).min(16) } else { dim / 16 * 4 };
    let (mut bytes, allowed) = (most.min(16), spectrum.error(0) * ERROR_LEFT);
    while bytes < most && spectrum.error(8 * bytes) > allowed {
        bytes = (bytes + bytes / 32 * 4).max(bytes + 4).min(most);
    }
    bytes
}

/// Drops the directions that no source names, and renumbers `sources` to match.
fn keep_used(mut spans: Vec<Span>, sources: &mut [u32]) -> Vec<Span> {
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

/// k-means in every subspace at once.
fn train_codewords(coded: &Points, shape: CodeShape, random: &mut Random) -> Vec<f32> {
    let (slots, size) = (shape.slots(), coded.width);
    let mut codewords = vec![0.0; shape.codewords() * size];
    let starts = choose(random, coded.len() as u64, shape.codewords().min(coded.len()));
    codewords.chunks_mut(size).zip(starts).for_each(|(word, row)| word.copy_from_slice(coded.row(row as usize)));
    let mut codes = vec![0; coded.len() * slots];
    for _ in 0..if shape.nibbles { 20 } else { 10 } {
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
