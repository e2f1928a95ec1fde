//! The commands and options that deal with attributes: `insitu count`, `--filter` and `--attributes`.

use std::path::{Path, PathBuf};

use clap::Args;

use super::common::GlobalArgs;
use super::target::{Location, Target};
use super::terminal::{say, with_commas};
use crate::error::{At, Result, quoted, refuse};
use crate::{Filter, Source};

/// Parses the value of `--filter`: a predicate on attributes in JSON, or `@FILE` to read one from a file.
pub(super) fn parse_filter(text: &str) -> Result<Filter> {
    let Some(path) = text.strip_prefix('@').map(Path::new) else { return text.parse() };
    // Reading stops at 8 MiB, since the parser refuses a filter that long in any case.
    let file = std::io::Read::take(std::fs::File::open(path).at(path)?, 8 << 20);
    std::io::read_to_string(file).at(path)?.parse()
}

/// Deletes the vectors that match `filter`, and returns how many there were.
///
/// A misspelled attribute under `$ne` or `$not` matches every vector. So unless the user has `confirmed`, nothing is
/// deleted if the filter names an attribute that no vector has.
pub(super) fn delete_matching(index: &Target, filter: &Filter, confirmed: bool) -> Result<u64> {
    if !confirmed {
        let known = index.info()?.attributes;
        if let Some(name) = filter.unknown_attribute(|name| known.contains_key(name)) {
            let unknown = format!("the filter names the attribute {}, which no vector has", quoted(name));
            let matches = index.count(Some(filter))?;
            if matches > 0 {
                let matches = with_commas(matches);
                refuse!("{unknown}, and would delete {matches} vectors; check it against `insitu info`, or pass --yes");
            }
            // Not an error, as a scheduled cleanup may run before any vector has the attribute.
            tracing::warn!("{unknown}");
            return Ok(0);
        }
    }
    index.delete_matching(filter)
}

// The option `--attributes`, of `insitu build` and `insitu upsert`.
#[derive(Args)]
pub(super) struct AttributeArgs {
    /// A row of attributes for each vector, in JSON Lines, CSV, Parquet or Arrow, or "none" [default: other columns]
    #[arg(long, value_name = "FILE")]
    attributes: Option<PathBuf>,
}

impl AttributeArgs {
    /// Tells `source` where its attributes come from.
    pub(super) fn apply<'a>(&self, source: Source<'a>) -> Source<'a> {
        match &self.attributes {
            Some(path) if path == Path::new("none") => source.without_attributes(),
            Some(path) => source.attributes_file(path),
            None => source,
        }
    }

    /// Whether the attributes can be read a second time, which a pipe cannot.
    pub(super) fn is_repeatable(&self) -> bool {
        self.attributes.as_ref().is_none_or(|path| path == Path::new("none") || path.is_file() || path.is_dir())
    }
}

/// Print how many vectors there are, or how many match a filter
#[derive(Args)]
#[command(after_help = r#"Example:
  insitu count docs --filter '{"year": {"$gte": 2020}}'"#)]
pub(super) struct Count {
    #[command(flatten)]
    location: Location,
    /// Count only the vectors that match this filter; @FILE reads the filter from a file
    #[arg(long, value_name = "JSON")]
    filter: Option<String>,
}

impl Count {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let (filter, index) = (self.filter.as_deref().map(parse_filter).transpose()?, self.location.open(global)?);
        say!("{}", index.count(filter.as_ref())?)
    }
}
