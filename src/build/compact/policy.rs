//! When to compact, and how much to renew.

use crate::quantize::ListId;
use crate::search::Wish;
use crate::store::{Snapshot, Version};

/// Whether enough has changed for the compactor to start by itself.
pub(crate) fn is_due(version: &Version) -> bool {
    let (backlog, rows) = (version.backlog, version.snapshot.rows);
    backlog.added.max(backlog.dead).max(backlog.noted) >= (rows / 8).max(1024)
        || backlog.crowded >= (rows / 200).max(512)
        || backlog.bytes >= version.snapshot.manifest.training.recipe.memory / 4
}

/// Whether writers must wait for the compactor: the delta is as large as memory allows, or as the snapshot.
pub(crate) fn is_outrun(version: &Version) -> bool {
    version.backlog.bytes >= version.snapshot.manifest.training.recipe.memory / 2
        || version.backlog.added >= version.snapshot.rows.max(50_000)
}

/// The lists to split: crowded ones, and large ones that are a good part new.
pub(super) fn grown_lists(version: &Version) -> Vec<ListId> {
    let large = (4 * version.rows / version.lists() as u64).max(64);
    let grown = |&list: &ListId| {
        let (homes, new) = (version.list_size(list).homes, version.new_runs(list).map(|run| run.homes).sum::<u32>());
        (homes > large && 8 * u64::from(new) > homes) || (2 * homes > large && version.is_crowded(list))
    };
    (0..version.lists() as u32).map(ListId).filter(grown).collect()
}

/// Whether the model was trained on too little of what the index now holds. Each rule takes writes in
/// proportion to the index, so training costs every write a bounded share.
pub(super) fn has_outgrown_model(version: &Version, grown: &[ListId]) -> bool {
    let (training, rows) = (&version.snapshot.manifest.training, version.rows);
    let in_grown: u64 = grown.iter().map(|&list| version.list_size(list).homes).sum();
    version.backlog.added + version.backlog.dead > 0
        && (version.calibration().queries == 0
            || rows >= 2 * training.rows
            || 3 * rows <= training.rows
            || training.written + version.backlog.added >= rows
            || 4 * in_grown > rows)
}

/// Whether the rows have changed by enough to move the recall.
pub(super) fn is_unmeasured(snapshot: &Snapshot) -> bool {
    // Format 1 did not keep the queries that it was tuned on, and rows are no match for them.
    let irreplaceable = snapshot.manifest.calibration.tuned && snapshot.manifest.queries.is_none();
    snapshot.manifest.training.unmeasured * 50 > snapshot.rows && !irreplaceable
}

pub(in crate::build) fn search_cost(snapshot: &Snapshot) -> f64 {
    Wish::default().plan(&snapshot.clone().into(), 10, 64).map_or(f64::MAX, |plan| plan.cost)
}

/// Whether the default recall now takes much more work than growth explains.
pub(super) fn has_drifted(snapshot: &Snapshot) -> bool {
    let training = &snapshot.manifest.training;
    let growth = (snapshot.rows as f64 / training.rows.max(1) as f64).max(1.0);
    training.written * 50 > snapshot.rows
        && training.cost.is_some_and(|cost| search_cost(snapshot) > 1.6 * growth.sqrt() * cost)
}
