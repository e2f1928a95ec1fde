//! Writes each segment's file of string ids, and its posting files.

use crate::build::attributes::{Origin, Origins, memory_share};
use crate::build::destination::Destination;
use crate::error::{At, Result};
use crate::ragged::Ragged;
use crate::record::{FieldSpec, IdType, SparseVector};
use crate::store::{
    Document, FileName, FileRef, Manifest, RowAddress, Snapshot, Version, write_postings, write_string_ids,
};

/// Reads the values of a new segment's rows from where they are now.
pub(in crate::build) trait RowSource: Sync {
    fn string_id(&self, origin: Origin) -> Result<String>;
    fn sparse_vector(&self, origin: Origin, field: &str) -> Result<Option<SparseVector>>;
}

/// Adds files to `manifest`, which is that of `snapshot` and has the schema that they are for.
pub(in crate::build) struct SideFileWriter<'a> {
    pub(in crate::build) snapshot: &'a Snapshot,
    pub(in crate::build) manifest: &'a mut Manifest,
    pub(in crate::build) to: Destination<'a>,
}

impl SideFileWriter<'_> {
    /// Writes the string ids and the sparse fields of the segments that have `origins`.
    pub(in crate::build) fn write_rows(&mut self, mut origins: Origins, source: &impl RowSource) -> Result<()> {
        let Destination { directory, generation, monitor, .. } = self.to;
        let (schema, count) = (self.manifest.records.clone(), self.snapshot.segments.len());
        for segment in 0..count {
            monitor.report("indexing ids and fields", segment as u64, Some(count as u64))?;
            let origins = origins.take(segment).at(directory.path())?;
            if origins.is_empty() {
                continue;
            }
            if schema.id_type == IdType::Str {
                let mut ids = Ragged::default();
                origins.iter().try_for_each(|&origin| source.string_id(origin).map(|id| ids.push(id.bytes())))?;
                let file = write_string_ids(directory, &FileName::StringIds(segment).of(generation), &ids)?;
                self.manifest
                    .field_files
                    .string_ids
                    .insert(self.snapshot.manifest.segments[segment].name.clone(), file);
            }
            for (name, _) in schema.fields.iter().filter(|(_, spec)| matches!(spec, FieldSpec::Sparse { .. })) {
                self.write_postings(name, segment, |row| match origins[row as usize] {
                    Origin { bytes: 0, .. } => Ok(None),
                    origin => Ok(source.sparse_vector(origin, name)?.map(Document::Sparse)),
                })?;
            }
        }
        Ok(())
    }

    /// Indexes the text fields of each segment from its attributes, unless `earlier` has done so from the same ones.
    pub(in crate::build) fn write_texts(&mut self, earlier: Option<&Manifest>) -> Result<()> {
        let (snapshot, schema, mut version) = (self.snapshot, self.manifest.records.clone(), None);
        for (name, _) in schema.fields.iter().filter(|(_, spec)| matches!(spec, FieldSpec::Text { .. })) {
            for (number, FileRef { name: segment, .. }) in snapshot.manifest.segments.iter().enumerate() {
                let attributes = snapshot.manifest.attributes.get(segment);
                let is_indexed = |earlier: &Manifest| {
                    earlier.records.fields.contains_key(name) && earlier.attributes.get(segment) == attributes
                };
                if earlier.is_some_and(is_indexed) {
                    continue;
                }
                self.to.monitor.report("indexing text", number as u64, Some(snapshot.segments.len() as u64))?;
                snapshot.verify_attributes(number)?;
                let stored = &version.get_or_insert_with(|| Version::from(snapshot.clone())).attributes;
                let attributes = |row| stored.get(RowAddress { segment: number as u32, row });
                self.write_postings(name, number, |row| Ok(Document::text(&attributes(row)?, name)))?;
            }
        }
        Ok(())
    }

    /// Replaces a segment's posting file of the field `name`.
    fn write_postings(
        &mut self,
        name: &str,
        segment: usize,
        load: impl Fn(u32) -> Result<Option<Document>> + Sync,
    ) -> Result<()> {
        let (snapshot, to, schema) = (self.snapshot, self.to, &self.manifest.records);
        let (file, rows) =
            (FileName::Postings { segment, field: schema.number_of(name) }, snapshot.segments[segment].rows());
        let (spec, memory) = (schema.field(name)?, memory_share(snapshot));
        let written = write_postings(to.directory, &file.of(to.generation), &spec, rows, load, memory, to.monitor)?;
        let files = self.manifest.field_files.postings.entry(name.to_owned()).or_default();
        let segment = &snapshot.manifest.segments[segment].name;
        files.remove(segment);
        files.extend(written.map(|file| (segment.clone(), file)));
        Ok(())
    }
}
