//! A *part* describes the snapshot that one step has written. The driver joins parts into the manifest of a whole index,
//! and selects some of its segments as the input of a later step.

use std::collections::{BTreeMap, HashMap, HashSet};

use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::driver::Driver;
use super::step::{Field, Worker, unique_name};
use crate::error::{Error, Result};
use crate::store::{FileName, FileRef, Manifest, Snapshot, SnapshotMetadata, write_tombstones};

#[derive(Serialize, Deserialize)]
pub(super) struct Part {
    /// It names the files as they are in the store, and has no tombstones.
    pub(super) manifest: Manifest,
    sets: BTreeMap<Field, SetPart>,
    /// If the segments are the fragments of a shuffle, the bucket of each.
    pub(super) buckets: Vec<usize>,
}

/// What a part has of the main vectors, or of a dense field.
#[derive(Serialize, Deserialize)]
struct SetPart {
    /// Only its sizes count. Its manifest has the names of the scratch folder.
    metadata: SnapshotMetadata,
    /// The name of each segment that has dead rows, and their Roaring bitmap. Such a segment is never new.
    dead: Vec<(String, ByteBuf)>,
}

impl SetPart {
    fn new(snapshot: &Snapshot) -> Self {
        let dead = snapshot.manifest.segments.iter().zip(0..).filter_map(|(file, segment)| {
            let (rows, mut bytes) = (snapshot.dead.of_segment(segment).filter(|rows| !rows.is_empty())?, Vec::new());
            rows.serialize_into(&mut bytes).expect("writing to memory does not fail");
            Some((file.name.clone(), bytes.into()))
        });
        Self { metadata: snapshot.metadata(), dead: dead.collect() }
    }
}

fn missing_field() -> Error {
    Error::Internal("the slices of a compaction do not have the same fields".into())
}

impl Part {
    /// Describes `next`, and has the `worker` upload those of its files that are new, under unique names.
    pub(super) fn new(next: &Snapshot, buckets: Vec<usize>, worker: &mut Worker) -> Self {
        let mut manifest = next.manifest.clone();
        manifest.tombstones = None;
        manifest.field_files.dense.values_mut().for_each(|field| field.manifest.tombstones = None);
        let stored = worker.version.snapshot.manifest.files().chain(worker.models);
        let (stored, mut names) = (stored.map(|file| &*file.name).collect::<HashSet<_>>(), HashMap::new());
        for file in manifest.files().filter(|file| !stored.contains(&*file.name)) {
            let name = unique_name(&file.name);
            names.insert(file.name.clone(), name.clone());
            worker.uploads.push((FileRef { name, ..file.clone() }, file.name.clone()));
        }
        rename_files(&mut manifest, &names);
        let dense = next.dense.iter().map(|(name, field)| (Some(name.clone()), SetPart::new(field)));
        Self { manifest, sets: dense.chain([(None, SetPart::new(next))]).collect(), buckets }
    }

    fn set(&self, field: &Field) -> Result<&SetPart> {
        self.sets.get(field).ok_or_else(missing_field)
    }

    pub(super) fn metadata(&self, field: &Field) -> Result<&SnapshotMetadata> {
        self.set(field).map(|set| &set.metadata)
    }
}

/// Replaces each file name that is a key of `names`, wherever `manifest` has it.
fn rename_files(manifest: &mut Manifest, names: &HashMap<String, String>) {
    let new = |name: &String| names.get(name).unwrap_or(name).clone();
    let new_file = |file: &FileRef| FileRef { name: new(&file.name), ..file.clone() };
    manifest.model = new_file(&manifest.model);
    manifest.segments = manifest.segments.iter().map(new_file).collect();
    manifest.upper_segments = manifest.upper_segments.iter().map(new).collect();
    let fields = &mut manifest.field_files;
    for by_segment in fields.postings.values_mut().chain([&mut fields.string_ids, &mut manifest.attributes]) {
        *by_segment = by_segment.iter().map(|(segment, file)| (new(segment), new_file(file))).collect();
    }
    for field in fields.dense.values_mut() {
        field.owners = field.owners.iter().map(new).collect();
        rename_files(&mut field.manifest, names);
    }
}

/// The manifest of a whole index, whose files are in the store.
pub(super) struct Joined {
    pub(super) manifest: Manifest,
    /// The size of each list in each segment. The manifests in these are not kept up to date.
    sizes: BTreeMap<Field, SnapshotMetadata>,
}

