//! The open files of a snapshot's string ids, and of its text and sparse fields.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::error::Result;
use crate::store::file::{FileRef, MappedFile};
use crate::store::folder::Directory;
use crate::store::manifest::{BySegment, Manifest};
use crate::store::postings::PostingFile;
use crate::store::segment::{Segment, StringIdFile};

/// One open file for each segment, or `None` where it has none.
pub(in crate::store) type PerSegment<T> = Arc<[Option<Arc<T>>]>;

#[derive(Default)]
pub(in crate::store) struct SideFiles {
    pub(in crate::store) string_ids: PerSegment<StringIdFile>,
    /// For each declared text and sparse field.
    pub(in crate::store) postings: BTreeMap<String, PerSegment<PostingFile>>,
    /// The same files by name, each with its reference.
    string_ids_by_name: BTreeMap<String, (FileRef, Arc<StringIdFile>)>,
    postings_by_name: BTreeMap<String, (FileRef, Arc<PostingFile>)>,
}

type ByName<T> = BTreeMap<String, (FileRef, Arc<T>)>;

/// Opens each segment's file among `files`, unless one of `earlier` has it open, and adds it to `opened`.
fn open_each<'a, T: 'a>(
    (manifest, segments): (&Manifest, &[Arc<Segment>]),
    files: Option<&BySegment>,
    earlier: impl Iterator<Item = &'a ByName<T>> + Clone,
    opened: &mut ByName<T>,
    open: impl Fn(&FileRef, u32) -> Result<T>,
) -> Result<PerSegment<T>> {
    let of_segment = |(name, segment): (&FileRef, &Arc<Segment>)| {
        let Some(file) = files.and_then(|files| files.get(&name.name)) else { return Ok(None) };
        let known = earlier.clone().filter_map(|open| open.get(&file.name)).find(|known| known.0 == *file);
        let open = known.map_or_else(|| open(file, segment.rows()).map(Arc::new), |known| Ok(known.1.clone()))?;
        opened.insert(file.name.clone(), (file.clone(), open.clone()));
        Ok(Some(open))
    };
    manifest.segments.iter().zip(segments).map(of_segment).collect()
}

impl SideFiles {
    /// Opens the files of `segments`, which are those of `manifest`.
    pub(super) fn open(
        directory: &Directory,
        manifest: &Manifest,
        segments: &[Arc<Segment>],
        earlier: &[&Self],
    ) -> Result<Self> {
        let (mut side, files, of) = (Self::default(), &manifest.field_files, (manifest, segments));
        let known = earlier.iter().map(|earlier| &earlier.string_ids_by_name);
        let open = |file: &FileRef, rows| StringIdFile::open(directory, file, rows);
        side.string_ids = open_each(of, Some(&files.string_ids), known, &mut side.string_ids_by_name, open)?;
        for (name, _) in manifest.records.fields.iter().filter(|(_, spec)| spec.space().is_none()) {
            let known = earlier.iter().map(|earlier| &earlier.postings_by_name);
            let open = |file: &FileRef, rows| PostingFile::open(directory, file, rows);
            let opened = open_each(of, files.postings.get(name), known, &mut side.postings_by_name, open)?;
            side.postings.insert(name.clone(), opened);
        }
        Ok(side)
    }

    /// The mapped file of this name, if it is one of these.
    pub(super) fn get(&self, name: &str) -> Option<&MappedFile> {
        let of_ids = self.string_ids_by_name.get(name).map(|open| &open.1.file);
        of_ids.or_else(|| self.postings_by_name.get(name).map(|open| &open.1.file))
    }

    /// Verifies the checksums of one segment's files.
    pub(super) fn verify(&self, segment: usize) -> Result<()> {
        self.string_ids.get(segment).into_iter().flatten().try_for_each(|ids| ids.file.verify())?;
        self.postings.values().filter_map(|files| files[segment].as_ref()).try_for_each(|file| file.verify())
    }
}
