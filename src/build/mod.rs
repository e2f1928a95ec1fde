//! Makes an index: sample, train, assign, lay out, calibrate.
//!
//! The input is read twice and never held whole. The second pass turns rows into records and deals
//! them into one bucket for each segment, on disk if they outgrow the memory budget.

mod buckets;
mod calibrate;
mod encoder;
mod input;
mod options;
mod sample;
mod sizing;

use std::path::Path;
use std::sync::Arc;

use rand::SeedableRng;

use self::buckets::Buckets;
pub(crate) use self::calibrate::{LEAST_QUERIES, Setup, calibrate};
use self::encoder::Encoder;
use self::input::Input;
pub use self::input::Source;
pub use self::options::{BuildOptions, Codes};
use self::sample::Sample;
use self::sizing::Sizing;
use crate::error::{Result, refuse};
use crate::monitor::Monitor;
use crate::quantize::{ListId, Random};
use crate::store::{Calibration, Manifest, Model, Staging, Version, repeated_id};

/// Builds an index at `target` on the current pool, and leaves nothing behind if it fails.
pub(crate) fn build(target: &Path, source: &Source, options: &BuildOptions, monitor: &Arc<Monitor>) -> Result<()> {
    options.check()?;
    let staging = Staging::begin(target, options.overwrite)?;
    let input = Input::open(source, options.metric, staging.folder(), monitor)?;
    let manifest = write_snapshot(&input, options, staging.folder(), staging.generation(), monitor)?;
    monitor.check()?;
    staging.commit(&manifest)
}

/// Writes the files of a snapshot of `input` into `folder`, all but its manifest.
fn write_snapshot(
    input: &Input,
    options: &BuildOptions,
    folder: &Path,
    generation: u64,
    monitor: &Arc<Monitor>,
) -> Result<Manifest> {
    let (space, random) = (input.space, &mut Random::seed_from_u64(options.seed));
    let sizing = Sizing::new(space, input.rows, options)?;
    let Sample { points, held_out } = Sample::draw(input, &sizing, random, monitor)?;
    let encoder = Encoder::train(space, &points, &sizing, options, random, monitor)?;
    let mut buckets = Buckets::new(&encoder, &points, input.rows, sizing.memory, folder);
    drop(points);

    // One chunk's records are dealt while the next chunk's are made.
    let (mut records, mut earlier) = (Vec::new(), Vec::new());
    input.for_each_chunk("assigning vectors", sizing.chunk_rows, monitor, |_, vectors, ids| {
        std::mem::swap(&mut records, &mut earlier);
        let (dealt, encoded) =
            rayon::join(|| buckets.deal(&earlier), || encoder.encode(vectors, ids, &mut records, monitor));
        dealt.and(encoded)
    })?;
    buckets.deal(&records)?;
    drop((records, earlier));

    // A list that is home to nothing is dropped, and the rest close up.
    let mut keep: Vec<bool> = buckets.list_sizes().iter().map(|&size| size > 0).collect();
    keep[0] |= input.rows == 0;
    let mut numbers = (0..).map(ListId);
    let renumber: Vec<_> = keep.iter().map(|&keep| keep.then(|| numbers.next()).flatten()).collect();
    let most_entries = encoder.shape().entries;
    let (centroids, codec) = encoder.into_parts();
    let model = Model { centroids: centroids.retain(&keep), codec };
    if let Some(asked) = options.lists.filter(|&asked| model.centroids.len() < asked) {
        let made = model.centroids.len();
        tracing::warn!(
            "made {made} lists, fewer than the {asked} asked for: the data has too few distinct vectors to fill more"
        );
    }

    let segments = buckets.write_segments(&renumber, generation, monitor)?;
    let model = model.write(&folder.join(Manifest::model_name(generation)))?;
    let manifest = Manifest { space, generation, most_entries, model, segments, calibration: Calibration::default() };
    let version = Version::load(folder, manifest.clone())?;
    if input.has_ids()
        && let Some(id) = repeated_id(&version, monitor)?
    {
        refuse!("id {id} is given to more than one vector; every id must be different");
    }
    // The disk works while the CPU calibrates.
    let (calibration, synced) = std::thread::scope(|scope| {
        let syncing = scope.spawn(|| manifest.sync_files(folder));
        (
            calibrate(&version, &held_out, Setup { held_out: true, memory: sizing.memory, monitor }),
            syncing.join().expect("syncing does not panic"),
        )
    });
    synced.and(calibration).map(|calibration| Manifest { calibration, ..manifest })
}
