//! The driver of a distributed build: runs the stages in order, and commits the index.

use super::assign::Assignment;
use super::calibrate::calibrate;
use super::check_ids::check_ids;
use super::lay_out::{LaidOut, LayOut};
use super::read::{Input, InputFile, ReadSettings, UNSUPPORTED};
use super::sample::Sample;
use super::store::{Connect, Location};
use super::target::Target;
use super::task::{Driver, Executor};
use super::train::Train;
use super::worker::run_task;
use super::workspace::{Workspace, groups};
use crate::build::calibrate::MIN_CALIBRATION_QUERIES;
use crate::build::cost::search_cost;
use crate::build::options::BuildOptions;
use crate::build::sizing::Sizing;
use crate::error::{Result, refuse};
use crate::record::RecordSchema;
use crate::runtime::Pools;
use crate::store::{FileName, Manifest, Model, Snapshot, SnapshotMetadata};

/// An index that the memory limit would allow fewer segments gets the highest of these numbers that its rows fill. Any
/// number of shard nodes up to 9, or 12, can share 24 equal segments evenly enough.
const SEGMENT_COUNTS: [usize; 5] = [2, 4, 6, 12, 24];
/// The fewest rows that fill a segment in an object store, from which an index is published as it is.
const MIN_PUBLISHED_SEGMENT_ROWS: u64 = 500;
/// The same in a folder, where further segments only serve to give more workers work. Heuristic.
const MIN_FOLDER_SEGMENT_ROWS: u64 = 250_000;

/// Builds an index of `files` at `location`, and returns how many lists it has. A failure leaves no new index there.
/// Without an executor, the tasks run one after the other in this process.
pub(crate) fn build(
    location: Location,
    (files, settings): (&[InputFile], &ReadSettings),
    options: &BuildOptions,
    executor: Option<Executor>,
    connect: Connect,
) -> Result<usize> {
    options.check()?;
    if files.is_empty() {
        refuse!("the list of files is empty");
    } else if options.records != RecordSchema::default() {
        refuse!("{UNSUPPORTED}");
    }
    let min_segment_rows = match (&location, executor) {
        (Location::Remote(_), _) => MIN_PUBLISHED_SEGMENT_ROWS,
        (Location::Local(_), Some(_)) => MIN_FOLDER_SEGMENT_ROWS,
        (Location::Local(_), None) => u64::MAX,
    };
    let interrupt = options.interrupt.as_ref();
    let in_process = |_: &'static str, tasks: Vec<Vec<u8>>| -> Result<Vec<Vec<u8>>> {
        tasks.iter().map(|task| run_task(task, connect, interrupt)).collect()
    };
    let (pools, target) = (Pools::new(options.threads)?, Target::begin(location, options, connect)?);
    let driver = Driver { workspace: &target.workspace, executor: executor.unwrap_or(&in_process), pools, interrupt };
    match Input::read(&driver, files, settings).and_then(|input| run_stages(&driver, &input, min_segment_rows)) {
        Ok((metadata, lists)) => target.commit(metadata).map(|()| lists),
        Err(error) => Err(target.abort(error)),
    }
}

/// Writes all files of the index to the store. Returns its metadata, and its number of lists.
fn run_stages(driver: &Driver, input: &Input, min_segment_rows: u64) -> Result<(SnapshotMetadata, usize)> {
    let (workspace, &Input { space, rows, .. }) = (driver.workspace, input);
    let sizing = Sizing::new(space, rows, &workspace.job.options())?;
    let Sample { trained: sample, held_out, id_partitions } = Sample::draw(driver, input, &sizing)?;
    check_ids(driver, id_partitions)?;
    let min_buckets = SEGMENT_COUNTS.into_iter().rfind(|&count| rows / count as u64 >= min_segment_rows).unwrap_or(1);
    let trained = driver.run([Train { space, rows, sample, min_buckets }])?.remove(0);
    let untrimmed = driver.compute(|workspace| workspace.open_snapshot(trained.manifest.clone()))?;
    let shape = untrimmed.record_shape();
    let Assignment { buckets, is_used: mut keep } =
        Assignment::run(driver, input, &trained, (untrimmed.model.centroids.len(), shape), sizing.memory)?;

    // Drop each list that is no vector's primary (nearest) list. An empty index keeps one.
    keep[0] |= rows == 0;
    let mut manifest = driver.compute(|workspace| with_lists(untrimmed, &keep, workspace))?;
    let is_kept = workspace.write(&keep, 0)?;
    let count = held_out.ids.len();
    let queries = (count >= MIN_CALIBRATION_QUERIES).then(|| workspace.write(&held_out, count)).transpose()?;
    // A bucket that came out far larger than planned becomes several segments.
    let max_rows = 2 * shape.planned_rows(sizing.memory) as u64;
    let segments = buckets.iter().flat_map(|blocks| groups(blocks, max_rows, |block| block.rows.into()));
    let task = |(number, blocks): (usize, &[_])| LayOut {
        manifest: manifest.clone(),
        is_kept,
        queries,
        number,
        blocks: blocks.to_vec(),
    };
    let laid_out = driver.run(segments.enumerate().map(task))?;

    add_segments(&mut manifest, &laid_out);
    let (mut metadata, mut snapshot) = driver.compute(|workspace| {
        let mut parts = Vec::new();
        workspace.for_each(&laid_out.iter().map(|segment| segment.metadata).collect::<Vec<_>>(), |_, part| {
            parts.push(part);
            Ok(())
        })?;
        workspace.download_file(&manifest.model)?;
        let metadata = SnapshotMetadata::concat(manifest, parts);
        Snapshot::from_metadata(workspace.directory.path(), &metadata, None).map(|snapshot| (metadata, snapshot))
    })?;
    if let Some(queries) = queries {
        let nearest: Vec<_> = laid_out.iter().filter_map(|segment| segment.nearest).collect();
        snapshot.manifest.calibration = calibrate(driver, &snapshot, (&held_out.vectors(space)?, queries), &nearest)?;
    }
    snapshot.manifest.training.cost = Some(search_cost(&snapshot));
    snapshot.manifest.training.held_out = held_out.ids;
    metadata.manifest = snapshot.manifest.clone();
    Ok((metadata, snapshot.lists()))
}

/// Stores the model of `snapshot` with only the lists to `keep`, and returns a manifest that names it.
fn with_lists(snapshot: Snapshot, keep: &[bool], workspace: &Workspace) -> Result<Manifest> {
    let model = Model { centroids: snapshot.model.centroids.retain(keep), codec: snapshot.model.codec.clone() };
    let file = model.write(&workspace.directory, &FileName::Model.of(workspace.job.generation))?;
    Ok(Manifest { model: workspace.upload_file(&file)?, ..snapshot.manifest })
}

fn add_segments(manifest: &mut Manifest, laid_out: &[LaidOut]) {
    for LaidOut { segment, attributes, schema, .. } in laid_out {
        manifest.segments.push(segment.clone());
        manifest.attributes.extend(attributes.clone().map(|file| (segment.name.clone(), file)));
        schema.iter().for_each(|(name, kinds)| kinds.add_to(&mut manifest.schema, name));
    }
    // The lineage tells this index from any other that is later built at the same place.
    let checksums: Vec<u8> = manifest.files().flat_map(|file| file.crc.to_le_bytes()).collect();
    manifest.lineage = manifest.generation << 32 | u64::from(crc32c::crc32c(&checksums));
}