impl Joined {
    pub(super) fn metadata(&self, field: &Field) -> Result<SnapshotMetadata> {
        let mut metadata = self.sizes.get(field).ok_or_else(missing_field)?.clone();
        metadata.manifest = manifest_of(&self.manifest, field)?.clone();
        Ok(metadata)
    }
}

impl Driver<'_> {
    /// Puts the segments of `parts` in a row, and uploads one file of tombstones for the main vectors and for each field.
    pub(super) fn join(&self, parts: &[Part]) -> Result<Joined> {
        let (first, others) = parts.split_first().ok_or_else(|| Error::Internal("an index has no slices".into()))?;
        let (mut manifest, mut sizes) = (first.manifest.clone(), BTreeMap::new());
        others.iter().try_for_each(|part| append(&mut manifest, &part.manifest))?;
        for field in first.sets.keys() {
            let sets = parts.iter().map(|part| part.set(field)).collect::<Result<Vec<_>>>()?;
            let own = manifest_mut(&mut manifest, field)?;
            own.tombstones = self.store_tombstones(&sets)?;
            let metadata = sets.iter().map(|set| set.metadata.clone()).collect();
            sizes.insert(field.clone(), SnapshotMetadata::concat(own.clone(), metadata));
        }
        Ok(Joined { manifest, sizes })
    }

    fn store_tombstones(&self, sets: &[&SetPart]) -> Result<Option<FileRef>> {
        let mut dead = BTreeMap::new();
        for (segment, bytes) in sets.iter().flat_map(|set| &set.dead) {
            let rows = RoaringBitmap::deserialize_from(&bytes[..]);
            dead.insert(&**segment, rows.map_err(|error| Error::Internal(format!("a slice's tombstones: {error}")))?);
        }
        if dead.is_empty() {
            return Ok(None);
        }
        let name = unique_name(&FileName::Tombstones.of(self.to.generation));
        let file = write_tombstones(self.to.directory, &name, dead)?;
        self.upload(&file).map(|()| Some(file))
    }
}

/// Adds the segments of `other` to `manifest`, with all the files that belong to them.
fn append(manifest: &mut Manifest, other: &Manifest) -> Result<()> {
    // Each slice writes its own model for a field that has just been added, and has no rows yet.
    let has_same_model = manifest.model == other.model || other.segments.is_empty();
    let (fields, other_fields) = (&mut manifest.field_files, &other.field_files);
    if !has_same_model || manifest.records != other.records || fields.next_internal_id != other_fields.next_internal_id
    {
        return Err(Error::Internal("the slices of a compaction disagree on the model, the schema or the ids".into()));
    }
    manifest.segments.extend_from_slice(&other.segments);
    manifest.upper_segments.extend(other.upper_segments.iter().cloned());
    manifest.attributes.extend(other.attributes.clone());
    other.schema.iter().for_each(|(name, kinds)| kinds.add_to(&mut manifest.schema, name));
    fields.string_ids.extend(other_fields.string_ids.clone());
    for (name, files) in &other_fields.postings {
        fields.postings.entry(name.clone()).or_default().extend(files.clone());
    }
    for (name, files) in &other_fields.dense {
        let field = fields.dense.get_mut(name).ok_or_else(missing_field)?;
        field.owners.extend_from_slice(&files.owners);
        append(&mut field.manifest, &files.manifest)?;
    }
    Ok(())
}

/// The manifest of only those `segments` of `manifest`, without the tuning queries.
pub(super) fn select(manifest: &Manifest, segments: impl IntoIterator<Item = usize>) -> Box<Manifest> {
    let segments: Vec<_> = segments.into_iter().map(|at| manifest.segments[at].clone()).collect();
    let attributes = segments.iter().filter_map(|file| manifest.attributes.get_key_value(&file.name));
    let attributes = attributes.map(|(segment, file)| (segment.clone(), file.clone())).collect();
    let mut selected = Manifest { segments, attributes, queries: None, ..manifest.clone() };
    selected.forget_other_segments();
    Box::new(selected)
}

pub(super) fn manifest_of<'a>(main: &'a Manifest, field: &Field) -> Result<&'a Manifest> {
    let Some(name) = field else { return Ok(main) };
    main.field_files.dense.get(name).map(|files| &files.manifest).ok_or_else(missing_field)
}

pub(super) fn manifest_mut<'a>(main: &'a mut Manifest, field: &Field) -> Result<&'a mut Manifest> {
    let Some(name) = field else { return Ok(main) };
    main.field_files.dense.get_mut(name).map(|files| &mut files.manifest).ok_or_else(missing_field)
}
