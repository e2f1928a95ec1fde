//! `insitu set-attributes` and `update-attributes`.

use std::path::PathBuf;

use clap::Args;

use super::common::GlobalArgs;
use super::target::{Location, Target};
use super::terminal::{self, with_commas};
use crate::error::{Result, printable, refuse};
use crate::formats::{AttributeReader, IdReader};
use crate::request::check_row_count;
use crate::{Attributes, IdType, Ids, Patch};

// The arguments of both commands.
#[derive(Args)]
struct RowArgs {
    #[command(flatten)]
    location: Location,
    /// A row of attributes for each record, in JSON Lines, CSV, Parquet or Arrow
    attributes: PathBuf,
    /// One id for each row [default: the file's column "id"]
    #[arg(long, value_name = "FILE")]
    ids: Option<PathBuf>,
}

impl RowArgs {
    /// Reads all rows and their ids. JSON nulls are left out, unless `keep_nulls`.
    fn read(&self, index: &Target, keep_nulls: bool) -> Result<(Ids<'static>, Vec<Attributes>)> {
        let id_type = index.info()?.id_type;
        let open = if keep_nulls { AttributeReader::open_patches } else { AttributeReader::open_keyed };
        let mut reader = open(&self.attributes, self.ids.is_none().then_some(id_type))?;
        let (mut ids, mut rows, mut bytes) = (Vec::new(), Vec::new(), 0);
        while let Some((id, attributes)) = reader.next_row()? {
            if id.is_none() && self.ids.is_none() {
                let (path, kind) =
                    (printable(&self.attributes), if id_type == IdType::Int { "whole number" } else { "string" });
                refuse!("{path}: row {} has no {kind} under \"id\"; add one, or pass --ids", rows.len());
            }
            bytes += attributes.memory_bytes();
            ids.extend(id);
            rows.push(attributes);
            check_row_count(rows.len(), bytes / rows.len())?;
        }
        let ids = match &self.ids {
            // Ask for one more id than there are rows, so that a file with too many is noticed.
            Some(file) => IdReader::open_as(file, Some(id_type))?.next_ids(rows.len() + 1)?,
            None => Ids::collect(id_type, ids.into_iter()),
        };
        Ok((ids, rows))
    }

    fn finish(&self, index: &Target, verb: &str, records: usize) {
        terminal::note(format_args!(
            "{verb} the attributes of {} vectors in {}",
            with_commas(records as u64),
            self.location
        ));
        index.settle();
    }
}

/// Replace the attributes of vectors, as one batch
#[derive(Args)]
#[command(after_help = "Example:
  insitu set-attributes docs changed.csv")]
pub(super) struct SetAttributes {
    #[command(flatten)]
    rows: RowArgs,
}

impl SetAttributes {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let index = self.rows.location.open_to_write(global)?;
        let (ids, rows) = self.rows.read(&index, false)?;
        index.set_attributes(ids, &rows)?;
        self.rows.finish(&index, "set", rows.len());
        Ok(())
    }
}

/// Change some attributes of vectors and keep the others, as one batch
#[derive(Args)]
#[command(
    after_help = r#"Each row is a JSON merge patch: an object is merged into the one under its key, and a JSON null
removes its key. An empty cell of a table changes nothing.

Example:
  echo '{"id": 7, "year": 2024, "draft": null}' > patches.jsonl
  insitu update-attributes docs patches.jsonl"#
)]
pub(super) struct UpdateAttributes {
    #[command(flatten)]
    rows: RowArgs,
}

impl UpdateAttributes {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        let index = self.rows.location.open_to_write(global)?;
        let (ids, rows) = self.rows.read(&index, true)?;
        let patches: Vec<_> = rows.into_iter().map(Patch::from).collect();
        index.update_attributes(ids, &patches)?;
        self.rows.finish(&index, "updated", patches.len());
        Ok(())
    }
}
