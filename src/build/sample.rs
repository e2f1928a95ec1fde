//! The first pass over the input: validates every row, and draws random rows to train and to calibrate on.

use std::ops::Range;

use rayon::prelude::*;

use super::input::Input;
use super::sizing::Sizing;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::quantize::{Points, Random, RowVisitor, sample_indices};
use crate::vectors::Vectors;

/// Rows drawn uniformly from the input.
pub(super) struct Sample {
    /// The rows to train on, as padded `f32`.
    pub(super) points: Points,
    /// The numbers of the rows of the [streamed sample](Sizing::streamed_sample), if there is one. `points` is a part of it.
    streamed: Vec<u64>,
    /// Rows that stand in for queries during calibration. They are indexed, but not trained on, unless that would leave
    /// fewer training rows than lists.
    held_out: Vectors<'static>,
    held_out_ids: Vec<u64>,
}

impl Sample {
    pub(super) fn draw(input: &Input, sizing: &Sizing, random: &mut Random, monitor: &Monitor) -> Result<Self> {
        let space = input.space;
        let (held, mut streamed) = choose_rows(input.rows, input.trainable(), sizing, random);
        let trained: Vec<u64> = in_memory(streamed.len(), sizing).map(|at| streamed[at]).collect();
        if sizing.streamed_sample.is_none() {
            streamed = Vec::new();
        }
        let (mut points, mut held_out, mut held_out_ids) =
            (Points::zeros(trained.len(), space.width()), Vec::new(), Vec::new());
        input.for_each_chunk("sampling", sizing.chunk_rows, monitor, |first, vectors, ids| {
            let within = |rows: &[u64]| positions_within(rows, first, ids.len());
            for &row in &held[within(&held)] {
                held_out.extend_from_slice(vectors.row((row - first) as usize));
                held_out_ids.push(ids[(row - first) as usize]);
            }
            let range = within(&trained);
            let each = points.values[range.start * space.width()..].par_chunks_mut(space.width()).zip(&trained[range]);
            each.with_min_len(256)
                .for_each(|(point, row)| space.embed(vectors.row((row - first) as usize), space.dtype, point));
            Ok(())
        })?;
        Ok(Self { points, streamed, held_out: Vectors::from_bytes(held_out, space.dtype, space.dim)?, held_out_ids })
    }

    /// The held-out rows and their ids. This frees the training rows.
    pub(super) fn into_held_out(self) -> (Vectors<'static>, Vec<u64>) {
        (self.held_out, self.held_out_ids)
    }

    /// Reads the rows of the streamed sample, in one pass over `input`.
    pub(super) fn stream(&self, input: &Input, sizing: &Sizing, monitor: &Monitor, visit: RowVisitor) -> Result<()> {
        let streamed = &self.streamed;
        input.for_each_chunk("refining centroids", sizing.chunk_rows, monitor, |first, vectors, _| {
            let rows = &streamed[positions_within(streamed, first, vectors.len())];
            rows.iter().try_for_each(|row| visit(vectors.row((row - first) as usize)))
        })
    }
}

/// The positions of those of the ascending `rows` that are among the `count` from `first` on.
fn positions_within(rows: &[u64], first: u64, count: usize) -> Range<usize> {
    rows.partition_point(|&row| row < first)..rows.partition_point(|&row| row < first + count as u64)
}

/// Of `count` training rows, the ascending positions of those that are held in memory. They are evenly spaced.
pub(super) fn in_memory(count: usize, sizing: &Sizing) -> impl ExactSizeIterator<Item = usize> + use<> {
    let held = count.min(sizing.sample);
    (0..held).map(move |at| at * count / held)
}

/// The ascending numbers of the rows to hold out, among all `rows`, and of those to train on, among the first `trainable`.
pub(super) fn choose_rows(rows: u64, trainable: u64, sizing: &Sizing, random: &mut Random) -> (Vec<u64>, Vec<u64>) {
    let held_out = sample_indices(random, rows, sizing.held_out);
    let count = sizing.streamed_sample.unwrap_or(sizing.sample).min(trainable as usize);
    let mut trained = sample_indices(random, trainable, count);
    if trained.len() >= held_out.len() + sizing.lists {
        trained.retain(|row| held_out.binary_search(row).is_err());
    }
    (held_out, trained)
}
