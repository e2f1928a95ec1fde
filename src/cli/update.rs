//! `insitu create`, `delete`, `get` and `compact`.

use std::collections::BTreeMap;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use clap::Args;

use super::build::LayoutArgs;
use super::common::{GlobalArgs, count};
use super::schema::SchemaArgs;
use super::select::{delete_matching, parse_filter};
use super::target::{Location, Target};
use super::terminal::{self, with_commas};
use crate::engine::{Fields, Records};
use crate::error::{At, Result, quoted, refuse};
use crate::formats::{IdReader, write_record};
use crate::named::one_of;
use crate::request::check_row_count;
use crate::store::BuildParams;
use crate::vectors::{MAX_DIM, MAX_ID};
use crate::{
    BuildOptions, Client, ConnectOptions, Dtype, FieldSpec, FieldValue, Id, IdType, Ids, Index, Metric, Record, Scan,
};

/// `insitu get` fetches this many records at a time.
const GET_BATCH_ROWS: usize = 256;

/// Create an empty index, which trains itself as it grows
#[derive(Args)]
#[command(after_help = r#"Examples:
  insitu create docs --dim 768 --metric cosine
  insitu create docs --dim 384 --id-type str --field body='{"type": "text", "language": "english"}'"#)]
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
    schema_args: SchemaArgs,
    #[command(flatten)]
    layout: LayoutArgs,
}

impl Create {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let options = BuildOptions {
            metric: Some(self.metric),
            records: self.schema_args.schema()?,
            overwrite: None,
            ..self.layout.options(global)
        };
        match self.location.url() {
            Some(_) if options.build_params != BuildParams::default() => {
                refuse!("a server picks the layout itself; leave those options out")
            }
            Some(url) => {
                let options = ConnectOptions { schema: options.records, ..self.location.connect_args.options() };
                drop(Client::create(url, self.dim, self.dtype, self.metric, &options)?)
            }
            None => drop(Index::create(&self.location.index, self.dim, self.dtype, &options)?),
        }
        terminal::note(format_args!("created {}: {} x {}, {}", self.location, self.dim, self.dtype, self.metric));
        Ok(())
    }
}

// The options `--ids` and `--id`. `Delete` refers to this argument group by the struct's name.
#[derive(Args)]
#[group(required = true)]
struct IdArgs {
    /// A file of ids
    #[arg(long, value_name = "FILE")]
    ids: Option<PathBuf>,
    /// Ids, separated by commas. String ids that hold a comma go in a JSON list, as in '["a,b", "c"]'
    #[arg(long, value_name = "ID")]
    id: Vec<String>,
}

impl IdArgs {
    fn read(&self, id_type: IdType) -> Result<Ids<'static>> {
        let split = |text: &String| {
            serde_json::from_str(text).unwrap_or_else(|_| text.split(',').map(String::from).collect::<Vec<_>>())
        };
        let parse = |text: String| match (id_type, text.parse()) {
            (IdType::Str, _) => Ok(Id::Str(text)),
            (IdType::Int, Ok(id @ ..=MAX_ID)) => Ok(Id::Int(id)),
            _ => {
                refuse!("{} is not an id of this index, whose ids are whole numbers from 0 to {MAX_ID}", quoted(&text))
            }
        };
        let given = self.id.iter().flat_map(split).map(parse).collect::<Result<Vec<_>>>()?;
        let mut ids = Ids::collect(id_type, given.into_iter());
        if let Some(file) = &self.ids {
            let (mut reader, mut text_bytes) = (IdReader::open_as(file, Some(id_type))?, 0);
            while let more = reader.next_ids(1 << 16)?
                && !more.is_empty()
            {
                text_bytes += more.text_bytes();
                match (&mut ids, more) {
                    (Ids::Int(ids), Ids::Int(more)) => ids.to_mut().extend(more.into_owned()),
                    (Ids::Str(ids), Ids::Str(more)) => ids.to_mut().extend(more.into_owned()),
                    (_, other) => other.check_type(id_type)?,
                }
                check_row_count(ids.len(), text_bytes / ids.len())?;
            }
        }
        Ok(ids)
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
    ids: IdArgs,
    /// Remove the vectors that match this filter; @FILE reads the filter from a file
    #[arg(long, value_name = "JSON", group = "IdArgs", conflicts_with_all = ["ids", "id"])]
    filter: Option<String>,
    /// Delete even if the filter names an attribute that no vector has
    #[arg(long, short)]
    yes: bool,
}

impl Delete {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let index = self.location.open_to_write(global)?;
        let deleted = match &self.filter {
            Some(text) => format!("{} vectors", with_commas(delete_matching(&index, &parse_filter(text)?, self.yes)?)),
            None => {
                let ids = self.ids.read(index.info()?.id_type)?;
                let given = with_commas(ids.len() as u64);
                format!("{} of {given} ids", with_commas(index.delete(ids)?))
            }
        };
        terminal::note(format_args!("deleted {deleted} from {}", self.location));
        index.settle();
        Ok(())
    }
}

/// Print vectors with their attributes and fields by id, as one JSON line each
#[derive(Args)]
#[command(after_help = "Example:
  insitu get docs --id 7,42")]
pub(super) struct Get {
    #[command(flatten)]
    location: Location,
    #[command(flatten)]
    ids: IdArgs,
}

impl Get {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let index = self.location.open(global)?;
        let info = index.info()?;
        let has_fields = info.fields.values().any(|spec| !matches!(spec, FieldSpec::Text { .. }));
        let (all, mut out) = (self.ids.read(info.id_type)?, BufWriter::new(std::io::stdout().lock()));
        for first in (0..all.len()).step_by(GET_BATCH_ROWS) {
            let ids = all.pick(first..all.len().min(first + GET_BATCH_ROWS));
            let Records { vectors, attributes } =
                index.records(ids.clone(), Fields { vectors: true, attributes: true })?;
            let fields = if has_fields { fields_of(&index, ids.clone())? } else { BTreeMap::new() };
            for (row, (id, attributes)) in ids.iter().zip(attributes).enumerate() {
                let (vector, fields) = (Some(vectors.decoded_row(row)), fields.get(&id).cloned().unwrap_or_default());
                write_record(&mut out, &Record { id, attributes, vector, fields }).at(Path::new("stdout"))?;
            }
        }
        out.flush().at(Path::new("stdout"))
    }
}

/// The dense and sparse fields of the records with these ids.
fn fields_of(index: &Target, ids: Ids) -> Result<BTreeMap<Id, BTreeMap<String, FieldValue>>> {
    let (mut scan, mut fields) =
        (Scan { with_attributes: false, ..Scan::default().ids(ids).with_vectors(true) }, BTreeMap::new());
    loop {
        let page = index.scan(scan.clone())?;
        fields.extend(page.records.into_iter().map(|record| (record.id, record.fields)));
        let Some(cursor) = page.next else { return Ok(fields) };
        scan = scan.after(cursor);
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
