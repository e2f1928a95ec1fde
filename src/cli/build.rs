//! `insitu build`, and the build parameters that it shares with `insitu create`.

use std::path::PathBuf;
use std::time::Instant;

use clap::Args;
use indicatif::HumanBytes;

use super::common::{GlobalArgs, ReadArgs, check_folder, count};
use super::schema::SchemaArgs;
use super::select::AttributeArgs;
use super::terminal::{self, with_commas};
use crate::error::{Result, printable};
use crate::named::one_of;
use crate::server::size;
use crate::store::BuildParams;
use crate::{BuildOptions, Codes, Effort, Index, Metric, Source};

/// Build an index from a file of vectors
#[derive(Args)]
#[command(after_help = "Examples:
  insitu build base.u8bin sift
  insitu build embeddings.parquet docs --metric cosine
  insitu build base.1B.u8bin big --lists 524288 --memory 32GiB --effort ultra-fast")]
pub(super) struct Build {
    /// .fbin .u8bin .i8bin .fvecs .bvecs .ivecs .npy .npz, safetensors, HDF5, Parquet or Arrow (a file or folder), CSV,
    /// TSV or JSON Lines; any file may be .gz or .zst, and - is standard input
    vectors: PathBuf,
    /// The folder to create the index in
    index: PathBuf,
    /// How distance is measured [default: what an ann-benchmarks or exported Parquet file states, else l2]
    #[arg(long, value_parser = one_of::<Metric>(Metric::NAMES))]
    metric: Option<Metric>,
    /// One id for each vector [default: the file's own ids, else row numbers]
    #[arg(long, value_name = "FILE")]
    ids: Option<PathBuf>,
    #[command(flatten)]
    attribute_args: AttributeArgs,
    /// Replace an existing index, once the new one is complete
    #[arg(long)]
    overwrite: bool,
    /// IVF lists [default: from the number of vectors]
    #[arg(long, value_name = "N", value_parser = count(usize::MAX), help_heading = "Layout")]
    lists: Option<usize>,
    #[command(flatten)]
    layout: LayoutArgs,
    #[command(flatten)]
    schema_args: SchemaArgs,
    #[command(flatten)]
    read_args: ReadArgs,
}

// The build parameters, which the index stores and reuses whenever it is retrained. A doc comment here would become the
// command's help.
#[derive(Args)]
#[command(next_help_heading = "Layout")]
pub(super) struct LayoutArgs {
    /// How many lists hold each vector's code [default: by the space it takes; 1 for pq8]
    #[arg(long, value_name = "N", value_parser = count(crate::quantize::MAX_ENTRIES))]
    lists_per_vector: Option<usize>,
    /// The product quantization (PQ) codes that prune a scan
    #[arg(long, default_value = "auto", value_parser = one_of::<Codes>(Codes::NAMES))]
    codes: Codes,
    /// Bytes in each code [default: from the data]
    #[arg(long, value_name = "M", value_parser = count(crate::vectors::MAX_DIM))]
    code_bytes: Option<usize>,
    /// The most memory that a build or compaction allocates, however large the data
    #[arg(long, value_name = "SIZE", default_value = "4GiB", value_parser = size)]
    memory: u64,
    /// How much work goes into training and assigning vectors to lists; full is the slow, exact reference
    #[arg(long, default_value = "fast", value_parser = one_of::<Effort>(Effort::NAMES))]
    effort: Effort,
    /// The same input, options and seed give the same index
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

impl LayoutArgs {
    pub(super) fn options(&self, global: &GlobalArgs) -> BuildOptions {
        let Self { lists_per_vector, codes, code_bytes, memory, effort, seed } = *self;
        let build_params =
            BuildParams { lists_per_root: None, lists_per_vector, codes, code_bytes, effort, memory, seed };
        let (interrupt, progress) = (Some(terminal::catch_interrupt()), Some(terminal::progress()));
        BuildOptions {
            threads: global.threads,
            device: global.device.unwrap_or_default(),
            interrupt,
            progress,
            ..BuildOptions::from_params(build_params)
        }
    }
}

impl Build {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        check_folder(&self.index)?;
        let Self { metric, lists, overwrite, .. } = self;
        let options = BuildOptions { metric, lists, overwrite: Some(overwrite), ..self.layout.options(global) };
        let options = BuildOptions { records: self.schema_args.schema()?, ..options };
        let mut source =
            self.attribute_args.apply(self.ids.into_iter().fold(Source::file(self.vectors), Source::ids_file));
        source = source.with_read_options(self.read_args.options());
        let start = Instant::now();
        let info = Index::build(&self.index, source, &options)?.info();
        terminal::note(format_args!(
            "built {} in {:.1} s: {} x {} {}, {}, {} lists, {}",
            printable(&self.index),
            start.elapsed().as_secs_f64(),
            with_commas(info.count),
            info.dim,
            info.dtype,
            info.metric,
            with_commas(info.lists as u64),
            HumanBytes(info.bytes),
        ));
        Ok(())
    }
}
