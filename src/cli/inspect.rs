//! `insitu info`, `verify` and `tune`.

use std::path::PathBuf;

use clap::Args;
use indicatif::HumanBytes;

use super::common::{GlobalArgs, ReadArgs, read_queries};
use super::target::Location;
use super::terminal::{self, say, with_commas};
use crate::IdType;
use crate::error::{Result, printable};

/// Show what an index holds
#[derive(Args)]
#[command(after_help = "Example:
  insitu info sift --json")]
pub(super) struct Info {
    #[command(flatten)]
    location: Location,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Info {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let info = self.location.open(global)?.info()?;
        if self.json {
            return terminal::print_json(&info);
        }
        say!("vectors      {} x {} {}, {}", with_commas(info.count), info.dim, info.dtype, info.metric)?;
        if info.id_type == IdType::Str {
            say!("ids          strings")?;
        }
        for (name, spec) in &info.fields {
            say!("field        {name:?}: {}", spec.to_wire())?;
        }
        say!(
            "lists        {}, of {} to {} vectors",
            with_commas(info.lists as u64),
            with_commas(info.smallest_list),
            with_commas(info.largest_list)
        )?;
        match info.code_bytes {
            0 => say!("codes        none")?,
            bytes => {
                say!("codes        {}, {bytes} bytes, in {:.2} lists a vector", info.codes, info.lists_per_vector)?
            }
        }
        match (with_commas(info.calibration_queries as u64), info.tuned) {
            _ if info.calibration_queries == 0 => say!("calibration  none: with so few vectors, search is exact")?,
            (queries, true) => say!("calibration  on {queries} of your queries")?,
            (rows, false) => say!("calibration  on {rows} held-out rows")?,
        }
        for (name, kinds) in &info.attributes {
            say!("attribute    {name:?}: {}", kinds.join(", "))?;
        }
        if let Some(recall) = info.observed_recall {
            say!(
                "recall       {recall:.3} over the last {} audited queries",
                with_commas(info.observed_queries as u64)
            )?;
        }
        if info.recall_correction > 1.0 {
            say!(
                "correction   {:.2}: the audit found recall below its target, and widened searches",
                info.recall_correction
            )?;
        }
        if !info.error_bounds {
            say!("upgrade      `insitu compact` adds error bounds, which keep recall up for rows unlike the others")?;
        }
        if info.delta + info.tombstones > 0 {
            say!("not merged   {} new rows, {} tombstones", with_commas(info.delta), with_commas(info.tombstones))?;
        }
        say!("files        {} in format {}; segments: {}", HumanBytes(info.bytes), info.format, info.segments)
    }
}

/// Read every byte of an index and check it
#[derive(Args)]
#[command(after_help = "Example:
  insitu verify sift")]
pub(super) struct Verify {
    /// The index's folder
    index: PathBuf,
}

impl Verify {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let index = global.open(&self.index)?;
        index.verify()?;
        say!("{}: ok, {} vectors", printable(&self.index), with_commas(index.len()))
    }
}

/// Calibrate searches on your own queries
#[derive(Args)]
#[command(after_help = "A build calibrates on the data's own rows. Queries unlike those meet the recall
target too, but take fewer rounds after tuning.

Example:
  insitu tune images text-queries.npy")]
pub(super) struct Tune {
    /// The index's folder
    index: PathBuf,
    /// At least 100 queries like those that you expect; 1,000 or more give a tighter fit
    queries: PathBuf,
    #[command(flatten)]
    read_args: ReadArgs,
}

impl Tune {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let index = global.open_to_write(&self.index)?;
        index.tune(&read_queries(&self.queries, &index.info(), &self.read_args)?)?;
        say!(
            "{}: calibrated on {} queries",
            printable(&self.index),
            with_commas(index.info().calibration_queries as u64)
        )
    }
}
