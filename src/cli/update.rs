//! `insitu create`, `upsert`, `delete`, `get` and `compact`.

use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use clap::Args;

use super::build::LayoutArgs;
use super::common::{GlobalArgs, ReadArgs, count};
use super::select::{AttributeArgs, delete_matching, parse_filter};
use super::target::Location;
use super::terminal::{self, with_commas};
use crate::engine::{Fields, Records};
use crate::error::{At, Error, Result, printable, refuse};
use crate::formats::{IdReader, write_json_lines};
use crate::named::one_of;
use crate::quantize::Space;
use crate::request::{check_row_count, to_stored};
use crate::store::BuildParams;
use crate::vectors::{MAX_DIM, MAX_ID};
use crate::{Attributes, BuildOptions, Client, Dtype, Index, Metric, Source, Vectors};

/// The default size of an upsert batch for a local index, in bytes of ids and vectors.
const LOCAL_BATCH_BYTES: usize = 256 << 20;
/// The default size of an upsert batch for a server: half of its default `--max-body`.
const REMOTE_BATCH_BYTES: usize = 32 << 20;

/// Create an empty index, which trains itself as it grows
#[derive(Args)]
#[command(after_help = "Example:
  insitu create docs --dim 768 --metric cosine")]
pub(super) struct Create {
    #[command(flatten)]
    location: Location,
    /// Elements in each vector
    #[arg(long, value_name = "N", value_parser = count(MAX_DIM))]
    dim: usize,
    /// The type of the elements
    #[arg(long, default_value = "f32", value_parser = one_of::<Dtype>(Dtype::NAMES))]
    dtype: Dtype,
    /// How distance is measured
    #[arg(long, default_value = "l2", value_parser = one_of::<Metric>(Metric::NAMES))]
    metric: Metric,
    #[command(flatten)]
    layout: LayoutArgs,
}

impl Create {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let options = BuildOptions { metric: Some(self.metric), overwrite: None, ..self.layout.options(global) };
        match self.location.url() {
            Some(_) if options.build_params != BuildParams::default() => {
                refuse!("a server picks the layout itself; leave those options out")
            }
            Some(url) => {
                drop(Client::create(url, self.dim, self.dtype, self.metric, &self.location.connect_args.options())?)
            }
            None => drop(Index::create(&self.location.index, self.dim, self.dtype, &options)?),
        }
        terminal::note(format_args!("created {}: {} x {}, {}", self.location, self.dim, self.dtype, self.metric));
        Ok(())
    }
}

/// Store vectors, replacing any that have the same ids
#[derive(Args)]
#[command(after_help = "A batch is stored whole or not at all. A file of several batches is checked whole first.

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

impl Upsert {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let index = self.location.open_to_write(global)?;
        let info = index.info()?;
        let space = Space { dim: info.dim, dtype: info.dtype, metric: info.metric };
        let mut done = 0;
        let written = self.for_each_batch(
            space,
            if self.location.url().is_some() { REMOTE_BATCH_BYTES } else { LOCAL_BATCH_BYTES },
            |ids, vectors, attributes| {
                index.upsert(ids, vectors, attributes)?;
                done += ids.len() as u64;
                Ok(())
            },
        );
        if written.is_err() && done > 0 {
            terminal::note(format_args!("the first {} rows were stored", with_commas(done)));
        }
        written?;
        terminal::note(format_args!("stored {} vectors in {}", with_commas(done), self.location));
        index.settle();
        Ok(())
    }

    /// Reads the input, and passes it to `store` in batches of `--batch` rows or else of about `bytes`.
    ///
    /// The whole input is validated first, so that a bad row near its end does not leave the earlier batches stored.
    fn for_each_batch(
        &self,
        space: Space,
        bytes: usize,
        mut store: impl FnMut(&[u64], &Vectors, &[Attributes]) -> Result<()>,
    ) -> Result<()> {
        let mut source = self.attribute_args.apply(self.ids.iter().fold(Source::file(&self.vectors), Source::ids_file));
        source = source.with_read_options(self.read_args.options());
        // A pass is one sequential read of the input. It yields (vectors, ids), and keeps their attributes aside.
        let mut pass = source.open_with_attributes(Some(space.metric))?;
        if !pass.has_ids {
            refuse!(
                "{}: the file has no ids, and row numbers would replace other vectors; pass --ids",
                printable(&self.vectors)
            );
        }
        let rows = self.batch.unwrap_or(bytes / (8 + space.row_bytes().max(pass.space.row_bytes())));
        let Some(first) = pass.next(rows)? else { return Ok(()) };
        let attributes = pass.take_attributes();
        let check = |vectors: &Vectors, first: usize| {
            let context = if first == 0 { String::new() } else { format!("in the batch from row {first}, ") };
            to_stored(space, vectors)
                .map(drop)
                .map_err(|fault| Error::Invalid(format!("{}: {context}{fault}", printable(&self.vectors))))
        };
        check(&first.0, 0)?;
        // A pipe cannot be read twice, so each of its later batches is validated only when it is stored.
        if [Some(&self.vectors), self.ids.as_ref()].into_iter().flatten().all(|path| path.is_file() || path.is_dir())
            && self.attribute_args.is_repeatable()
        {
            let mut seen = first.1.len();
            while let Some((vectors, _)) = pass.next(rows)? {
                check(&vectors, seen)?;
                seen += vectors.len();
            }
            // If validation read past the first batch, reopen the input and skip that batch, which is still in memory.
            if seen > first.1.len() {
                pass = source.open_with_attributes(Some(space.metric))?;
                pass.next(rows)?;
            }
        }
        let mut batch = Some((first, attributes));
        while let Some(((vectors, ids), attributes)) = batch {
            // Read ahead, so that an id file with too many ids is reported before the last batch is stored.
            batch = pass.next(rows)?.map(|next| (next, pass.take_attributes()));
            // Without `--batch`, split the batch so that the attributes of each part average at most `bytes / 2`.
            let parts = if self.batch.is_some() {
                1
            } else {
                attributes.iter().map(Attributes::memory_bytes).sum::<usize>().div_ceil(bytes / 2)
            };
            let size = ids.len().div_ceil(parts.max(1));
            for rows in (0..ids.len()).step_by(size).map(|first| first..ids.len().min(first + size)) {
                store(&ids[rows.clone()], &vectors.slice(rows.clone()), attributes.get(rows).unwrap_or_default())?;
            }
        }
        Ok(())
    }
}

