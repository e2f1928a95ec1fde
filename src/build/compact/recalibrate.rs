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
use crate::quantize::{Random, sample_indices};
use crate::store::{RowAddress, Snapshot, Version};

/// Calibrates `next`, the snapshot that a compaction made of `version`, on the user's queries or else on held-out rows.
pub(super) fn recalibrate(next: &mut Snapshot, version: &Version, random: &mut Random, to: Destination) -> Result<()> {
    let (merged, training) = (Version::from(next.clone()), &mut next.manifest.training);
    let memory = training.build_params.memory as usize * 3 / 4;
    // Draw rows uniformly, so that new and old rows are in proportion. An old row may have been trained on, so it is
    // replaced with one of the earlier held-out rows while those last. Rows outside the base level count as new.
    let is_upper = version.snapshot.upper_levels();
    let is_new = |id: u64| version.ids.find(id).is_some_and(|at| is_upper.get(at.segment as usize) != Some(&false));
    let mut old_held_out: Vec<_> =
        training.held_out.iter().filter(|&&id| !is_new(id)).filter_map(|&id| merged.ids.find(id)).collect();
    old_held_out.shuffle(random);
    let drawn = merged.snapshot.sample(held_out_rows(merged.space(), merged.rows as usize, memory), random).into_iter();
    let (rows, ids) = merged.vectors.gather(drawn.map(|address| {
        if is_new(merged.vectors.id(address)) { address } else { old_held_out.pop().unwrap_or(address) }
    }));
    (training.held_out, training.uncalibrated) = (ids, 0);
    next.manifest.calibration = calibrate(&merged.snapshot, &rows, memory, to)?;
    Ok(())
}

/// The sorted ids of a sample of recently written rows: from the delta (the rows written since the snapshot), topped up
/// from the previous sample.
pub(super) fn recent_ids(version: &Version, random: &mut Random) -> Vec<u64> {
    let training = &version.snapshot.manifest.training;
    let limit = held_out_rows(version.space(), version.rows as usize, training.build_params.memory as usize) / 3;
    let new: Vec<RowAddress> = version.live_rows(|segment| version.snapshot.is_delta(segment)).collect();
    // Take at most a third of the new rows, since the sample is kept out of training.
    let drawn = sample_indices(random, new.len() as u64, limit.min(new.len() / 3))
        .into_iter()
        .map(|at| version.vectors.id(new[at as usize]));
    let mut older: Vec<u64> = training.recent.iter().copied().filter(|&id| version.ids.find(id).is_some()).collect();
    older.shuffle(random);
    drawn.chain(older).take(limit).collect::<BTreeSet<_>>().into_iter().collect()
}
