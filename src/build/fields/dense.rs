//! Lays a dense field's rows out as segments that each belong to one segment of the main vectors. The rows keep their
//! lists and codes.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

use roaring::RoaringBitmap;

use crate::build::destination::Destination;
use crate::build::options::BuildOptions;
use crate::error::{At, Error, Result};
use crate::quantize::ListId;
use crate::store::{
    BuildParams, DenseFiles, FileName, FileRef, Manifest, RecordShape, Snapshot, Version, records_of, write_segment,
    write_tombstones,
};

/// The options that train a new dense field of an index with these parameters. Those that suit only one dimension or
/// number of rows are left out.
pub(in crate::build) fn field_options(main: BuildParams) -> BuildOptions {
    BuildOptions::from_params(BuildParams { code_bytes: None, lists_per_root: None, ..main })
}

/// Writes the files of dense field number `field` for `next`, the new snapshot of the main vectors, and returns them.
///
/// `source` has the field's rows. `owners` names the main segment that each of its segments belongs to, and is empty if it
/// was just trained. A segment stays if its owner does. The scratch files of `source` are removed.
pub(in crate::build) fn place_dense(
    (source, owners): (&Version, &[String]),
    field: usize,
    next: &Snapshot,
    to: Destination,
) -> Result<DenseFiles<Manifest>> {
    let (snapshot, shape) = (&*source.snapshot, source.snapshot.record_shape());
    let numbers: HashMap<&str, usize> = next.manifest.segments.iter().map(|file| &*file.name).zip(0..).collect();
    let kept_owner = |segment: u32| numbers.get(&**owners.get(segment as usize)?).copied();
    let mut buckets = Buckets::new(next.segments.len(), next.manifest.training.build_params.memory as usize / 8, to);
    // Rows mostly move into the main segments that have no segment of this field yet.
    let mut is_new = vec![true; next.segments.len()];
    (0..owners.len() as u32).filter_map(kept_owner).for_each(|owner| is_new[owner] = false);
    let main = Version::from(next.clone());
    // The number after the last segment's stands for the delta.
    for segment in (0..=snapshot.segments.len() as u32).filter(|&segment| kept_owner(segment).is_none()) {
        to.monitor.report("placing a field's vectors", segment.into(), Some(snapshot.segments.len() as u64 + 1))?;
        // Verify what is about to be copied, or corrupt data would get a valid new checksum.
        snapshot.segments.get(segment as usize).map_or(Ok(()), |segment| segment.verify())?;
        let mut rows: Vec<_> = source.listed_rows(segment).collect();
        rows.sort_by_cached_key(|row| source.vectors.id(row.1));
        let mut joined = next.rows_by_id(|owner| is_new[owner as usize]).peekable();
        for record in records_of(&source.vectors, &rows)?.chunks(shape.size()) {
            let id = RecordShape::id(record);
            while joined.next_if(|row| row.0 < id).is_some() {}
            let Some(owner) = joined.next_if(|row| row.0 == id).map(|row| row.1).or_else(|| main.ids.find(id)) else {
                return Err(Error::Internal(format!("a field has a vector for id {id}, which no record has")));
            };
            buckets.push(owner.segment as usize, record)?;
        }
    }

    let mut manifest = snapshot.manifest.at_generation(to.generation);
    let kept = (0..owners.len() as u32).filter(|&segment| kept_owner(segment).is_some());
    manifest.tombstones = store_tombstones(source, kept.clone(), field, to)?;
    let mut placed: Vec<(String, FileRef)> =
        kept.map(|at| (owners[at as usize].clone(), manifest.segments[at as usize].clone())).collect();
    let same_numbers: Vec<_> = (0..snapshot.lists() as u32).map(|list| Some(ListId(list))).collect();
    for (number, owner) in next.manifest.segments.iter().enumerate() {
        buckets.drain(number, snapshot.planned_rows() * shape.size(), |records| {
            to.monitor.check()?;
            let name = FileName::FieldSegment { segment: placed.len(), field }.of(to.generation);
            let file = write_segment(to.directory, &name, shape, records, &same_numbers, snapshot.outlier_rule())?;
            placed.push((owner.name.clone(), file));
            Ok(())
        })?;
    }
    if FileName::is_scratch(&manifest.model.name) {
        manifest.model = snapshot.model.write(to.directory, &FileName::FieldModel(field).of(to.generation))?;
    }
    let mut scratch = snapshot.manifest.files().filter(|file| FileName::is_scratch(&file.name));
    scratch.try_for_each(|file| to.directory.remove(&file.name))?;
    let owners;
    (owners, manifest.segments) = placed.into_iter().unzip();
    Ok(DenseFiles { manifest, owners })
}

