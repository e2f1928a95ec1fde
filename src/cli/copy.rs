//! `insitu export` and `backup`. Both only read the index. They use `open_to_write` so that Ctrl-C cleans up.

use std::path::PathBuf;

use clap::Args;

use super::common::GlobalArgs;
use super::target::Location;
use super::terminal;
use crate::error::{Result, printable};

/// Write every vector and its id to a file, in order of id
#[derive(Args)]
#[command(after_help = "Where the format has no room for ids and they are not row numbers, they go to NAME.ids.npy.
JSON Lines and Parquet hold the attributes and fields too, and Parquet the metric.
Beside any format but JSON Lines, the attributes are written to NAME.attributes.jsonl.
A folder is exported as of one moment. From a URL, the file has every record that exists throughout.

Example:
  insitu export docs docs.parquet")]
pub(super) struct Export {
    #[command(flatten)]
    location: Location,
    /// .parquet .npy .fbin .f16bin .u8bin .i8bin .fvecs .bvecs .csv .tsv or .jsonl
    file: PathBuf,
}

impl Export {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let ids = match self.location.url() {
            Some(_) => self.location.open(global)?.export(&self.file)?,
            None => global.open_to_write(&self.location.index)?.export(&self.file)?,
        };
        let ids = ids.map_or(String::new(), |ids| format!(", and the ids to {}", printable(&ids)));
        terminal::note(format_args!("wrote the vectors to {}{ids}", printable(&self.file)));
        Ok(())
    }
}

/// Make a point-in-time copy of an index, while writes continue
#[derive(Args)]
#[command(after_help = "The copy is an index: to restore it, open it or move it into place.

Example:
  insitu backup docs backups/docs-monday")]
pub(super) struct Backup {
    /// The index's folder
    index: PathBuf,
    /// A new or empty folder
    #[arg(value_name = "DIR")]
    target: PathBuf,
}

impl Backup {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        global.open_to_write(&self.index)?.backup(&self.target)?;
        terminal::note(format_args!("copied {} to {}", printable(&self.index), printable(&self.target)));
        Ok(())
    }
}
