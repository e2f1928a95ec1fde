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
use super::fields::{FieldSpool, SideFileWriter, field_options, place_dense};
use super::input::Input;
use super::options::BuildOptions;
use super::sample::Sample;
use super::sizing::Sizing;
use super::source::Source;
use super::vector_spool::VectorSpool;
use crate::error::{Result, quoted, refuse};
use crate::gpu::Gpu;
use crate::monitor::Monitor;
use crate::quantize::{ListId, Random, RowVisitor};
use crate::record::IdType;
use crate::store::{
    Directory, FileName, Log, Manifest, Model, OutlierRule, Snapshot, Staging, Training, Version, find_duplicate_id,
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
    let mut fields = FieldSpool::new(options.records.clone(), staging.directory());
    let input =
        Input::open(source, options, staging.directory().scratch_path(), (&mut attributes, &mut fields), monitor)?;
    let to = Destination {
        directory: staging.directory(),
        generation: staging.generation(),
        queries: None,
        recent: &[],
        gpu: gpu.as_ref(),
        monitor,
    };
    let mut snapshot = write_snapshot(&input, options, to)?;
    snapshot.manifest.records = fields.schema.clone();
    let mut manifest = attach_fields(attributes.attach(snapshot, monitor)?, fields, to)?;
    // Close temporary files before the commit: on network and FUSE mounts, an open one still has a name in the folder.
    drop(input);
    // The lineage tells this index from any other that is later built at the same path.
    let checksums: Vec<u32> = manifest.files().map(|file| file.crc).collect();
    manifest.lineage = to.generation << 32 | u64::from(crc32c::crc32c(bytemuck::cast_slice(&checksums)));
    Log::create(to.directory, to.generation)?;
    monitor.check()?;
    staging.commit(&manifest)
}

/// The manifest of `snapshot` with the string ids and the fields that `spool` holds for its rows.
fn attach_fields(snapshot: Snapshot, mut spool: FieldSpool, to: Destination) -> Result<Manifest> {
    let mut manifest = snapshot.manifest.clone();
    let mut dense = std::mem::take(&mut spool.dense);
    spool.write_side_files(&mut SideFileWriter { snapshot: &snapshot, manifest: &mut manifest, to })?;
    if manifest.records.id_type == IdType::Str {
        // A build gives each row its row number as its internal id.
        manifest.field_files.next_internal_id = snapshot.rows;
        let version = Version::from(Snapshot::open(to.directory, manifest.clone(), &[&snapshot])?);
        if let Some(id) = version.string_ids.iter().find_map(|ids| ids.find_duplicate(to.monitor).transpose()) {
            refuse!("id {} is given to more than one vector; every id must be different", quoted(&id?));
        }
    }
    let scratch = Destination { generation: FileName::scratch_generation(to.generation), ..to };
    for (number, (name, spec)) in manifest.records.fields.iter().enumerate() {
        let Some(space) = spec.space() else { continue };
        let vectors = dense.remove(name).unwrap_or_else(|| VectorSpool::new(to.directory.scratch_path()));
        let options = field_options(manifest.training.build_params);
        let trained = Version::from(write_snapshot(&Input::from_spool(space, vectors), &options, scratch)?);
        manifest.field_files.dense.insert(name.clone(), place_dense((&trained, &[]), number, &snapshot, to)?);
    }
    Ok(manifest)
}

/// Trains on `input` and writes the model and the segments. The caller writes the manifest and the log.
pub(super) fn write_snapshot(input: &Input, options: &BuildOptions, to: Destination) -> Result<Snapshot> {
    let Destination { directory, generation, monitor, .. } = to;
    let (space, random) = (input.space, &mut Random::seed_from_u64(options.build_params.seed));
    let sizing = Sizing::new(space, input.rows, options)?;
    let sample = Sample::draw(input, &sizing, random, monitor)?;
    let stream = |visit: RowVisitor| sample.stream(input, &sizing, monitor, visit);
    let (encoder, outlier_limit) =
        Encoder::train(space, (&sample.points, Some(&stream)), &sizing, options, random, to)?;
    let mut buckets = Buckets::new(&encoder, &sample.points, input.rows, sizing.memory, to);
    let (held_out, held_out_ids) = sample.into_held_out();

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
