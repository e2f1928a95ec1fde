//! `insitu info`, `verify` and `tune`.

use std::path::PathBuf;

use clap::Args;
use indicatif::HumanBytes;

use super::common::{Machine, Reading, read_queries};
use super::target::Place;
use super::terminal::{self, grouped, say};
use crate::error::{Result, shown};

/// Show what an index holds
#[derive(Args)]
#[command(after_help = "Example:
  insitu info sift --json")]
pub(super) struct Info {
    #[command(flatten)]
    place: Place,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Info {
    pub(super) fn run(self, machine: &Machine) -> Result<()> {
        let info = self.place.open(machine)?.info()?;
        if self.json {
            return terminal::print_json(&info);
        }
        say!("vectors      {} x {} {}, {}", grouped(info.count), info.dim, info.dtype, info.metric)?;
        say!(
            "lists        {}, of {} to {} vectors",
            grouped(info.lists as u64),
            grouped(info.smallest_list),
            grouped(info.largest_list)
        )?;
        match info.code_bytes {
            0 => say!("codes        none")?,
            bytes => {
                say!("codes        {}, {bytes} bytes, in {:.2} lists a vector", info.codes, info.lists_per_vector)?
            }
        }
        match (grouped(info.calibration_queries as u64), info.tuned) {
            _ if info.calibration_queries == 0 => say!("calibration  none: with so few vectors, search is exact")?,
            (queries, true) => say!("calibration  on {queries} of your queries")?,
            (rows, false) => say!("calibration  on {rows} held-out rows")?,
        }
        for (name, kinds) in &info.attributes {
            say!("attribute    {name:?}: {}", kinds.join(", "))?;
        }
        if let Some(recall) = info.observed_recall {
            say!("recall       {recall:.3} over the last {} audited queries", grouped(info.observed_queries as u64))?;
        }
        if info.delta + info.tombstones > 0 {
            say!("not folded   {} new rows, {} tombstones", grouped(info.delta), grouped(info.tombstones))?;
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
    pub(super) fn run(self, machine: &Machine) -> Result<()> {
        let index = machine.open(&self.index)?;
        index.verify()?;
        say!("{}: ok, {} vectors", shown(&self.index), grouped(index.len()))
    }
}

/// Calibrate the recall target on your own queries
#[derive(Args)]
#[command(after_help = "A build calibrates on the data's own rows. Tune when queries are unlike those.

Example:
  insitu tune images text-queries.npy")]
pub(super) struct Tune {
    /// The index's folder
    index: PathBuf,
    /// At least 100 queries like the ones to come; 1,000 or more give a tighter fit
    queries: PathBuf,
    #[command(flatten)]
    reading: Reading,
}

impl Tune {
    pub(super) fn run(self, machine: &Machine) -> Result<()> {
        let index = machine.open_to_write(&self.index)?;
        index.tune(&read_queries(&self.queries, &index.info(), &self.reading)?)?;
        say!("{}: calibrated on {} queries", shown(&self.index), grouped(index.info().calibration_queries as u64))
    }
}
