//! Holds the attributes of a build's input until the segments are written.

use super::row_spool::RowSpool;
use crate::attributes::Attributes;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::store::{Directory, Snapshot};

pub(in crate::build) struct AttributeSpool<'a>(RowSpool<'a>);

impl<'a> AttributeSpool<'a> {
    pub(in crate::build) fn new(directory: &'a Directory) -> Self {
        Self(RowSpool::new(directory))
    }

    pub(in crate::build) fn push(&mut self, ids: &[u64], rows: &[Attributes]) -> Result<()> {
        ids.iter().zip(rows).filter(|row| !row.1.is_empty()).try_for_each(|(&id, row)| self.0.push(id, row))
    }

    /// Returns `snapshot`, which has the same rows, with the attributes.
    pub(in crate::build) fn attach(self, snapshot: Snapshot, monitor: &Monitor) -> Result<Snapshot> {
        if let Some((origins, rows)) = self.0.match_with(&snapshot, monitor)? {
            return origins.write_indexes(monitor, |origin| rows.read(origin));
        }
        Ok(snapshot)
    }
}
