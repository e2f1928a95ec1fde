//! `insitu query`, `scan` and `facets`. Each prints JSON Lines.

use std::io::{BufWriter, Read, Write};
use std::path::Path;

use clap::Args;
use serde::Serialize;
use serde_json::value::RawValue;

use super::common::{GlobalArgs, count};
use super::select::parse_filter;
use super::target::{CacheArgs, Location};
use crate::QueryTree;
use crate::error::{At, Error, Result, printable, refuse};
use crate::request::{FacetRequest, MAX_PAGE_RECORDS};

/// The most bytes of queries that are read from a file or from standard input.
const MAX_INPUT_BYTES: u64 = 1 << 30;
/// The answers to this many queries are held in memory at once.
const QUERIES_PER_BATCH: usize = 256;

/// Prints each of `values` as one line of JSON.
fn print_lines(values: impl IntoIterator<Item = impl Serialize>) -> Result<()> {
    let mut out = BufWriter::new(std::io::stdout().lock());
    let print = |value| {
        serde_json::to_writer(&mut out, &value)?;
        out.write_all(b"\n")
    };
    values.into_iter().try_for_each(print).and_then(|()| out.flush()).at(Path::new("stdout"))
}

/// Answer query trees: dense, sparse, text and hybrid search, as one JSON line a query
#[derive(Args)]
#[command(after_help = r#"Examples:
  insitu query docs '{"text": "boundary layer", "field": "body", "k": 5}'
  insitu query docs '{"nearest": [0.1, 0.7], "group_by": "doc", "group_size": 2}'
  insitu query docs @queries.jsonl"#)]
pub(super) struct Query {
    #[command(flatten)]
    location: Location,
    /// One tree, a list of trees, or a tree on each line; @FILE reads that from a file, and - from standard input
    #[arg(value_name = "JSON")]
    queries: String,
    #[command(flatten)]
    cache_args: CacheArgs,
}

impl Query {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let mut trees = parse_trees(&read_argument(self.queries)?)?.into_iter();
        let (index, mut first) = (self.location.open_to_search(global, &self.cache_args)?, 0);
        while trees.len() > 0 {
            let rankings = match index.query(trees.by_ref().take(QUERIES_PER_BATCH).collect()) {
                Err(Error::Invalid(fault)) if first > 0 => refuse!("among the queries from row {first}: {fault}"),
                rankings => rankings?,
            };
            if rankings.iter().any(|ranking| ranking.partial) {
                tracing::warn!("these results are partial: a part of the index was out of reach");
            }
            print_lines(&rankings)?;
            first += rankings.len();
        }
        Ok(())
    }
}

/// The text of an argument: its own, that of the file in `@FILE`, or for `-` that of standard input.
fn read_argument(argument: String) -> Result<String> {
    let (path, input): (_, Box<dyn Read>) = match argument.strip_prefix('@').map(Path::new) {
        Some(path) if path != "-" => (path, Box::new(std::fs::File::open(path).at(path)?)),
        None if argument != "-" => return Ok(argument),
        _ => (Path::new("stdin"), Box::new(std::io::stdin())),
    };
    let mut bytes = Vec::new();
    if input.take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes).at(path)? as u64 > MAX_INPUT_BYTES {
        refuse!("{}: the queries are past the limit of 1 GiB; give them in parts", printable(path));
    }
    String::from_utf8(bytes)
        .or_else(|_| refuse!("{}: the text is not UTF-8; save it in that encoding", printable(path)))
}

/// Parses a sequence of JSON values, each of which is a tree or a list of trees.
fn parse_trees(text: &str) -> Result<Vec<QueryTree>> {
    let not_json =
        |error| Error::Invalid(format!("the query is not valid JSON: {error}; to read it from a file, write @FILE"));
    let (text, mut trees) = (text.trim_start_matches('\u{feff}'), Vec::new());
    if text.trim().is_empty() {
        refuse!("there is no query; give one such as {{\"nearest\": [0.1, 0.7]}}");
    }
    for value in serde_json::Deserializer::from_str(text).into_iter::<&RawValue>() {
        match value.map_err(not_json)? {
            list if list.get().starts_with('[') => {
                trees.extend(serde_json::from_str::<Vec<&RawValue>>(list.get()).map_err(not_json)?);
            }
            tree => trees.push(tree),
        }
    }
    let parse = |(row, tree): (usize, &&RawValue)| match tree.get().parse() {
        Err(fault) if trees.len() > 1 => refuse!("row {row}: {fault}"),
        tree => tree,
    };
    trees.iter().enumerate().map(parse).collect()
}

/// Print records in order of id or of an attribute, as one JSON line each
#[derive(Args)]
#[command(after_help = r#"Examples:
  insitu scan docs --filter '{"lang": "en"}'
  insitu scan docs --order-by year --descending --limit 10"#)]
pub(super) struct Scan {
    #[command(flatten)]
    location: Location,
    /// List only the records that match this filter; @FILE reads the filter from a file
    #[arg(long, value_name = "JSON")]
    filter: Option<String>,
    /// Order by this attribute, and leave out the records that lack it
    #[arg(long, value_name = "PATH")]
    order_by: Option<String>,
    /// Start with the attribute's largest value
    #[arg(long, requires = "order_by")]
    descending: bool,
    /// Stop after this many records [default: all]
    #[arg(long, value_name = "N", value_parser = count(usize::MAX))]
    limit: Option<usize>,
    /// Print each record's main vector, and its dense and sparse fields
    #[arg(long)]
    with_vectors: bool,
}

impl Scan {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let Self { order_by, descending, with_vectors, .. } = self;
        let filter = self.filter.as_deref().map(parse_filter).transpose()?;
        let mut scan = crate::Scan { filter, order_by, descending, with_vectors, ..Default::default() };
        let (index, mut left) = (self.location.open(global)?, self.limit.unwrap_or(usize::MAX));
        loop {
            scan.limit = scan.limit.min(left);
            let page = index.scan(scan.clone())?;
            print_lines(&page.records)?;
            (left, scan.after) = (left - page.records.len(), page.next);
            if left == 0 || scan.after.is_none() {
                return Ok(());
            }
        }
    }
}

/// Print an attribute's most frequent values and their counts, as one JSON line each
#[derive(Args)]
#[command(after_help = r#"Example:
  insitu facets docs lang --filter '{"year": 2024}'"#)]
pub(super) struct Facets {
    #[command(flatten)]
    location: Location,
    /// The attribute's path
    attribute: String,
    /// Count only the records that match this filter; @FILE reads the filter from a file
    #[arg(long, value_name = "JSON")]
    filter: Option<String>,
    /// The most values to print
    #[arg(long, value_name = "N", default_value_t = FacetRequest::DEFAULT_LIMIT, value_parser = count(MAX_PAGE_RECORDS))]
    limit: usize,
}

impl Facets {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let filter = self.filter.as_deref().map(parse_filter).transpose()?;
        print_lines(self.location.open(global)?.facets(&self.attribute, filter.as_ref(), self.limit)?)
    }
}
