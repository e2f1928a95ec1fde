//! `insitu search`: streams a file of queries through an index, and prints the hits or writes them to a file.

use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use serde::Serialize;

use super::common::{GlobalArgs, ReadArgs, neighbors, open_queries};
use super::select::parse_filter;
use super::target::{CacheArgs, Location};
use crate::error::{At, Code, Result, printable, refuse};
use crate::formats::{NeighborTable, check_neighbors_path, write_neighbors};
use crate::quantize::Space;
use crate::request::DEFAULT_K;
use crate::vectors::MAX_K;
use crate::{Attributes, Explanation, IdType, Ids, Neighbors, SearchOptions};

/// Find the nearest vectors of each query, as one JSON line a query
#[derive(Args)]
#[command(after_help = r#"Examples:
  insitu search sift queries.u8bin -k 10 --recall 0.99
  insitu search docs queries.npy --radius 0.2
  insitu search sift queries.u8bin --mode pq --probes 64 --rerank 100 --out found.bin
  insitu search docs queries.npy --filter '{"year": {"$gte": 2020}}' --with-attributes"#)]
pub(super) struct Search {
    #[command(flatten)]
    location: Location,
    /// A file of queries, in any format that build reads
    queries: PathBuf,
    /// Neighbors for each query [default: 10, or with --radius 16384]
    #[arg(short, value_parser = neighbors())]
    k: Option<usize>,
    /// Search only the vectors that match this filter; @FILE reads the filter from a file
    #[arg(long, value_name = "JSON")]
    filter: Option<String>,
    /// Write to a file instead: .bin (the big-ann-benchmarks layout), .ivecs, .npy or .jsonl
    #[arg(long, value_name = "FILE", conflicts_with_all = ["with_attributes", "explain"])]
    out: Option<PathBuf>,
    #[command(flatten)]
    options: SearchOptions,
    #[command(flatten)]
    read_args: ReadArgs,
    #[command(flatten)]
    cache_args: CacheArgs,
}

/// The JSON line that is printed for one query.
#[derive(Serialize)]
struct JsonLine<'a> {
    ids: Ids<'a>,
    distances: &'a [f32],
    #[serde(skip_serializing_if = "Option::is_none")]
    attributes: Option<&'a [Attributes]>,
    /// The fraction of the index that a cluster could search. It is printed only if it is below 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    coverage: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    explanation: Option<&'a Explanation>,
}

impl Search {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        self.out.as_deref().map(check_neighbors_path).transpose()?;
        let index = self.location.open_to_search(global, &self.cache_args)?;
        let options = SearchOptions { filter: self.filter.as_deref().map(parse_filter).transpose()?, ..self.options };
        let k = self.k.unwrap_or(if options.radius.is_some() { MAX_K } else { DEFAULT_K });
        // Only these options need the schema, which a cluster cannot give while it waits for recovery.
        let schema = match (self.out.is_some() || options.field.is_some()).then(|| index.schema()) {
            // A server of release 0.1.0 has no such call, and has only integer ids and no fields.
            Some(Err(error)) if error.code() == Code::MethodNotAllowed => Default::default(),
            schema => schema.transpose()?.unwrap_or_default(),
        };
        let has_strings = schema.id_type == IdType::Str;
        if let Some(out) = self.out.as_deref().filter(|out| has_strings && out.extension() != Some("jsonl".as_ref())) {
            refuse!("{}: this format cannot hold string ids; write .jsonl instead", printable(out));
        }
        let Space { dim, metric, .. } = schema.space_of(options.field.as_deref(), index.engine.space())?;
        let mut reader = open_queries(&self.queries, dim, metric, &self.read_args.options())?;
        let (mut batches, mut truncated) = (Vec::new(), 0);
        // A chunk is limited to 2^24 vector elements and hits in all, and to 16,384 queries.
        while let Some(chunk) = reader.next_chunk(((1 << 24) / (k + dim)).min(16_384))? {
            let found = index.search(&chunk.vectors, k, options.clone())?;
            truncated += (0..found.len()).filter(|&query| self.k.is_none() && found.ids(query).len() == MAX_K).count();
            if found.coverage() < 1.0 {
                tracing::warn!(
                    "these results are partial: {:.1}% of the index was within reach",
                    100.0 * found.coverage()
                );
            }
            match self.out {
                Some(_) => batches.push(found),
                None => print(std::io::stdout().lock(), &found, options.with_attributes).at(Path::new("stdout"))?,
            }
        }
        if truncated > 0 {
            tracing::warn!("{truncated} queries reached the limit of {MAX_K} hits; more may lie within the radius");
        }
        if let Some(out) = self.out.as_deref().filter(|_| has_strings) {
            let file = std::fs::File::create(out).at(out)?;
            return batches.iter().try_for_each(|found| print(&file, found, false)).at(out);
        }
        // The file is a rectangular table. For a radius search without `-k`, it is as wide as the longest result.
        let longest = batches.iter().flat_map(|found| (0..found.len()).map(|query| found.ids(query).len())).max();
        let columns = if options.radius.is_some() && self.k.is_none() { longest.unwrap_or(0).max(1) } else { k };
        self.out.map_or(Ok(()), |out| write_table(&out, &batches, columns))
    }
}

fn print(out: impl Write, found: &Neighbors, with_attributes: bool) -> std::io::Result<()> {
    let mut out = BufWriter::new(out);
    let coverage = Some(found.coverage()).filter(|&coverage| coverage < 1.0);
    for query in 0..found.len() {
        serde_json::to_writer(
            &mut out,
            &JsonLine {
                ids: if found.string_ids.is_empty() { found.ids(query).into() } else { found.string_ids(query).into() },
                distances: found.distances(query),
                attributes: with_attributes.then(|| found.attributes(query)),
                coverage,
                explanation: found.explanations().get(query),
            },
        )?;
        out.write_all(b"\n")?;
    }
    out.flush()
}

/// Writes the hits of successive batches as one table of `k` columns.
pub(super) fn write_table(path: &Path, batches: &[Neighbors], k: usize) -> Result<()> {
    let (ids, distances): (Vec<_>, Vec<_>) = batches.iter().map(|found| found.padded(k)).unzip();
    write_neighbors(path, &NeighborTable { k, ids: ids.concat(), distances: Some(distances.concat()) })
}
