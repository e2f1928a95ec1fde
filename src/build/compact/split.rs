//! Splits IVF lists that have grown too large, and gives new outliers lists of their own, by training extra centroids on
//! those rows. The codebooks do not change.

use crate::build::destination::Destination;
use crate::build::encoder::Encoder;
use crate::error::Result;
use crate::quantize::{ListId, Random, sample_indices, train_centroids};
use crate::store::{Change, FileName, Model, RowAddress, Snapshot, Version};
use crate::vectors::{Metric, Vectors};

/// Sample rows for each new centroid. Heuristic.
pub(super) const TRAINING_ROWS_PER_LIST: usize = 64;

/// Returns `version` with extra lists, trained on the rows of the lists `to_split` and on `outliers`. Those rows and the
/// whole delta (the rows written since the snapshot) are encoded again, and form the delta of the result. The new lists are numbered
/// after the old ones, which all remain, so existing segments stay valid.
pub(super) fn split(
    version: &Version,
    to_split: &[ListId],
    outliers: Vec<RowAddress>,
    random: &mut Random,
    to: Destination,
) -> Result<Version> {
    let addresses = rows_to_split(version, to_split, outliers);
    // Enough new lists that each has about the index's mean list size.
    let lists = (addresses.len() * version.lists()).div_ceil(version.rows as usize);
    tracing::info!("splitting {} lists and the new outliers into {lists}", to_split.len());
    let sample = sample(version, &addresses, lists * TRAINING_ROWS_PER_LIST, to.recent, random);
    let (next, encoder) = add_lists(&version.snapshot, &sample, lists, &FileName::Model.of(to.generation), random, to)?;
    reassign(version, addresses, (next, &encoder), to)
}

/// The live rows of the lists `to_split`, and `outliers`, in order of address.
pub(super) fn rows_to_split(version: &Version, to_split: &[ListId], outliers: Vec<RowAddress>) -> Vec<RowAddress> {
    let runs = to_split.iter().flat_map(|&list| version.vectors.runs(list));
    let addresses = runs.flat_map(|run| run.rows().map(move |row| RowAddress { segment: run.segment, row }));
    let mut addresses: Vec<_> = addresses.filter(|&address| version.ids.is_live(address)).chain(outliers).collect();
    addresses.sort_unstable();
    addresses.dedup();
    addresses
}

/// Up to `count` of the vectors at `addresses`. Rows with the sorted ids `recent` are left out, since calibration uses
/// them as queries.
pub(super) fn sample(
    version: &Version,
    addresses: &[RowAddress],
    count: usize,
    recent: &[u64],
    random: &mut Random,
) -> Vectors<'static> {
    let drawn = sample_indices(random, addresses.len() as u64, addresses.len().min(count));
    let drawn = drawn.iter().map(|&at| addresses[at as usize]);
    version.vectors.gather(drawn.filter(|&address| recent.binary_search(&version.vectors.id(address)).is_err())).0
}

/// Trains so many further `lists` on `sample`, and writes the model as the file `name`. Returns `old` with that model, and
/// its encoder.
pub(super) fn add_lists(
    old: &Snapshot,
    sample: &Vectors,
    lists: usize,
    name: &str,
    random: &mut Random,
    to: Destination,
) -> Result<(Snapshot, Encoder)> {
    let (space, effort) = (old.manifest.space, old.manifest.training.build_params.effort);
    let (points, unit) = (space.points(sample), space.metric == Metric::Cosine);
    let new_centroids = train_centroids(&points, lists, unit, effort, random, to.monitor, |_| Ok(()))?.table;
    let model = Model { centroids: old.model.centroids.concat(&new_centroids), codec: old.model.codec.clone() };
    let mut manifest = old.manifest.clone();
    manifest.model = model.write(to.directory, name)?;
    // Clearing the assignment parameters makes `Encoder::from_snapshot` measure them for the new centroids.
    manifest.training.encoding = None;
    let mut next = Snapshot::open(to.directory, manifest, &[old])?;
    let encoder = Encoder::from_snapshot(&next);
    next.manifest.training.encoding = Some(encoder.encoding());
    Ok((next, encoder))
}

/// Moves `version` to `next`, which is its snapshot with more lists. The rows at `addresses` and the whole delta are
/// encoded again.
pub(super) fn reassign(
    version: &Version,
    addresses: Vec<RowAddress>,
    (next, encoder): (Snapshot, &Encoder),
    to: Destination,
) -> Result<Version> {
    let mut next = Version::from(next);
    let is_new = |segment| version.snapshot.is_delta(segment);
    let moved = addresses.into_iter().filter(|address| !is_new(address.segment)).chain(version.live_rows(is_new));
    let (vectors, ids) = version.vectors.gather(moved);
    let records = encoder.records(&vectors, &ids, to.monitor)?;
    // Free the vectors before the delta makes its own copy of the records.
    drop(vectors);
    // `next` starts from the old segments with nothing deleted, so the deletes are applied again.
    next.apply(&Change { deletes: version.ids.deleted_ids(), records, ..Change::default() });
    Ok(next)
}