/// Writes the dead rows of the `kept` segments of `source`, unless they have none or its own file has them all.
fn store_tombstones(
    source: &Version,
    kept: impl Iterator<Item = u32>,
    field: usize,
    to: Destination,
) -> Result<Option<FileRef>> {
    let snapshot = &*source.snapshot;
    let mut dead: BTreeMap<u32, RoaringBitmap> =
        kept.map(|segment| (segment, snapshot.dead.of_segment(segment).cloned().unwrap_or_default())).collect();
    let added =
        source.ids.deleted_rows().filter(|row| dead.get_mut(&row.segment).is_some_and(|dead| dead.insert(row.row)));
    let is_changed = added.count() > 0;
    dead.retain(|_, rows| !rows.is_empty());
    if dead.is_empty() || !is_changed {
        return Ok(snapshot.manifest.tombstones.clone().filter(|_| !dead.is_empty()));
    }
    let by_name = dead.into_iter().map(|(segment, rows)| (&*snapshot.manifest.segments[segment as usize].name, rows));
    write_tombstones(to.directory, &FileName::FieldTombstones(field).of(to.generation), by_name.collect()).map(Some)
}

/// Records by main segment. They go to a temporary file whenever those in memory exceed `limit` bytes.
struct Buckets<'a> {
    in_memory: Vec<Vec<u8>>,
    buffered: usize,
    limit: usize,
    /// For each bucket, the offset and length of each of its parts in `file`.
    spilled: Vec<Vec<(u64, usize)>>,
    file: Option<File>,
    file_bytes: u64,
    to: Destination<'a>,
}

impl<'a> Buckets<'a> {
    fn new(count: usize, limit: usize, to: Destination<'a>) -> Self {
        let (in_memory, spilled) = (vec![Vec::new(); count], vec![Vec::new(); count]);
        Self { in_memory, buffered: 0, limit, spilled, file: None, file_bytes: 0, to }
    }

    fn push(&mut self, bucket: usize, record: &[u8]) -> Result<()> {
        self.in_memory[bucket].extend_from_slice(record);
        self.buffered += record.len();
        if self.buffered > self.limit { self.spill().at(self.to.directory.path()) } else { Ok(()) }
    }

    fn spill(&mut self) -> std::io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile_in(self.to.directory.scratch_path())?),
        };
        for (records, parts) in self.in_memory.iter_mut().map(std::mem::take).zip(&mut self.spilled) {
            file.write_all(&records)?;
            parts.extend((!records.is_empty()).then_some((self.file_bytes, records.len())));
            self.file_bytes += records.len() as u64;
        }
        self.buffered = 0;
        Ok(())
    }

    /// Passes a bucket's records to `write`, in groups of at most about `max_bytes`.
    fn drain(&mut self, bucket: usize, max_bytes: usize, mut write: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut records = std::mem::take(&mut self.in_memory[bucket]);
        for &(offset, len) in &self.spilled[bucket] {
            if records.len() + len > max_bytes && !records.is_empty() {
                write(&std::mem::take(&mut records))?;
            }
            let start = records.len();
            records.resize(start + len, 0);
            let mut file = self.file.iter();
            file.try_for_each(|file| file.read_exact_at(&mut records[start..], offset)).at(self.to.directory.path())?;
        }
        if records.is_empty() { Ok(()) } else { write(&records) }
    }
}
