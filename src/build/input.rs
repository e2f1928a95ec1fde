//! The input of a build or of a retraining, in a form that has a known number of rows and can be read repeatedly. A
//! *pass* is one sequential read of it, in chunks.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::path::Path;

use super::attributes::AttributeSpool;
use super::options::BuildOptions;
use super::pass::Pass;
use super::source::Source;
use crate::attributes::MAX_ATTRIBUTE_BYTES;
use crate::error::{At, Result, refuse};
use crate::monitor::Monitor;
use crate::quantize::Space;
use crate::store::Version;
use crate::vectors::Vectors;

/// The most bytes of memory that one row's attributes take once parsed. A list of short strings takes several times the
/// bytes that it counts for against the limit on a row; the factor is an estimate.
const MAX_ROW_FOOTPRINT: u64 = 8 * MAX_ATTRIBUTE_BYTES as u64;

pub(super) struct Input<'a> {
    pub(super) space: Space,
    pub(super) rows: u64,
    backing: Backing<'a>,
    has_ids: bool,
}

/// Where the rows are read from.
enum Backing<'a> {
    Source(&'a Source<'a>),
    /// An unnamed temporary file of (id, vector) pairs, and its folder. A source whose number of rows is unknown (text,
    /// a compressed file or a pipe) is read once into it.
    Spool(File, &'a Path),
    /// The live rows of an index. Those with these sorted ids come last, which keeps them out of training.
    Stored(&'a Version, &'a [u64]),
}

impl<'a> Input<'a> {
    /// Opens `source`, and copies its attributes into `attributes`. Any temporary file goes in `folder`.
    pub(super) fn open(
        source: &'a Source,
        options: &BuildOptions,
        folder: &'a Path,
        attributes: &mut AttributeSpool,
        monitor: &Monitor,
    ) -> Result<Self> {
        let mut pass = source.open_with_attributes(options.metric)?;
        let (space, has_ids) = (pass.space, pass.has_ids);
        // About 1 MiB of vectors at a time, and at most 256 rows.
        let mut chunk_rows = (1 + (1 << 20) / space.row_bytes()).min(256);
        if pass.has_attributes {
            // A row's size is known only once it is read, so half of the budget must hold a chunk of the largest rows.
            chunk_rows = chunk_rows.min((options.build_params.memory / 2 / MAX_ROW_FOOTPRINT).max(1) as usize);
        }
        if let Some(rows) = pass.rows {
            while pass.has_attributes
                && let Some((_, ids)) = pass.next(chunk_rows)?
            {
                monitor.report("reading attributes", pass.next_row, Some(rows))?;
                attributes.push(&ids, &pass.take_attributes())?;
            }
            return Ok(Self { space, rows, backing: Backing::Source(source), has_ids });
        }
        let (mut file, mut bytes) = (tempfile::tempfile_in(folder).at(folder)?, Vec::new());
        while let Some((vectors, ids)) = pass.next(chunk_rows)? {
            attributes.push(&ids, &pass.take_attributes())?;
            monitor.report("reading text", pass.next_row, None)?;
            bytes.clear();
            ids.iter().enumerate().for_each(|(row, id)| bytes.extend(id.to_le_bytes().iter().chain(vectors.row(row))));
            file.write_all(&bytes).at(folder)?;
        }
        Ok(Self { space, rows: pass.next_row, backing: Backing::Spool(file, folder), has_ids })
    }

    /// The live rows of an index. Those with the sorted ids `untrained` are kept out of training.
    pub(super) fn from_version(version: &'a Version, untrained: &'a [u64]) -> Self {
        Self { space: version.space(), rows: version.rows, backing: Backing::Stored(version, untrained), has_ids: true }
    }

    /// How many rows, from the first on, may be trained on.
    pub(super) fn trainable(&self) -> u64 {
        self.rows - if let Backing::Stored(_, untrained) = self.backing { untrained.len() as u64 } else { 0 }
    }

    /// Whether ids are the user's, rather than row numbers.
    pub(super) fn has_ids(&self) -> bool {
        self.has_ids
    }

    /// Makes one pass: calls `work` with each chunk's first row number, vectors and ids, while the next chunk is read.
    /// Progress is reported under the name `stage`.
    pub(super) fn for_each_chunk(
        &self,
        stage: &'static str,
        chunk_rows: usize,
        monitor: &Monitor,
        mut work: impl FnMut(u64, &Vectors, &[u64]) -> Result<()> + Send,
    ) -> Result<()> {
        let (space, rows) = (self.space, Some(self.rows));
        let mut pass = match self.backing {
            Backing::Source(source) => source.open(Some(space.metric))?,
            Backing::Spool(ref file, folder) => {
                let mut file = file;
                file.rewind().at(folder)?;
                Pass::over(space, self.rows, true, move |range| {
                    let mut bytes = vec![0; range.len() * (8 + space.row_bytes())];
                    file.read_exact(&mut bytes).at(folder)?;
                    let rows = || bytes.chunks(8 + space.row_bytes());
                    let ids = rows().map(|row| bytemuck::pod_read_unaligned(&row[..8])).collect();
                    let vectors = rows().map(|row| &row[8..]).collect::<Vec<_>>().concat();
                    Ok((Vectors::from_bytes(vectors, space.dtype, space.dim)?, Some(ids)))
                })
            }
            Backing::Stored(version, last) => {
                let first = version
                    .live_rows(|_| true)
                    .filter(|&address| last.binary_search(&version.vectors.id(address)).is_err());
                let mut addresses = first.chain(last.iter().filter_map(|&id| version.ids.find(id)));
                Pass::over(space, self.rows, true, move |range| {
                    let (vectors, ids) = version.vectors.gather(addresses.by_ref().take(range.len()));
                    Ok((vectors, Some(ids)))
                })
            }
        };
        if (pass.space, pass.rows) != (space, rows) {
            refuse!("the input changed while it was being read");
        }
        let mut chunk = pass.next(chunk_rows)?;
        while let Some((vectors, ids)) = chunk {
            let first = pass.next_row - vectors.len() as u64;
            monitor.report(stage, first, rows)?;
            let (next, done) = rayon::join(|| pass.next(chunk_rows), || work(first, &vectors, &ids));
            chunk = done.and(next)?;
        }
        monitor.report(stage, self.rows, rows)
    }
}
