//! Writes an index's rows to a file that other tools read.

use std::path::{Path, PathBuf};

use super::index::Index;
use crate::error::Result;
use crate::formats::VectorWriter;
use crate::store;

/// Ids and vectors are copied to the file in chunks of this size.
const CHUNK_BYTES: usize = 16 << 20;

impl Index {
    /// Writes every vector to a file in order of id, in the format that its extension names. If that
    /// format has no room for ids and they are not row numbers, they go to a second file, whose path is returned.
    /// JSON Lines and Parquet hold the attributes too, and Parquet the metric. Beside any format but JSON Lines, the
    /// attributes are written to `NAME.attributes.jsonl`.
    pub fn export(&self, file: impl AsRef<Path>) -> Result<Option<PathBuf>> {
        let (file, version) = (file.as_ref(), self.local.live.version()?);
        self.run_job(|monitor| {
            store::verify_segments(&version.snapshot, |_| true, monitor)?;
            let (space, mut places) = (version.space(), version.ids.live_rows_by_id(|_| true));
            let mut out = VectorWriter::create(file, space, version.rows, !version.attributes.schema().is_empty())?;
            let rows = CHUNK_BYTES / (8 + space.row_bytes());
            for done in (0..version.rows).step_by(rows) {
                monitor.report("exporting", done, Some(version.rows))?;
                let some: Vec<_> = places.by_ref().take(rows).collect();
                let (vectors, ids) = version.vectors.gather(some.iter().copied());
                out.write(&ids, &vectors, some.iter().map(|&place| version.attributes.get(place)))?;
            }
            out.finish()
        })
    }
}
