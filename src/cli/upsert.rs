//! `insitu upsert`: streams a file of records into an index, in batches.

use std::ops::Range;
use std::path::PathBuf;

use clap::Args;

use super::common::{GlobalArgs, ReadArgs, count};
use super::select::AttributeArgs;
use super::target::{Location, Target};
use super::terminal::{self, with_commas};
use crate::build::Pass;
use crate::error::{Result, printable, refuse};
use crate::quantize::Space;
use crate::record::{Columns, RecordSchema};
use crate::request::to_stored;
use crate::{Attributes, Ids, Info, Source, Vectors};

/// The default size of an upsert batch for a local index, in bytes of ids and vectors.
const LOCAL_BATCH_BYTES: usize = 256 << 20;
/// The default size of an upsert batch for a server: half of its default `--max-body`.
const REMOTE_BATCH_BYTES: usize = 32 << 20;

/// Store vectors, replacing any that have the same ids
#[derive(Args)]
#[command(after_help = "A batch is stored whole or not at all. A file of several batches is checked whole first.
A column or key with the name of one of the index's fields gives that field's values.

Examples:
  insitu upsert docs new.npy --ids new-ids.txt
  insitu upsert docs changed.parquet")]
pub(super) struct Upsert {
    #[command(flatten)]
    location: Location,
    /// A file of vectors, in any format that build reads
    vectors: PathBuf,
    /// One id for each vector [default: the file's own ids]
    #[arg(long, value_name = "FILE")]
    ids: Option<PathBuf>,
    #[command(flatten)]
    attribute_args: AttributeArgs,
    /// Rows in each batch [default: 256 MiB of them, or for a URL 32 MiB]
    #[arg(long, value_name = "N", value_parser = count(usize::MAX))]
    batch: Option<usize>,
    #[command(flatten)]
    read_args: ReadArgs,
}

/// Consecutive records of the input.
struct Batch<'a> {
    ids: Ids<'static>,
    vectors: Vectors<'a>,
    /// For all of them, or for none.
    attributes: Vec<Attributes>,
    fields: Columns<'static>,
}

impl<'a> Batch<'a> {
    fn read(pass: &mut Pass<'a>, rows: usize) -> Result<Option<Self>> {
        let Some((vectors, ids)) = pass.next_with_ids(rows)? else { return Ok(None) };
        Ok(Some(Self { ids, vectors, attributes: pass.take_attributes(), fields: pass.take_fields() }))
    }

    /// Fails if an index of `space` and `schema` would refuse these records.
    fn check(&mut self, space: Space, schema: &RecordSchema) -> Result<()> {
        self.ids.check_type(schema.id_type).and_then(|()| to_stored(space, &self.vectors))?;
        let mut columns = self.fields.iter_mut().filter(|(_, column)| column.len() > 0);
        columns.try_for_each(|(name, column)| column.conform(name, schema.field(name)?, 0))
    }

    /// The bytes of everything but the main vectors.
    fn other_bytes(&self) -> usize {
        let attributes: usize = self.attributes.iter().map(Attributes::memory_bytes).sum();
        attributes + self.ids.text_bytes() + self.fields.values().map(|column| column.bytes()).sum::<usize>()
    }

    fn store(&self, rows: Range<usize>, index: &Target) -> Result<()> {
        let fields = self.fields.iter().map(|(name, column)| (name.as_str(), column.pick(rows.clone())));
        let attributes = self.attributes.get(rows.clone()).unwrap_or_default();
        index.upsert_records(self.ids.pick(rows.clone()), &self.vectors.slice(rows.clone()), attributes, fields)
    }
}

impl Upsert {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let (index, mut done) = (self.location.open_to_write(global)?, 0);
        let bytes = if self.location.url().is_some() { REMOTE_BATCH_BYTES } else { LOCAL_BATCH_BYTES };
        let written = self.for_each_batch(index.info()?, bytes, |batch| {
            // Without `--batch`, split the batch so that the attributes and fields of each part average at most `bytes / 2`.
            let parts = if self.batch.is_some() { 1 } else { batch.other_bytes().div_ceil(bytes / 2).max(1) };
            let (count, size) = (batch.ids.len(), batch.ids.len().div_ceil(parts));
            for rows in (0..count).step_by(size).map(|first| first..count.min(first + size)) {
                batch.store(rows.clone(), &index)?;
                done += rows.len() as u64;
            }
            Ok(())
        });
        if written.is_err() && done > 0 {
            terminal::note(format_args!("the first {} rows were stored", with_commas(done)));
        }
        written?;
        terminal::note(format_args!("stored {} vectors in {}", with_commas(done), self.location));
        index.settle();
        Ok(())
    }

    /// Reads the input for the index that `info` describes, and passes it to `store` in batches of `--batch` rows or else
    /// of about `bytes` of dense vectors.
    ///
    /// The whole input is validated first, so that a bad row near its end does not leave the earlier batches stored.
    fn for_each_batch(&self, info: Info, bytes: usize, mut store: impl FnMut(&Batch) -> Result<()>) -> Result<()> {
        let space = Space { dim: info.dim, dtype: info.dtype, metric: info.metric };
        let schema = RecordSchema { id_type: info.id_type, fields: info.fields, ..RecordSchema::default() };
        let source = self.attribute_args.apply(self.ids.iter().fold(Source::file(&self.vectors), Source::ids_file));
        let source = source.with_read_options(self.read_args.options()).declared(&schema);
        // A pass is one sequential read of the input.
        let mut pass = source.open_with_attributes(Some(space.metric))?;
        let path = printable(&self.vectors);
        if !pass.has_ids {
            refuse!("{path}: the file has no ids, and row numbers would replace other vectors; pass --ids");
        }
        let field_elements: usize = schema.fields.values().filter_map(|spec| Some(spec.space()?.dim)).sum();
        let row_bytes = 8 + space.row_bytes().max(pass.space.row_bytes()) + field_elements * size_of::<f32>();
        let rows = self.batch.unwrap_or(bytes / row_bytes);
        let Some(mut first) = Batch::read(&mut pass, rows)? else { return Ok(()) };
        first.check(space, &schema).or_else(|fault| refuse!("{path}: {fault}"))?;
        // A pipe cannot be read twice, so each of its later batches is validated only when it is stored.
        if [Some(&self.vectors), self.ids.as_ref()].into_iter().flatten().all(|path| path.is_file() || path.is_dir())
            && self.attribute_args.is_repeatable()
        {
            let mut seen = first.ids.len();
            while let Some(mut batch) = Batch::read(&mut pass, rows)? {
                batch
                    .check(space, &schema)
                    .or_else(|fault| refuse!("{path}: in the batch from row {seen}, {fault}"))?;
                seen += batch.ids.len();
            }
            // If validation read past the first batch, reopen the input and skip that batch, which is still in memory.
            if seen > first.ids.len() {
                pass = source.open_with_attributes(Some(space.metric))?;
                Batch::read(&mut pass, rows)?;
            }
        }
        let mut next = Some(first);
        while let Some(batch) = next {
            // Read ahead, so that an id file with too many ids is reported before the last batch is stored.
            next = Batch::read(&mut pass, rows)?;
            store(&batch)?;
        }
        Ok(())
    }
}
