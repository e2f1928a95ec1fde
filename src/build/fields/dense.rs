//! Lays a dense field's rows out as segments that each belong to one segment of the main vectors. The rows keep their
//! lists and codes.

use std::collections::HashMap;

use crate::build::destination::Destination;
use crate::build::options::BuildOptions;
use crate::build::record_buckets::RecordBuckets;
use crate::build::tombstones::store_tombstones;
use crate::error::{Error, Result};
use crate::quantize::ListId;
use crate::store::{
    BuildParams, DenseFiles, FileName, FileRef, Manifest, RecordShape, Snapshot, Version, records_of, write_segment,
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
    let mut buckets =
        RecordBuckets::new(next.segments.len(), next.manifest.training.build_params.memory as usize / 8, to);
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
    let name = FileName::FieldTombstones(field).of(to.generation);
    manifest.tombstones = store_tombstones(source, kept.clone(), to.directory, &name)?;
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
