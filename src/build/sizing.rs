//! The defaults that depend on the data's size, and the shares of the memory budget.

use super::options::{BuildOptions, MAX_LISTS};
use crate::error::{Result, refuse};
use crate::quantize::{Codes, Effort, Space};
use crate::simd::CodeShape;
use crate::store::Recipe;
use crate::vectors::Dtype;

/// Rows kept out of training, to calibrate on. Half as many do where their exact neighbors are dear.
const HELD_OUT: usize = 1000;

/// How large each part of a build is.
pub(super) struct Sizing {
    pub(super) lists: usize,
    /// Rows to train on.
    pub(super) sample: usize,
    pub(super) held_out: usize,
    pub(super) chunk_rows: usize,
    /// Bytes for records, once centroids and chunks have had theirs.
    pub(super) memory: usize,
}

impl Sizing {
    pub(super) fn new(space: Space, rows: u64, options: &BuildOptions) -> Result<Self> {
        if let Some(bytes) = options.recipe.code_bytes.filter(|bytes| !(1..=space.dim).contains(bytes)) {
            refuse!("code bytes is {bytes}; at dimension {0} it must be from 1 to {0}", space.dim);
        }
        let (memory, rows) = (usize::try_from(options.recipe.memory).unwrap_or(usize::MAX), rows as usize);
        // A sample row also has a label and a place in its cluster. A centroid is held as a mean, rounded,
        // projected and packed, with its neighbors in the graph.
        let (per_row, per_list) = (space.width() * 4 + 32, space.width() * 14 + 400);
        let most_lists = memory / 2 / (per_list + 4 * per_row);
        // Finer lists mean more routing and less scanning. Flat also pays for each list it touches.
        let per_root = match options.recipe.codes {
            Codes::None => 8.0,
            Codes::Auto | Codes::Pq4 => 12.0,
            Codes::Pq8 => 16.0,
        };
        let usual = ((rows as f64).sqrt() * options.recipe.lists_per_root.unwrap_or(per_root)) as usize;
        let lists = options.lists.unwrap_or(usual.min(rows / 40).min(most_lists)).min(rows).clamp(1, MAX_LISTS);
        if lists > most_lists {
            let needed = (2 * lists * (per_list + 4 * per_row)).div_ceil(1 << 20);
            refuse!(
                "{lists} lists of dimension {} need a memory limit of {needed}MiB; raise it, or ask for fewer lists",
                space.dim
            );
        }
        let rows_a_list = match options.recipe.effort {
            Effort::Full => 256,
            Effort::Fast => 24,
            Effort::UltraFast => 12,
        };
        // Where it is cheap, a larger sample makes better lists.
        let sample = (lists * rows_a_list)
            .max((lists * rows_a_list * 3).min(1 << 19))
            .max(32_768)
            .min((memory / 2 - lists * per_list) / per_row);
        Ok(Self {
            lists,
            sample: sample.min(rows),
            held_out: held_out_rows(space, rows, memory),
            chunk_rows: (memory / 64).min(16 << 20) / (space.row_bytes() * 2 + 64) + 1,
            memory: memory * 3 / 4 - lists * per_list,
        })
    }
}

pub(super) fn held_out_rows(space: Space, rows: usize, memory: usize) -> usize {
    let wanted = HELD_OUT / if rows > 100_000 && space.row_bytes() > 256 { 2 } else { 1 };
    wanted.min(rows / 3).min(memory / 8 / (space.width() * 16 + 8192))
}

/// How many lists a vector is entered in, on average. By default, as many as keep the index within
/// 1.8 times the raw vectors for bytes and 1.35 times for `f32`; 8-bit codes keep to the paper's one.
pub(super) fn entries_per_row(space: Space, shape: CodeShape, recipe: &Recipe) -> f64 {
    if let Some(entries) = recipe.lists_per_vector.or((recipe.codes == Codes::Pq8).then_some(1)) {
        return entries as f64;
    }
    let share = match space.dtype {
        Dtype::U8 | Dtype::I8 => 0.78,
        Dtype::F16 => 0.6,
        Dtype::F32 => 0.33,
    };
    // A row has an id and a rank, and an entry a row number and its share of padding.
    let affordable = (space.row_bytes() as f64 * share - 8.0) / (shape.entry_bytes() as f64 * 1.1 + 3.0);
    affordable.clamp(1.0, 3.0)
}
