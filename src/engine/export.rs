//! Writes an index's records to a file that other tools read.

use std::path::{Path, PathBuf};

use super::handle::Handle;
use super::index::Index;
use super::slices::Slices;
use crate::error::{Error, Result, quoted, refuse};
use crate::formats::VectorWriter;
use crate::quantize::Space;
use crate::record::{Ids, Record, RecordSchema};
use crate::request::{MAX_PAGE_RECORDS, Page, Scan};
use crate::runtime::block_on;
use crate::store;
use crate::vectors::Vectors;

/// Ids and vectors are copied to the file in chunks of this size.
const CHUNK_BYTES: usize = 16 << 20;

impl Index {
    /// Writes every record to a file in order of id, in the format that its extension names. If that
    /// format has no room for ids and they are not row numbers, they go to a second file, whose path is returned.
    /// JSON Lines and Parquet hold the attributes and fields too, and Parquet the metric. Beside any format but JSON
    /// Lines, the attributes are written to `NAME.attributes.jsonl`.
    pub fn export(&self, file: impl AsRef<Path>) -> Result<Option<PathBuf>> {
        let (file, version) = (file.as_ref(), self.local.live.version()?);
        self.run_job(|monitor| {
            store::verify_segments(&version.snapshot, |_| true, monitor)?;
            let (space, schema) = (version.space(), version.record_schema());
            let has_attributes = !version.attributes.schema().is_empty();
            if *schema != RecordSchema::default() {
                return export_pages(file, space, schema, has_attributes, |scan, done| {
                    monitor.report("exporting", done, Some(version.rows))?;
                    block_on(super::scan::scan(&Slices::Local(self.local.slice(version.clone(), None)), scan), None)
                });
            }
            // With integer ids and no fields, the stored vectors are copied as they are.
            let mut out = VectorWriter::create(file, space, schema, has_attributes)?;
            let (mut places, rows) = (version.ids.live_rows_by_id(|_| true), CHUNK_BYTES / (8 + space.row_bytes()));
            for done in (0..version.rows).step_by(rows) {
                monitor.report("exporting", done, Some(version.rows))?;
                let some: Vec<_> = places.by_ref().take(rows).collect();
                let (vectors, ids) = version.vectors.gather(some.iter().copied());
                out.write(&ids.into(), &vectors, &[], some.iter().map(|&place| version.attributes.get(place)))?;
            }
            out.finish()
        })
    }
}

#[allow(missing_docs)]
impl Handle {
    /// Exports by scanning, so it works on any engine. It holds every record that exists throughout, and is not a copy
    /// of one moment.
    pub fn export(&self, file: impl AsRef<Path>) -> Result<Option<PathBuf>> {
        let (info, interrupt) = (self.info()?, self.interrupt.as_ref());
        let schema = self.schema()?;
        let space = Space { dim: info.dim, dtype: info.dtype, metric: info.metric };
        export_pages(file.as_ref(), space, &schema, !info.attributes.is_empty(), |scan, _| {
            if interrupt.is_some_and(|interrupt| interrupt()) { Err(Error::Interrupted) } else { self.scan(scan) }
        })
    }
}

/// Writes the records that `read_page` returns. It is given a scan, and the number of records so far.
fn export_pages(
    file: &Path,
    space: Space,
    schema: &RecordSchema,
    has_attributes: bool,
    read_page: impl Fn(Scan, u64) -> Result<Page>,
) -> Result<Option<PathBuf>> {
    let mut out = VectorWriter::create(file, space, schema, has_attributes)?;
    let limit = (CHUNK_BYTES / (8 + 4 * space.dim)).min(MAX_PAGE_RECORDS);
    let (mut after, mut done) = (None, 0);
    loop {
        let Page { mut records, next } = read_page(Scan { after, limit, with_vectors: true, ..Scan::default() }, done)?;
        if !has_attributes && records.iter().any(|record| !record.attributes.is_empty()) {
            // The first attributes were written during the export, and the file was started without room for them.
            drop(out);
            return export_pages(file, space, schema, true, read_page);
        }
        write_page(&mut out, space, schema, &mut records)?;
        (after, done) = (next, done + records.len() as u64);
        if after.is_none() {
            return out.finish();
        }
    }
}

fn write_page(out: &mut VectorWriter, space: Space, schema: &RecordSchema, records: &mut [Record]) -> Result<()> {
    let ids = Ids::collect(schema.id_type, records.iter().map(|record| record.id.clone()));
    let values: Vec<f32> = records.iter_mut().flat_map(|record| record.vector.take().unwrap_or_default()).collect();
    let fields: Vec<_> = records.iter_mut().map(|record| std::mem::take(&mut record.fields)).collect();
    if (ids.len(), values.len()) != (records.len(), records.len() * space.dim) {
        refuse!("the index was replaced during the export; export it again");
    } else if let Some(name) = fields.iter().flat_map(|row| row.keys()).find(|name| !schema.fields.contains_key(*name))
    {
        refuse!("the field {} was added during the export; export the index again", quoted(name));
    } else if records.is_empty() {
        return Ok(());
    }
    // Every stored element type converts to `f32` and back exactly.
    let vectors = Vectors::new(&values, space.dim)?;
    out.write(
        &ids,
        &vectors.converted(space.dtype)?,
        &fields,
        records.iter().map(|record| Ok(record.attributes.clone())),
    )
}
