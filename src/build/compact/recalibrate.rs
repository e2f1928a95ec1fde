//! Calibrates an index again without retraining it, and samples the recently written rows that calibration also uses.
//!
//! Unless the user gave queries, held-out rows stand in for them: rows that the centroids and codebooks were not
//! trained on, and which are therefore as hard to search for as real queries.

use std::collections::BTreeSet;

use rand::seq::SliceRandom;

use crate::build::calibrate::calibrate;
use crate::build::destination::Destination;
use crate::build::sizing::held_out_rows;
use crate::error::Result;
use crate::quantize::{Random, Space, sample_indices};
use crate::store::{RowAddress, Snapshot, Training, Version};
use crate::vectors::Vectors;

/// Calibrates `next`, the snapshot that a compaction made of `version`, on the user's queries or else on held-out rows.
pub(super) fn recalibrate(next: &mut Snapshot, version: &Version, random: &mut Random, to: Destination) -> Result<()> {
    let (merged, training) = (Version::from(next.clone()), &mut next.manifest.training);
    let memory = calibration_memory(training);
    let count = held_out_rows(merged.space(), merged.rows as usize, memory);
    let (rows, ids) = draw_held_out(version, &merged, |random| merged.snapshot.sample(count, random), random);
    (training.held_out, training.uncalibrated) = (ids, 0);
    next.manifest.calibration = calibrate(&merged.snapshot, &rows, memory, to)?;
    Ok(())
}

/// The bytes that a calibration may allocate.
pub(super) fn calibration_memory(training: &Training) -> usize {
    training.build_params.memory as usize / 4 * 3
}

/// The vectors and ids of new held-out rows. `draw` picks rows of `merged`, which has the same rows as `version`.
///
/// It must pick them uniformly, so that new and old rows are in proportion. An old row may have been trained on, so it is
/// replaced with one of the earlier held-out rows while those last. Rows outside the base level count as new.
pub(super) fn draw_held_out(
    version: &Version,
    merged: &Version,
    draw: impl FnOnce(&mut Random) -> Vec<RowAddress>,
    random: &mut Random,
) -> (Vectors<'static>, Vec<u64>) {
    let (is_upper, earlier) = (version.snapshot.upper_levels(), &merged.snapshot.manifest.training.held_out);
    let is_new = |id: u64| version.ids.find(id).is_some_and(|at| is_upper.get(at.segment as usize) != Some(&false));
    let mut earlier: Vec<_> = earlier.iter().filter(|&&id| !is_new(id)).filter_map(|&id| merged.ids.find(id)).collect();
    earlier.shuffle(random);
    let choose = |address| if is_new(merged.vectors.id(address)) { address } else { earlier.pop().unwrap_or(address) };
    merged.vectors.gather(draw(random).into_iter().map(choose))
}

/// The sorted ids of a sample of recently written rows: from the delta (the rows written since the snapshot), topped up
/// from the previous sample.
pub(super) fn recent_ids(version: &Version, random: &mut Random) -> Vec<u64> {
    let limit = recent_limit(version.space(), version.rows, &version.snapshot.manifest.training);
    let (new, older) = recent_candidates(version, limit, random);
    choose_recent(new, older, limit, random)
}

/// The size of the sample of recently written rows, in an index of so many `rows`.
pub(super) fn recent_limit(space: Space, rows: u64, training: &Training) -> usize {
    held_out_rows(space, rows as usize, training.build_params.memory as usize) / 3
}

/// The ids of up to `limit` rows of the delta, and those of the previous sample that are still there.
pub(super) fn recent_candidates(version: &Version, limit: usize, random: &mut Random) -> (Vec<u64>, Vec<u64>) {
    let new: Vec<RowAddress> = version.live_rows(|segment| version.snapshot.is_delta(segment)).collect();
    // Take at most a third of the new rows, since the sample is kept out of training.
    let drawn = sample_indices(random, new.len() as u64, limit.min(new.len() / 3));
    let older = version.snapshot.manifest.training.recent.iter().copied().filter(|&id| version.ids.find(id).is_some());
    (drawn.into_iter().map(|at| version.vectors.id(new[at as usize])).collect(), older.collect())
}

/// The `new` ids and random `older` ones, up to `limit` in all, sorted.
pub(super) fn choose_recent(new: Vec<u64>, mut older: Vec<u64>, limit: usize, random: &mut Random) -> Vec<u64> {
    older.shuffle(random);
    new.into_iter().chain(older).take(limit).collect::<BTreeSet<_>>().into_iter().collect()
}
