//! Runs the steps of a build in order: sample, train, encode, write segments, calibrate. They make a new index, or the
//! next snapshot (set of immutable files) of an index that a compaction retrains.

use std::path::Path;
use std::sync::Arc;

use rand::SeedableRng;

use super::attributes::AttributeSpool;
use super::buckets::Buckets;
use super::calibrate::calibrate;
use super::cost::search_cost;
use super::destination::Destination;
use super::encoder::Encoder;
use super::input::Input;
use super::options::BuildOptions;
use super::sample::Sample;
use super::sizing::Sizing;
use super::source::Source;
use crate::error::{Result, refuse};
use crate::gpu::Gpu;
use crate::monitor::Monitor;
use crate::quantize::{ListId, Random};
use crate::store::{
    Directory, FileName, Log, Manifest, Model, OutlierRule, Snapshot, Staging, Training, find_duplicate_id,
};

/// Builds an index at `target` on the current rayon pool, and returns its directory. A failure leaves nothing behind.
pub(crate) fn build(
    target: &Path,
    source: &Source,
    options: &BuildOptions,
    monitor: &Arc<Monitor>,
) -> Result<Directory> {
    options.check()?;
    let gpu = Gpu::open(options.device)?;
    let staging = Staging::begin(target, options.overwrite)?;
    let mut attributes = AttributeSpool::new(staging.directory());
    let input = Input::open(source, options, staging.directory().scratch_path(), &mut attributes, monitor)?;
    let to = Destination {
        directory: staging.directory(),
        generation: staging.generation(),
        queries: None,
        recent: &[],
        gpu: gpu.as_ref(),
        monitor,
    };
    let mut manifest = attributes.attach(write_snapshot(&input, options, to)?, monitor)?.manifest;
    // Close temporary files before the commit: on network and FUSE mounts, an open one still has a name in the folder.
    drop(input);
    // The lineage tells this index from any other that is later built at the same path.
    let checksums: Vec<u32> = manifest.files().map(|file| file.crc).collect();
    manifest.lineage = to.generation << 32 | u64::from(crc32c::crc32c(bytemuck::cast_slice(&checksums)));
    Log::create(to.directory, to.generation)?;
    monitor.check()?;
    staging.commit(&manifest)
}

/// Trains on `input` and writes the model and the segments. The caller writes the manifest and the log.
pub(super) fn write_snapshot(input: &Input, options: &BuildOptions, to: Destination) -> Result<Snapshot> {
    let Destination { directory, generation, monitor, .. } = to;
    let (space, random) = (input.space, &mut Random::seed_from_u64(options.build_params.seed));
    let sizing = Sizing::new(space, input.rows, options)?;
    let Sample { points, held_out, held_out_ids } = Sample::draw(input, &sizing, random, monitor)?;
    let (encoder, outlier_limit) = Encoder::train(space, &points, &sizing, options, random, to)?;
    let mut buckets = Buckets::new(&encoder, &points, input.rows, sizing.memory, to);
    drop(points);

    // One chunk's records (encoded rows) are distributed to buckets, one for each segment, while the next is encoded.
    let (mut records, mut earlier) = (Vec::new(), Vec::new());
    input.for_each_chunk("assigning vectors", sizing.chunk_rows, monitor, |_, vectors, ids| {
        std::mem::swap(&mut records, &mut earlier);
        let (distributed, encoded) =
            rayon::join(|| buckets.distribute(&earlier), || encoder.encode(vectors, ids, &mut records, monitor));
        distributed.and(encoded)
    })?;
    buckets.distribute(&records)?;
    drop((records, earlier));

    // Drop each list that is no vector's primary (nearest) list, and renumber the rest. An empty index keeps one.
    let mut keep: Vec<bool> = buckets.list_sizes().iter().map(|&size| size > 0).collect();
    keep[0] |= input.rows == 0;
    let mut numbers = (0..).map(ListId);
    let renumber: Vec<_> = keep.iter().map(|&keep| keep.then(|| numbers.next()).flatten()).collect();
    let (max_entries, encoding) = (encoder.shape().entries, Some(encoder.encoding()));
    let (centroids, codec) = encoder.into_parts();
    let model = Model { centroids: centroids.retain(&keep), codec };
    if let Some(asked) = options.lists.filter(|&asked| model.centroids.len() < asked) {
        let made = model.centroids.len();
        tracing::warn!(
            "made {made} lists, fewer than the {asked} asked for: the data has too few distinct vectors to fill more"
        );
    }

    let segments =
        buckets.write_segments(&renumber, OutlierRule { space, centroids: &model.centroids, limit: outlier_limit })?;
    let model = model.write(directory, &FileName::Model.of(generation))?;
    let manifest = Manifest {
        segments,
        training: Training {
            build_params: options.stored_params(input.rows),
            rows: input.rows,
            held_out: held_out_ids,
            encoding,
            outlier_limit: Some(outlier_limit),
            ..Training::default()
        },
        records: options.records.clone(),
        ..Manifest::new(space, generation, max_entries, model)
    };
    let mut snapshot = Snapshot::open(directory, manifest, &[])?;
    if input.has_ids()
        && let Some(id) = find_duplicate_id(&snapshot, monitor)?
    {
        refuse!("id {id} is given to more than one vector; every id must be different");
    }
    // Sync the files to disk while the CPU calibrates.
    let (calibration, synced) = std::thread::scope(|scope| {
        let syncing = scope.spawn(|| snapshot.manifest.sync_files(directory));
        (calibrate(&snapshot, &held_out, sizing.memory, to), syncing.join().expect("syncing does not panic"))
    });
    snapshot.manifest.calibration = synced.and(calibration)?;
    snapshot.manifest.training.cost = Some(search_cost(&snapshot));
    Ok(snapshot)
}
