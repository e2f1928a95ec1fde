//! The first pass over the input: validates every row, and draws random rows to train and to calibrate on.

use rayon::prelude::*;

use super::input::Input;
use super::sizing::Sizing;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::quantize::{Points, Random, sample_indices};
use crate::vectors::Vectors;

/// Rows drawn uniformly from the input.
pub(super) struct Sample {
    /// The rows to train on, as padded `f32`.
    pub(super) points: Points,
    /// Rows that stand in for queries during calibration. They are indexed, but not trained on, unless that would leave
    /// fewer training rows than lists.
    pub(super) held_out: Vectors<'static>,
    pub(super) held_out_ids: Vec<u64>,
}

impl Sample {
    pub(super) fn draw(input: &Input, sizing: &Sizing, random: &mut Random, monitor: &Monitor) -> Result<Self> {
        let space = input.space;
        let (held, trained) = choose_rows(input.rows, input.trainable(), sizing, random);
        let (mut points, mut held_out, mut held_out_ids) =
            (Points::zeros(trained.len(), space.width()), Vec::new(), Vec::new());
        input.for_each_chunk("sampling", sizing.chunk_rows, monitor, |first, vectors, ids| {
            let within = |rows: &[u64]| {
                rows.partition_point(|&row| row < first)..rows.partition_point(|&row| row < first + ids.len() as u64)
            };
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
        Ok(Self { points, held_out: Vectors::from_bytes(held_out, space.dtype, space.dim)?, held_out_ids })
    }
}

/// The ascending numbers of the rows to hold out, among all `rows`, and of those to train on, among the first `trainable`.
pub(super) fn choose_rows(rows: u64, trainable: u64, sizing: &Sizing, random: &mut Random) -> (Vec<u64>, Vec<u64>) {
    let held_out = sample_indices(random, rows, sizing.held_out);
    let mut trained = sample_indices(random, trainable, sizing.sample.min(trainable as usize));
    if trained.len() >= held_out.len() + sizing.lists {
        trained.retain(|row| held_out.binary_search(row).is_err());
    }
    (held_out, trained)
}
