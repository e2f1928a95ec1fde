//! `insitu search`.

use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use serde::Serialize;

use super::common::{Machine, Overrides, Reading, neighbors, open_queries, recall};
use super::select::filter;
use super::target::Place;
use crate::error::{At, Result};
use crate::formats::{NeighborTable, check_neighbors_path, write_neighbors};
use crate::vectors::MAX_K;
use crate::{Attributes, Neighbors};

/// Find the nearest vectors of each query, as one JSON line a query
#[derive(Args)]
#[command(after_help = r#"Examples:
  insitu search sift queries.u8bin -k 10 --recall 0.99
  insitu search docs queries.npy --radius 0.2
  insitu search sift queries.u8bin --mode pq --probes 64 --rerank 100 --out found.bin
  insitu search docs queries.npy --filter '{"year": {"$gte": 2020}}' --with-attributes"#)]
pub(super) struct Search {
    #[command(flatten)]
    place: Place,
    /// A file of queries, in any format that build reads
    queries: PathBuf,
    /// Neighbors for each query [default: 10, or with --radius 16384]
    #[arg(short, value_parser = neighbors())]
    k: Option<usize>,
    /// The share of the true neighbors to find; 1 is exact search
    #[arg(long, value_name = "R", default_value_t = 0.95, value_parser = recall)]
    recall: f64,
    /// Return only hits at this distance or less (squared, under l2)
    #[arg(long, value_name = "D", allow_negative_numbers = true)]
    radius: Option<f32>,
    /// Search only among the vectors that match this; @FILE reads it from a file
    #[arg(long, value_name = "JSON")]
    filter: Option<String>,
    /// Print each hit's attributes too
    #[arg(long, conflicts_with = "out")]
    with_attributes: bool,
    /// Write to a file instead: .bin (the big-ann-benchmarks layout), .ivecs, .npy or .jsonl
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// In a cluster, answer even if some lists have no live replica
    #[arg(long)]
    allow_partial: bool,
    /// In a cluster, answer from the last known version, as while etcd is down
    #[arg(long)]
    allow_stale: bool,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    reading: Reading,
}

#[derive(Serialize)]
struct Line<'a> {
    ids: &'a [u64],
    distances: &'a [f32],
    #[serde(skip_serializing_if = "Option::is_none")]
    attributes: Option<&'a [Attributes]>,
    /// Only where it is below 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    coverage: Option<f64>,
}

impl Search {
    pub(super) fn run(self, machine: &Machine) -> Result<()> {
        self.out.as_deref().map(check_neighbors_path).transpose()?;
        let index = self.place.open(machine)?;
        let (info, k) = (index.info()?, self.k.unwrap_or(if self.radius.is_some() { MAX_K } else { 10 }));
        let options = self.radius.into_iter().fold(self.overrides.options(self.recall), crate::SearchOptions::radius);
        let options = options
            .allow_partial(self.allow_partial)
            .allow_stale(self.allow_stale)
            .with_attributes(self.with_attributes);
        let options = crate::SearchOptions { filter: self.filter.as_deref().map(filter).transpose()?, ..options };
        let mut reader = open_queries(&self.queries, info.dim, info.metric, &self.reading.options())?;
        let (mut kept, mut cut) = (Vec::new(), 0);
        while let Some(chunk) = reader.next_chunk(((1 << 24) / (k + info.dim)).min(16_384))? {
            let found = index.search(&chunk.vectors, k, &options)?;
            cut += (0..found.len()).filter(|&query| self.k.is_none() && found.ids(query).len() == MAX_K).count();
            if found.coverage() < 1.0 {
                tracing::warn!(
                    "these results are partial: {:.1}% of the index was within reach",
                    100.0 * found.coverage()
                );
            }
            match self.out {
                Some(_) => kept.push(found),
                None => print(&found, self.with_attributes).at(Path::new("stdout"))?,
            }
        }
        if cut > 0 {
            tracing::warn!("{cut} queries reached the limit of {MAX_K} hits; more may lie within the radius");
        }
        let longest = kept.iter().flat_map(|found| (0..found.len()).map(|query| found.ids(query).len())).max();
        let columns = if self.radius.is_some() && self.k.is_none() { longest.unwrap_or(0).max(1) } else { k };
        self.out.map_or(Ok(()), |out| write_table(&out, &kept, columns))
    }
}

fn print(found: &Neighbors, with_attributes: bool) -> std::io::Result<()> {
    let mut out = BufWriter::new(std::io::stdout().lock());
    let coverage = Some(found.coverage()).filter(|&coverage| coverage < 1.0);
    for query in 0..found.len() {
        serde_json::to_writer(
            &mut out,
            &Line {
                ids: found.ids(query),
                distances: found.distances(query),
                attributes: with_attributes.then(|| found.attributes(query)),
                coverage,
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
