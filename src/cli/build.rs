//! `insitu build`.

use std::path::PathBuf;
use std::time::Instant;

use clap::Args;
use indicatif::HumanBytes;

use super::common::{Machine, Reading, count, one_of};
use super::terminal::{self, grouped};
use crate::error::{Result, shown};
use crate::store::Recipe;
use crate::{BuildOptions, Codes, Effort, Index, Metric, Source};

/// Build an index from a file of vectors
#[derive(Args)]
#[command(after_help = "Examples:
  insitu build base.u8bin sift
  insitu build embeddings.parquet docs --metric cosine
  insitu build base.1B.u8bin big --lists 524288 --memory 32GiB --effort ultra-fast")]
pub(super) struct Build {
    /// .fbin .u8bin .i8bin .fvecs .bvecs .ivecs .npy, HDF5, Parquet (a file or folder), CSV, TSV or JSON Lines
    vectors: PathBuf,
    /// The folder to make
    index: PathBuf,
    /// How distance is measured [default: what an ann-benchmarks file states, else l2]
    #[arg(long, value_parser = one_of::<Metric>(Metric::NAMES))]
    metric: Option<Metric>,
    /// One id for each vector [default: the file's own ids, else row numbers]
    #[arg(long, value_name = "FILE")]
    ids: Option<PathBuf>,
    /// Replace an index that is already there, once the new one is whole
    #[arg(long)]
    overwrite: bool,
    /// IVF lists [default: from the number of vectors]
    #[arg(long, value_name = "N", value_parser = count(usize::MAX), help_heading = "Layout")]
    lists: Option<usize>,
    #[command(flatten)]
    layout: Layout,
    #[command(flatten)]
    reading: Reading,
}

// What an index keeps to whenever it is trained. A doc comment here would become the command's help.
#[derive(Args)]
#[command(next_help_heading = "Layout")]
pub(super) struct Layout {
    /// Lists that hold a code for each vector [default: by the space it takes; 1 for pq8]
    #[arg(long, value_name = "N", value_parser = count(crate::quantize::MAX_ENTRIES))]
    lists_per_vector: Option<usize>,
    /// The codes that prune a scan
    #[arg(long, default_value = "auto", value_parser = one_of::<Codes>(Codes::NAMES))]
    codes: Codes,
    /// Bytes in each code [default: from the data]
    #[arg(long, value_name = "M", value_parser = count(crate::vectors::MAX_DIM))]
    code_bytes: Option<usize>,
    /// The most memory that a build or compaction allocates, however large the data
    #[arg(long, value_name = "SIZE", default_value = "4GiB", value_parser = bytes)]
    memory: u64,
    /// How hard to work at placing each vector; full is the slow, exact reference
    #[arg(long, default_value = "fast", value_parser = one_of::<Effort>(Effort::NAMES))]
    effort: Effort,
    /// The same input, options and seed give the same index
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

impl Layout {
    pub(super) fn options(&self, machine: &Machine) -> BuildOptions {
        let Self { lists_per_vector, codes, code_bytes, memory, effort, seed } = *self;
        let recipe = Recipe { lists_per_root: None, lists_per_vector, codes, code_bytes, effort, memory, seed };
        let (interrupt, progress) = (Some(terminal::catch_interrupt()), Some(terminal::progress()));
        BuildOptions { threads: machine.threads, interrupt, progress, ..BuildOptions::following(recipe) }
    }
}

/// A size such as `4GiB`, `500MB` or `1.5g`. A bare letter is binary.
pub(super) fn bytes(text: &str) -> Result<u64, &'static str> {
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(lower.len()));
    let power = unit.chars().next().and_then(|letter| "kmgt".find(letter)).map_or(0, |at| at + 1);
    let base: Option<f64> = match (power, &unit[power.min(1)..]) {
        (0, "" | "b") | (1.., "" | "i" | "ib") => Some(1024.0),
        (1.., "b") => Some(1000.0),
        _ => None,
    };
    let size = number.trim().parse::<f64>().ok().zip(base).map(|(number, base)| number * base.powi(power as i32));
    size.filter(|&size| size >= 1.0).map(|size| size as u64).ok_or("use a size such as 512MiB or 4GiB")
}

impl Build {
    pub(super) fn run(self, machine: &Machine) -> Result<()> {
        let Self { metric, lists, overwrite, .. } = self;
        let options = BuildOptions { metric, lists, overwrite: Some(overwrite), ..self.layout.options(machine) };
        let mut source = self.ids.into_iter().fold(Source::file(self.vectors), Source::ids_file);
        source.read = self.reading.options();
        let start = Instant::now();
        let info = Index::build(&self.index, source, &options)?.info();
        terminal::note(format_args!(
            "built {} in {:.1} s: {} x {} {}, {}, {} lists, {}",
            shown(&self.index),
            start.elapsed().as_secs_f64(),
            grouped(info.count),
            info.dim,
            info.dtype,
            info.metric,
            grouped(info.lists as u64),
            HumanBytes(info.bytes),
        ));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn sizes_are_read_as_people_write_them() {
        for (text, size) in [("4GiB", 4 << 30), ("4 g", 4 << 30), ("500MB", 500_000_000), ("1.5Ki", 1536), ("77", 77)] {
            assert_eq!(super::bytes(text), Ok(size), "{text}");
        }
        for text in ["", "GiB", "-1G", "0", "4 gigs", "4x", "nan", "4é"] {
            assert!(super::bytes(text).is_err(), "{text}");
        }
    }
}