// The options `--ids` and `--id`. `Delete` refers to this argument group by the struct's name.
#[derive(Args)]
#[group(required = true)]
struct Ids {
    /// A file of ids
    #[arg(long, value_name = "FILE")]
    ids: Option<PathBuf>,
    /// Ids, separated by commas
    #[arg(long, value_name = "ID", value_delimiter = ',', value_parser = clap::value_parser!(u64).range(..=MAX_ID))]
    id: Vec<u64>,
}

impl Ids {
    fn read(mut self) -> Result<Vec<u64>> {
        if let Some(mut reader) = self.ids.as_deref().map(IdReader::open).transpose()? {
            while let more = reader.next_chunk(1 << 16)?
                && !more.is_empty()
            {
                self.id.extend(more);
                check_row_count(self.id.len(), 0)?;
            }
        }
        Ok(self.id)
    }
}

/// Remove vectors by id or by filter, as one batch
#[derive(Args)]
#[command(after_help = r#"Examples:
  insitu delete docs --ids stale.txt
  insitu delete docs --id 7,42
  insitu delete docs --filter '{"expired": true}'"#)]
pub(super) struct Delete {
    #[command(flatten)]
    location: Location,
    #[command(flatten)]
    ids: Ids,
    /// Remove the vectors that match this filter; @FILE reads the filter from a file
    #[arg(long, value_name = "JSON", group = "Ids", conflicts_with_all = ["ids", "id"])]
    filter: Option<String>,
    /// Delete even if the filter names an attribute that no vector has
    #[arg(long, short)]
    yes: bool,
}

impl Delete {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let (index, ids) = (self.location.open_to_write(global)?, self.ids.read()?);
        let deleted = match &self.filter {
            Some(text) => format!("{} vectors", with_commas(delete_matching(&index, &parse_filter(text)?, self.yes)?)),
            None => format!("{} of {} ids", with_commas(index.delete(&ids)?), with_commas(ids.len() as u64)),
        };
        terminal::note(format_args!("deleted {deleted} from {}", self.location));
        index.settle();
        Ok(())
    }
}

/// Print vectors and their attributes by id, as one JSON line each
#[derive(Args)]
#[command(after_help = "Example:
  insitu get docs --id 7,42")]
pub(super) struct Get {
    #[command(flatten)]
    location: Location,
    #[command(flatten)]
    ids: Ids,
}

impl Get {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let (index, ids) = (self.location.open(global)?, self.ids.read()?);
        let mut out = BufWriter::new(std::io::stdout().lock());
        for ids in ids.chunks(256) {
            let Records { vectors, attributes } = index.records(ids, Fields { vectors: true, attributes: true })?;
            write_json_lines(&mut out, ids, &vectors, &attributes).at(Path::new("stdout"))?;
        }
        out.flush().at(Path::new("stdout"))
    }
}

/// Merge all writes into the index's files now
#[derive(Args)]
#[command(after_help = "Writers also compact by themselves, as often as speed, recall and memory need.

Example:
  insitu compact docs")]
pub(super) struct Compact {
    #[command(flatten)]
    location: Location,
}

impl Compact {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let index = self.location.open_to_write(global)?;
        index.compact()?;
        terminal::note(format_args!("compacted {}", self.location));
        Ok(())
    }
}
