//! Sizes a build: the number of IVF lists, the training sample, and how the memory limit is divided.
//!
//! Half of the limit is for the centroids and the sample during training. Afterwards three quarters are for the
//! centroids and the encoded rows. Byte counts are estimates, and the other numbers are heuristic.

use super::options::{BuildOptions, MAX_LISTS};
use crate::error::{Result, refuse};
use crate::quantize::{Codes, Effort, Space};
use crate::simd::CodeShape;
use crate::store::BuildParams;
use crate::vectors::Dtype;

/// Rows kept out of training, to stand in for queries during calibration.
const HELD_OUT_ROWS: usize = 1000;
/// The default number of lists leaves at least this many rows in the mean list.
const MIN_MEAN_LIST_ROWS: usize = 40;
/// The fewest rows to train on, if the input and the memory limit allow.
const MIN_SAMPLE_ROWS: usize = 32_768;
/// Up to this many rows, training is cheap, and the sample is made up to three times as large for better centroids.
const CHEAP_SAMPLE_ROWS: usize = 1 << 19;

/// How large each part of a build is.
pub(super) struct Sizing {
    pub(super) lists: usize,
    /// Rows to train on in memory.
    pub(super) sample: usize,
    /// If those are too few for good centroids, the rows of a larger sample, which is read again for each iteration.
    pub(super) streamed_sample: Option<usize>,
    /// Rows to calibrate on.
    pub(super) held_out: usize,
    /// Rows to read from the input at a time: about 1/64 of the memory limit, and at most 16 MiB.
    pub(super) chunk_rows: usize,
    /// Bytes for encoded rows, after the shares of the centroids and the input chunks.
    pub(super) memory: usize,
}

impl Sizing {
    pub(super) fn new(space: Space, rows: u64, options: &BuildOptions) -> Result<Self> {
        if let Some(bytes) = options.build_params.code_bytes.filter(|bytes| !(1..=space.dim).contains(bytes)) {
            refuse!("code bytes is {bytes}; at dimension {0} it must be from 1 to {0}", space.dim);
        }
        let (memory, rows) = (usize::try_from(options.build_params.memory).unwrap_or(usize::MAX), rows as usize);
        // Bytes for each sample row (`f32` values, a label and a position in its cluster) and for each centroid (as a
        // mean, rounded, projected and packed, with its neighbors in the graph).
        let (per_row, per_list) = (space.width() * 4 + 32, space.width() * 14 + 400);
        // Training needs at least 4 sample rows for each list.
        let max_lists = memory / 2 / (per_list + 4 * per_row);
        // Lists per sqrt(rows). More lists mean more routing and less scanning, so slower codes get more. Flat gets the
        // fewest, since it also pays for each list that it touches.
        let per_root = match options.build_params.codes {
            Codes::None => 8.0,
            Codes::Auto | Codes::Pq4 => 12.0,
            Codes::Pq8 => 16.0,
        };
        let default_lists = ((rows as f64).sqrt() * options.build_params.lists_per_root.unwrap_or(per_root)) as usize;
        let lists = options
            .lists
            .unwrap_or(default_lists.min(rows / MIN_MEAN_LIST_ROWS).min(max_lists))
            .min(rows)
            .clamp(1, MAX_LISTS);
        if lists > max_lists {
            let needed = (2 * lists * (per_list + 4 * per_row)).div_ceil(1 << 20);
            refuse!(
                "{lists} lists of dimension {} need a memory limit of {needed}MiB; raise it, or ask for fewer lists",
                space.dim
            );
        }
        // Training rows for each list.
        let rows_per_list = match options.build_params.effort {
            Effort::Full => 256,
            Effort::Fast => 24,
            Effort::UltraFast => 12,
        };
        let usual = lists * rows_per_list;
        let wanted = usual.max((usual * 3).min(CHEAP_SAMPLE_ROWS)).max(MIN_SAMPLE_ROWS).min(rows);
        let sample = wanted.min((memory / 2 - lists * per_list) / per_row);
        Ok(Self {
            lists,
            sample,
            streamed_sample: (sample < usual.min(rows) * 2 / 3).then_some(wanted),
            held_out: held_out_rows(space, rows, memory),
            chunk_rows: (memory / 64).min(16 << 20) / (space.row_bytes() * 2 + 64) + 1,
            memory: memory / 4 * 3 - lists * per_list,
        })
    }
}

/// How many rows to calibrate on: at most a third of `rows`, within 1/8 of `memory`. Large sets of wide vectors get
/// half as many, since their ground truth is costly.
pub(super) fn held_out_rows(space: Space, rows: usize, memory: usize) -> usize {
    let wanted = HELD_OUT_ROWS / if rows > 100_000 && space.row_bytes() > 256 { 2 } else { 1 };
    wanted.min(rows / 3).min(memory / 8 / (space.width() * 16 + 8192))
}

/// Whether a vector may have entries in several lists.
pub(super) fn may_spill(build_params: &BuildParams) -> bool {
    let codes = build_params.codes;
    codes != Codes::None && build_params.lists_per_vector.map_or(codes != Codes::Pq8, |entries| entries > 1)
}

/// The mean number of lists that hold a code for each vector. By default it is as many, from 1 to 3, as keep the index
/// within about 1.8 times the raw vectors for bytes, 1.6 times for `f16` and 1.35 times for `f32`. With 8-bit codes the
/// default is 1.
pub(super) fn entries_per_row(space: Space, shape: CodeShape, build_params: &BuildParams) -> f64 {
    if let Some(entries) = build_params.lists_per_vector.or((!may_spill(build_params)).then_some(1)) {
        return entries as f64;
    }
    // The space allowed beyond the raw vectors, as a share of them.
    let share = match space.dtype {
        Dtype::U8 | Dtype::I8 => 0.78,
        Dtype::F16 => 0.6,
        Dtype::F32 => 0.33,
    };
    // A row takes about 8 bytes for its id and its rank by id. An entry takes its code, about 10% for the padding of
    // blocks, and about 3 bytes for its row number.
    let affordable = (space.row_bytes() as f64 * share - 8.0) / (shape.entry_bytes() as f64 * 1.1 + 3.0);
    affordable.clamp(1.0, 3.0)
}
